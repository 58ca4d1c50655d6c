"""`fleetctl simulate`: a fleet's everyday work in virtual time, with a scenario's outages and commands."""

import asyncio
from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict

from emcm.controller.inventory.roster import count_endpoints
from emcm.controller.metering import queries
from emcm.fleet import state as states
from emcm.fleet.config import FleetConfig
from emcm.fleet.fleet import RunningFleet, check_time_is_in_range, open_fleet, time_reached_us
from emcm.kernel import event_loop
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import EmcmError, InputError
from emcm.kernel.notation import format_time
from emcm.runtime.interruption import Checkpoint, never_stop, run_with_checkpoints
from emcm.runtime.jobs import divide, split
from emcm.runtime.progress import await_with_progress
from emcm.scenario.fast.simulation import check_can_be_fast, notes_on, skipping_polls

if TYPE_CHECKING:
    from emcm.runtime.jobs.job import Part
    from emcm.runtime.jobs.worker_pool import WorkerPool
    from emcm.scenario.steps import Step

Script = Callable[[RunningFleet], Coroutine[Any, Any, None]]

# Steps that wait for no answer, and so do the same in each part of a fleet as in the whole.
_SPLITTABLE = ("wait", "fault", "heal")


class SimulationSummary(TypedDict):
    """What a simulation did, as `simulate --json` prints it."""

    endpoints: int
    time: str  # the fleet time at its end
    fleet_seconds: float
    records: int  # stored rows of readings
    events: dict[str, int]  # how many arrived, by name


@dataclass
class _Progress:
    """When one process began its simulation, and how far it got in the scenario."""

    began_us: int
    steps_ended: int = 0
    lines_of_missed_faults: set[int] = field(default_factory=set)
    # With `--fast`, how many endpoints could skip few of their sessions.
    slow_endpoints: int = 0


# The simulation of one process.
_Work = Callable[[RunningFleet], Coroutine[Any, Any, _Progress]]


async def simulate(fleet: RunningFleet, duration_us: int, script: Script | None = None) -> None:
    """Let that much time pass, while `script` runs. The end may cut the script short."""
    task = None if script is None else fleet.clock.spawn(script(fleet))
    try:
        await fleet.advance(duration_us)
    finally:
        if task is not None:
            task.cancel()
            await asyncio.wait([task])


