"""The requests and commands that `fleetctl` sends to endpoints.

Each calls `request` with the name of a row in `emcm.protocols.requests`, and with that row's keys. So their
arguments are plain text here, and the row says how they are parsed.
"""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from emcm.cli.options import DEFAULT_STATE, IgnoredFleetFile, Json, State, To, group
from emcm.cli.output import say, say_json
from emcm.cli.request_flags import RequestFlags, request, with_request_flags
from emcm.formats.files import read_bytes
from emcm.runtime import socket_client

read_app = group("Read meters now, through their endpoints.")
relay_app = group("Connect and disconnect customers.")
flags_app = group("Read and clear the meters' status flags.")
firmware_app = group("Update the endpoints' own firmware.")

Names = Annotated[list[str] | None, Argument(metavar="[NAME]...", help="Only these.", show_default=False)]
Start = Annotated[str | None, Option(metavar="T", help="A time, or how long from now, like 2h.")]
End = Annotated[str | None, Option("--end", "--deadline", metavar="T", help="It is never run after this.")]
Table = Annotated[str, Argument(metavar="TABLE", help="Like ST1 or MT67.", show_default=False)]
Offset = Annotated[str | None, Option(metavar="N", help="The first byte, from 0.")]
Relay = Annotated[str | None, Option("--relay", metavar="N", help="0 is the main one.  [default: 0]")]


@with_request_flags
def ping(flags: RequestFlags) -> None:
    """Ask each endpoint's radio for a sign of life."""
    request("ping", flags)


@read_app.command()
@with_request_flags
def billing(flags: RequestFlags, names: Names = None) -> None:
    """Read the registers: all, or quantities like energy_delivered."""
    request("billing", flags, only=names)


@read_app.command("load-profile")
@with_request_flags
def load_profile(
    flags: RequestFlags,
    since: Annotated[str | None, Option(metavar="T", help="A time, or how long ago.  [default: 1h]")] = None,
    until: Annotated[str | None, Option(metavar="T", help="Likewise.  [default: now]")] = None,
    set_: Annotated[str | None, Option("--set", metavar="N", help="1 to 4.  [default: 1]")] = None,
) -> None:
    """Read the intervals that end after --since, up to --until."""
    request("load_profile", flags, since=since, until=until, set=set_)


@read_app.command("power-quality")
@with_request_flags
def power_quality(
    flags: RequestFlags,
    names: Names = None,
    phasors: Annotated[bool, Option("--phasors", help="Add the phase angles.")] = False,
    diagnostics: Annotated[bool, Option("--diagnostics", help="Add the line-side diagnostics.")] = False,
) -> None:
    """Read the metrics that the model has: all, or some like voltage."""
    request("power_quality", flags, only=names, phasors=phasors, diagnostics=diagnostics)


@read_app.command("table")
@with_request_flags
def read_table(
    flags: RequestFlags,
    table: Table,
    offset: Offset = None,
    length: Annotated[str | None, Option(metavar="N", help="How many bytes. By default, the rest.")] = None,
) -> None:
    """Read a table's bytes."""
    request("read_table", flags, table=table, offset=offset, length=length)


@read_app.command()
@with_request_flags
def info(flags: RequestFlags) -> None:
    """Read the meter's model, serial number and versions, and the endpoint's firmware."""
    request("device_info", flags)


@read_app.command()
@with_request_flags
def crash(flags: RequestFlags) -> None:
    """Read the endpoint's last unplanned reset."""
    request("crash_record", flags)


@with_request_flags
def write(
    flags: RequestFlags,
    table: Table,
    data: Annotated[str, Argument(metavar="HEX", help="The bytes, like 0A0B.", show_default=False)],
    offset: Offset = None,
) -> None:
    """Write bytes to a table of each meter, through its endpoint."""
    request("write_table", flags, table=table, hex=data, offset=offset)


@relay_app.command()
@with_request_flags
def connect(flags: RequestFlags, number: Relay = None, end: End = None) -> None:
    """Close a relay: the main one connects the customer."""
    request("connect", flags, relay=number, end=end)


@relay_app.command()
@with_request_flags
def disconnect(flags: RequestFlags, number: Relay = None, end: End = None) -> None:
    """Open a relay: the main one disconnects the customer."""
    request("disconnect", flags, relay=number, end=end)


@relay_app.command()
@with_request_flags
def arm(flags: RequestFlags, number: Relay = None, end: End = None) -> None:
    """Let the customer's button close an open relay."""
    request("arm", flags, relay=number, end=end)


@relay_app.command("state")
@with_request_flags
def relay_state(flags: RequestFlags) -> None:
    """Read each relay's requested, output and sensed level."""
    request("relay_state", flags)


@relay_app.command()
def press(
    to: To = "all", state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None
) -> None:
    """Press the button of emulated meters, as their customers would."""
    pressed = socket_client.call(state, metering={"to": to, "pressButton": {}})
    if as_json:
        say_json(pressed)
    else:
        say(f"Pressed the button of {pressed['endpoints']:,} meters.")


@with_request_flags
def demand_reset(
    flags: RequestFlags,
    start: Start = None,
    end: End = None,
    return_demands: Annotated[bool, Option("--return-demands", help="Show the demands from before.")] = False,
) -> None:
    """Reset each meter's peak demand, once."""
    request("demand_reset", flags, start=start, end=end, return_demands=return_demands)


@with_request_flags
def season(
    flags: RequestFlags,
    number: Annotated[str, Argument(metavar="SEASON", help="0 to 3.", show_default=False)],
    start: Start = None,
    end: End = None,
) -> None:
    """Change each meter's time-of-use season. At --end, the earlier one returns."""
    request("season", flags, season=number, start=start, end=end)


@with_request_flags
def price_signal(
    flags: RequestFlags,
    on: Annotated[
        Literal["on", "off"],
        Argument(metavar="on|off", case_sensitive=False, help="Its state.", show_default=False),
    ],
    start: Start = None,
    end: End = None,
) -> None:
    """Turn on or off a price signal, which has a tier of its own. At --end, the earlier state returns."""
    request("price_signal", flags, on=on, start=start, end=end)


@flags_app.command("read")
@with_request_flags
def read_flags(flags: RequestFlags) -> None:
    """Read the flags that are set."""
    request("flags", flags)


@flags_app.command("clear")
@with_request_flags
def clear_flags(flags: RequestFlags, names: Names = None) -> None:
    """Clear all the flags, or some like tamper and those that go with them. Show what is left."""
    request("clear_flags", flags, only=names)


@firmware_app.command()
@with_request_flags
def send(
    flags: RequestFlags,
    image: Annotated[Path, Argument(metavar="IMAGE", help="Any file, up to 1.6 MB.", show_default=False)],
    version: Annotated[str, Option(metavar="V", help="What the device info then shows.")],
    activate: Start = None,
    sha256: Annotated[str | None, Option(metavar="HEX", help="The hash that it must have.")] = None,
) -> None:
    """Multicast an image. Each endpoint checks it, and reboots into it at --activate, or at once."""
    from emcm.protocols.metering import LARGEST_IMAGE

    content = read_bytes(image, LARGEST_IMAGE)
    request("firmware", flags, hex=content, version=version, start=activate, sha256=sha256)


@firmware_app.command()
@with_request_flags
def status(flags: RequestFlags) -> None:
    """Read the version that each endpoint runs."""
    request("device_info", flags)
