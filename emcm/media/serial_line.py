"""A serial line in memory. Framed bytes cross by a plain call, and their time is added up, not slept."""

from collections.abc import Coroutine
from typing import Protocol, final

from emcm.kernel.clock import SECOND, Clock
from emcm.protocols.c1218.packet import ACK, DEFAULT_BAUD, TURNAROUND_US, byte_time_us

_BYTE_US = byte_time_us(DEFAULT_BAUD)


class FarEnd(Protocol):
    """What is at the other end of the line: an emulated meter's port. Each call returns the bytes that it
    sends.
    """

    @property
    def deadline_us(self) -> int | None: ...

    def receive(self, data: bytes, now_us: int) -> bytes: ...

    def expire(self, now_us: int) -> bytes: ...


class MemoryLine:
    """A `Line` to an emulated meter in the same process.

    Its own `now_us` runs ahead of the fleet's clock, by the time that the bytes would take. `settle` lets the
    clock catch up, and has to be awaited before anyone else can see a result.
    """

    __slots__ = ("_byte_us", "_clock", "_far_end", "_unread", "baud", "now_us", "paced")

    name = "the in-memory line"
    answers_at_once = False

    def __init__(self, clock: Clock, far_end: FarEnd) -> None:
        self._clock = clock
        self._far_end = far_end
        self._unread = b""
        self.baud = DEFAULT_BAUD
        self._byte_us = _BYTE_US
        self.now_us = 0
        # The clock's, as of the last `settle`. Only there does anything else get to run.
        self.paced = clock.paced

    async def open(self) -> None:
        await self.settle()
        self._unread = b""
        self.baud = DEFAULT_BAUD
        self._byte_us = _BYTE_US

    def write(self, data: bytes) -> None:
        if data:
            self.now_us += TURNAROUND_US + len(data) * self._byte_us
            self._unread += self._far_end.receive(data, self.now_us)

    def ask(self, data: bytes) -> bytes:
        self.write(data)
        return b""

    async def read(self, until_us: int) -> bytes:
        while not self._unread and self.now_us < until_us:
            await self._pass_time(until_us)
        data = self._unread
        self._unread = b""
        if data:
            self.now_us += TURNAROUND_US + len(data) * self._byte_us
        return data

    async def set_baud(self, baud: int) -> None:
        self.baud = baud
        self._byte_us = byte_time_us(baud)

    async def settle(self) -> None:
        clock = self._clock
        if self.now_us > clock.now_us:
            await clock.sleep(self.now_us - clock.now_us)
        self.paced = clock.paced
        # The far end's timers have run on while nobody was using the line.
        self.now_us = max(self.now_us, clock.now_us)
        while (deadline_us := self._far_end.deadline_us) is not None and deadline_us <= self.now_us:
            self._unread += self._far_end.expire(deadline_us)

    def explain_failure(self) -> None:
        """Nothing but the meter is on this line."""

    async def close(self) -> None:
        await self.settle()

    def abandon(self, farewell: bytes) -> None:
        """The meter is left to notice the silence."""

    async def _pass_time(self, until_us: int) -> None:
        """Wait in line time until `until_us`, or until the far end's next timeout if that is sooner."""
        deadline_us = self._far_end.deadline_us
        if deadline_us is not None and deadline_us <= until_us:
            self.now_us = max(self.now_us, deadline_us)
            self._unread += self._far_end.expire(self.now_us)
        else:
            self.now_us = until_us
        if self.now_us - self._clock.now_us > SECOND:
            await self.settle()


@final
class QuickLine(MemoryLine):
    """A `MemoryLine` that carries the same bytes at the same times, in fewer calls.

    An ACK is held back, and crosses with the packet that follows it. `ask` returns the answer at once, with
    no await.
    """

    __slots__ = ("_ack_us",)

    answers_at_once = True

    def __init__(self, clock: Clock, far_end: FarEnd) -> None:
        super().__init__(clock, far_end)
        self._ack_us = 0  # when the ACK that is held back was written

    def write(self, data: bytes) -> None:
        if self._ack_us:
            self._release_ack()
        if data == ACK:
            self.now_us = self._ack_us = self.now_us + TURNAROUND_US + self._byte_us
        else:
            super().write(data)

    def ask(self, data: bytes) -> bytes:
        if self._unread:
            return super().ask(data)
        now_us = self.now_us + (TURNAROUND_US + len(data) * self._byte_us)
        answer = self._far_end.receive(ACK + data if self._ack_us else data, now_us)
        self._ack_us = 0
        self.now_us = now_us + (TURNAROUND_US + len(answer) * self._byte_us) if answer else now_us
        return answer

    def read(self, until_us: int) -> Coroutine[None, None, bytes]:
        self._release_ack()
        return super().read(until_us)

    def settle(self) -> Coroutine[None, None, None]:
        self._release_ack()
        return super().settle()

    def _release_ack(self) -> None:
        if self._ack_us:
            self._unread += self._far_end.receive(ACK, self._ack_us)
            self._ack_us = 0
