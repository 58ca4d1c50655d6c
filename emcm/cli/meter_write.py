"""`fleetctl meter write` and `call`."""

import re
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from emcm.cli.connection import AllowWrites, ConnectionFlags, with_connection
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
from emcm.cli.output import hex_dump, note, say, say_json
from emcm.formats.values import parse_hex, quoted
from emcm.kernel.errors import InputError
from emcm.kernel.redaction import HIDDEN
from emcm.protocols.c1219.ids import parse_procedure, parse_table, procedure_name, table_name
from emcm.views.text import counted

if TYPE_CHECKING:
    from emcm.client.client import MeterClient
    from emcm.protocols.c1219.display import FieldRow

_QUOTED_START = re.compile(r"^(['\"]).*\1")

HexBytes = Annotated[str | None, Option("--hex", metavar="BYTES", help="The bytes, like 0A0B.")]
TextBytes = Annotated[
    str | None, Option("--text", metavar="TEXT", help="The bytes as ASCII, with no padding.")
]


@with_connection
def write(
    connection: ConnectionFlags,
    what: Annotated[
        list[str],
        Argument(
            metavar="TABLE | FIELD=VALUE...",
            help="Like MT67, or ST5.IDENTIFICATION=north.",
            show_default=False,
        ),
    ],
    hex_bytes: HexBytes = None,
    text: TextBytes = None,
    offset: Offset = None,
    index: Index = None,
    count: Count = None,
    pending: Annotated[
        str | None,
        Option(
            metavar="WHEN", help="Take effect later: at 2027-01-04T22:00, after 2h, or on the tag hex:01."
        ),
    ] = None,
    layouts: Layouts = None,
    allow_writes: AllowWrites = False,
    as_json: Json = False,
) -> None:
    """Write fields by name, or bytes to a table."""
    from emcm.client.client import check_part
    from emcm.protocols.c1219.pending import parse_when

    _require_allow_writes(allow_writes, "a write")
    data = _given_bytes(hex_bytes, text)
    part = parse_part(offset, index, count)
    when = parsed("--pending", parse_when, pending)
    if when is not None and part.indices is not None:
        raise InputError("a pending table can't be written by index", "use --offset")
    writes_fields = data is None and part.offset is None and part.indices is None and when is None
    if writes_fields:
        values = _parse_assignments(what, "ST5.IDENTIFICATION=north; or add --hex")
        _write_fields(connection, values, layouts, as_json)
        return
    names_one_table = len(what) == 1 and "=" not in what[0] and "." not in what[0]
    if not data or not names_one_table:
        raise InputError(
            "a write of bytes needs one table and some bytes", "write it like MT67 --offset 4 --hex 0A0B"
        )
    name = table_name(parse_table(what[0]))
    check_part(name, part.offset, 0, part.indices)

    async def write_bytes(client: "MeterClient") -> None:
        if when is None:
            await client.write(name, data, offset=part.offset, index=part.indices, count=part.elements)
        else:
            await client.write_pending(name, data, when, offset=part.offset)

    run_in_session(connection, write_bytes, allow_writes=True)
    if as_json:
        say_json({"table": name, "bytes": len(data)})
    else:
        remark = "" if when is None else ", pending"
        say(f"wrote {counted(len(data), 'byte')} to {name}{remark}")


@with_connection
def call(
    connection: ConnectionFlags,
    procedure: Annotated[str, Argument(metavar="PROCEDURE", help="Like SP9 or MP84.")],
    parameters: Annotated[
        list[str] | None,
        Argument(
            metavar="[NAME=VALUE]...", help="Like DEMAND_RESET_FLAG=1. The others are 0.", show_default=False
        ),
    ] = None,
    hex_bytes: HexBytes = None,
    text: TextBytes = None,
    layouts: Layouts = None,
    allow_writes: AllowWrites = False,
    as_json: Json = False,
) -> None:
    """Run a procedure, and decode its response."""
    from emcm.protocols.c1219.display import rows
    from emcm.protocols.c1219.procedures import describe_result

    _require_allow_writes(allow_writes, "a procedure")
    name = procedure_name(parse_procedure(procedure))
    data = _given_bytes(hex_bytes, text)
    if data is not None and parameters:
        raise InputError("the parameters are given both by name and as bytes", "keep one")
    given = _parse_assignments(parameters or [], "DEMAND_RESET_FLAG=1") if data is None else data
    answer = run_in_session(
        connection, lambda client: client.call(name, given), load_layouts(layouts), allow_writes=True
    )
    if answer.problem:
        note(f"warning: the response is not decoded: {answer.problem}")
    if as_json:
        say_json(answer.as_json())
    else:
        say(f"{name}: result {describe_result(answer.result)}")
        if answer.place is not None:
            say_fields(rows(answer.place, answer.data))
        elif answer.data:
            say(hex_dump(answer.data))
    if answer.result:
        raise typer.Exit(1)


def _write_fields(
    connection: ConnectionFlags, values: dict[str, str], layouts: list[str] | None, as_json: bool
) -> None:
    """Write fields by name, and list them. The JSON has their values too, unless they are secret."""
    from emcm.protocols.c1218.secrecy import holds_secrets
    from emcm.protocols.c1219.display import plain
    from emcm.protocols.c1219.paths import split_path

    def value_to_show(row: "FieldRow") -> object:
        return HIDDEN if holds_secrets(split_path(row.place.path)[0]) else plain(row.value)

    for path in values:
        split_path(path)  # refuses a bad name before the port is opened
    written = run_in_session(
        connection, lambda client: client.set(values), load_layouts(layouts), allow_writes=True
    )
    if as_json:
        say_json({"fields": {row.place.path: value_to_show(row) for row in written}})
    else:
        say("\n".join(f"wrote {row.place.path}" for row in written))


def _require_allow_writes(allow_writes: bool, what: str) -> None:
    if not allow_writes:
        raise InputError(f"{what} would change a real meter", "add --allow-writes")


def _given_bytes(hex_bytes: str | None, text: str | None) -> bytes | None:
    """The bytes of --hex or --text. No error repeats them, as they may be a new password."""
    if text is None:
        return parsed("--hex", _parse_secret_hex, hex_bytes)
    if hex_bytes is not None:
        raise InputError("both --hex and --text are given", "keep one")
    if not text.isascii():
        raise InputError("--text is not ASCII", "use --hex")
    return text.encode()


def _parse_secret_hex(text: str) -> bytes:
    """Parse hex that may be a password, so an error says "this" in place of quoting it."""
    try:
        return parse_hex(text)
    except InputError as error:
        raise InputError(_QUOTED_START.sub("this", error.cause), error.fix) from None


def _parse_assignments(words: list[str], example: str) -> dict[str, str]:
    """Turn words like `NAME=VALUE` into a dict, with the names in upper case. `example` is for errors."""
    pairs: dict[str, str] = {}
    for word in words:
        name, equals, value = word.partition("=")
        if not equals:
            raise InputError(f"{quoted(word)} has no value", f"write it like {example}")
        if name.upper() in pairs:
            raise InputError(f"{quoted(name)} is given twice", "keep one")
        pairs[name.upper()] = value
    return pairs
