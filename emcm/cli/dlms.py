"""`fleetctl dlms serve` and `dlms read`."""

import asyncio
import json
import sys
from contextlib import suppress
from datetime import UTC
from decimal import Decimal
from typing import TYPE_CHECKING, Annotated, Any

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
    run_until_signal,
)
from emcm.cli.interrupts import Interrupted, run_interruptibly
from emcm.cli.options import Json, Timezone, group, parsed
from emcm.cli.output import announce, note, say, say_table
from emcm.formats.values import LAST_TIME_US, parse_duration, parse_int, parse_time, parse_zone, quoted
from emcm.kernel.clock import system_time_us
from emcm.kernel.errors import InputError

if TYPE_CHECKING:
    from emcm.protocols.dlms.get import AccessSelection

app = group("DLMS/COSEM over TCP and UDP.")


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
    from emcm.g3.sockets import serving
    from emcm.links.tcp import parse_host_port
    from emcm.protocols.dlms.server import DlmsServer

    address = parsed("--listen", parse_host_port, listen)
    assert address is not None
    meter = new_meter(profile, id_, timezone, seed, system_time_us)
    sample_tables(meter, seed)
    server = DlmsServer(meter, password_from(password_env), offers_lists=lists)

    async def answer() -> None:
        async with serving(server, *address) as name:
            announce(name, as_json)
            await asyncio.Event().wait()

    run_until_signal(answer())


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

    wanted, rows = [parse_obis(text) for text in objects or ()], _rows(since, until, entries, timezone)
    password, timeout_us = password_from(password_env), parsed("--timeout", parse_duration, timeout)
    if not timeout_us:
        raise InputError("no meter is that quick", "give more than 0", file="--timeout")
    if class_id is not None and not wanted:
        raise InputError("--class is about an object", "give its OBIS code")
    if client is None:
        client = 1 if password else 16
    exit_status = 0
    with connected(*parse_host_port(address), timeout_us, udp=udp) as socket:
        dlms = DlmsClient(client, password, server, over_udp=udp)
        visit = DlmsReadout(socket, dlms, ReadoutRequest(wanted, class_id, attribute, rows, only_list))
        try:
            run_interruptibly(visit.run())
        except Interrupted as interruption:
            if not visit.chosen:
                raise
            visit.give_up(interruption.cause)
            exit_status = interruption.exit_status
        finally:
            for warning in visit.warnings:
                note(f"warning: {warning}")
    _report(visit.entries, as_json)
    if exit_status or any("error" in entry for entry in visit.entries):
        sys.exit(exit_status or 1)


def _report(entries: list[dict[str, Any]], as_json: bool) -> None:
    for entry in entries:
        if "warning" in entry:
            note(f"warning: {entry['obis']}: {entry['warning']}")
    if as_json:
        print(f"[{', '.join(map(_entry_as_json, entries))}]", flush=True)
    else:
        _say_entries(entries)


def _entry_as_json(entry: dict[str, Any]) -> str:
    members = (f"{json.dumps(key)}: {_value_as_json(value)}" for key, value in entry.items())
    return "{" + ", ".join(members) + "}"


def _value_as_json(value: object) -> str:
    """Write a Decimal as a number with all of its digits, which `json` can't."""
    return str(value) if isinstance(value, Decimal) else json.dumps(value)


def _rows(
    since: str | None, until: str | None, entries: str | None, zone: str | None
) -> "AccessSelection | None":
    from emcm.protocols.dlms.selection import by_entry, by_range
    from emcm.protocols.dlms.times import encode_time

    if since is None and until is None:
        return None if (ends := parsed("--entries", _parse_entries, entries)) is None else by_entry(*ends)
    if entries is not None:
        raise InputError("rows are chosen by time or by number", "give --entries, or --since and --until")
    local = parsed("--timezone", parse_zone, zone)
    first_us = parsed("--since", lambda text: parse_time(text, local), since) or 0
    last_us = parsed("--until", lambda text: parse_time(text, local), until)
    if first_us > (last_us := LAST_TIME_US if last_us is None else last_us):
        raise InputError("--since is after --until", "swap them")
    return by_range(encode_time(first_us, local or UTC), encode_time(last_us, local or UTC))


def _parse_entries(text: str) -> tuple[int, int]:
    first, dots, last = text.partition("..")
    with suppress(InputError):
        start = parse_int(first, low=1)
        return start, parse_int(last, low=start) if last else 0 if dots else start
    raise InputError(f"{quoted(text)} is not a span of rows", "write it like 1..10, 5 or 40..")


def _say_entries(entries: list[dict[str, Any]]) -> None:
    tables = [
        e
        for e in entries
        if isinstance(v := e.get("value"), list) and v and all(isinstance(r, list) for r in v)
    ]
    if lines := [entry for entry in entries if entry not in tables]:
        say_table((entry["obis"], f"class {entry['class']}", _shown(entry)) for entry in lines)
    for number, entry in enumerate(tables):
        say("\n" * bool(number or lines) + f"{entry['obis']}  class {entry['class']}")
        rows = [*([entry["columns"]] if "columns" in entry else []), *entry["value"]]
        width = max(map(len, rows))
        say_table([*row, *[""] * (width - len(row))] for row in rows)


def _shown(entry: dict[str, Any]) -> str:
    from emcm.protocols.dlms.get import DataAccessResult

    if "error" in entry:
        label = "refused" if entry["error"] in map(str, DataAccessResult) else "error"
        return f"{label}: {entry['error']}"
    value = entry.get("text", entry.get("value", ""))
    text = value if isinstance(value, str) else _value_as_json(value)
    if "warning" in entry:
        return f"{text} (warning: {entry['warning']})"
    return f"{text} {entry.get('unit', '')}"
