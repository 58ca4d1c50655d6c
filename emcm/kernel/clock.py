"""Fleet time: integer microseconds since 1970, and the timers that run on it.

A clock works inside any asyncio loop. Unpaced, it jumps to the next timer as soon as the tasks
that it woke have run. Paced, it waits for the wall clock first. Tasks that take part must start
with `spawn` and wait only on futures that `wake` completes, so that the clock knows of them.
"""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from contextvars import Context
from heapq import heapify, heappop, heappush
from typing import Any, TypeVar

from emcm.kernel.errors import EmcmError

MILLISECOND = 1_000
SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

# How many instants pass between turns for sockets and signals.
_INSTANTS_PER_TURN = 256
# A live fleet has callers to answer, so it takes a crowded instant in slices.
_LIVE_TIMERS_PER_TURN = 64

T = TypeVar("T")

# [time, order, callback, arguments]: a list, because the heap compares those in C.
Timer = list[Any]


def system_time_us() -> int:
    return time.time_ns() // 1000


def monotonic_us() -> int:
    return time.monotonic_ns() // 1000


class Clock:
    def __init__(self, start_us: int = 0) -> None:
        self._now_us = start_us
        self._timers: list[Timer] = []
        self._order = 0
        self._cancelled = 0
        self._stirred = False
        self._chores: deque[tuple[Callable[[], Awaitable[Any]], asyncio.Future[Any]]] = deque()
        self._resting: deque[Callable[[], object]] = deque()
        self._failure: BaseException | None = None
        # One of each for all tasks, which may be a million.
        self._context, self._on_task_end = Context(), self._note_failure
        self._running = False
        self._wall: Callable[[], int] | None = None
        self._speed = 1.0
        self._skip_to_us: int | None = None
        self._advances_to_us: list[int] = []  # the goals of the calls of `advance` that are under way
        self._nap: asyncio.Future[None] | None = None

    @property
    def now_us(self) -> int:
        if self._nap is not None and self._wall is not None:
            # Time passes during a nap, but never beyond a timer that has yet to fire.
            wall_us = self._wall()
            self._now_us = max(self._now_us, min(wall_us, self._timers[0][0]) if self._timers else wall_us)
        return self._now_us

    @property
    def paced(self) -> bool:
        """Whether the clock is keeping step with the wall clock just now."""
        return self._wall is not None and self._skip_to_us is None

    @property
    def behind_us(self) -> int:
        """How much wall time the next timer is overdue by."""
        if self._wall is None or self._skip_to_us is not None or not self._timers:
            return 0
        return max(0, int((self._wall() - max(self._timers[0][0], self._now_us)) / self._speed))

    def pace(self, speed: float) -> None:
        """From here on, run at `speed` times the wall clock."""
        base_us, began_us = self._now_us, monotonic_us()
        self._speed = speed
        self._wall = lambda: base_us + int((monotonic_us() - began_us) * speed)

    def follow_system(self) -> None:
        self._wall = system_time_us

    def call_at(self, at_us: int, callback: Callable[..., object], *args: object) -> Timer:
        """Timers with equal times fire in the order in which they were set."""
        self._order += 1
        timer = [at_us, self._order, callback, args]
        heappush(self._timers, timer)
        if self._nap is not None:
            self._end_nap()
        return timer

    def call_later(self, delay_us: int, callback: Callable[..., object], *args: object) -> Timer:
        if self._nap is not None:
            return self.call_at(self.now_us + delay_us, callback, *args)
        self._order += 1
        timer = [self._now_us + delay_us, self._order, callback, args]
        heappush(self._timers, timer)
        return timer

    def call_first_at(self, at_us: int, callback: Callable[[], object]) -> None:
        """Fire ahead of every other timer of that instant, whenever those were set."""
        self._order += 1
        heappush(self._timers, [at_us, -self._order, callback, ()])
        self._end_nap()

    def call_at_end_of_instant(self, callback: Callable[[], object]) -> None:
        """Call back at this time still, once all else that happens at it has happened.

        What is decided then can't depend on the order of unrelated devices, which `--jobs` changes.
        """
        self._resting.append(callback)
        self._end_nap()

    def cancel(self, timer: Timer | None) -> None:
        if timer is None or timer[2] is None:
            return
        timer[2] = timer[3] = None
        self._cancelled += 1
        if self._cancelled > 1000 and self._cancelled * 2 > len(self._timers):
            self._timers[:] = [kept for kept in self._timers if kept[2] is not None]
            heapify(self._timers)
            self._cancelled = 0

    def sleep(self, delay_us: int) -> asyncio.Future[None]:
        future = asyncio.get_running_loop().create_future()
        self.call_later(delay_us, self.wake, future)
        return future

    def wake(self, future: asyncio.Future[Any], result: object = None) -> None:
        """Complete `future`, and hold time still until whoever awaits it has run."""
        if not future.done():
            future.set_result(result)
            self._stirred = True

    def spawn(self, coroutine: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Start a task whose failure stops the clock."""
        task = asyncio.get_running_loop().create_task(coroutine, name="", context=self._context)
        task.add_done_callback(self._on_task_end, context=self._context)
        self._stirred = True
        return task

    def stop(self, task: asyncio.Task[None]) -> None:
        task.cancel()
        self._stirred = True

    def run_io(self, chore: Callable[[], Awaitable[T]]) -> Awaitable[T]:
        """Do real I/O at a repeatable point: when nothing else can run, with time standing still."""
        if not self._running:
            return chore()
        future = asyncio.get_running_loop().create_future()
        self._chores.append((chore, future))
        self._end_nap()
        return future

    async def advance(self, duration_us: int) -> None:
        """Let `duration_us` pass as fast as the work allows. If this is cancelled, time stays where it is."""
        until_us, arrived = self.now_us + duration_us, asyncio.get_running_loop().create_future()
        if self._wall is not None:
            self._skip_to_us = max(self._skip_to_us or 0, until_us)
        timer = self.call_at(until_us, self.wake, arrived)
        self._advances_to_us.append(until_us)
        try:
            await self.run(arrived)
        finally:
            self._advances_to_us.remove(until_us)
            self.cancel(timer)
            if self._skip_to_us is not None:
                self._skip_to_us = max([self._now_us, *self._advances_to_us])

    async def run(self, work: Awaitable[T]) -> T:
        """Keep time moving until `work` is done."""
        if self._running:
            return await work
        done = asyncio.ensure_future(work)
        done.add_done_callback(lambda _: self._end_nap())
        self._running = self._stirred = True
        try:
            await self._drive(done)
        finally:
            self._running = False
            done.cancel()
            while self._chores:
                self._chores.popleft()[1].cancel()
        return done.result()

    async def _drive(self, done: asyncio.Future[Any]) -> None:
        timers, instants = self._timers, 0
        while True:
            if self._failure is not None:
                raise self._failure
            if self._stirred or instants > _INSTANTS_PER_TURN:
                self._stirred, instants = False, 0
                await asyncio.sleep(0)
            elif self._chores:
                # It stays in the queue meanwhile, so that `run` cancels its future if it does not end.
                chore, future = self._chores[0]
                self.wake(future, await chore())
                self._chores.popleft()
            elif done.done():
                return
            elif self._resting and not (timers and timers[0][0] <= self._now_us):
                self._resting.popleft()()
                self._stirred = True
            elif timers and (self._wall is None or self._is_due(timers[0][0], self._wall)):
                self._fire(timers[0][0])
                instants += 1
            elif self._wall is not None:
                await self._take_nap(self._wall)
            else:
                await self._expect_ending(done)

    def _is_due(self, at_us: int, wall: Callable[[], int]) -> bool:
        if self._skip_to_us is None:
            return at_us <= wall()
        if at_us <= self._skip_to_us:
            return True
        self._skip_to_us = None
        self.pace(self._speed)
        return False

    def _fire(self, at_us: int) -> None:
        timers = self._timers
        self._now_us = max(self._now_us, at_us)
        left = -1 if self._wall is None else _LIVE_TIMERS_PER_TURN
        while timers and timers[0][0] <= at_us:
            if not left:
                self._stirred = True
                return
            left -= 1
            timer = heappop(timers)
            callback, timer[2] = timer[2], None
            if callback is None:
                self._cancelled -= 1
            else:
                callback(*timer[3])

    async def _take_nap(self, wall: Callable[[], int]) -> None:
        if self._skip_to_us is not None:
            self._is_due(self._skip_to_us + 1, wall)
            return
        loop = asyncio.get_running_loop()
        # Capped, so that a step of the system clock is noticed.
        nap_s = min((self._timers[0][0] - wall()) / self._speed / SECOND, 10) if self._timers else 10
        self._nap = loop.create_future()
        alarm = loop.call_later(nap_s, self._end_nap)
        try:
            await self._nap
        finally:
            alarm.cancel()
            self._now_us, self._nap = self.now_us, None

    def _end_nap(self) -> None:
        if self._nap is not None and not self._nap.done():
            self._nap.set_result(None)

    async def _expect_ending(self, done: asyncio.Future[Any]) -> None:
        # Plain asyncio callbacks, such as a failed task's, may be a few turns behind.
        for _ in range(10):
            await asyncio.sleep(0)
        if not (
            done.done() or self._timers or self._chores or self._resting or self._stirred or self._failure
        ):
            raise EmcmError("virtual time has run out of events, and the work is not done")

    def _note_failure(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and task.exception() is not None and self._failure is None:
            self._failure = task.exception()
            self._end_nap()
