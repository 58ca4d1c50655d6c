"""`fleetctl run` and `fleetctl init`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from emcm.cli.campaign_common import (
    Gate,
    HaltOn,
    Mix,
    Replace,
    Responses,
    SkipBusy,
    Waves,
    WaveTimeout,
    exit_unless_all_succeeded,
    say_report,
)
from emcm.cli.options import DEFAULT_FLEET_FILE, FleetFile, Jobs, Json, LogLevel, Program, Seed, To, Unchecked
from emcm.cli.output import note, say, say_json
from emcm.cli.shared import load_fleet_file, progress_bar, state_or_temporary
from emcm.cli.stopping import interruptible_run
from emcm.formats.files import check_writable, write_file, writing_file
from emcm.formats.values import storable
from emcm.kernel.errors import InputError


def run(
    program: Program,
    file: FleetFile = None,
    state: Annotated[Path | None, Option(metavar="DIR", help="Keep the state here.")] = None,
    to: To = "all",
    seed: Seed = None,
    responses: Responses = None,
    waves: Waves = None,
    halt_on: HaltOn = None,
    wave_timeout: WaveTimeout = None,
    mix: Mix = False,
    gate: Gate = False,
    jobs: Jobs = 1,
    skip_busy: SkipBusy = False,
    replace: Replace = False,
    unchecked: Unchecked = False,
    log_level: LogLevel = "warning",
    as_json: Json = False,
) -> None:
    """Run a program on the meters of a fleet file, in virtual time.

    It builds the fleet, sends the program, and prints the report. With a real meter, it runs in real time.
    """
    from emcm.fleet.fleet import check_writes
    from emcm.fleet.state import with_inventory_of
    from emcm.program.source import load
    from emcm.runtime.arguments.campaigns import parse_policy
    from emcm.runtime.campaign_policy import to_policy
    from emcm.runtime.jobs import divide
    from emcm.runtime.virtual_run import VirtualRun

    policy = to_policy(
        parse_policy(waves, halt_on, skip_busy, replace, wave_timeout=wave_timeout, mix=mix, gate=gate)
    )
    config = load_fleet_file(file, seed, or_built_in=True)
    if state is not None:
        config = with_inventory_of(state, config)
    source = load(program, zone=config.zone, checked=not unchecked)
    addresses = config.resolve(to)
    check_writes(config, source.message, addresses)
    if responses is not None:
        check_writable(responses)
    campaign = VirtualRun(
        config=config,
        name=storable(program.name),
        program=source,
        to=to,
        addresses=addresses,
        policy=policy,
        log_level=log_level,
        progress_bar=progress_bar,
    )
    with interruptible_run(config, state) as checkpoint, state_or_temporary(state) as folder:
        report = campaign.run(folder, divide(config, folder, jobs, note), checkpoint)
        problem = None if responses is None else _write_responses(folder, report["campaign"], responses)
    say_report(report, as_json)
    if problem is not None:
        # The campaign has run, so its report was due, and the status is not that of bad input.
        note(f"error: {problem}")
        raise Exit(1)
    exit_unless_all_succeeded(report)


def _write_responses(state: Path, campaign_id: int, file: Path) -> InputError | None:
    """Write the file of `--responses`. Return the error, if it can't be written."""
    from emcm.controller.export import write_json_lines
    from emcm.fleet.state import read_state

    try:
        with writing_file(file) as stream:
            read_state(state, lambda store: write_json_lines(store, campaign_id, stream))
    except InputError as error:
        return error
    return None


def init(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Where to write them.")] = Path(),
    file: FleetFile = None,
    as_json: Json = False,
) -> None:
    """Write a fleet file and an example program to start from."""
    from emcm.fleet.file import starter as fleet_starter
    from emcm.program.source import starter as program_starter

    fleet = file or folder / DEFAULT_FLEET_FILE
    program = folder / "program.yaml"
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
