"""A DLMS server on real TCP and UDP sockets, for other people's clients."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

from emcm.kernel.errors import UnreachableError
from emcm.links.listening import AcceptedSocket, Listener, socket_problem, stream_protocol
from emcm.protocols.dlms.reader import DlmsError
from emcm.protocols.dlms.server import DlmsServer
from emcm.protocols.dlms.wrapper import HEADER_SIZE, apdu_size

_IDLE_S = 600
_PORT_TRIES = 20


def format_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class _UdpProtocol(asyncio.DatagramProtocol):
    """Answers each datagram. One with a bad wrapper is dropped."""

    def __init__(self, server: DlmsServer) -> None:
        self._server = server

    def connection_made(self, transport: Any) -> None:
        self._transport: asyncio.DatagramTransport = transport

    def datagram_received(self, data: bytes, addr: Any) -> None:
        with suppress(DlmsError):
            if answer := self._server.receive(data, addr):
                self._transport.sendto(answer, addr)


@asynccontextmanager
async def serving(server: DlmsServer, host: str, port: int) -> AsyncIterator[str]:
    """Answer TCP and UDP on one port while the block runs, and yield its address as HOST:PORT.

    Port 0 picks a free one. Raises UnreachableError if it can't listen there.
    """
    tasks: set[asyncio.Task[None]] = set()

    async def answer_connection(
        connection: AcceptedSocket, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        """Answer one TCP client's messages until it leaves, and then end its associations."""
        try:
            # A stream with a bad wrapper has lost its framing, so it is closed.
            with suppress(DlmsError, OSError, asyncio.IncompleteReadError):
                while True:
                    header = await reader.readexactly(HEADER_SIZE)
                    message = header + await reader.readexactly(apdu_size(header))
                    with connection.busy(_IDLE_S):
                        writer.write(server.receive(message, writer) or b"")
                    await writer.drain()
                    await asyncio.sleep(0)  # a client that never pauses must not hold up the others
        finally:
            server.forget(writer)
            writer.close()

    def accept(
        connection: AcceptedSocket, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        task = asyncio.create_task(answer_connection(connection, reader, writer))
        tasks.add(task)
        task.add_done_callback(tasks.discard)

    tcp, udp = _bind(host, port)
    udp_transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
        lambda: _UdpProtocol(server), sock=udp
    )
    try:
        with Listener([tcp], lambda connection: stream_protocol(partial(accept, connection)), _IDLE_S):
            yield format_address(*tcp.getsockname()[:2])
    finally:
        udp_transport.close()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def _bind(host: str, port: int) -> tuple[socket.socket, socket.socket]:
    """Open a TCP listener and a UDP socket on the same port.

    A port that the system picks for TCP may be taken for UDP, and then another is tried.
    """
    problem = OSError()
    for _ in range(1 if port else _PORT_TRIES):
        opened: list[socket.socket] = []
        try:
            family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            tcp = socket.create_server(address, family=family)
            opened.append(tcp)
            udp = socket.socket(family, socket.SOCK_DGRAM)
            opened.append(udp)
            udp.bind(tcp.getsockname())
            return tcp, udp
        except OSError as error:
            problem = error
            for each in opened:
                each.close()
    cause = socket_problem(problem)
    raise UnreachableError(f"can't listen on {format_address(host, port)}: {cause}", "choose another address")
