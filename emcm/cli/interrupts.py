"""Taking Ctrl-C and `kill`, so that a command can clean up before it ends."""

import asyncio
import signal
import threading
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from emcm.kernel import event_loop
from emcm.kernel.errors import EmcmError

T = TypeVar("T")
R = TypeVar("R")

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Interrupted(EmcmError):
    """A signal stopped the command. The exit status is the shell's: 128 plus the signal's number."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(f"interrupted by {signal.Signals(signal_number).name}")
        self.exit_status = 128 + signal_number


def run_interruptibly(work: Coroutine[Any, Any, T]) -> T:
    """Run `work`, and cancel it on the first SIGINT, SIGTERM or SIGHUP.

    Raises `Interrupted` if `work` lets the cancellation out. If it catches the cancellation and returns
    a value, that is returned. Later signals do nothing, so `work` must bound the time of its cleanup.
    """
    received: list[int] = []

    async def run_until_signal() -> T:
        task = asyncio.current_task()
        assert task is not None

        def cancel_once(signal_number: int) -> None:
            if not received:
                received.append(signal_number)
                task.cancel()

        with _handling_stop_signals_in_loop(cancel_once):
            return await work

    try:
        return event_loop.run(run_until_signal())
    except asyncio.CancelledError:
        if not received:
            raise
        raise Interrupted(received[0]) from None


def serve_until_signal(server: Coroutine[Any, Any, object]) -> None:
    """Run a server until SIGINT or SIGTERM. That is its normal end, so no error is raised."""

    async def serve() -> None:
        task = asyncio.create_task(server)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    event_loop.run(serve())


def run_each_interruptibly(
    work: Callable[[T], R], items: Sequence[T], jobs: int | None, on_result: Callable[[R], None]
) -> Interrupted | None:
    """Work through `items` on the cores. Returns what stopped that early, if Ctrl-C or `kill` did."""
    from emcm.scenario.parallel import run_each

    received: list[int] = []

    def stop_once(signal_number: int) -> None:
        if not received:
            received.append(signal_number)
            raise Interrupted(signal_number)

    try:
        with handling_stop_signals(stop_once):
            run_each(work, items, jobs, on_result)
    except Interrupted as interruption:
        return interruption
    return None


@contextmanager
def handling_stop_signals(on_signal: Callable[[int], None]) -> Iterator[None]:
    """Call `on_signal` with the number of each stop signal, between any two statements of the block."""
    with _restoring_handlers() as numbers:
        for number in numbers:
            signal.signal(number, lambda received, _frame: on_signal(received))
        yield


@contextmanager
def _handling_stop_signals_in_loop(on_signal: Callable[[int], None]) -> Iterator[None]:
    """Like `handling_stop_signals`, but the event loop makes the call."""
    loop = asyncio.get_running_loop()
    with _restoring_handlers() as numbers:
        for number in numbers:
            loop.add_signal_handler(number, on_signal, number)
        try:
            yield
        finally:
            for number in numbers:
                loop.remove_signal_handler(number)


@contextmanager
def _restoring_handlers() -> Iterator[list[signal.Signals]]:
    """Yield the stop signals that we may handle, and put their handlers back afterwards.

    A signal that is ignored, as under `nohup`, stays ignored. Only the main thread can handle any.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in _STOP_SIGNALS if is_main_thread}
    numbers = [number for number, handler in handlers.items() if handler != signal.SIG_IGN]
    try:
        yield numbers
    finally:
        for number in numbers:
            signal.signal(number, handlers[number] or signal.SIG_DFL)
