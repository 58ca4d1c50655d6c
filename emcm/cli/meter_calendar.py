"""`fleetctl meter calendar`."""

from typing import Annotated

import typer
from typer import Option

from emcm.cli.connection import ConnectionFlags, port_is_optional, with_connection
from emcm.cli.meter_common import run_in_session
from emcm.cli.options import Json
from emcm.cli.output import note, say, say_json
from emcm.kernel.errors import InputError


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
    from emcm.models.profile_file import load_profile
    from emcm.protocols.c1219.calendar.description import describe_calendar, format_calendar

    has_meter = connection.port is not None
    if has_meter == (profile is not None):
        raise InputError("it shows the calendar of one meter or one profile", "give --port or --profile")
    if profile is None:
        described = run_in_session(connection, lambda client: client.calendar())
    else:
        described = describe_calendar(load_profile(profile).layouts)
    if as_json:
        say_json({"calendar": described})
    else:
        say(format_calendar(described).rstrip())
    problems = described.get("problems", [])
    for problem in problems:
        note(f"warning: {problem}")
    if problems:
        raise typer.Exit(1)
