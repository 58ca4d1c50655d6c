"""The connection to NATS, against a broker on loopback that misbehaves in a chosen way."""

import asyncio
import json
import subprocess
import sys
from contextlib import asynccontextmanager, suppress
from importlib import metadata
from unittest.mock import AsyncMock, Mock

import pytest

from emcm.kernel.errors import InputError, UnreachableError
from emcm.runtime.backhaul import broker as connection
from emcm.runtime.backhaul.broker import Broker
from emcm.runtime.backhaul.settings import load_settings
from tests.helpers.backhaul import until


class PlainBroker:
    """Speaks just enough NATS to take a connection. It offers no TLS, and keeps all that it is sent."""

    def __init__(self):
        self.received, self.connections = bytearray(), []
        self.ended, self.stalls = 0, False

    async def talk(self, reader, writer):
        self.connections.append(writer)
        info = {"server_id": "x", "version": "2.9.0", "max_payload": 1 << 20, "auth_required": True}
        writer.write(b"INFO %b\r\n" % json.dumps(info).encode())
        with suppress(ConnectionError):
            while line := await reader.readline():
                self.received += line
                if line.startswith(b"CONNECT"):
                    writer.write(b"+OK\r\n")
                elif line.startswith(b"PING"):
                    writer.write(b"PONG\r\n")
                    if self.stalls:
                        return
        self.ended += 1


@asynccontextmanager
async def plain_broker():
    """Yields the broker and its port, which refuses connections until `listen` is awaited."""
    broker = PlainBroker()
    server = await asyncio.start_server(broker.talk, "127.0.0.1", 0, start_serving=False)
    broker.listen = server.start_serving
    try:
        yield broker, server.sockets[0].getsockname()[1]
    finally:
        server.close()
        for writer in broker.connections:
            writer.transport.abort()


@asynccontextmanager
async def running(work):
    task = asyncio.create_task(work)
    try:
        yield task
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await asyncio.wait_for(task, 30)


def client_for(url):
    return Broker(load_settings(url, "emcm"), Mock(), AsyncMock())


async def test_the_plain_broker_sees_a_password_that_is_sent_in_the_clear():
    async with plain_broker() as (broker, port):
        await broker.listen()
        client = client_for(f"nats://ann:hunter2@127.0.0.1:{port}")
        await client.open()
        await client.close()
    assert b"hunter2" in broker.received


@pytest.mark.parametrize("credentials", ["ann:hunter2", "hunter2"])
async def test_a_broker_that_offers_no_tls_is_sent_nothing(credentials):
    async with plain_broker() as (broker, port):
        await broker.listen()
        with pytest.raises(UnreachableError, match="offers no TLS") as caught:
            await client_for(f"tls://{credentials}@127.0.0.1:{port}").open()
        await until(lambda: broker.ended == len(broker.connections))
    assert broker.received == b""
    assert "hunter2" not in str(caught.value)


async def test_a_broker_that_comes_back_without_tls_is_sent_nothing(monkeypatch):
    monkeypatch.setattr(connection, "_RETRY_S", 0.01)
    async with plain_broker() as (broker, port):
        client = client_for(f"tls://ann:hunter2@127.0.0.1:{port}")
        await client.open()
        assert client.problem == "nothing listens there"
        await broker.listen()
        async with running(client.keep_connected()):
            await until(lambda: broker.ended >= 4)
    assert (broker.received, client.connected) == (b"", False)
    assert "offers no TLS" in client.problem


@pytest.mark.parametrize(
    ("version", "refused"), [("2.9.0", True), ("2.16.1", True), ("2.17.0", False), ("3.0", False)]
)
def test_tls_is_refused_on_a_nats_py_that_would_go_on_without_it(monkeypatch, version, refused):
    monkeypatch.setattr(metadata, "version", lambda _: version)
    assert load_settings("nats://127.0.0.1", "emcm").tls is None
    if refused:
        with pytest.raises(InputError, match=r"install nats-py 2\.17"):
            load_settings("tls://127.0.0.1", "emcm")
    else:
        assert load_settings("tls://127.0.0.1", "emcm").tls is not None


async def flood(client):
    while client.connected:
        await client.publish("x", bytes(500_000))
        await asyncio.sleep(0)


async def test_a_broker_that_stops_reading_is_given_up_and_connected_to_anew(monkeypatch):
    for name in ("_STALL_S", "_RETRY_S"):
        monkeypatch.setattr(connection, name, 0.05)
    async with plain_broker() as (broker, port):
        await broker.listen()
        broker.stalls, client = True, client_for(f"nats://127.0.0.1:{port}")
        await client.open()
        await asyncio.wait_for(flood(client), 30)
        assert client.problem == "it has stopped reading"
        broker.stalls = False
        async with running(client.keep_connected()):
            await until(lambda: client.connected)
            await client.publish("again", b"")
            await until(lambda: b"PUB emcm.again" in broker.received)
        await client.close()


async def test_a_sender_that_waits_for_a_stalled_broker_can_be_cancelled():
    async with plain_broker() as (broker, port):
        await broker.listen()
        broker.stalls, client = True, client_for(f"nats://127.0.0.1:{port}")
        await client.open()
        async with running(flood(client)) as sender:
            for _ in range(500):
                await asyncio.sleep(0)
        assert sender.cancelled()
    await client.close()


@pytest.mark.parametrize(
    ("url", "subject"),
    [
        ("nats://ann:2468#hunter2@127.0.0.1", "emcm"),
        ("nats://hunter2?x@127.0.0.1", "emcm"),
        ("nats://ann:hunter2/x@127.0.0.1", "emcm"),
        ("nats://ann:hunter2", "emcm"),
        ("nats://ann:hunter2@[::1", "emcm"),
        ("nats://127.0.0.1", "nats://ann:hunter2@127.0.0.1"),
    ],
)
def test_a_mistyped_address_is_refused_without_its_password(url, subject):
    with pytest.raises(InputError) as caught:
        load_settings(url, subject)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("flag", ["ca", "cert", "key"])
def test_a_secret_in_place_of_a_file_is_not_repeated(flag):
    with pytest.raises(InputError) as caught:
        load_settings("tls://127.0.0.1", "emcm", **{flag: "hunter2"})
    assert "hunter2" not in str(caught.value)


def test_credentials_in_the_address_leave_the_process_title():
    script = (
        "import sys; from emcm.runtime.backhaul.settings import load_settings;"
        "print(load_settings(sys.argv[1], 'emcm').environment(), open('/proc/self/cmdline').read()[-40:])"
    )
    said = subprocess.check_output([sys.executable, "-c", script, "ann:hunter%32@127.0.0.1:1"], text=True)
    variables, _, title = said.partition("}")
    assert "'EMCM_NATS_PASSWORD': 'hunter2'" in variables
    assert title.endswith("\0**************127.0.0.1:1\0\n")
