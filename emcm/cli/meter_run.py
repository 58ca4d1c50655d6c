"""`fleetctl meter run`: running a program on one meter, with no endpoint and no radio."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from emcm.cli.connection import AllowWrites, ConnectionFlags, with_connection
from emcm.cli.interrupts import Interrupted, run_interruptibly
from emcm.cli.options import Json, Program, Timezone, Unchecked
from emcm.cli.output import note, say, say_json
from emcm.kernel.errors import InputError

if TYPE_CHECKING:
    from emcm.client.settings import ClientSettings
    from emcm.program.direct import DirectRun, Outcome
    from emcm.program.plan import Plan


@with_connection
def run(
    connection: ConnectionFlags,
    program: Program,
    allow_writes: AllowWrites = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Do only the compatibility reads, and list the writes.")
    ] = False,
    backup: Annotated[
        Path | None, Option(metavar="FILE", help="First save a program that restores what it overwrites.")
    ] = None,
    timezone: Timezone = None,
    unchecked: Unchecked = False,
    as_json: Json = False,
) -> None:
    """Run a program on one meter. Its schedule and retries apply, in real time."""
    from emcm.program.direct import DirectRun
    from emcm.program.plan import plan_request
    from emcm.program.source import load

    if dry_run and backup is not None:
        raise InputError("a dry run overwrites nothing, so it makes no backup", "give --dry-run or --backup")
    settings = connection.settings(allow_writes=allow_writes, timezone=timezone)
    source = load(program, zone=settings.zone, checked=not unchecked)
    plan = plan_request(source.payload)
    if plan.first_write is not None and not allow_writes and not dry_run:
        cause = f"operation {plan.first_write} ({plan.steps[plan.first_write]}) would change a real meter"
        raise InputError(cause, "add --allow-writes", file=source.name, line=source.line(plan.first_write))
    direct_run = DirectRun(plan, connection.line(), settings, names=source.names, on_progress=note)
    prepare = None if backup is None else _backup_saver(direct_run, settings, backup)
    try:
        outcome = run_interruptibly(direct_run.dry_run() if dry_run else direct_run.finish(prepare))
    except Interrupted as interruption:
        outcome = direct_run.interrupted()
        if not outcome.succeeded:
            _say_interrupted(direct_run, outcome, as_json=as_json)
            note(f"failed: {interruption}")
            raise typer.Exit(interruption.exit_status) from None
    _say_outcome(plan, outcome, dry_run=dry_run, as_json=as_json)
    if not outcome.succeeded:
        note(f"failed: {outcome.failure}")
        raise typer.Exit(1)


def _backup_saver(
    direct_run: "DirectRun", settings: "ClientSettings", path: Path
) -> Callable[[], Awaitable[None]]:
    """Check the path of `--backup`, and return the step that saves the backup before the run."""
    from emcm.program.backup import check_backup_path, save_backup, steps_not_backed_up

    async def save() -> None:
        await save_backup(direct_run.plan, direct_run.line, settings, path)
        note(f"saved {path}")
        for index, step in steps_not_backed_up(direct_run.plan):
            note(f"warning: the backup does not undo operation {index} ({step})")

    check_backup_path(path)
    return save


def _say_interrupted(direct_run: "DirectRun", outcome: "Outcome", *, as_json: bool) -> None:
    """Say which operations of the last attempt ran, and whether the meter may have changed."""
    from emcm.program.describe import describe_response
    from emcm.program.masking import to_masked_plain

    completed = direct_run.attempt.completed if direct_run.attempt else []
    unfinished = direct_run.attempt.unfinished if direct_run.attempt else None
    lines = [f"{index:>3}. {direct_run.plan.steps[index]}: done" for index in completed]
    if unfinished is not None:
        lines.append(f"{unfinished:>3}. {direct_run.plan.steps[unfinished]}: begun, and not known to be done")
    if not lines:
        lines.append("No operation ran.")
    if outcome.response.meterMayHaveChanged:
        lines.append("The meter may be half programmed.")
    else:
        lines.append("Nothing was written to the meter.")
    if as_json:
        progress = {"operationsDone": completed, "operationUnfinished": unfinished}
        given = {key: value for key, value in progress.items() if value is not None}
        say_json(to_masked_plain(outcome.response) | given)
        note("\n".join(lines))
    else:
        say("\n".join([describe_response(outcome.response), "", "Operations", *lines]))


def _say_outcome(plan: "Plan", outcome: "Outcome", *, dry_run: bool, as_json: bool) -> None:
    """Print the response and, after a dry run, the operations that would change the meter."""
    from emcm.program.describe import describe_response, describe_step
    from emcm.program.masking import to_masked_plain
    from emcm.program.steps import changing_steps

    writes = [(index, describe_step(step)) for index, step in changing_steps(plan.steps)] if dry_run else []
    if as_json:
        listed = [{"operationIndex": index, "operation": text} for index, text in writes]
        say_json(to_masked_plain(outcome.response) | ({"writes": listed} if dry_run else {}))
        return
    say(describe_response(outcome.response))
    if dry_run:
        where = "A run" if outcome.succeeded else "On a meter that passes, a run"
        say(f"\nNothing was written. {where} would")
        say("\n".join(f"{index:>3}. {text}" for index, text in writes) or "  only read")
