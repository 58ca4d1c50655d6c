"""What C12.21 adds, and changes of speed, with the client against the emulator."""

import asyncio
import os
import termios
from contextlib import suppress

import pytest

from emcm.client.errors import PasswordError, RefusedError
from emcm.client.session import Session
from emcm.client.settings import ClientSettings
from emcm.client.tables import TableClient
from emcm.kernel.clock import SECOND, Clock
from emcm.links.line import LinkError
from emcm.links.ports import line_to
from emcm.links.serial_port import PtyLine
from emcm.media.serial_line import MemoryLine
from emcm.meter import server
from emcm.meter.device import Meter
from emcm.meter.port import Port, PortOptions
from emcm.meter.services import BASE
from emcm.protocols.c1218 import c1221, services
from emcm.protocols.c1218.services import ResponseCode
from tests.helpers.broken_meters import SpeedLine, with_answer, with_reply
from tests.helpers.emulated_meter import MT200, START_US, Cable, profile

KEY = b"8 bytes!"


def new_port(kind=Port, serial=1, **options):
    return kind(Meter(profile(), serial), "c1221", options=PortOptions(**options))


async def read_st5(tables):
    return await tables.read(5)


async def converse(far_end, work=read_st5, line=MemoryLine, **settings):
    clock = Clock(START_US)

    async def talk():
        async with Session(line(clock, far_end), ClientSettings("c1221", **settings)) as session:
            return await work(TableClient(session))

    return await clock.run(talk())


class SharedLine:
    def __init__(self, *ports):
        self.ports = ports

    @property
    def deadline_us(self):
        return min(filter(None, (port.deadline_us for port in self.ports)), default=None)

    def receive(self, data, now_us):
        return b"".join(port.receive(data, now_us) for port in self.ports)

    def expire(self, now_us):
        return b"".join(port.expire(now_us) for port in self.ports)


def test_des_gives_its_published_test_vector():
    request = c1221.authenticate(7, bytes.fromhex("0123456789abcdef"), b"Now is t")
    assert request.hex() == "530907" + "3fa40e8a984d4815"


def test_the_features_of_identify_are_read_up_to_an_unknown_one():
    reply = bytes.fromhex("00 02 01 00  02 01 00 08") + b"06174030" + b"\x07\x02ab" + b"\x55\x07\x01c\0"
    assert services.parse_identify_reply(reply) == services.Identity(2, 1, 0, b"06174030", True, b"", b"ab")
    assert not services.is_whole_identify_reply(reply)


async def test_the_identity_picks_one_meter_on_a_shared_line():
    line = SharedLine(new_port(serial=11, identity=1), new_port(serial=22, identity=2))
    for identity, serial in ((2, b"22"), (1, b"11")):
        assert (await converse(line, lambda tables: tables.read(1), identity=identity)).endswith(serial)
    with pytest.raises(LinkError, match="silent; check its identity"):
        await converse(line, identity=3)


async def test_granted_timers_hold_for_one_session():
    port = new_port()

    async def silence_left_us(tables):
        return port.deadline_us - tables.session.line.now_us

    assert await converse(port, silence_left_us, timing=c1221.make_timing(90, 2, 9, 1)) == 90 * SECOND
    assert await converse(port, silence_left_us) == 30 * SECOND


async def test_the_client_keeps_the_timers_granted_not_those_it_asked():
    grudging = with_answer(
        lambda _, asked, sound: sound(b"\x71\x1e\x01\x09\x01" if asked[0] == 0x71 else asked)
    )
    cable, sent = Cable(new_port(grudging)), []

    async def cut_and_read(tables):
        cable.to_meter = lambda data: sent.append(tables.session.line.now_us) or b""
        with pytest.raises(LinkError, match="silent"):
            await tables.read(1)
        cable.to_meter = lambda data: data

    await converse(cable, cut_and_read, timing=c1221.make_timing(30, 1, 2, 5))
    assert [(time_us - sent[0]) // SECOND for time_us in sent] == [0, 9]


async def test_only_the_right_key_opens_the_tables():
    port = new_port(key=KEY, key_id=3)
    assert len(await converse(port, key=KEY, key_id=3)) == 20
    with pytest.raises(RefusedError, match="isc"):
        await converse(port)
    for wrong in ({"key": b"another!", "key_id": 3}, {"key": KEY}, {"password": bytes(20)}):
        with pytest.raises(PasswordError, match="refused the"):
            await converse(port, **wrong)


def test_a_recorded_authentication_fails_in_the_next_session():
    port = new_port(key=KEY)

    def begin(now_us):
        port.answer(b"\x21", now_us)
        ticket = services.parse_identify_reply(port.answer(b"\x20", now_us)).ticket
        port.answer(services.logon(0, "test"), now_us)
        return ticket

    request = c1221.authenticate(0, KEY, begin(START_US))
    assert port.answer(request, START_US)[0] == ResponseCode.OK
    begin(START_US + 1)
    assert port.answer(request, START_US + 1)[0] == ResponseCode.ERR


@pytest.mark.parametrize(
    ("port", "cause"),
    [
        (lambda: new_port(), "does not offer authentication"),
        (lambda: new_port(with_reply(0x53, lambda reply: reply[:3] + bytes(8)), key=KEY), "did not prove"),
    ],
)
async def test_a_meter_without_the_key_is_not_believed(port, cause):
    with pytest.raises(PasswordError, match=cause):
        await converse(port(), key=KEY)


@pytest.mark.parametrize("request_", [b"\x22", b"\x71\x1e\x01\x04\x03", b"\x53\x09" + bytes(9)])
def test_a_c1218_meter_lacks_these_services(request_):
    assert Port(Meter(profile())).answer(request_, START_US) == bytes([ResponseCode.SNS])


async def test_disconnect_drops_a_tcp_line():
    async with (
        server.serving_tcp("127.0.0.1", 0, new_port) as address,
        Session(line_to(address), ClientSettings("c1221")) as session,
    ):
        assert await session.request(b"\x22") == services.OK
        with pytest.raises(LinkError, match="has gone"):
            await session.line.read(session.line.now_us + 20 * SECOND)


async def test_a_session_can_end_by_disconnect():
    await converse(port := new_port(), disconnect=True)
    assert (port.disconnected, port.state) == (True, BASE)


@pytest.mark.parametrize(("max_baud", "granted"), [(256_000, 57_600), (19_200, 9600)])
async def test_both_ends_change_speed_together_and_change_back(max_baud, granted):
    port = new_port(max_baud=max_baud)

    async def speed(tables):
        began_us = tables.session.line.now_us
        await tables.read(MT200, 0, 20_000)
        return 20_000 * 10 * SECOND / (tables.session.line.now_us - began_us)

    assert await converse(port, speed, SpeedLine, session_baud=57_600) == pytest.approx(granted, rel=0.03)
    assert (port.baud, port.state) == (9600, BASE)


async def test_a_serial_port_takes_the_granted_speed_for_the_session():
    far = PtyLine()
    await far.open()
    serving = asyncio.create_task(server.serve(far, new_port()))
    descriptor = os.open(far.name, os.O_RDONLY | os.O_NOCTTY)
    async with Session(line_to(far.name), ClientSettings("c1221", session_baud=38_400)):
        assert termios.tcgetattr(descriptor)[5] == termios.B38400
    assert termios.tcgetattr(descriptor)[5] == termios.B9600
    os.close(descriptor)
    serving.cancel()
    with suppress(asyncio.CancelledError):
        await serving
