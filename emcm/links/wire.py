"""What all lines to the world outside share: real time, and an asyncio transport."""

import asyncio
import time

from emcm.kernel.clock import SECOND, monotonic_us, system_time_us
from emcm.links.line import LinkError
from emcm.protocols.c1218.packet import DEFAULT_BAUD, TURNAROUND_US

# More than any packet. A line that babbles while nobody reads must not fill the memory.
_MAX_UNREAD = 1 << 16
# Nor must a peer that sends and never reads. What it leaves beyond this is lost, as on a serial line.
_MAX_UNSENT = 1 << 18


class WireLine(asyncio.Protocol):
    paced = False
    fix_when_gone = "check that it is plugged in"

    def __init__(self, name: str, baud: int = DEFAULT_BAUD) -> None:
        self.name = name
        self.baud = self._first_baud = baud
        self._epoch_us = system_time_us() - monotonic_us()
        self._transport: asyncio.WriteTransport | None = None
        self._unread = self._unwritten = b""
        self._heard_us = self._written_us = 0
        self._change: asyncio.Future[None] | None = None
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_us = 0

    @property
    def now_us(self) -> int:
        return self._epoch_us + monotonic_us()

    async def open(self) -> None:
        # Timers must not jump, so a conversation takes the system's time only as it begins.
        self._epoch_us = system_time_us() - monotonic_us()
        self._unread = self._unwritten = b""
        self.baud = self._first_baud
        # An alarm may be left from an event loop that has ended.
        self._ring()
        await self._connect()

    async def _connect(self) -> None:
        """Connect a transport to this protocol, unless it came with one."""

    def write(self, data: bytes) -> None:
        waiting = self._unwritten
        self._unwritten += data
        if data and not waiting:
            self._write_when_due()

    def ask(self, data: bytes) -> bytes:
        self.write(data)
        return b""

    async def read(self, until_us: int) -> bytes:
        while not self._unread:
            if self._transport is None:
                raise self.explain_failure() or LinkError(f"{self.name} has gone", self.fix_when_gone)
            if self.now_us >= until_us:
                break
            await self._next_change(until_us - self._epoch_us)
        data, self._unread = self._unread, b""
        return data

    async def set_baud(self, baud: int) -> None:
        """A socket or our own pty has no speed to set."""
        self.baud = baud

    async def settle(self) -> None:
        """Real time is always settled."""

    def explain_failure(self) -> LinkError | None:
        """Why the meter can't be heard, if the line itself shows a cause."""
        return None

    async def close(self) -> None:
        if self._unwritten:
            await asyncio.sleep(TURNAROUND_US / SECOND)
        self.abandon(b"")
        await self._await_loss()
        if self._transport is not None:
            self._transport.abort()
            await self._await_loss()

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
        self._ring()

    def _write_when_due(self) -> None:
        if monotonic_us() < self._heard_us + TURNAROUND_US:
            asyncio.get_running_loop().call_soon(self._write_after_turnaround)
        else:
            self._write_now()

    def _write_after_turnaround(self) -> None:
        """The loop's timers round up to a millisecond, and would add a quarter to the CPU of a read.

        This blocks for less than the turnaround, and the waits of many lines overlap rather than add up.
        """
        if (early_us := self._heard_us + TURNAROUND_US - monotonic_us()) > 0:
            time.sleep(early_us / SECOND)
        self._write_now()

    def _write_now(self) -> None:
        data, self._unwritten = self._unwritten, b""
        transport = self._transport
        if not data or transport is None or transport.is_closing():
            return
        self._written_us = monotonic_us()
        if transport.get_write_buffer_size() < _MAX_UNSENT:
            self._transmit(transport, data)

    def _transmit(self, transport: asyncio.WriteTransport, data: bytes) -> None:
        transport.write(data)

    async def _await_loss(self) -> None:
        until_us = monotonic_us() + SECOND
        while self._transport is not None and monotonic_us() < until_us:
            await self._next_change(until_us)

    def _next_change(self, until_us: int) -> asyncio.Future[None]:
        """Done by `until_us` of monotonic time. An earlier alarm is left set, which saves a timer a read."""
        loop = asyncio.get_running_loop()
        if self._alarm is None or until_us < self._alarm_us:
            if self._alarm is not None:
                self._alarm.cancel()
            self._alarm = loop.call_later((until_us - monotonic_us()) / SECOND, self._ring)
            self._alarm_us = until_us
        self._change = loop.create_future()
        return self._change

    def _ring(self) -> None:
        if self._alarm is not None:
            self._alarm.cancel()
            self._alarm = None
        self._announce_change()

    def _announce_change(self) -> None:
        if self._change is not None and not self._change.done():
            self._change.set_result(None)
