"""`fleetctl run` and `fleetctl init`."""

import asyncio
from contextlib import ExitStack
from dataclasses import replace as changed
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from emcm.cli.options import DEFAULT_FLEET_FILE, FleetFile, Json, LogLevel, Program, To, Unchecked
from emcm.cli.output import note, say, say_json
from emcm.cli.report import conclude, progress_bar
from emcm.cli.rollout import HaltOn, Replace, Responses, SkipBusy, Waves, policy
from emcm.kernel.errors import InputError
from emcm.kernel.files import check_writable, write_file

if TYPE_CHECKING:
    from emcm.fleet.fleet import Fleet
    from emcm.fleet.layout import Layout
    from emcm.kernel.store import Store

Seed = Annotated[int | None, Option(min=0, max=(1 << 63) - 1, metavar="N", help="In place of the file's.")]
Jobs = Annotated[
    int,
    Option("--jobs", "-j", min=1, max=1024, metavar="N", help="Split the access points among N processes."),
]


def layout_from(file: Path | None, seed: int | None = None, *, or_built_in: bool = False) -> "Layout":
    from emcm.fleet.file import load_layout, parse_layout, starter

    if file is not None or DEFAULT_FLEET_FILE.exists():
        layout = load_layout(file or DEFAULT_FLEET_FILE)
    elif or_built_in:
        note(f"there is no {DEFAULT_FLEET_FILE} here, so this is the built-in fleet")
        layout = parse_layout(starter())
    else:
        raise InputError(f"there is no {DEFAULT_FLEET_FILE} here", "run `fleetctl init`, or give -f")
    return layout if seed is None else changed(layout, seed=seed)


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
    from emcm.fleet.commands import to_policy
    from emcm.fleet.fleet import check_writes, open_fleet
    from emcm.fleet.jobs import count_jobs
    from emcm.fleet.state import layout_on
    from emcm.program.source import load

    rollout = to_policy(policy(waves, halt_on, skip_busy, replace))
    layout = layout_from(file, seed, or_built_in=True)
    if state is not None:
        layout = layout_on(state, layout)
    source = load(program, zone=layout.zone, checked=not unchecked)
    addresses = layout.resolve(to)
    check_writes(layout, source.message, addresses)
    if responses is not None:
        check_writable(responses)

    async def work(folder: Path) -> dict[str, Any]:
        async with open_fleet(layout, folder, log_level=log_level) as fleet:
            id_ = await fleet.start_campaign(program.name, source.message, to, rollout)
            await _follow(fleet, id_)
            return await _gather(fleet.store, id_, responses)

    def work_in_jobs(folder: Path, count: int) -> dict[str, Any]:
        from emcm.fleet.jobs import split
        from emcm.fleet.jobs.campaign import run_campaign
        from emcm.fleet.state import opened

        async def gather() -> dict[str, Any]:
            async with opened(folder) as store:
                return await _gather(store, id_, responses)

        with split(layout, folder, count, log_level) as crew, progress_bar("campaign") as show:
            id_ = run_campaign(crew, program.name, source.message, addresses, rollout, show)
        return asyncio.run(gather())

    with ExitStack() as stack:
        folder = state or Path(stack.enter_context(TemporaryDirectory(prefix="emcm-")))
        count = count_jobs(layout, folder, jobs, note)
        conclude(work_in_jobs(folder, count) if count > 1 else asyncio.run(work(folder)), as_json)


async def _gather(store: "Store", id_: int, responses: Path | None) -> dict[str, Any]:
    from emcm.controller.reports import report, results

    if responses is not None:
        from emcm.controller.export import export

        write_file(responses, export(id_, await results(store, id_), "jsonl"))
    return await report(store, id_, store.stored_time_us or 0)


async def _follow(fleet: "Fleet", id_: int) -> None:
    waiting = asyncio.ensure_future(fleet.run(fleet.head_end.wait(id_)))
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
    for path in (fleet, program):
        if path.exists():
            raise InputError(f"{path} exists already", "move it away, or name another directory")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"can't make {folder}: {error.strerror}") from None
    check_writable(program)
    write_file(fleet, fleet_starter().encode())
    write_file(program, program_starter().encode())
    if as_json:
        say_json({"fleet": str(fleet), "program": str(program)})
    else:
        flag = "" if fleet == DEFAULT_FLEET_FILE else f" -f {fleet}"
        say(f"Wrote {fleet} and {program}. Try: fleetctl run {program}{flag}")
