"""The requests and commands that `fleetctl` sends to endpoints."""

from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

from emcm.cli.metering_asking import Timeout, call, request
from emcm.cli.options import DEFAULT_STATE, IgnoredFleetFile, Json, State, To, group
from emcm.cli.output import say, say_json
from emcm.kernel.files import read_bytes

read = group("Read meters now, through their endpoints.")
relay = group("Connect and disconnect.")
flags = group("Meter flags.")
firmware = group("The endpoints' own firmware.")

Names = Annotated[list[str] | None, Argument(metavar="[NAME]...", help="Only these.", show_default=False)]
Start = Annotated[str | None, Option(metavar="T", help="A time, or how long from now, like 2h.")]
End = Annotated[str | None, Option("--end", "--deadline", metavar="T", help="It is never run after this.")]
Table = Annotated[str, Argument(metavar="TABLE", help="Like ST1 or MT67.", show_default=False)]
Offset = Annotated[str | None, Option(metavar="N")]
Relay = Annotated[str | None, Option("--relay", metavar="N", help="0 is the main one.  [default: 0]")]


def register(app: typer.Typer) -> None:
    for name, commands in (("read", read), ("relay", relay), ("flags", flags), ("firmware", firmware)):
        app.add_typer(commands, name=name)
    for command in (ping, demand_reset, season, price_signal, write):
        app.command()(command)


def ping(
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Ask each endpoint's radio for a sign of life."""
    request("ping", state, to, timeout, as_json)


@read.command()
def billing(
    names: Names = None,
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """The registers: all, or quantities like energy_delivered."""
    request("billing", state, to, timeout, as_json, only=names)


@read.command("load-profile")
def load_profile(
    since: Annotated[str | None, Option(metavar="T", help="A time, or how long ago.  [default: 1h]")] = None,
    until: Annotated[str | None, Option(metavar="T", help="Likewise.  [default: now]")] = None,
    set_: Annotated[str | None, Option("--set", metavar="N", help="1 to 4.  [default: 1]")] = None,
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """The intervals that end after --since, up to --until."""
    request("load_profile", state, to, timeout, as_json, since=since, until=until, set=set_)


@read.command("power-quality")
def power_quality(
    names: Names = None,
    phasors: Annotated[bool, Option("--phasors", help="Add the phase angles.")] = False,
    diagnostics: Annotated[bool, Option("--diagnostics", help="Add the line-side diagnostics.")] = False,
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """The metrics that the model has: all, or some like voltage."""
    request(
        "power_quality", state, to, timeout, as_json, only=names, phasors=phasors, diagnostics=diagnostics
    )


@read.command("table")
def read_table(
    table: Table,
    offset: Offset = None,
    length: Offset = None,
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """A table's bytes."""
    request("read_table", state, to, timeout, as_json, table=table, offset=offset, length=length)


@read.command()
def info(
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """The meter's model, serial number and versions, and the endpoint's firmware."""
    request("device_info", state, to, timeout, as_json)


@read.command()
def crash(
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """The endpoint's last unplanned reset."""
    request("crash_record", state, to, timeout, as_json)


def write(
    table: Table,
    data: Annotated[str, Argument(metavar="HEX", show_default=False)],
    offset: Offset = None,
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Write bytes to a table of each meter, through its endpoint."""
    request("write_table", state, to, timeout, as_json, table=table, hex=data, offset=offset)


@relay.command()
def connect(
    number: Relay = None,
    end: End = None,
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Close a relay."""
    request("connect", state, to, timeout, as_json, relay=number, end=end)


@relay.command()
def disconnect(
    number: Relay = None,
    end: End = None,
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Open a relay."""
    request("disconnect", state, to, timeout, as_json, relay=number, end=end)


@relay.command()
def arm(
    number: Relay = None,
    end: End = None,
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Let the customer's button close an open relay."""
    request("arm", state, to, timeout, as_json, relay=number, end=end)


@relay.command("state")
def relay_state(
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Each relay's requested, output and sensed level."""
    request("relay_state", state, to, timeout, as_json)


@relay.command()
def press(
    to: To = "all", state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None
) -> None:
    """Press the button of emulated meters, as their customers would."""
    done = call(state, to=to, pressButton={})
    say_json(done) if as_json else say(f"Pressed the button of {done['endpoints']:,} meters.")


def demand_reset(
    start: Start = None,
    end: End = None,
    return_demands: Annotated[bool, Option("--return-demands", help="Show the demands from before.")] = False,
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Reset demand, once."""
    request("demand_reset", state, to, timeout, as_json, start=start, end=end, return_demands=return_demands)


def season(
    number: Annotated[str, Argument(metavar="SEASON", help="0 to 3.", show_default=False)],
    start: Start = None,
    end: End = None,
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Change the season. At --end, the earlier one returns."""
    request("season", state, to, timeout, as_json, season=number, start=start, end=end)


def price_signal(
    on: Annotated[Literal["on", "off"], Argument(case_sensitive=False, show_default=False)],
    start: Start = None,
    end: End = None,
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Turn the price signal's own tier on or off. At --end, the earlier state returns."""
    request("price_signal", state, to, timeout, as_json, on=on, start=start, end=end)


@flags.command("read")
def read_flags(
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """The flags that are set."""
    request("flags", state, to, timeout, as_json)


@flags.command("clear")
def clear_flags(
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Run the meter's procedures that clear them, and show what is left."""
    request("clear_flags", state, to, timeout, as_json)


@firmware.command()
def send(
    image: Annotated[Path, Argument(metavar="IMAGE", show_default=False)],
    version: Annotated[str, Option(metavar="V", help="What the device info then shows.")],
    activate: Start = None,
    sha256: Annotated[str | None, Option(metavar="HEX", help="The hash that it must have.")] = None,
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Multicast an image. Each endpoint checks it, and reboots into it at --activate, or at once."""
    from emcm.protocols.metering import LARGEST_IMAGE

    content = read_bytes(image, LARGEST_IMAGE)
    request(
        "firmware", state, to, timeout, as_json, hex=content, version=version, start=activate, sha256=sha256
    )


@firmware.command()
def status(
    to: To = "all",
    timeout: Timeout = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """The version that each endpoint runs."""
    request("device_info", state, to, timeout, as_json)
