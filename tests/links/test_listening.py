"""Stalled clients can't shut an honest one out, or hold a connection for ever."""

import asyncio
import resource
import socket
import ssl
import subprocess
import sys
import urllib.error
import urllib.request
from contextlib import ExitStack, asynccontextmanager, suppress

import pytest
from aiohttp import web

from emcm.links import http_server, listening
from emcm.runtime.socket_client import call
from tests.helpers.processes import eventually

HALF_A_HEADER = b"POST /cim HTTP/1.1\r\nHost: x\r\nContent-Le"
HALF_A_BODY = b"POST /cim HTTP/1.1\r\nHost: x\r\nContent-Length: 100\r\n\r\n<"
STALLS = {
    "nothing": b"",
    "header": HALF_A_HEADER,
    "body": HALF_A_BODY,
    "keep-alive": b"GET / HTTP/1.1\r\nHost: x\r\n\r\n",
    "never reads": b"GET /large HTTP/1.1\r\nHost: x\r\n\r\n",
}


@asynccontextmanager
async def server(tls=None, then_wait_s=60, gate=None):
    """Yields its port, and the connections whose requests have reached it."""
    seen = []

    async def handle(request, connection):
        seen.append(connection)
        with suppress(ConnectionError):
            await request.read()
        with connection.busy(then_wait_s):
            if request.path == "/slow":
                await gate.wait()
            return web.Response(body=bytes(16 << 20) if request.path == "/large" else b"hello")

    async with http_server.serve_http(handle, "127.0.0.1", 0, tls) as url:
        yield int(url.rpartition(":")[2]), seen


async def send(port, data):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(data)
    return reader, writer


async def get(port, path="/"):
    reader, writer = await send(port, f"GET {path} HTTP/1.0\r\n\r\n".encode())
    answer = await reader.read()
    writer.close()
    return answer


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.fixture
def room_for_two(monkeypatch):
    monkeypatch.setattr(listening, "connection_limit", lambda: 2)


@pytest.mark.parametrize("stall", STALLS)
async def test_a_full_listener_closes_a_stalled_client_for_an_honest_one(room_for_two, stall):
    async with server() as (port, _), asyncio.timeout(30):
        stalled = [await send(port, STALLS[stall]) for _ in range(2)]
        assert (await get(port)).endswith(b"hello")
        with suppress(ConnectionError):
            assert len(await stalled[0][0].read()) < 16 << 20
        for _, writer in stalled:
            writer.close()


async def test_a_connection_is_never_closed_while_its_request_is_worked_on(room_for_two, monkeypatch):
    monkeypatch.setattr(listening, "_GRACE_S", 0)
    gate = asyncio.Event()
    async with server(gate=gate) as (port, seen):
        asking = [asyncio.create_task(get(port, "/slow")) for _ in range(2)]
        await until(lambda: len(seen) == 2)
        asking.append(asyncio.create_task(get(port)))
        await asyncio.sleep(0.2)
        assert len(seen) == 2
        gate.set()
        assert all(answer.endswith(b"hello") for answer in await asyncio.gather(*asking))


@pytest.mark.parametrize("with_tls", [False, True])
async def test_a_header_or_a_handshake_that_stalls_is_given_up(monkeypatch, with_tls):
    monkeypatch.setattr(http_server, "HEADER_WAIT_S", 0.05)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH) if with_tls else None
    async with server(tls) as (port, _), asyncio.timeout(30):
        reader, writer = await send(port, b"\x16\x03" if with_tls else HALF_A_HEADER)
        with suppress(ConnectionError):
            assert await reader.read() == b""
        writer.close()


@pytest.mark.parametrize("stall", ["keep-alive", "never reads"])
async def test_a_client_that_goes_quiet_after_its_request_is_given_up(stall):
    async with server(then_wait_s=0.05) as (port, seen):
        _, writer = await send(port, STALLS[stall])
        await until(lambda: seen and seen[0].fileno() < 0)
        writer.close()


def test_a_fleet_with_few_descriptors_answers_beside_270_stalled_soap_clients(tmp_path):
    (tmp_path / "fleet.yaml").write_text(
        "metering: true\nmdms: {listen: '127.0.0.1:0'}\nendpoints: [{meter: {profile: generic}}]"
    )
    state, log = tmp_path / "state", tmp_path / "log"
    with ExitStack() as stack:
        fleet = subprocess.Popen(
            [sys.executable, "-m", "emcm", "up", "--state", state],
            cwd=tmp_path,
            stdout=subprocess.DEVNULL,
            stderr=stack.enter_context(log.open("w")),
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256)),
        )
        stack.callback(fleet.wait)
        stack.callback(fleet.terminate)

        def soap_url():
            with suppress(Exception):
                return call(state, status={})["mdms"]

        url = eventually(soap_url, 90)
        for _ in range(270):
            stalled = socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2])))
            stack.enter_context(stalled).sendall(HALF_A_HEADER)
        with pytest.raises(urllib.error.HTTPError, match="405") as refusal:
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url + "/cim", timeout=60)
        refusal.value.close()
        assert call(state, status={})["pid"] == fleet.pid
    text = log.read_text()
    assert "Traceback" not in text
    assert len(text) < 5000
