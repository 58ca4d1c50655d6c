"""An emulated meter on a real line, for other people's clients."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from emcm.kernel.clock import HOUR
from emcm.links import tcp
from emcm.links.line import Line, LinkError
from emcm.meter.port import Port


async def serve(line: Line, port: Port, *, may_hang_up: bool = False) -> None:
    """Answer on an open line, and close it at the end. Raises LinkError when the line has gone.

    If it `may_hang_up`, this returns once the client has asked for a disconnect.
    """
    try:
        while not (may_hang_up and port.disconnected):
            deadline_us = port.deadline_us or line.now_us + HOUR
            data = await line.read(deadline_us)
            now_us = line.now_us
            out = port.receive(data, now_us)
            timer_us = port.deadline_us
            if timer_us and now_us >= timer_us:
                out += port.expire(now_us)
            if port.baud != line.baud:
                await line.set_baud(port.baud)
            line.write(out)
    finally:
        line.abandon(b"")


@asynccontextmanager
async def serving_tcp(
    host: str, tcp_port: int, new_port: Callable[[], Port], wrap: Callable[[Line], Line] = lambda line: line
) -> AsyncIterator[str]:
    """Listen on a TCP port, and give each connection a meter port of its own. Yields the address to open."""
    conversations: set[asyncio.Task[None]] = set()

    async def converse(line: Line) -> None:
        with suppress(LinkError):
            await serve(wrap(line), new_port(), may_hang_up=True)

    def accept(line: Line) -> None:
        task = asyncio.create_task(converse(line))
        conversations.add(task)
        task.add_done_callback(conversations.discard)

    try:
        with tcp.listening(host, tcp_port, accept) as address:
            yield address
    finally:
        for task in conversations:
            task.cancel()
        await asyncio.gather(*conversations, return_exceptions=True)
