"""`fleetctl meter run`."""

import asyncio
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from emcm.cli.connection import AllowWrites, Connection, with_connection
from emcm.cli.options import Json, Program, Timezone, Unchecked
from emcm.cli.output import note, say, say_json
from emcm.kernel.errors import InputError

if TYPE_CHECKING:
    from emcm.program.direct import Outcome
    from emcm.program.plan import Plan


@with_connection
def run(
    connection: Connection,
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
    from emcm.program.direct import Run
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
    job = Run(plan, connection.line(), settings, tell=note)
    if dry_run:
        outcome = asyncio.run(job.dry())
    elif backup is None:
        outcome = asyncio.run(job.finish())
    else:
        from emcm.program.backup import beyond_backup, check_backup_path, save_backup

        async def save() -> None:
            await save_backup(plan, job.line, settings, backup)
            note(f"saved {backup}")
            for index, step in beyond_backup(plan):
                note(f"warning: the backup does not undo operation {index} ({step})")

        check_backup_path(backup)
        outcome = asyncio.run(job.finish(save))
    _report(plan, outcome, dry_run=dry_run, as_json=as_json)
    if not outcome.succeeded:
        note(f"failed: {outcome.failure}")
        raise typer.Exit(1)


def _report(plan: "Plan", outcome: "Outcome", *, dry_run: bool, as_json: bool) -> None:
    from emcm.program.describe import describe_response, describe_step
    from emcm.program.steps import changing_steps
    from emcm.protocols.pb.plain import to_plain

    writes = [(index, describe_step(step)) for index, step in changing_steps(plan.steps)] if dry_run else []
    if as_json:
        listed = [{"operationIndex": index, "operation": text} for index, text in writes]
        say_json(to_plain(outcome.response) | ({"writes": listed} if dry_run else {}))
        return
    say(describe_response(outcome.response))
    if dry_run:
        where = "A run" if outcome.succeeded else "On a meter that passes, a run"
        say(f"\nNothing was written. {where} would")
        say("\n".join(f"{index:>3}. {text}" for index, text in writes) or "  only read")
