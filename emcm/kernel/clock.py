"""Fleet time: whole microseconds since 1970, and the timers that run on it.

A clock runs in one of three ways:

| Way            | Chosen by       | The next timer fires                                         |
| -------------- | --------------- | ------------------------------------------------------------ |
| Virtual time   | default         | as soon as no task can run                                   |
| Paced          | `pace`          | when the wall clock, times the speed, has got to it          |
| System time    | `follow_system` | when the system clock has got to it, as a real meter needs   |

Time moves only during `run` and `advance`. The event loop (`event_loop.py`) then calls `step` whenever no
task can run. Within one instant, timers and the tasks that they wake come first, with real I/O (`run_io`)
whenever those pause. The callbacks of `call_at_end_of_instant` come last.

A task that `spawn` or `run` has started may use any of asyncio: its sleeps and timeouts are in fleet time.
The timers here do the same in whole microseconds, and cost less.
"""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from heapq import heapify, heappop, heappush
from typing import Any, TypeVar

from emcm.kernel.errors import EmcmError
from emcm.kernel.event_loop import FleetEventLoop, new_context, timers_on, wall_time

MILLISECOND = 1_000
SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

# A live fleet has callers to answer, so it takes a crowded instant in slices.
_LIVE_TIMERS_PER_STEP = 64
# A live fleet wakes at least this often, so that it notices when the system clock is set.
_LONGEST_WAIT_S = 10
# Cancelled timers stay in the heap until there are this many, and they are more than half of it.
_MOST_CANCELLED_TIMERS = 1000

T = TypeVar("T")

# [time, order, callback, arguments]. It is a list because the heap compares those in C.
# The callback is None once the timer has fired or been cancelled.
Timer = list[Any]


def system_time_us() -> int:
    return time.time_ns() // 1000


def monotonic_us() -> int:
    return time.monotonic_ns() // 1000


