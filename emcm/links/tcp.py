"""`socket://` lines, as serial servers offer them. asyncio sets TCP_NODELAY itself."""

import asyncio
import os
from collections.abc import Callable

from emcm.kernel.errors import InputError
from emcm.kernel.values import parse_int, quoted
from emcm.links.line import PortError
from emcm.links.wire import WireLine
from emcm.protocols.c1218.packet import DEFAULT_BAUD

SCHEME = "socket://"
_CONNECT_TIMEOUT_S = 10
_READ_SIZE = 4096


def parse_host_port(text: str) -> tuple[str, int]:
    host, _, port = text.removeprefix(SCHEME).removesuffix("/").rpartition(":")
    try:
        host.encode("idna")
        if host and host.isprintable():
            return host.strip("[]"), parse_int(port, high=0xFFFF)
    except ValueError:
        pass
    raise InputError(f"{quoted(text)} is not a host and port", "write it like 127.0.0.1:4001")


def format_address(host: str, port: int) -> str:
    return f"{SCHEME}[{host}]:{port}" if ":" in host else f"{SCHEME}{host}:{port}"


class _SocketLine(WireLine, asyncio.BufferedProtocol):
    """Left to itself, asyncio would allocate 256 KiB for each read."""

    def __init__(self, name: str, baud: int = DEFAULT_BAUD) -> None:
        super().__init__(name, baud)
        self._buffer = memoryview(bytearray(_READ_SIZE))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self.data_received(bytes(self._buffer[:nbytes]))


class TcpLine(_SocketLine):
    async def _connect(self) -> None:
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT_S):
                await asyncio.get_running_loop().create_connection(lambda: self, *parse_host_port(self.name))
        except OSError as error:
            raise PortError(f"can't open {self.name}: {_reason(error)}", "check the host and port") from None


class _AcceptedLine(_SocketLine):
    def __init__(self, accept: Callable[[WireLine], None]) -> None:
        super().__init__("the client's connection")
        self._accept = accept

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._accept(self)


async def listen(host: str, port: int, accept: Callable[[WireLine], None]) -> asyncio.Server:
    """Hand `accept` an open line for each client."""
    try:
        return await asyncio.get_running_loop().create_server(lambda: _AcceptedLine(accept), host, port)
    except OSError as error:
        raise PortError(
            f"can't listen on {host}:{port}: {_reason(error)}", "choose another address"
        ) from None


def _reason(error: OSError) -> str:
    return (
        os.strerror(error.errno)
        if error.errno and error.errno > 0
        else error.strerror or str(error) or "no answer"
    )
