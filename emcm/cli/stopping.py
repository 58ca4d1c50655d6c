"""What Ctrl-C and `kill` do to `run` and `simulate`: stop at a safe point, and say how to go on.

These commands fork and use several event loops in turn, so `run_interruptibly` can't cover them.
"""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from shlex import quote
from typing import TYPE_CHECKING

from emcm.cli.interrupts import Interrupted, handling_stop_signals
from emcm.formats.values import format_duration
from emcm.kernel.clock import MILLISECOND, SECOND, monotonic_us
from emcm.kernel.notation import format_time

if TYPE_CHECKING:
    from emcm.fleet.config import FleetConfig
    from emcm.runtime.interruption import Checkpoint

# Tools like `timeout` send a signal twice. One that comes later than this is from a user who won't wait.
_CLEANUP_US = 3 * SECOND


@contextmanager
def interruptible_run(config: "FleetConfig", state: Path | None) -> Iterator["Checkpoint"]:
    """Yield the checkpoint at which a signal stops `run`. `state` is None if the state is temporary."""
    from emcm.fleet.state import newest_campaign

    before = None if state is None else newest_campaign(state)

    def describe() -> str:
        if state is None:
            return "nothing of this run was kept; run the command again"
        campaign = newest_campaign(state)
        if campaign is None or campaign == before:
            return f"{state} holds nothing of this run; run the command again"
        where = f"--state {quote(str(state))}"
        return (
            f"campaign {campaign} is kept in {state}; to go on with it, start `fleetctl up {where}` with the "
            f"same fleet file, then `fleetctl campaign wait {campaign} {where}`"
        )

    def describe_with_warning() -> str:
        return f"a real meter may be half programmed; {describe()}"

    with deferring_signals(describe_with_warning if config.has_real_meter else describe) as checkpoint:
        yield checkpoint


@contextmanager
def interruptible_simulation(
    config: "FleetConfig", state: Path, duration_us: int, scenario: Path | None
) -> Iterator["Checkpoint"]:
    """Yield the checkpoint at which a signal stops `simulate`."""
    from emcm.fleet.fleet import time_reached_us

    began_us = time_reached_us(config, state)

    def describe() -> str:
        reached_us = time_reached_us(config, state)
        if reached_us == began_us:
            return f"{state} holds nothing of this run; run the command again"
        kept = f"{state} holds all up to {format_time(reached_us)}"
        left_us = began_us + duration_us - reached_us
        left_ms = (left_us + MILLISECOND - 1) // MILLISECOND  # rounded up
        if left_ms <= 0:
            return f"{kept}, which is the end"
        advice = f"to go on, run the command again with --for {format_duration(left_ms * MILLISECOND)}"
        if scenario is not None:
            advice += f", and mind that {scenario} would start over from its first step"
        return f"{kept}; {advice}"

    with deferring_signals(describe) as checkpoint:
        yield checkpoint


@contextmanager
def deferring_signals(describe: Callable[[], str]) -> Iterator["Checkpoint"]:
    """Yield a checkpoint that raises `Interrupted` after a stop signal, with `describe()` as its fix."""
    first_signal: int | None = None
    first_signal_us = 0

    def on_signal(number: int) -> None:
        nonlocal first_signal, first_signal_us
        if first_signal is None:
            first_signal_us = monotonic_us()
            first_signal = number
        elif monotonic_us() - first_signal_us > _CLEANUP_US:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    def checkpoint() -> None:
        if first_signal is not None:
            raise Interrupted(first_signal)

    with handling_stop_signals(on_signal):
        try:
            yield checkpoint
        except Interrupted as interruption:
            interruption.fix = describe()
            raise
