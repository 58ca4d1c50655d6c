"""`fleetctl meter run`."""

import asyncio

import typer

from emcm.cli.connection import AllowWrites, Connection, with_connection
from emcm.cli.options import Json, Program, Timezone, Unchecked
from emcm.cli.output import note, say, say_json
from emcm.kernel.errors import InputError


@with_connection
def run(
    connection: Connection,
    program: Program,
    allow_writes: AllowWrites = False,
    timezone: Timezone = None,
    unchecked: Unchecked = False,
    as_json: Json = False,
) -> None:
    """Run a program on one meter. Its schedule and retries apply, in real time."""
    from emcm.program.describe import describe_response
    from emcm.program.direct import run_direct
    from emcm.program.failure import explain
    from emcm.program.plan import plan_request
    from emcm.program.source import load
    from emcm.protocols.pb import program_pb2 as pb
    from emcm.protocols.pb.plain import to_plain

    settings = connection.settings(allow_writes=allow_writes, timezone=timezone)
    source = load(program, zone=settings.zone, checked=not unchecked)
    plan = plan_request(source.payload)
    if plan.first_write is not None and not allow_writes:
        cause = f"operation {plan.first_write} ({plan.steps[plan.first_write]}) would change a real meter"
        raise InputError(cause, "add --allow-writes", file=source.name, line=source.line(plan.first_write))
    response, cause = asyncio.run(run_direct(plan, connection.line(), settings, note))
    if as_json:
        say_json(to_plain(response))
    else:
        say(describe_response(response))
    if response.resultCode != pb.SUCCESS:
        failure = explain(plan, response)
        note(f"failed: {failure}" if failure.expected else f"failed: {failure.place}{cause}")
        raise typer.Exit(1)
