"""The requests and commands that `fleetctl` sends to endpoints.

Each calls `request` with the name of a row in `emcm.protocols.requests`, and with that row's keys. So their
arguments are plain text here, and the row says how they are parsed.
"""

from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

from emcm.cli.options import DEFAULT_STATE, IgnoredFleetFile, Json, State, To, group
from emcm.cli.output import say, say_json
from emcm.cli.request_flags import RequestFlags, request, with_asking
from emcm.formats.files import read_bytes
from emcm.runtime import socket_client

read = group("Read meters now, through their endpoints.")
relay = group("Connect and disconnect customers.")
flags = group("Read and clear the meters' status flags.")
firmware = group("Update the endpoints' own firmware.")

Names = Annotated[list[str] | None, Argument(metavar="[NAME]...", help="Only these.", show_default=False)]
Start = Annotated[str | None, Option(metavar="T", help="A time, or how long from now, like 2h.")]
End = Annotated[str | None, Option("--end", "--deadline", metavar="T", help="It is never run after this.")]
Table = Annotated[str, Argument(metavar="TABLE", help="Like ST1 or MT67.", show_default=False)]
Offset = Annotated[str | None, Option(metavar="N", help="The first byte, from 0.")]
Relay = Annotated[str | None, Option("--relay", metavar="N", help="0 is the main one.  [default: 0]")]


def register(app: typer.Typer) -> None:
    """Add this file's groups and top-level commands to `fleetctl`."""
    for name, commands in (("read", read), ("relay", relay), ("flags", flags), ("firmware", firmware)):
        app.add_typer(commands, name=name)
    for command in (ping, demand_reset, season, price_signal, write):
        app.command()(command)


@with_asking
def ping(asking: RequestFlags) -> None:
    """Ask each endpoint's radio for a sign of life."""
    request("ping", asking)


@read.command()
@with_asking
def billing(asking: RequestFlags, names: Names = None) -> None:
    """Read the registers: all, or quantities like energy_delivered."""
    request("billing", asking, only=names)


@read.command("load-profile")
@with_asking
def load_profile(
    asking: RequestFlags,
    since: Annotated[str | None, Option(metavar="T", help="A time, or how long ago.  [default: 1h]")] = None,
    until: Annotated[str | None, Option(metavar="T", help="Likewise.  [default: now]")] = None,
    set_: Annotated[str | None, Option("--set", metavar="N", help="1 to 4.  [default: 1]")] = None,
) -> None:
    """Read the intervals that end after --since, up to --until."""
    request("load_profile", asking, since=since, until=until, set=set_)


@read.command("power-quality")
@with_asking
def power_quality(
    asking: RequestFlags,
    names: Names = None,
    phasors: Annotated[bool, Option("--phasors", help="Add the phase angles.")] = False,
    diagnostics: Annotated[bool, Option("--diagnostics", help="Add the line-side diagnostics.")] = False,
) -> None:
    """Read the metrics that the model has: all, or some like voltage."""
    request("power_quality", asking, only=names, phasors=phasors, diagnostics=diagnostics)


@read.command("table")
@with_asking
def read_table(
    asking: RequestFlags,
    table: Table,
    offset: Offset = None,
    length: Annotated[str | None, Option(metavar="N", help="How many bytes. By default, the rest.")] = None,
) -> None:
    """Read a table's bytes."""
    request("read_table", asking, table=table, offset=offset, length=length)


@read.command()
@with_asking
def info(asking: RequestFlags) -> None:
    """Read the meter's model, serial number and versions, and the endpoint's firmware."""
    request("device_info", asking)


@read.command()
@with_asking
def crash(asking: RequestFlags) -> None:
    """Read the endpoint's last unplanned reset."""
    request("crash_record", asking)


@with_asking
def write(
    asking: RequestFlags,
    table: Table,
    data: Annotated[str, Argument(metavar="HEX", help="The bytes, like 0A0B.", show_default=False)],
    offset: Offset = None,
) -> None:
    """Write bytes to a table of each meter, through its endpoint."""
    request("write_table", asking, table=table, hex=data, offset=offset)


@relay.command()
@with_asking
def connect(asking: RequestFlags, number: Relay = None, end: End = None) -> None:
    """Close a relay."""
    request("connect", asking, relay=number, end=end)


@relay.command()
@with_asking
def disconnect(asking: RequestFlags, number: Relay = None, end: End = None) -> None:
    """Open a relay."""
    request("disconnect", asking, relay=number, end=end)


@relay.command()
@with_asking
def arm(asking: RequestFlags, number: Relay = None, end: End = None) -> None:
    """Let the customer's button close an open relay."""
    request("arm", asking, relay=number, end=end)


@relay.command("state")
@with_asking
def relay_state(asking: RequestFlags) -> None:
    """Read each relay's requested, output and sensed level."""
    request("relay_state", asking)


@relay.command()
def press(
    to: To = "all", state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None
) -> None:
    """Press the button of emulated meters, as their customers would."""
    done = socket_client.call(state, metering={"to": to, "pressButton": {}})
    if as_json:
        say_json(done)
    else:
        say(f"Pressed the button of {done['endpoints']:,} meters.")


@with_asking
def demand_reset(
    asking: RequestFlags,
    start: Start = None,
    end: End = None,
    return_demands: Annotated[bool, Option("--return-demands", help="Show the demands from before.")] = False,
) -> None:
    """Reset demand, once."""
    request("demand_reset", asking, start=start, end=end, return_demands=return_demands)


@with_asking
def season(
    asking: RequestFlags,
    number: Annotated[str, Argument(metavar="SEASON", help="0 to 3.", show_default=False)],
    start: Start = None,
    end: End = None,
) -> None:
    """Change the season. At --end, the earlier one returns."""
    request("season", asking, season=number, start=start, end=end)


@with_asking
def price_signal(
    asking: RequestFlags,
    on: Annotated[
        Literal["on", "off"],
        Argument(metavar="on|off", case_sensitive=False, help="Its state.", show_default=False),
    ],
    start: Start = None,
    end: End = None,
) -> None:
    """Turn the price signal's own tier on or off. At --end, the earlier state returns."""
    request("price_signal", asking, on=on, start=start, end=end)


@flags.command("read")
@with_asking
def read_flags(asking: RequestFlags) -> None:
    """Read the flags that are set."""
    request("flags", asking)


@flags.command("clear")
@with_asking
def clear_flags(asking: RequestFlags) -> None:
    """Run the meter's procedures that clear them, and show what is left."""
    request("clear_flags", asking)


@firmware.command()
@with_asking
def send(
    asking: RequestFlags,
    image: Annotated[Path, Argument(metavar="IMAGE", help="Any file, up to 1.6 MB.", show_default=False)],
    version: Annotated[str, Option(metavar="V", help="What the device info then shows.")],
    activate: Start = None,
    sha256: Annotated[str | None, Option(metavar="HEX", help="The hash that it must have.")] = None,
) -> None:
    """Multicast an image. Each endpoint checks it, and reboots into it at --activate, or at once."""
    from emcm.protocols.metering import LARGEST_IMAGE

    content = read_bytes(image, LARGEST_IMAGE)
    request("firmware", asking, hex=content, version=version, start=activate, sha256=sha256)


@firmware.command()
@with_asking
def status(asking: RequestFlags) -> None:
    """Read the version that each endpoint runs."""
    request("device_info", asking)
