"""`fleetctl dlms serve` and `dlms read`."""

import asyncio
import json
import sys
from contextlib import suppress
from datetime import UTC
from decimal import Decimal
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from emcm.cli.g3_common import (
    DEFAULT_ID,
    Id,
    PasswordEnv,
    Profile,
    Seed,
    Zone,
    new_meter,
    password_from,
)
from emcm.cli.interrupts import Interrupted, run_interruptibly, serve_until_signal
from emcm.cli.options import Json, Timezone, group, parsed
from emcm.cli.output import announce, note, say, say_table
from emcm.formats.values import LAST_TIME_US, parse_duration, parse_int, parse_time, parse_zone, quoted
from emcm.kernel.clock import system_time_us
from emcm.kernel.errors import InputError

if TYPE_CHECKING:
    from emcm.g3.object_results import ObjectResult
    from emcm.protocols.dlms.get import AccessSelection

app = group("Read or emulate a DLMS/COSEM meter, over TCP or UDP.")


@app.command()
def serve(
    listen: Annotated[str, Option(metavar="HOST:PORT", help="Answer TCP and UDP here. Port 0 picks one.")],
    password_env: PasswordEnv = None,
    profile: Profile = "generic",
    id_: Id = DEFAULT_ID,
    timezone: Zone = None,
    lists: Annotated[
        bool, Option("--lists", help="Offer GET with a list, when a client associates.")
    ] = False,
    seed: Seed = 1,
    as_json: Json = False,
) -> None:
    """Emulate a meter for any DLMS client. The first line printed is HOST:PORT."""
    from emcm.fleet.g3.standalone import sample_tables
    from emcm.g3.server_socket import serving
    from emcm.links.tcp import parse_host_port
    from emcm.protocols.dlms.server import DlmsServer

    address = parsed("--listen", parse_host_port, listen)
    meter = new_meter(profile, id_, timezone, seed, system_time_us)
    sample_tables(meter, seed)
    server = DlmsServer(meter, password_from(password_env), offers_lists=lists)

    async def answer() -> None:
        async with serving(server, *address) as name:
            announce(name, as_json)
            await asyncio.Event().wait()

    serve_until_signal(answer())


@app.command()
def read(
    address: Annotated[str, Argument(metavar="HOST:PORT", help="The meter.", show_default=False)],
    objects: Annotated[
        list[str] | None, Argument(metavar="[OBIS]...", help="Like 1.0.1.8.0.255. By default, every object.")
    ] = None,
    only_list: Annotated[bool, Option("--list", help="List the objects, and read none.")] = False,
    attribute: Annotated[
        int | None, Option(min=-128, max=127, metavar="N", help="By default, the one with the value.")
    ] = None,
    class_id: Annotated[
        int | None,
        Option("--class", min=0, max=0xFFFF, metavar="N", help="By default, as the meter lists it."),
    ] = None,
    since: Annotated[str | None, Option(metavar="T", help="A profile's rows from this time on.")] = None,
    until: Annotated[str | None, Option(metavar="T", help="A profile's rows up to this time.")] = None,
    entries: Annotated[str | None, Option(metavar="A..B", help="A profile's rows by number, from 1.")] = None,
    timezone: Timezone = None,
    udp: Annotated[bool, Option("--udp", help="Use UDP in place of TCP.")] = False,
    client: Annotated[
        int | None, Option(min=0, max=0xFFFF, metavar="N", help="Default 16, or 1 with a password.")
    ] = None,
    server: Annotated[int, Option(min=0, max=0xFFFF, metavar="N", help="The logical device.")] = 1,
    password_env: PasswordEnv = None,
    timeout: Annotated[str, Option(metavar="D", help="How long to wait for each answer.")] = "10s",
    as_json: Json = False,
) -> None:
    """Read objects from any DLMS meter."""
    from emcm.g3.client_socket import connected
    from emcm.g3.readout import DlmsReadout, ReadoutRequest
    from emcm.links.tcp import parse_host_port
    from emcm.protocols.dlms.client import DlmsClient
    from emcm.protocols.dlms.get import parse_obis

    wanted = [parse_obis(text) for text in objects or ()]
    rows = _parse_row_selection(since, until, entries, timezone)
    password = password_from(password_env)
    timeout_us = parsed("--timeout", parse_duration, timeout)
    if not timeout_us:
        raise InputError("no meter is that quick", "give more than 0", file="--timeout")
    if class_id is not None and not wanted:
        raise InputError("--class is about an object", "give its OBIS code")
    if client is None:
        client = 1 if password else 16
    exit_status = 0
    with connected(*parse_host_port(address), timeout_us, udp=udp) as socket:
        dlms = DlmsClient(client, password, server, over_udp=udp)
        readout = DlmsReadout(socket, dlms, ReadoutRequest(wanted, class_id, attribute, rows, only_list))
        try:
            run_interruptibly(readout.run())
        except Interrupted as interruption:
            if not readout.chosen:
                raise
            readout.give_up(interruption.cause)
            exit_status = interruption.exit_status
        finally:
            for warning in readout.warnings:
                note(f"warning: {warning}")
    _say_readout(readout.results, as_json)
    if exit_status or any("error" in entry for entry in readout.results):
        sys.exit(exit_status or 1)


