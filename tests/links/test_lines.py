"""Real lines: ptys and TCP, opened, used, unplugged and abandoned."""

import asyncio
import os
import resource
import select
import socket

import pytest
import serial_asyncio

from emcm.client.session import Session
from emcm.client.settings import ClientSettings
from emcm.client.tables import TableClient
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.links import serial_port
from emcm.links.line import LinkError, PortError
from emcm.links.ports import line_to
from emcm.links.serial_port import PtyLine
from emcm.meter import server
from emcm.meter.device import Meter
from emcm.meter.port import Port
from emcm.meter.services import BASE
from tests.helpers.emulated_meter import MT200, profile


@pytest.fixture
async def pty_meter():
    line, port = PtyLine(), Port(Meter(profile()))
    await line.open()
    serving = asyncio.create_task(server.serve(line, port))
    yield line.name, port, serving
    serving.cancel()
    await asyncio.gather(serving, return_exceptions=True)


@pytest.fixture
def bare_pty():
    """Yields the device of a pty for a line to open, and the descriptor of its other end."""
    other_end, device = os.openpty()
    yield os.ttyname(device), other_end
    os.close(other_end)
    os.close(device)


@pytest.fixture
def written_to_transport(monkeypatch):
    """Collects what pyserial-asyncio's transport is given to write."""
    written = []
    write = serial_asyncio.SerialTransport.write

    def record(transport, data):
        written.append(data)
        write(transport, data)

    monkeypatch.setattr(serial_asyncio.SerialTransport, "write", record)
    return written


def read_blocking(descriptor, size):
    """Read `size` bytes, or what comes before 5 s of silence. The event loop gets no turn meanwhile."""
    data = b""
    while len(data) < size and select.select([descriptor], [], [], 5)[0]:
        data += os.read(descriptor, size - len(data))
    return data


async def round_trip(line):
    data = bytes(range(256)) * 80
    async with Session(line, ClientSettings(allow_writes=True)) as session:
        await TableClient(session).write(MT200, None, data)
        assert await TableClient(session).read(MT200) == data


async def test_a_pty_opens_again_and_leaks_no_descriptor(pty_meter):
    line, before = line_to(pty_meter[0]), len(os.listdir("/dev/fd"))
    for _ in range(2):
        await round_trip(line)
    assert len(os.listdir("/dev/fd")) == before


@pytest.mark.parametrize("address", ["socket://[]:1", "socket:// :1", "socket://user:secret@127.0.0.1:1"])
def test_an_address_needs_a_host_and_nothing_before_it(address):
    with pytest.raises(InputError, match="host and port"):
        line_to(address)


async def test_tcp():
    async with server.serving_tcp("127.0.0.1", 0, lambda: Port(Meter(profile()))) as address:
        await round_trip(line_to(address))


async def test_bytes_pass_through_the_serial_transport_both_ways(bare_pty, written_to_transport):
    device, other_end = bare_pty
    line = line_to(device)
    await line.open()
    line.write(b"request")
    assert await asyncio.to_thread(read_blocking, other_end, 7) == b"request"
    assert written_to_transport == [b"request"]

    line._transport.pause_reading()
    os.write(other_end, b"reply")
    assert await line.read(line.now_us + SECOND // 20) == b""
    line._transport.resume_reading()
    assert await line.read(line.now_us + 20 * SECOND) == b"reply"
    await line.close()


@pytest.mark.parametrize("is_mid_packet", [False, True])
async def test_an_abandoned_port_sends_its_last_bytes_with_no_turn_of_the_loop(
    bare_pty, written_to_transport, monkeypatch, is_mid_packet
):
    device, other_end = bare_pty
    line = line_to(device)
    await line.open()
    if is_mid_packet:
        # As a real driver that is still sending: it has space, but does not call itself writable.
        monkeypatch.setattr(serial_port._Port, "out_waiting", 1000)
        monkeypatch.setattr(select, "POLLOUT", 0)
    line.write(b"request")
    line.abandon(b"farewell")
    assert read_blocking(other_end, 15) == b"requestfarewell"
    assert b"".join(written_to_transport) == b"requestfarewell"
    monkeypatch.undo()
    await line.close()


async def test_abandoning_a_full_port_does_not_wait_for_it(bare_pty):
    line = line_to(bare_pty[0])
    await line.open()
    line.write(bytes(200_000))
    await asyncio.sleep(0.1)
    line.abandon(b"farewell")
    assert line._transport.get_write_buffer_size() > 0
    await line.close()


async def test_a_write_to_an_unplugged_port_logs_no_traceback(caplog):
    other_end, device = os.openpty()
    line = line_to(os.ttyname(device))
    await line.open()
    os.close(other_end)
    os.close(device)
    line.write(b"request")
    with pytest.raises(LinkError, match="has gone"):
        await line.read(line.now_us + 20 * SECOND)
    assert caplog.records == []


async def test_writes_that_overfill_a_port_arrive_in_order():
    far, heard = PtyLine(), b""
    await far.open()
    await (near := line_to(far.name)).open()
    parts = [bytes([number]) * 15_000 for number in range(4)]
    for part in parts:
        near.write(part)
    while len(heard) < 60_000 and (data := await far.read(far.now_us + 20 * SECOND)):
        heard += data
    await near.close()
    await far.close()
    assert heard == b"".join(parts)


async def test_a_descriptor_above_1023(pty_meter):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(2048, hard)), hard))
    held = [os.open(os.devnull, os.O_RDONLY) for _ in range(1024)]
    try:
        await round_trip(line_to(pty_meter[0]))
    finally:
        for descriptor in held:
            os.close(descriptor)


async def test_an_unplugged_port_fails_without_waiting_for_a_timer(pty_meter, caplog):
    name, _, serving = pty_meter
    async with Session(line_to(name), ClientSettings()) as session:
        serving.cancel()
        with pytest.raises(LinkError, match="has gone"):
            await session.pause(10**9)
    assert caplog.records == []


async def test_an_interrupted_session_still_terminates(pty_meter):
    name, port, _ = pty_meter
    with pytest.raises(asyncio.CancelledError):
        async with Session(line_to(name), ClientSettings()):
            raise asyncio.CancelledError
    for _ in range(500):
        await asyncio.sleep(0.01)
        if port.state == BASE:
            break
    assert port.state == BASE


async def test_ports_that_cannot_be_opened(pty_meter, tmp_path):
    (tmp_path / "file").touch()
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        refusing = f"socket://127.0.0.1:{unheard.getsockname()[1]}"
        async with Session(line_to(pty_meter[0]), ClientSettings()):
            for address, cause in [
                (pty_meter[0], "in use"),
                (tmp_path / "missing", "No such file"),
                (tmp_path / "file", "is a serial port"),
                (refusing, "refused"),
            ]:
                with pytest.raises(PortError, match=cause):
                    await line_to(str(address)).open()
