"""`socket://` lines, as serial servers offer them. asyncio sets TCP_NODELAY itself."""

import asyncio
import os
from collections.abc import Callable

from emcm.kernel.errors import InputError
from emcm.kernel.values import parse_int, quoted
from emcm.links.line import PortError
from emcm.links.wire import WireLine

SCHEME = "socket://"
_CONNECT_TIMEOUT_S = 10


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


class TcpLine(WireLine):
    async def _connect(self) -> None:
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT_S):
                await asyncio.get_running_loop().create_connection(lambda: self, *parse_host_port(self.name))
        except OSError as error:
            raise PortError(f"can't open {self.name}: {_reason(error)}", "check the host and port") from None


class _AcceptedLine(WireLine):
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
