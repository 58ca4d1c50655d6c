"""An HTTP server with bounded connections and waits."""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError

from emcm.kernel.errors import EmcmError, UnreachableError
from emcm.kernel.log import limit_repeats
from emcm.links.listening import AcceptedSocket, Listener, bind_tcp, socket_problem

Handler = Callable[[web.BaseRequest, AcceptedSocket], Awaitable[web.StreamResponse]]

# The time for a new connection's TLS handshake and first header.
HEADER_WAIT_S = 10.0
# The time for a client to read an answer, and to send its next header.
KEEP_ALIVE_S = 60.0
_SHUTDOWN_WAIT_S = 0.5
_LONGEST_WHOLE_BODY = 1 << 20
# aiohttp takes None for this, though its annotation says otherwise.
_NO_ACCESS_LOG: Any = None


def _is_our_fault(record: logging.LogRecord) -> bool:
    """Keep a client's broken HTTP out of the log. aiohttp would quote its headers, passwords included."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | web.RequestPayloadError)


_log = logging.getLogger(__name__)
_log.addFilter(_is_our_fault)
limit_repeats(_log)


class _Protocol(web.RequestHandler):
    """aiohttp's protocol, holding the connection that it runs on."""

    def __init__(self, server: web.Server, connection: AcceptedSocket) -> None:
        loop = asyncio.get_running_loop()
        super().__init__(server, loop=loop, access_log=_NO_ACCESS_LOG, auto_decompress=False, logger=_log)
        self.connection = connection


@asynccontextmanager
async def serve_http(
    handle: Handler, host: str, port: int, tls: ssl.SSLContext | None = None, fix: str = "use another address"
) -> AsyncIterator[str]:
    """Answer requests with `handle`, and yield the server's URL, with the port that 0 picked.

    `handle` does its work within `connection.busy(KEEP_ALIVE_S)`, once it has read the request's body.
    `fix` ends the UnreachableError that is raised if the address can't be had.
    """
    name = f"[{host}]" if ":" in host else host
    try:
        sockets = bind_tcp(host, port)
    except OSError as error:
        raise UnreachableError(f"can't listen on {name}:{port}: {socket_problem(error)}", fix) from None

    async def answer(request: web.BaseRequest) -> web.StreamResponse:
        assert isinstance(request.protocol, _Protocol)
        return await handle(request, request.protocol.connection)

    server = web.Server(answer)
    runner = web.ServerRunner(server, shutdown_timeout=_SHUTDOWN_WAIT_S)
    await runner.setup()
    try:
        with Listener(sockets, partial(_Protocol, server), HEADER_WAIT_S, tls):
            yield f"{'https' if tls else 'http'}://{name}:{sockets[0].getsockname()[1]}"
    finally:
        await runner.cleanup()


async def send_pieces(
    request: web.BaseRequest, connection: AcceptedSocket, pieces: AsyncIterator[bytes], content_type: str
) -> web.StreamResponse:
    """Answer with a UTF-8 body that is made piece by piece, and that may be too long to hold.

    A short body is returned as an ordinary response, and an error in making it is raised. A long one is sent
    in chunks, as fast as the client reads. If that fails, the connection is cut, so that no client takes a
    part for the whole.
    """
    start = bytearray()
    async for piece in pieces:
        start += piece
        if len(start) > _LONGEST_WHOLE_BODY:
            break
    else:
        return web.Response(body=bytes(start), content_type=content_type, charset="utf-8")
    response = web.StreamResponse(headers={"Content-Type": f"{content_type}; charset=utf-8"})
    try:
        await response.prepare(request)
        await _write_in_time(response, bytes(start))
        async for piece in pieces:
            await _write_in_time(response, piece)
    except (ConnectionError, TimeoutError, EmcmError) as error:
        _log.warning("a long answer was cut short: %s", str(error) or "the client stopped reading")
        connection.drop()
    return response


async def _write_in_time(response: web.StreamResponse, piece: bytes) -> None:
    async with asyncio.timeout(KEEP_ALIVE_S):
        await response.write(piece)