def _say_readout(entries: list["ObjectResult"], as_json: bool) -> None:
    for entry in entries:
        if "warning" in entry:
            note(f"warning: {entry['obis']}: {entry['warning']}")
    if as_json:
        print(f"[{', '.join(map(_entry_as_json, entries))}]", flush=True)
    else:
        _say_entries(entries)


def _entry_as_json(entry: "ObjectResult") -> str:
    members = (f"{json.dumps(key)}: {_value_as_json(value)}" for key, value in entry.items())
    return "{" + ", ".join(members) + "}"


def _value_as_json(value: object) -> str:
    """Write a Decimal as a number with all of its digits, which `json` can't."""
    return str(value) if isinstance(value, Decimal) else json.dumps(value)


def _parse_row_selection(
    since: str | None, until: str | None, entries: str | None, timezone: str | None
) -> "AccessSelection | None":
    """Turn the flags that pick a profile's rows into a selective access. None stands for every row."""
    from emcm.protocols.dlms.selection import by_entry, by_range
    from emcm.protocols.dlms.times import encode_time

    if since is None and until is None:
        if entries is None:
            return None
        return by_entry(*parsed("--entries", _parse_entries, entries))
    if entries is not None:
        raise InputError("rows are chosen by time or by number", "give --entries, or --since and --until")
    zone = parsed("--timezone", parse_zone, timezone)
    first_us = parsed("--since", lambda text: parse_time(text, zone), since) or 0
    last_us = parsed("--until", lambda text: parse_time(text, zone), until)
    if last_us is None:
        last_us = LAST_TIME_US
    if first_us > last_us:
        raise InputError("--since is after --until", "swap them")
    return by_range(encode_time(first_us, zone or UTC), encode_time(last_us, zone or UTC))


def _parse_entries(text: str) -> tuple[int, int]:
    """Return the first and the last row of `1..10`, `5` or `40..`. In DLMS, a last row of 0 is the end."""
    first_text, dots, last_text = text.partition("..")
    with suppress(InputError):
        first = parse_int(first_text, low=1)
        if last_text:
            return first, parse_int(last_text, low=first)
        return (first, 0) if dots else (first, first)
    raise InputError(f"{quoted(text)} is not a span of rows", "write it like 1..10, 5 or 40..")


def _say_entries(entries: list["ObjectResult"]) -> None:
    """Print a line for each plain value, and then a table for each value that has rows."""
    tables = [entry for entry in entries if _has_rows(entry.get("value"))]
    others = [entry for entry in entries if not _has_rows(entry.get("value"))]
    if others:
        say_table((entry["obis"], f"class {entry['class']}", _describe_value(entry)) for entry in others)
    for number, entry in enumerate(tables):
        if others or number > 0:
            say()
        say(f"{entry['obis']}  class {entry['class']}")
        rows = list(entry["value"])
        if "columns" in entry:
            rows.insert(0, entry["columns"])
        width = max(map(len, rows))
        say_table([*row, *[""] * (width - len(row))] for row in rows)


def _has_rows(value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(row, list) for row in value)


def _describe_value(entry: "ObjectResult") -> str:
    from emcm.protocols.dlms.get import DataAccessResult

    if "error" in entry:
        label = "refused" if entry["error"] in map(str, DataAccessResult) else "error"
        return f"{label}: {entry['error']}"
    value = entry.get("text", entry.get("value", ""))
    text = value if isinstance(value, str) else _value_as_json(value)
    if "warning" in entry:
        return f"{text} (warning: {entry['warning']})"
    return f"{text} {entry.get('unit', '')}"