class Clock:
    """One fleet's time and timers. The top of this file says how they move."""

    def __init__(self, start_us: int = 0) -> None:
        self.start_us = start_us
        self.now_us = start_us
        self.follows_system = False
        # Whether it is keeping step with the wall clock just now: it is live, and is not being advanced.
        self.paced = False

        self._timers: list[Timer] = []
        self._timers_set = 0
        self._timers_cancelled = 0
        self._io_queue: deque[tuple[Callable[[], Awaitable[Any]], asyncio.Future[Any]]] = deque()
        self._end_of_instant: deque[Callable[[], object]] = deque()
        # Timers run in this context, so that the tasks which they start are in fleet time too.
        self._timer_context = new_context(self)
        # Bound once, as a fleet may have a million tasks that each hold it.
        self._on_task_end = self._note_failure

        # What `run` is waiting for, and the future by which `step` hands control back to it.
        self._work: asyncio.Future[Any] | None = None
        self._run_resumes: asyncio.Future[None] | None = None
        self._failure: BaseException | None = None

        # In a live fleet: the fleet time that the wall clock has got to.
        self._target_us: Callable[[], int] | None = None
        self._speed = 1.0
        self._is_waiting_for_wall_clock = False
        # While a live fleet is being advanced: where each call is going, and the furthest of those.
        self._advances_to_us: list[int] = []
        self._skip_to_us: int | None = None

    @property
    def behind_us(self) -> int:
        """How much wall time the next timer is overdue by."""
        if self._target_us is None or not self.paced or not self._timers:
            return 0
        next_us = max(self._timers[0][0], self.now_us)
        return max(0, int((self._target_us() - next_us) / self._speed))

    def pace(self, speed: float) -> None:
        """Run at `speed` times the wall clock from here on."""
        base_us = self.now_us
        began_us = monotonic_us()
        self.paced = self._skip_to_us is None
        self._speed = speed
        self._target_us = lambda: base_us + int((monotonic_us() - began_us) * speed)

    def follow_system(self) -> None:
        """Keep the system's time from here on."""
        self.follows_system = True
        self.paced = self._skip_to_us is None
        self._target_us = system_time_us

    def call_at(self, at_us: int, callback: Callable[..., object], *args: object) -> Timer:
        """Call back at a fleet time. Timers with equal times fire in the order in which they were set."""
        self._timers_set += 1
        timer = [at_us, self._timers_set, callback, args]
        heappush(self._timers, timer)
        return timer

    def call_later(self, delay_us: int, callback: Callable[..., object], *args: object) -> Timer:
        """Call back after a span of fleet time."""
        # This is `call_at` written out, as passing `args` on would cost more than all the rest.
        self._timers_set += 1
        timer = [self.now_us + delay_us, self._timers_set, callback, args]
        heappush(self._timers, timer)
        return timer

    def call_first_at(self, at_us: int, callback: Callable[[], object]) -> None:
        """Call back ahead of every other timer of that instant, whenever those were set."""
        self._timers_set += 1
        heappush(self._timers, [at_us, -self._timers_set, callback, ()])

    def call_at_end_of_instant(self, callback: Callable[[], object]) -> None:
        """Call back before time moves on, once all else that happens at this instant has happened.

        What is decided then can't depend on the order of unrelated devices, which `--jobs` changes.
        """
        self._end_of_instant.append(callback)

    def cancel(self, timer: Timer | None) -> None:
        """Keep a timer from firing. Does nothing with None, or with a timer that has fired."""
        if timer is None or timer[2] is None:
            return
        timer[2] = timer[3] = None
        self._timers_cancelled += 1
        if (
            self._timers_cancelled > _MOST_CANCELLED_TIMERS
            and self._timers_cancelled > len(self._timers) // 2
        ):
            self._timers[:] = [kept for kept in self._timers if kept[2] is not None]
            heapify(self._timers)
            self._timers_cancelled = 0

    def sleep(self, delay_us: int) -> asyncio.Future[None]:
        """Return a future that is done after a span of fleet time, whichever task awaits it."""
        future = asyncio.get_running_loop().create_future()
        self.call_later(delay_us, self.wake, future)
        return future

    def end_of_instant(self, at_us: int) -> asyncio.Future[None]:
        """Return a future that is done once all has happened that happens at this time."""
        future = asyncio.get_running_loop().create_future()
        self.call_at(at_us, self.call_at_end_of_instant, lambda: self.wake(future))
        return future

    @staticmethod
    def wake(future: asyncio.Future[Any], result: object = None) -> None:
        """Complete `future`, unless it is done already or its waiter has been cancelled."""
        if not future.done():
            future.set_result(result)

    def spawn(
        self, coroutine: Coroutine[Any, Any, None], *, in_wall_time: bool = False
    ) -> asyncio.Task[None]:
        """Start a task of the fleet. If it fails, `run` raises its error.

        Its asyncio timers are in fleet time, unless it deals with the world outside and is `in_wall_time`.
        """
        context = new_context(None if in_wall_time else self)
        task = asyncio.get_running_loop().create_task(coroutine, name="", context=context)
        task.add_done_callback(self._on_task_end, context=self._timer_context)
        return task

    async def run_io(self, operation: Callable[[], Awaitable[T]]) -> T:
        """Do real I/O at a repeatable point: when nothing else can run, with time standing still."""
        if self._work is None:
            with wall_time():
                return await operation()
        result: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._io_queue.append((operation, result))
        return await result

    async def advance(self, duration_us: int) -> None:
        """Let `duration_us` pass as fast as the work allows. If this is cancelled, time stays where it is."""
        until_us = self.now_us + duration_us
        arrived = asyncio.get_running_loop().create_future()
        if self._target_us is not None:
            self.paced = False
            self._skip_to_us = max(self._skip_to_us or 0, until_us)
        timer = self.call_at(until_us, self.wake, arrived)
        self._advances_to_us.append(until_us)
        try:
            await self.run(arrived)
        finally:
            self._advances_to_us.remove(until_us)
            self.cancel(timer)
            if self._skip_to_us is not None:
                self._skip_to_us = max([self.now_us, *self._advances_to_us])

    async def run(self, work: Awaitable[T]) -> T:
        """Keep time moving until `work` is done, and return its result.

        Raises the error of any timer or spawned task that fails meanwhile. In virtual time, raises EmcmError
        if `work` waits for something that no timer is left to bring about.
        """
        if self._work is not None:
            with timers_on(self):
                return await work
        loop = asyncio.get_running_loop()
        if not isinstance(loop, FleetEventLoop):
            raise RuntimeError("fleet time needs its own event loop: use emcm.kernel.event_loop.run")

        with timers_on(self):
            self._work = task = asyncio.ensure_future(work)
        try:
            with loop.driving(self), wall_time():
                await self._serve_io()
        finally:
            self._work = None
            self._is_waiting_for_wall_clock = False
            task.cancel()
            while self._io_queue:
                _, result = self._io_queue.popleft()
                result.cancel()
        return task.result()

    def step(self) -> float | None:
        """Do the next thing that is due. The event loop calls this when no task can run.

        Returns the wall seconds for which the loop may then wait, or None for as long as it likes.
        """
        assert self._work is not None
        assert self._run_resumes is not None
        if self._run_resumes.done():
            return None  # `run` is doing real I/O, so time stands still
        self._is_waiting_for_wall_clock = False
        if self._failure is not None or self._io_queue or self._work.done():
            self._run_resumes.set_result(None)
            return 0
        try:
            return self._timer_context.run(self._run_due_callbacks)
        except BaseException as error:
            self._failure = error
            return 0

    def catch_up(self) -> None:
        """Move a live fleet's time on by what the event loop has spent waiting, but never past a timer."""
        if not self._is_waiting_for_wall_clock or self._target_us is None:
            return
        reached_us = self._target_us()
        if self._timers:
            reached_us = min(reached_us, self._timers[0][0])
        self.now_us = max(self.now_us, reached_us)

    async def _serve_io(self) -> None:
        """Do the queued I/O, each operation when `step` says so. Returns once the work of `run` is done."""
        while True:
            self._run_resumes = asyncio.get_running_loop().create_future()
            await self._run_resumes
            if self._failure is not None:
                raise self._failure
            if not self._io_queue:
                return
            # It stays in the queue meanwhile, so that `run` cancels its result if it does not end.
            operation, result = self._io_queue[0]
            self.wake(result, await operation())
            self._io_queue.popleft()

    def _run_due_callbacks(self) -> float:
        """End this instant, or go to the next. Returns the wall seconds until there is more to do."""
        timers = self._timers
        # A cancelled timer is not worth a turn of the event loop.
        while timers and timers[0][2] is None:
            heappop(timers)
            self._timers_cancelled -= 1
        next_us: int | None = timers[0][0] if timers else None
        instant_is_over = next_us is None or next_us > self.now_us
        if instant_is_over and self._end_of_instant:
            callback = self._end_of_instant.popleft()
            callback()
            return 0
        if self._target_us is not None:
            wait_s = self._seconds_until_due(next_us)
            if wait_s > 0:
                self._is_waiting_for_wall_clock = True
                return wait_s
        if next_us is None:
            raise EmcmError("virtual time has run out of events, and the work is not done")
        self._fire_timers(next_us)
        return 0

    def _seconds_until_due(self, at_us: int | None) -> float:
        """Return the wall seconds until a live fleet may go to `at_us`. None stands for no timer at all."""
        if self._skip_to_us is not None:
            if at_us is not None and at_us <= self._skip_to_us:
                return 0
            # The advance is over, and pacing goes on from where it ended.
            self._skip_to_us = None
            self.pace(self._speed)
        if at_us is None:
            return _LONGEST_WAIT_S
        assert self._target_us is not None
        return min((at_us - self._target_us()) / self._speed / SECOND, _LONGEST_WAIT_S)

    def _fire_timers(self, at_us: int) -> None:
        """Go to `at_us`, and fire the timers that are due then."""
        if at_us > self.now_us:
            self.now_us = at_us
        timers = self._timers
        fired = 0
        while timers and timers[0][0] <= at_us:
            timer = heappop(timers)
            callback = timer[2]
            if callback is None:
                self._timers_cancelled -= 1
                continue
            timer[2] = None
            callback(*timer[3])
            fired += 1
            if fired == _LIVE_TIMERS_PER_STEP and self._target_us is not None:
                return

    def _note_failure(self, task: asyncio.Task[None]) -> None:
        error = None if task.cancelled() else task.exception()
        if self._failure is None:
            self._failure = error
