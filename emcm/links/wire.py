"""What all lines to the world outside share: real time, and an asyncio transport."""

import asyncio
import time

from emcm.kernel.clock import MILLISECOND, SECOND, monotonic_us, system_time_us
from emcm.links.line import LinkError
from emcm.protocols.c1218.packet import DEFAULT_BAUD, TURNAROUND_US

# A USB adapter holds bytes that the system counts as sent.
ADAPTER_DELAY_US = 20 * MILLISECOND
# More than any packet. A line that babbles while nobody reads must not fill the memory.
_MAX_UNREAD = 1 << 16
# Nor must a peer that sends and never reads. What it leaves beyond this is lost, as on a serial line.
_MAX_UNSENT = 1 << 18


class WireLine(asyncio.Protocol):
    """A `Line` over an asyncio transport, of which it is the protocol. `Line` documents the methods.

    A subclass supplies the transport, in `_connect`. Every byte goes through it, in both directions.
    Writes are held back until C12.18's turnaround time has passed since the last byte was received.
    """

    paced = False
    answers_at_once = False
    fix_when_gone = "check that it is plugged in"

    def __init__(self, name: str, baud: int = DEFAULT_BAUD) -> None:
        self.name = name
        self.baud = self._first_baud = baud
        # The system time at which monotonic time was 0. The other times here are monotonic.
        self._epoch_us = system_time_us() - monotonic_us()
        self._transport: asyncio.WriteTransport | None = None
        self._unread = b""
        self._held_back = b""
        self._received_us = 0
        self._written_us = 0
        # What `read` and `close` await, and the timer that ends their wait.
        self._wakeup: asyncio.Future[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due_us = 0

    @property
    def now_us(self) -> int:
        return self._epoch_us + monotonic_us()

    async def open(self) -> None:
        # Timers must not jump, so a conversation takes the system's time only as it begins.
        self._epoch_us = system_time_us() - monotonic_us()
        self._unread = self._held_back = b""
        self.baud = self._first_baud
        # A timer may be left from an event loop that has ended.
        self._clear_timer_and_wake()
        await self._connect()

    async def _connect(self) -> None:
        """Connect a transport to this protocol, unless it came with one."""

    def write(self, data: bytes) -> None:
        write_is_scheduled = bool(self._held_back)
        self._held_back += data
        if data and not write_is_scheduled:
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
            await self._next_wakeup(until_us - self._epoch_us)
        data = self._unread
        self._unread = b""
        return data

    async def set_baud(self, baud: int) -> None:
        """Only note the speed, as a socket or our own pty has none to set."""
        self.baud = baud

    async def settle(self) -> None:
        """Do nothing, as real time is always settled."""

    def explain_failure(self) -> LinkError | None:
        return None

    async def close(self) -> None:
        """Close the transport, and abort it if it has not sent its last bytes within a second."""
        if self._held_back:
            await asyncio.sleep(TURNAROUND_US / SECOND)
        self.abandon(b"")
        await self._wait_until_closed()
        if self._transport is not None:
            self._transport.abort()
            await self._wait_until_closed()

    def abandon(self, farewell: bytes) -> None:
        self._held_back += farewell
        self._write_now()
        if self._transport is not None:
            self._transport.close()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport  # type: ignore[assignment]

    def data_received(self, data: bytes) -> None:
        self._unread = (self._unread + data)[-_MAX_UNREAD:]
        self._received_us = monotonic_us()
        self._wake()

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self._clear_timer_and_wake()

    def _write_when_due(self) -> None:
        if monotonic_us() < self._received_us + TURNAROUND_US:
            asyncio.get_running_loop().call_soon(self._write_after_turnaround)
        else:
            self._write_now()

    def _write_after_turnaround(self) -> None:
        """Sleep for what is left of the turnaround time, and write.

        The loop's timers round up to a millisecond, and would add a quarter to the CPU of a read. This
        blocks for less than the turnaround, and the waits of many lines overlap rather than add up.
        """
        left_us = self._received_us + TURNAROUND_US - monotonic_us()
        if left_us > 0:
            time.sleep(left_us / SECOND)
        self._write_now()

    def _write_now(self) -> None:
        data = self._held_back
        self._held_back = b""
        transport = self._transport
        if not data or transport is None or transport.is_closing():
            return
        self._written_us = monotonic_us()
        if transport.get_write_buffer_size() < _MAX_UNSENT:
            transport.write(data)

    async def _wait_until_closed(self) -> None:
        until_us = monotonic_us() + SECOND
        while self._transport is not None and monotonic_us() < until_us:
            await self._next_wakeup(until_us)

    def _next_wakeup(self, until_us: int) -> asyncio.Future[None]:
        """Return a future that is done when bytes come or the transport closes, and by `until_us` at last.

        It may be done sooner for no reason: an earlier timer is left set, which saves a timer for each read.
        """
        loop = asyncio.get_running_loop()
        if self._timer is None or until_us < self._timer_due_us:
            if self._timer is not None:
                self._timer.cancel()
            self._timer = loop.call_later((until_us - monotonic_us()) / SECOND, self._clear_timer_and_wake)
            self._timer_due_us = until_us
        self._wakeup = loop.create_future()
        return self._wakeup

    def _clear_timer_and_wake(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        self._wake()

    def _wake(self) -> None:
        if self._wakeup is not None and not self._wakeup.done():
            self._wakeup.set_result(None)
