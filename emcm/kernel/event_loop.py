"""The asyncio event loop in which a fleet runs, in virtual time or live.

It is asyncio's selector loop, with two additions:

1. **It moves fleet time when nothing can run.** Where another loop would wait for a socket, this one first
   lets each running `Clock` take a step. So time never passes while a task has something left to do.
2. **asyncio's own timers can be in fleet time.** In a task that a clock has started, and in every task that
   descends from it, `asyncio.sleep`, `asyncio.timeout` and `loop.time()` use that clock. Elsewhere they use
   the wall clock as usual, which is what servers and progress bars need. `wall_time` makes that switch.

Start it with `run`, in place of `asyncio.run`.
"""

import asyncio
import math
import selectors
import threading
from collections.abc import Callable, Coroutine, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import Context, ContextVar, copy_context
from functools import partial
from typing import Any, Protocol, TypeVar

T = TypeVar("T")

_MICROSECONDS = 1_000_000
# Asking the system about sockets and signals costs more than most turns of the loop, so in virtual time
# a busy loop asks only this often. A live fleet has callers to answer, and asks at every turn.
_TURNS_PER_CHECK = 16
# A live fleet has to keep up with the wall clock, even beside a task that never rests. So its clock steps
# once the loop has been busy for this many turns on end. An instant's work usually ends sooner.
_MOST_BUSY_TURNS = 16
_LOOK_FOR_CANCELLATION_EVERY_S = 0.05


class FleetClock(Protocol):
    """What the loop needs of `emcm.kernel.clock.Clock`, which documents each of these."""

    start_us: int
    now_us: int
    follows_system: bool
    paced: bool

    def call_at(self, at_us: int, callback: Callable[..., object], *args: object) -> Any: ...
    def cancel(self, timer: Any) -> None: ...
    def step(self) -> float | None: ...
    def catch_up(self) -> None: ...


# The clock that asyncio's timers use in the current task. None is the wall clock.
_timer_clock: ContextVar[FleetClock | None] = ContextVar("timer_clock", default=None)


def run(work: Coroutine[Any, Any, T]) -> T:
    """Run `work` to its end in a new `FleetEventLoop`, as `asyncio.run` does in an ordinary loop."""
    with asyncio.Runner(loop_factory=FleetEventLoop) as runner:
        return runner.run(work)


def is_inside_event_loop() -> bool:
    """Whether an event loop is running on this thread, so that `run` can't start another."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


async def run_from_any_loop(work: Coroutine[Any, Any, T]) -> T:
    """Await `work` in a `FleetEventLoop` on another thread. The public API does, as users bring any loop.

    Cancelling this call cancels `work`.
    """
    cancelled = threading.Event()

    async def run_until_cancelled() -> T:
        task = asyncio.ensure_future(work)
        while not (task.done() or cancelled.is_set()):
            await asyncio.wait([task], timeout=_LOOK_FOR_CANCELLATION_EVERY_S)
        task.cancel()
        return await task

    try:
        return await asyncio.to_thread(run, run_until_cancelled())
    finally:
        cancelled.set()


@contextmanager
def timers_on(clock: FleetClock | None) -> Iterator[None]:
    """Put asyncio's timers on `clock` within the block, and in the tasks that the block starts."""
    before = _timer_clock.get()
    _timer_clock.set(clock)
    try:
        yield
    finally:
        _timer_clock.set(before)


def wall_time() -> AbstractContextManager[None]:
    """Put asyncio's timers on the wall clock within the block, for work that deals with the world outside."""
    return timers_on(None)


def new_context(clock: FleetClock | None) -> Context:
    """Copy the current context variables for a new task, whose asyncio timers will be on `clock`."""
    context = copy_context()
    if _timer_clock.get() is not clock:
        context.run(_timer_clock.set, clock)
    return context


class FleetEventLoop(asyncio.SelectorEventLoop):
    """An event loop that drives fleet clocks. The top of this file says how."""

    def __init__(self) -> None:
        self._stepping_selector = _SteppingSelector()
        super().__init__(self._stepping_selector)

    @contextmanager
    def driving(self, clock: FleetClock) -> Iterator[None]:
        """Let `clock` take a step whenever nothing can run, until the block ends."""
        self._stepping_selector.clocks.append(clock)
        try:
            yield
        finally:
            self._stepping_selector.clocks.remove(clock)

    def time(self) -> float:
        """Return the current task's time in seconds. Fleet time counts from the start of its clock."""
        clock = _current_fleet_clock()
        if clock is None:
            return super().time()
        return (clock.now_us - clock.start_us) / _MICROSECONDS

    def call_at(
        self, when: float, callback: Callable[..., object], *args: object, context: Context | None = None
    ) -> asyncio.TimerHandle:
        """Set a timer in the current task's time. All of asyncio's sleeps and timeouts come through here."""
        clock = _current_fleet_clock()
        if clock is None:
            return super().call_at(when, callback, *args, context=context)
        return _FleetTimerHandle(self, clock, when, callback, args, context)


def _current_fleet_clock() -> FleetClock | None:
    """Return the clock for the current task's timers, or None if asyncio's own will do."""
    clock = _timer_clock.get()
    if clock is None or clock.follows_system:
        return None
    return clock


class _FleetTimerHandle(asyncio.TimerHandle):
    """An asyncio timer that waits on a fleet clock, to the microsecond."""

    __slots__ = ("_clock", "_timer")

    def __init__(
        self,
        loop: FleetEventLoop,
        clock: FleetClock,
        when: float,
        callback: Callable[..., object],
        args: tuple[object, ...],
        context: Context | None,
    ) -> None:
        super().__init__(when, callback, args, loop, context)
        self._clock = clock
        self._timer = None
        if when == math.inf:
            return

        def call_unless_cancelled() -> None:
            # A task that was woken at the same instant may have cancelled this timer since it fired.
            if not self.cancelled():
                callback(*args)

        at_us = clock.start_us + round(when * _MICROSECONDS)
        own_context = copy_context() if context is None else context
        self._timer = clock.call_at(
            at_us, partial(loop.call_soon, call_unless_cancelled, context=own_context)
        )

    def cancel(self) -> None:
        super().cancel()
        self._clock.cancel(self._timer)


class _SteppingSelector(selectors.DefaultSelector):
    """The loop's selector, which steps the clocks in place of waiting.

    asyncio calls `select` once in each turn, with a timeout of 0 if it has anything to run. Any other timeout
    says that every task is waiting. That is how we know it, with no look at the loop's private state.
    """

    def __init__(self) -> None:
        super().__init__()
        self.clocks: list[FleetClock] = []
        self._turns = 0
        self._busy_turns = 0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        """Step the clocks if no task can run, and return the sockets that are ready."""
        self._turns += 1
        check_is_due = self._turns % _TURNS_PER_CHECK == 0
        is_idle = timeout != 0
        self._busy_turns += 1
        is_kept_busy = self._busy_turns == _MOST_BUSY_TURNS
        if is_idle or is_kept_busy:
            self._busy_turns = 0
        is_virtual = bool(self.clocks)
        for clock in self.clocks:
            if clock.paced:
                is_virtual = False
            if is_idle or (is_kept_busy and clock.paced):
                wait_s = clock.step()
                if wait_s is not None and (timeout is None or wait_s < timeout):
                    timeout = wait_s
        if is_virtual and timeout == 0 and not check_is_due:
            return []

        events = super().select(timeout)
        for clock in self.clocks:
            clock.catch_up()
        return events