def run_simulation(
    config: FleetConfig,
    state: Path,
    duration_us: int,
    scenario: Path | None = None,
    *,
    fast: bool = False,
    jobs: int | None = 1,
    log_level: str = "warning",
    on_note: Callable[[str], None] = lambda _: None,
    show: Callable[[int, int], None] = lambda _done, _total: None,
    checkpoint: Checkpoint = never_stop,
) -> SimulationSummary:
    """Simulate a span of time on `state`, which is left behind, and return a summary.

    With None for `jobs`, there is one for each core. `on_note` is given notes for the user. `show` is given
    the seconds done, and their total.
    """
    if config.has_real_meter:
        raise InputError("a fleet with a real meter runs on the system clock", "use `fleetctl up`")
    check_time_is_in_range(time_reached_us(config, state) + duration_us)
    steps: Sequence[Step] = ()
    if scenario is not None:
        from emcm.scenario.file import load_scenario

        steps = load_scenario(scenario, config).steps
    if fast:
        check_can_be_fast(config, scenario, steps)
        for text in notes_on(config, duration_us):
            on_note(text)
    work = partial(
        _simulate_fast if fast else _simulate_in_process, duration_us=duration_us, scenario=scenario
    )

    def show_seconds(done_s: int) -> None:
        show(done_s, duration_us // SECOND)

    division = divide(config, state, jobs, on_note, find_obstacle=partial(_why_not_split, steps))
    if division is None:
        whole = _simulate_whole(open_fleet(config, state, log_level=log_level), work, show_seconds)
        progresses = [run_with_checkpoints(whole, checkpoint)]
    else:
        with split(config, state, division, log_level, checkpoint) as pool:
            in_parts = _simulate_in_parts(pool, work, duration_us, show_seconds)
            progresses = run_with_checkpoints(in_parts, checkpoint)
    if scenario is not None:
        _judge_scenario(scenario, steps, progresses, on_note)
    if slow := sum(each.slow_endpoints for each in progresses):
        on_note(f"--fast could skip few polls of {slow:,} of the endpoints, so it gained little on those")
    return event_loop.run(_summary(state, progresses[0].began_us))


def _why_not_split(steps: Sequence["Step"]) -> str:
    verbs = sorted({step.verb for step in steps} - {*_SPLITTABLE})
    return f"the scenario has a `{verbs[0]}` step" if verbs else ""


async def _simulate_whole(
    opening: AbstractAsyncContextManager[RunningFleet], work: _Work, show_seconds: Callable[[int], None]
) -> _Progress:
    async with opening as fleet:
        return await await_with_progress(work(fleet), lambda: show_seconds(_seconds_done(fleet)))


async def _simulate_in_parts(
    pool: "WorkerPool", work: _Work, duration_us: int, show_seconds: Callable[[int], None]
) -> list[_Progress]:
    """Do the work in each part. The seconds that are shown are the mean of all parts."""

    def show_mean(seconds_by_part: Mapping[int, int]) -> None:
        show_seconds(sum(seconds_by_part.values()) // len(pool.parts))

    async with pool.open_coordinator() as coordinator:
        progresses = pool.ask(pool.parts, _work_on_part, work, gauge=_seconds_done_in_part, show=show_mean)
        await coordinator.advance(duration_us)
    return list(progresses.values())


async def _work_on_part(part: "Part", work: _Work) -> _Progress:
    return await work(part.fleet)


def _seconds_done_in_part(part: "Part") -> int:
    return _seconds_done(part.fleet)


def _seconds_done(fleet: RunningFleet) -> int:
    return (fleet.clock.now_us - fleet.clock.start_us) // SECOND


def _judge_scenario(
    path: Path, steps: Sequence["Step"], progresses: Sequence[_Progress], note: Callable[[str], None]
) -> None:
    """Say what of the scenario did not happen. Raises EmcmError if one of its checks was never made."""
    for line in sorted(set.intersection(*(each.lines_of_missed_faults for each in progresses))):
        note(f"{path}:{line}: this fault never struck")
    unfinished = steps[min(each.steps_ended for each in progresses) :]
    for step in unfinished:
        if step.is_check:
            cause = f"{path}:{step.line}: the time ran out before this was checked"
            raise EmcmError(cause, "give a longer --for, on a new --state")
    if unfinished:
        note("the time ran out before the scenario's last step")


async def _simulate_in_process(fleet: RunningFleet, duration_us: int, scenario: Path | None) -> _Progress:
    """Do the simulation of one process: of the whole fleet, or of one part."""
    if scenario is not None:
        return await _play(fleet, duration_us, scenario)
    progress = _Progress(fleet.clock.now_us)
    await simulate(fleet, duration_us)
    return progress


async def _simulate_fast(fleet: RunningFleet, duration_us: int, scenario: Path | None) -> _Progress:
    """Do `_simulate_in_process`, with the endpoints skipping polls."""
    async with skipping_polls(fleet, duration_us) as skipping:
        progress = await _simulate_in_process(fleet, duration_us, scenario)
    progress.slow_endpoints = skipping.count_slow_endpoints()
    return progress


async def _play(fleet: RunningFleet, duration_us: int, path: Path) -> _Progress:
    """Let the time pass while the scenario's steps are played, with no checkers."""
    from emcm.scenario.checkers import Violation
    from emcm.scenario.context import ScenarioContext
    from emcm.scenario.file import load_scenario
    from emcm.scenario.play import play_steps
    from emcm.scenario.timeline import Timeline

    scenario = load_scenario(path, fleet.config)
    context = ScenarioContext(fleet, Timeline(), checked=False)
    progress = _Progress(fleet.clock.now_us)

    async def script(_: RunningFleet) -> None:
        for step in scenario.steps:
            try:
                await play_steps(context, scenario.file, [step])
            except Violation as violation:
                raise EmcmError(f"{path}:{step.line}: {violation.describe()}") from None
            progress.steps_ended += 1

    try:
        await simulate(fleet, duration_us, script)
    finally:
        await context.close()
    progress.lines_of_missed_faults = {line for line, injection in context.injections if not injection.fired}
    return progress


async def _summary(state: Path, began_us: int) -> SimulationSummary:
    """Count the readings and events that have been stored since `began_us`."""
    async with states.opened_to_read(state) as store:
        now_us = store.stored_time_us or began_us
        return SimulationSummary(
            endpoints=await count_endpoints(store),
            time=format_time(now_us),
            fleet_seconds=(now_us - began_us) / SECOND,
            records=await queries.count_records(store, began_us),
            events=await queries.count_events(store, began_us),
        )
