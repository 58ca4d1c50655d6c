"""A fleet's everyday work in virtual time, with a scenario's outages and commands."""

import asyncio
from collections.abc import Callable, Coroutine
from functools import partial
from pathlib import Path
from typing import Any

from emcm.fleet import state as states
from emcm.fleet.fleet import VIRTUAL_START_US, Fleet, check_time_is_in_range, open_fleet
from emcm.fleet.interruption import Checkpoint, never_stop, run_with_checkpoints
from emcm.fleet.jobs import count_jobs, split
from emcm.fleet.layout import Layout
from emcm.kernel.clock import DAY, SECOND
from emcm.kernel.errors import EmcmError, InputError
from emcm.kernel.values import format_endpoint, format_time

Script = Callable[[Fleet], Coroutine[Any, Any, None]]

# Steps that wait for no answer, and so do the same in each job as in one.
_SPLITTABLE = ("wait", "fault", "heal")
_SHOW_EVERY_S = 0.5


async def simulate(fleet: Fleet, duration_us: int, script: Script | None = None) -> bool:
    """Let that much time pass, while `script` runs. False if the script was cut short by the end."""
    task = None if script is None else fleet.clock.spawn(script(fleet))
    try:
        await fleet.advance(duration_us)
        return task is None or task.done()
    finally:
        if task is not None:
            task.cancel()
            await asyncio.wait([task])


def run_simulation(
    layout: Layout,
    state: Path,
    duration_us: int,
    scenario: Path | None = None,
    *,
    jobs: int = 1,
    log_level: str = "warning",
    tell: Callable[[str], None] = lambda _: None,
    show: Callable[[int, int], None] = lambda _done, _total: None,
    checkpoint: Checkpoint = never_stop,
) -> dict[str, Any]:
    """It leaves the state behind, and gives a summary. `show` is told the seconds done, and of how many."""
    if layout.has_real_meter:
        raise InputError("a fleet with a real meter runs on the system clock", "use `fleetctl up`")
    check_time_is_in_range(time_reached_us(layout, state) + duration_us)
    if scenario is not None:
        from emcm.lab.scenario.file import load_scenario

        verbs = sorted({step.verb() for step in load_scenario(scenario, layout).steps} - {*_SPLITTABLE})
        if verbs and jobs > 1:
            tell(f"running 1 job, not {jobs}: the scenario has a `{verbs[0]}` step")
            jobs = 1

    async def alone() -> tuple[int, bool]:
        async with open_fleet(layout, state, log_level=log_level) as fleet:
            began_us, work = fleet.clock.now_us, asyncio.ensure_future(_work(fleet, duration_us, scenario))
            try:
                while not (await asyncio.wait([work], timeout=_SHOW_EVERY_S))[0]:
                    show((fleet.clock.now_us - began_us) // SECOND, duration_us // SECOND)
                return work.result()
            finally:
                work.cancel()
                await asyncio.wait([work])

    if (count := count_jobs(layout, state, jobs, tell)) == 1:
        began_us, finished = run_with_checkpoints(alone(), checkpoint)
    else:
        with split(layout, state, count, log_level, checkpoint) as crew:
            began_s = crew.each(_now_s)[0]
            ends = crew.each(
                _work,
                duration_us,
                scenario,
                gauge=_gauge,
                show=lambda each: show(max(0, min(each) - began_s), duration_us // SECOND),
            )
        began_us, finished = ends[0]
    if not finished:
        tell("the time ran out before the scenario's last step")
    return asyncio.run(_summary(state, began_us))


def time_reached_us(layout: Layout, state: Path) -> int:
    """The fleet time at which a simulation on `state` would begin. Call it outside any event loop."""
    for (stored_us,) in states.stored_rows(state, "SELECT now_us FROM fleet_time"):
        return int(stored_us)
    return VIRTUAL_START_US if layout.start_us is None else layout.start_us


async def _work(fleet: Fleet, duration_us: int, scenario: Path | None) -> tuple[int, bool]:
    began_us = fleet.clock.now_us
    return began_us, await simulate(
        fleet, duration_us, None if scenario is None else partial(_play, scenario)
    )


async def _play(path: Path, fleet: Fleet) -> None:
    from emcm.lab.checkers import Breach
    from emcm.lab.scenario.file import load_scenario
    from emcm.lab.scenario.play import play_steps
    from emcm.lab.scenario.stage import Stage
    from emcm.lab.timeline import Timeline

    scenario, lines = load_scenario(path, fleet.layout), [0]
    try:
        stage = Stage(fleet, Timeline(), checked=False)
        await play_steps(stage, scenario.file, scenario.steps, lambda step: lines.append(step.line))
    except Breach as breach:
        who = "" if breach.address is None else f"{format_endpoint(breach.address)}: "
        raise EmcmError(f"{path}:{lines[-1]}: {who}{breach.detail}") from None


async def _now_s(fleet: Fleet) -> int:
    return _gauge(fleet)


def _gauge(fleet: Fleet) -> int:
    return fleet.clock.now_us // SECOND


async def _summary(state: Path, began_us: int) -> dict[str, Any]:
    async with states.opened_to_read(state) as store:
        now_us = store.stored_time_us or began_us
        [(endpoints, raw, scaled)] = await store.read(
            "SELECT (SELECT count(*) FROM roster),"
            " (SELECT count(*) FROM raw_readings WHERE day >= ?1 AND time_s >= ?2 / 1000000),"
            " (SELECT count(*) FROM scaled_readings WHERE day >= ?1 AND time_us >= ?2)",
            *(began_us // DAY, began_us),
        )
        events = await store.read(
            "SELECT name, count(*) FROM events WHERE received_us >= ? AND state IS NOT 'clear' GROUP BY 1",
            began_us,
        )
    span = {"time": format_time(now_us), "fleet_seconds": (now_us - began_us) / SECOND}
    return {"endpoints": endpoints, **span, "records": raw + scaled, "events": dict(events)}
