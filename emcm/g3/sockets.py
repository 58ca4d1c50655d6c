"""DLMS on real TCP and UDP sockets, for other people's clients and meters."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from emcm.kernel.clock import SECOND, monotonic_us
from emcm.kernel.errors import UnreachableError
from emcm.kernel.values import format_duration
from emcm.links.listening import Connection as Accepted
from emcm.links.listening import Listener, socket_problem, stream_protocol
from emcm.protocols.dlms.client import Talk
from emcm.protocols.dlms.reader import DlmsError
from emcm.protocols.dlms.server import Server
from emcm.protocols.dlms.wrapper import HEADER_SIZE, apdu_size

T = TypeVar("T")

_IDLE_S = 600
_PORT_TRIES = 20
_LARGEST_DATAGRAM = 0xFFFF


def format_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class _Datagrams(asyncio.DatagramProtocol):
    def __init__(self, server: Server) -> None:
        self._server = server

    def connection_made(self, transport: Any) -> None:
        self._transport: asyncio.DatagramTransport = transport

    def datagram_received(self, data: bytes, addr: Any) -> None:
        with suppress(DlmsError):
            if answer := self._server.receive(data, addr):
                self._transport.sendto(answer, addr)


@asynccontextmanager
async def serving(server: Server, host: str, port: int) -> AsyncIterator[str]:
    """Answer TCP and UDP on one port. Yields its address."""
    conversations: set[asyncio.Task[None]] = set()

    async def converse(
        connection: Accepted, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        try:
            # A stream with a bad wrapper has lost its framing, so it is closed.
            with suppress(DlmsError, OSError, asyncio.IncompleteReadError):
                while True:
                    header = await reader.readexactly(HEADER_SIZE)
                    message = header + await reader.readexactly(apdu_size(header))
                    with connection.busy(_IDLE_S):
                        writer.write(server.receive(message, writer) or b"")
                    await writer.drain()
                    await asyncio.sleep(0)
        finally:
            server.forget(writer)
            writer.close()

    def accept(connection: Accepted, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        conversations.add(task := asyncio.create_task(converse(connection, reader, writer)))
        task.add_done_callback(conversations.discard)

    tcp, udp = _bind(host, port)
    datagrams, _ = await asyncio.get_running_loop().create_datagram_endpoint(
        lambda: _Datagrams(server), sock=udp
    )
    try:
        with Listener([tcp], lambda connection: stream_protocol(partial(accept, connection)), _IDLE_S):
            yield format_address(*tcp.getsockname()[:2])
    finally:
        datagrams.close()
        for task in conversations:
            task.cancel()
        await asyncio.gather(*conversations, return_exceptions=True)


def _bind(host: str, port: int) -> tuple[socket.socket, socket.socket]:
    """A port that the system picks for TCP may be taken for UDP, and then another is tried."""
    problem = OSError()
    for _ in range(1 if port else _PORT_TRIES):
        opened: list[socket.socket] = []
        try:
            family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            opened.append(socket.create_server(address, family=family))
            opened.append(socket.socket(family, socket.SOCK_DGRAM))
            opened[1].bind(opened[0].getsockname())
            return opened[0], opened[1]
        except OSError as error:
            problem = error
            for each in opened:
                each.close()
    cause = socket_problem(problem)
    raise UnreachableError(f"can't listen on {format_address(host, port)}: {cause}", "choose another address")


class Connection:
    """A client's socket. It blocks, as a command has nothing else to do."""

    def __init__(self, opened: socket.socket, name: str, timeout_us: int) -> None:
        self._socket, self._name, self._timeout_us = opened, name, timeout_us
        self._until_us = 0

    def run(self, talk: Talk[T]) -> T:
        try:
            request = next(talk)
            while True:
                request = talk.send(self._exchange(request))
        except StopIteration as stop:
            result: T = stop.value
            return result

    def _exchange(self, request: bytes) -> bytes:
        self._until_us = monotonic_us() + self._timeout_us
        try:
            self._socket.sendall(request)
            if self._socket.type == socket.SOCK_DGRAM:
                return self._some(_LARGEST_DATAGRAM)
            header = self._exactly(HEADER_SIZE)
            return header + self._exactly(apdu_size(header))
        except TimeoutError:
            cause = f"{self._name} did not answer in {format_duration(self._timeout_us)}"
            raise DlmsError(cause, "check the address, and the server's") from None
        except ConnectionRefusedError:
            raise UnreachableError(f"nothing listens on {self._name}", "check the host and port") from None
        except OSError as error:
            raise DlmsError(f"the connection to {self._name} failed: {error.strerror}") from None

    def _some(self, size: int) -> bytes:
        self._socket.settimeout(max(self._until_us - monotonic_us(), 1) / SECOND)
        return self._socket.recv(size)

    def _exactly(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            if not (more := self._some(size - len(data))):
                raise DlmsError(f"{self._name} closed the connection")
            data += more
        return data


@contextmanager
def connected(host: str, port: int, timeout_us: int, *, udp: bool = False) -> Iterator[Connection]:
    name = format_address(host, port)
    try:
        opened = (
            _datagram_socket(host, port)
            if udp
            else socket.create_connection((host, port), timeout_us / SECOND)
        )
    except OSError as error:
        cause = f"can't reach {name}: {error.strerror or 'no answer'}"
        raise UnreachableError(cause, "check the host and port") from None
    with opened:
        yield Connection(opened, name, timeout_us)


def _datagram_socket(host: str, port: int) -> socket.socket:
    family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
    opened = socket.socket(family, socket.SOCK_DGRAM)
    try:
        opened.connect(address)
    except OSError:
        opened.close()
        raise
    return opened
