"""`fleetctl meter calendar`."""

from typing import Annotated, Any

import typer
from typer import Option

from emcm.cli.connection import ConnectionFlags, port_is_optional, with_connection
from emcm.cli.meter_common import run_in_session
from emcm.cli.options import Json
from emcm.cli.output import note, say, say_json
from emcm.kernel.errors import EmcmError, InputError


@port_is_optional
@with_connection
def calendar(
    connection: ConnectionFlags,
    profile: Annotated[
        str | None, Option("--profile", metavar="P", help="A clone or any other profile, in place of --port.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Print a meter's time-of-use calendar as a target file. It exits 1 if the calendar makes no sense."""
    from emcm.protocols.c1219.calendar.description import format_calendar

    has_meter = connection.port is not None
    if has_meter == (profile is not None):
        raise InputError("it shows the calendar of one meter or one profile", "give --port or --profile")
    if profile is None:
        described = run_in_session(connection, lambda client: client.calendar())
    else:
        described = _describe_profile(profile)
    if as_json:
        say_json({"calendar": described})
    else:
        say(format_calendar(described).rstrip())
    problems = described.get("problems", [])
    for problem in problems:
        note(f"warning: {problem}")
    if problems:
        raise typer.Exit(1)


def _describe_profile(name: str) -> dict[str, Any]:
    from emcm.models.profile_file import load_profile
    from emcm.protocols.c1219.calendar import describe_calendar
    from emcm.protocols.c1219.ids import table_name
    from emcm.protocols.c1219.layouts import MissingTableError

    try:
        return describe_calendar(load_profile(name).layouts)
    except MissingTableError as missing:
        cause = f"the calendar is unknown, as {name} has no content for {table_name(missing.table)}"
        raise EmcmError(cause, "clone the meter again, with a password that may read it") from None
