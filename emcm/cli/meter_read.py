"""`fleetctl meter info`, `read` and `values`."""

from typing import Annotated, Any

import typer
from typer import Argument, Option

from emcm.cli.connection import ConnectionFlags, with_connection
from emcm.cli.meter_common import Count, Index, Layouts, Offset, converse, load_layouts, parse_part, say_rows
from emcm.cli.options import Json, parsed
from emcm.cli.output import hex_dump, note, say, say_json, say_table
from emcm.formats.values import parse_int
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.ids import table_name


@with_connection
def info(connection: ConnectionFlags, as_json: Json = False) -> None:
    """Say what a meter is, its status, and which tables and procedures it has."""
    from emcm.protocols.c1219.display import plain

    found = plain(converse(connection, lambda client: client.info()))
    for problem in found["problems"]:
        note(f"warning: {problem}")
    if as_json:
        say_json(found)
    else:
        say_table(
            (key.replace("_", " "), _listed(value)) for key, value in found.items() if key != "problems"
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

    start, indices, elements = parse_part(offset, index, count)
    size = parsed("--length", parse_int, length) or 0
    is_default = table.lower() == "default"
    if (is_default or pending) and (
        start is not None or size or indices or "." in table or is_default == pending
    ):
        raise InputError(
            "the default table and a pending copy are only read whole", "name one table, and no part"
        )
    if is_default:
        data = converse(connection, lambda client: client.read_default())
        say_json({"table": "default", "hex": data.hex(), "fields": {}}) if as_json else say(hex_dump(data))
        return
    if check_part(table, start, size, indices)[1] and raw:
        raise InputError("a field can't be found without reading other tables", "leave --raw out")
    files, when = load_layouts(layouts), None
    if pending:
        when, found = converse(connection, lambda client: client.read_pending(table), files)
    else:
        part: dict[str, Any] = {"offset": start, "length": size, "index": indices, "count": elements}
        found = converse(connection, lambda client: client.read(table, raw=raw, **part), files)
    name = table_name(found.table)
    if holds_secrets(found.table) and not show_secrets:
        _say_hidden(name, len(found.data), as_json)
        return
    if found.problem:
        note(f"warning: {name} is not decoded: {found.problem}")
    if as_json:
        say_json(found.as_json() | ({} if when is None else {"pending": format_when(when)}))
        return
    declared = files.catalog.tables.get(found.table)
    title = f"{name} {declared.title}".strip() if declared else name
    say(f"{title}, {len(found.data):,} byte{'s' * (len(found.data) != 1)}")
    if when is not None:
        say(f"pending: {format_when(when)}")
    if rows := list(found.rows()):
        say_rows(rows)
    if sum(place.size for place in found.places) < len(found.data):
        say(hex_dump(found.data, found.offset or 0))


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
    found = converse(connection, lambda client: client.values(table), load_layouts(layouts))
    for problem in found.problems:
        note(f"warning: {problem}")
    if as_json:
        say_json({"values": [each.as_json() for each in found.values], "problems": found.problems})
    elif found.values:
        width = max(len(f"{each.value:f}") for each in found.values)
        rows = [
            (
                "" if each.tier is None else each.tier,
                each.kind,
                each.quantity,
                f"{each.value:>{width}f} {each.unit}",
                each.time.isoformat(timespec="minutes") if each.time else "",
            )
            for each in found.values
        ]
        say_table([("tier", "kind", "quantity", "value", "time"), *rows])
    if found.problems or not found.values:
        raise typer.Exit(1)


def _say_hidden(table: str, size: int, as_json: bool) -> None:
    note(f"{table} holds passwords or keys; --show-secrets prints them")
    if as_json:
        say_json({"table": table, "fields": {}, "hidden_bytes": size})
    else:
        say(f"{table}, {size:,} byte{'s' * (size != 1)} hidden")


def _listed(value: Any) -> str:
    return (" ".join(map(str, value)) or "none") if isinstance(value, list) else str(value)
