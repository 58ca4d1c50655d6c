"""`fleetctl run` and `fleetctl init`."""

import asyncio
import os
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from emcm.cli.campaign_flags import HaltOn, Replace, Responses, SkipBusy, Waves, policy
from emcm.cli.campaign_report import conclude, say_report
from emcm.cli.options import DEFAULT_FLEET_FILE, FleetFile, Jobs, Json, LogLevel, Program, Seed, To, Unchecked
from emcm.cli.output import note, say, say_json
from emcm.cli.shared import load_fleet_file, progress_bar
from emcm.cli.stopping import interruptible_run
from emcm.formats.files import check_writable, write_file
from emcm.formats.values import storable
from emcm.kernel import event_loop
from emcm.kernel.errors import InputError

if TYPE_CHECKING:
    from emcm.fleet.fleet import Fleet
    from emcm.kernel.store import Store

# A campaign's report, and the content of --responses if that was asked for.
_Results = tuple[dict[str, Any], bytes]


def run(
    program: Program,
    file: FleetFile = None,
    state: Annotated[Path | None, Option(metavar="DIR", help="Keep the state here.")] = None,
    to: To = "all",
    seed: Seed = None,
    responses: Responses = None,
    waves: Waves = None,
    halt_on: HaltOn = None,
    jobs: Jobs = 1,
    skip_busy: SkipBusy = False,
    replace: Replace = False,
    unchecked: Unchecked = False,
    log_level: LogLevel = "warning",
    as_json: Json = False,
) -> None:
    """Build the fleet, run a program across it in virtual time, and print the report."""
    from emcm.fleet.fleet import check_writes, open_fleet
    from emcm.fleet.state import layout_on
    from emcm.program.source import load
    from emcm.runtime.commands import to_policy
    from emcm.runtime.interruption import run_with_checkpoints
    from emcm.runtime.jobs import count_jobs

    rollout = to_policy(policy(waves, halt_on, skip_busy, replace))
    layout = load_fleet_file(file, seed, or_built_in=True)
    if state is not None:
        layout = layout_on(state, layout)
    source = load(program, zone=layout.zone, checked=not unchecked)
    addresses = layout.resolve(to)
    check_writes(layout, source.message, addresses)
    if responses is not None:
        check_writable(responses)
    name = storable(program.name)

    async def work(folder: Path) -> _Results:
        async with open_fleet(layout, folder, log_level=log_level) as fleet:
            id_ = await fleet.start_campaign(name, source.message, to, rollout, source.names)
            await _follow(fleet, id_)
            return await _gather(fleet.store, id_, with_responses=responses is not None)

    def work_in_jobs(folder: Path, count: int) -> _Results:
        from emcm.fleet.state import opened_to_read
        from emcm.runtime.jobs import split
        from emcm.runtime.jobs.campaign import check_program, run_campaign

        async def gather() -> _Results:
            async with opened_to_read(folder) as store:
                return await _gather(store, id_, with_responses=responses is not None)

        with split(layout, folder, count, log_level, checkpoint) as crew, progress_bar("campaign") as show:
            check_program(crew, source.message, source.names, addresses)
            id_ = run_campaign(crew, name, source.message, addresses, rollout, show)
        return event_loop.run(gather())

    with interruptible_run(layout, state) as checkpoint, ExitStack() as stack:
        folder = state or Path(stack.enter_context(TemporaryDirectory(prefix="emcm-")))
        count = count_jobs(layout, folder, jobs, note)
        if count > 1:
            report, response_lines = work_in_jobs(folder, count)
        else:
            report, response_lines = run_with_checkpoints(work(folder), checkpoint)
    if responses is not None:
        try:
            write_file(responses, response_lines)
        except InputError as error:
            # The campaign has run, so its report is due, and the status is not that of bad input.
            say_report(report, as_json)
            note(f"error: {error}")
            raise Exit(1) from None
    conclude(report, as_json)


async def _gather(store: "Store", id_: int, *, with_responses: bool) -> _Results:
    from emcm.controller.reports import report, results

    response_lines = b""
    if with_responses:
        from emcm.controller.export import export

        response_lines = export(id_, await results(store, id_), "jsonl")
    return await report(store, id_, store.stored_time_us or 0), response_lines


async def _follow(fleet: "Fleet", id_: int) -> None:
    waiting = asyncio.ensure_future(fleet.run(fleet.controller_host.wait(id_)))
    try:
        with progress_bar(f"campaign {id_}") as show:
            while not (await asyncio.wait([waiting], timeout=0.5))[0]:
                progress = fleet.progress(id_)
                show(progress["ended"], progress["endpoints"])
        waiting.result()
    finally:
        waiting.cancel()
        await asyncio.wait([waiting])


def init(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Where to write them.")] = Path(),
    file: FleetFile = None,
    as_json: Json = False,
) -> None:
    """Write a fleet file and an example program to start from."""
    from emcm.fleet.file import starter as fleet_starter
    from emcm.program.source import starter as program_starter

    fleet, program = file or folder / DEFAULT_FLEET_FILE, folder / "program.yaml"
    if os.path.realpath(fleet) == os.path.realpath(program):
        raise InputError(f"{fleet} is where the example program goes", "give another -f")
    for path in (fleet, program):
        if os.path.lexists(path):
            raise InputError(f"{path} exists already", "move it away, or name another directory")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"can't make {folder}: {error.strerror}") from None
    check_writable(fleet)
    check_writable(program)
    write_file(fleet, fleet_starter().encode())
    write_file(program, program_starter().encode())
    if as_json:
        say_json({"fleet": str(fleet), "program": str(program)})
    else:
        flag = "" if fleet == DEFAULT_FLEET_FILE else f" -f {fleet}"
        say(f"Wrote {fleet} and {program}. Try: fleetctl run {program}{flag}")
