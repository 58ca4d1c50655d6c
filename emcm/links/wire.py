"""What all lines to the world outside share: real time, and an asyncio transport."""

import asyncio

from emcm.kernel.clock import SECOND, monotonic_us, system_time_us
from emcm.links.line import LinkError
from emcm.protocols.c1218.packet import DEFAULT_BAUD, TURNAROUND_US

# More than any packet. A line that babbles while nobody reads must not fill the memory.
_MAX_UNREAD = 1 << 16


class WireLine(asyncio.Protocol):
    paced = False

    def __init__(self, name: str, baud: int = DEFAULT_BAUD) -> None:
        self.name = name
        self.baud = self._first_baud = baud
        self._epoch_us = system_time_us() - monotonic_us()
        self._transport: asyncio.WriteTransport | None = None
        self._unread = self._unwritten = b""
        self._heard_us = self._written_us = 0
        self._change: asyncio.Future[None] | None = None

    @property
    def now_us(self) -> int:
        return self._epoch_us + monotonic_us()

    async def open(self) -> None:
        # Timers must not jump, so a conversation takes the system's time only as it begins.
        self._epoch_us = system_time_us() - monotonic_us()
        self._unread = self._unwritten = b""
        self.baud = self._first_baud
        await self._connect()

    async def _connect(self) -> None:
        """Connect a transport to this protocol, unless it came with one."""

    def write(self, data: bytes) -> None:
        waiting = self._unwritten
        self._unwritten += data
        if data and not waiting:
            self._write_when_due()

    async def read(self, until_us: int) -> bytes:
        while not self._unread:
            if self._transport is None:
                raise LinkError(f"{self.name} has gone", "check that it is plugged in")
            if self.now_us >= until_us:
                break
            await self._await_change(until_us - self.now_us)
        data, self._unread = self._unread, b""
        return data

    async def set_baud(self, baud: int) -> None:
        """A socket or our own pty has no speed to set."""
        self.baud = baud

    async def settle(self) -> None:
        """Real time is always settled."""

    async def close(self) -> None:
        if self._unwritten:
            await asyncio.sleep(TURNAROUND_US / SECOND)
        self.abandon(b"")
        if self._transport is not None:
            await self._await_change(SECOND)
        if self._transport is not None:
            self._transport.abort()
            await self._await_change(SECOND)

    def abandon(self, farewell: bytes) -> None:
        self._unwritten += farewell
        self._write_now()
        if self._transport is not None:
            self._transport.close()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport  # type: ignore[assignment]

    def data_received(self, data: bytes) -> None:
        self._unread = (self._unread + data)[-_MAX_UNREAD:]
        self._heard_us = monotonic_us()
        self._announce_change()

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self._announce_change()

    def _write_when_due(self) -> None:
        early_us = self._heard_us + TURNAROUND_US - monotonic_us()
        if early_us > 0:
            asyncio.get_running_loop().call_later(early_us / SECOND, self._write_now)
        else:
            self._write_now()

    def _write_now(self) -> None:
        data, self._unwritten = self._unwritten, b""
        if data and self._transport is not None and not self._transport.is_closing():
            self._written_us = monotonic_us()
            self._transport.write(data)

    async def _await_change(self, limit_us: int) -> None:
        loop = asyncio.get_running_loop()
        self._change = loop.create_future()
        alarm = loop.call_later(limit_us / SECOND, self._announce_change)
        try:
            await self._change
        finally:
            alarm.cancel()

    def _announce_change(self) -> None:
        if self._change is not None and not self._change.done():
            self._change.set_result(None)
