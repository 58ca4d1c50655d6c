"""`fleetctl meter info`, `read` and `values`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from emcm.cli.connection import ConnectionFlags, with_connection
from emcm.cli.meter_common import (
    Count,
    Index,
    Layouts,
    Offset,
    load_layouts,
    parse_part,
    run_in_session,
    say_fields,
)
from emcm.cli.options import Json, parsed
from emcm.cli.output import hex_dump, note, say, say_json, say_table
from emcm.formats.values import parse_int
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.ids import table_name
from emcm.views.text import counted

if TYPE_CHECKING:
    from emcm.client.registers import RegisterValue
    from emcm.client.table_reading import TableReading
    from emcm.workbench.clone import LayoutFiles


@with_connection
def info(connection: ConnectionFlags, as_json: Json = False) -> None:
    """Say what a meter is, its status, and which tables and procedures it has."""
    from emcm.protocols.c1219.display import plain

    facts = plain(run_in_session(connection, lambda client: client.info()))
    for problem in facts["problems"]:
        note(f"warning: {problem}")
    if as_json:
        say_json(facts)
    else:
        say_table(
            (key.replace("_", " "), _format_value(value)) for key, value in facts.items() if key != "problems"
        )


@with_connection
def read(
    connection: ConnectionFlags,
    table: Annotated[
        str, Argument(metavar="TABLE", help="Like ST1 or MT67; a field, like ST1.ED_MODEL; or `default`.")
    ],
    offset: Offset = None,
    length: Annotated[str | None, Option(metavar="N", help="How many bytes. By default, the rest.")] = None,
    index: Index = None,
    count: Count = None,
    pending: Annotated[bool, Option("--pending", help="Read the copy that waits to take effect.")] = False,
    layouts: Layouts = None,
    raw: Annotated[bool, Option("--raw", help="Show only bytes, and read no other table.")] = False,
    show_secrets: Annotated[
        bool, Option("--show-secrets", help="Print a table of passwords or keys, such as ST42.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Read a table, a part of one or a field, and decode it."""
    from emcm.client.client import check_part
    from emcm.protocols.c1218.secrecy import holds_secrets
    from emcm.protocols.c1219.pending import format_when

    part = parse_part(offset, index, count)
    size = parsed("--length", parse_int, length) or 0
    is_default = table.lower() == "default"
    is_partial = part.offset is not None or size or part.indices or "." in table
    if (is_default and pending) or ((is_default or pending) and is_partial):
        raise InputError(
            "the default table and a pending copy are only read whole", "name one table, and no part"
        )
    if is_default:
        _read_default_table(connection, as_json)
        return
    names_a_field = check_part(table, part.offset, size, part.indices)[1]
    if names_a_field and raw:
        raise InputError("a field can't be found without reading other tables", "leave --raw out")
    files = load_layouts(layouts)
    if pending:
        when, reading = run_in_session(connection, lambda client: client.read_pending(table), files)
    else:
        when = None
        reading = run_in_session(
            connection,
            lambda client: client.read(
                table, raw=raw, offset=part.offset, length=size, index=part.indices, count=part.elements
            ),
            files,
        )
    if holds_secrets(reading.table) and not show_secrets:
        _say_hidden(table_name(reading.table), len(reading.data), as_json)
    else:
        _say_reading(reading, files, None if when is None else format_when(when), as_json)


def _read_default_table(connection: ConnectionFlags, as_json: bool) -> None:
    data = run_in_session(connection, lambda client: client.read_default())
    if as_json:
        say_json({"table": "default", "hex": data.hex(), "fields": {}})
    else:
        say(hex_dump(data))


def _say_reading(reading: "TableReading", files: "LayoutFiles", pending: str | None, as_json: bool) -> None:
    """Print a table's fields, and its bytes if those leave some out. `pending` is when it takes effect."""
    name = table_name(reading.table)
    if reading.problem:
        note(f"warning: {name} is not decoded: {reading.problem}")
    if as_json:
        activation = {} if pending is None else {"pending": pending}
        say_json({**reading.as_json(), **activation})
        return
    declared = files.catalog.tables.get(reading.table)
    title = f"{name} {declared.title}".strip() if declared else name
    say(f"{title}, {counted(len(reading.data), 'byte')}")
    if pending is not None:
        say(f"pending: {pending}")
    if rows := list(reading.rows()):
        say_fields(rows)
    if sum(place.size for place in reading.places) < len(reading.data):
        say(hex_dump(reading.data, reading.offset or 0))


@with_connection
def values(
    connection: ConnectionFlags,
    table: Annotated[
        str,
        Option("--table", metavar="TABLE", help="ST24 is the last season's, ST25 the last demand reset's."),
    ] = "ST23",
    layouts: Layouts = None,
    as_json: Json = False,
) -> None:
    """Read the registers and present values, scaled and with their units."""
    from emcm.client.client import parse_register_table

    parsed("--table", parse_register_table, table)
    registers = run_in_session(connection, lambda client: client.values(table), load_layouts(layouts))
    for problem in registers.problems:
        note(f"warning: {problem}")
    if as_json:
        say_json({"values": [each.as_json() for each in registers.values], "problems": registers.problems})
    elif registers.values:
        _say_registers(registers.values)
    if registers.problems or not registers.values:
        raise typer.Exit(1)


def _say_registers(registers: Sequence["RegisterValue"]) -> None:
    width = max(len(f"{register.value:f}") for register in registers)
    rows = []
    for register in registers:
        tier = "" if register.tier is None else register.tier
        value = f"{register.value:>{width}f} {register.unit}"
        time = register.time.isoformat(timespec="minutes") if register.time else ""
        rows.append((tier, register.kind, register.quantity, value, time))
    say_table([("tier", "kind", "quantity", "value", "time"), *rows])


def _say_hidden(table: str, size: int, as_json: bool) -> None:
    note(f"{table} holds passwords or keys; --show-secrets prints them")
    if as_json:
        say_json({"table": table, "fields": {}, "hidden_bytes": size})
    else:
        say(f"{table}, {counted(size, 'byte')} hidden")


def _format_value(value: object) -> str:
    if isinstance(value, list):
        return " ".join(map(str, value)) or "none"
    return str(value)
