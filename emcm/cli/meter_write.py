"""`fleetctl meter write` and `call`."""

import re
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from emcm.cli.connection import AllowWrites, ConnectionFlags, with_connection
from emcm.cli.meter_common import Count, Index, Layouts, Offset, converse, load_layouts, parse_part, say_rows
from emcm.cli.options import Json, parsed
from emcm.cli.output import hex_dump, note, say, say_json
from emcm.formats.values import parse_hex, quoted
from emcm.kernel.errors import InputError
from emcm.kernel.redaction import HIDDEN
from emcm.protocols.c1219.ids import parse_procedure, parse_table, procedure_name, table_name

if TYPE_CHECKING:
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

    _insist(allow_writes, "a write")
    data, (start, indices, elements) = _given_bytes(hex_bytes, text), parse_part(offset, index, count)
    when = parsed("--pending", parse_when, pending)
    if when is not None and indices is not None:
        raise InputError("a pending table can't be written by index", "use --offset")
    if data is None and start is None and indices is None and when is None:
        _write_fields(connection, _pairs(what, "ST5.IDENTIFICATION=north; or add --hex"), layouts, as_json)
        return
    if not data or len(what) > 1 or "=" in what[0] or "." in what[0]:
        raise InputError(
            "a write of bytes needs one table and some bytes", "write it like MT67 --offset 4 --hex 0A0B"
        )
    name = table_name(parse_table(what[0]))
    check_part(name, start, 0, indices)
    converse(
        connection,
        lambda client: (
            client.write(name, data, offset=start, index=indices, count=elements)
            if when is None
            else client.write_pending(name, data, when, offset=start)
        ),
        allow_writes=True,
    )
    if as_json:
        say_json({"table": name, "bytes": len(data)})
    else:
        say(f"wrote {len(data):,} byte{'s' * (len(data) != 1)} to {name}{', pending' * (when is not None)}")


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

    _insist(allow_writes, "a procedure")
    name, data = procedure_name(parse_procedure(procedure)), _given_bytes(hex_bytes, text)
    if data is not None and parameters:
        raise InputError("the parameters are given both by name and as bytes", "keep one")
    given = _pairs(parameters or [], "DEMAND_RESET_FLAG=1") if data is None else data
    answer = converse(
        connection, lambda client: client.call(name, given), load_layouts(layouts), allow_writes=True
    )
    if answer.problem:
        note(f"warning: the response is not decoded: {answer.problem}")
    if as_json:
        say_json(answer.as_json())
    else:
        say(f"{name}: result {describe_result(answer.result)}")
        if answer.place is not None:
            say_rows(rows(answer.place, answer.data))
        elif answer.data:
            say(hex_dump(answer.data))
    if answer.result:
        raise typer.Exit(1)


def _write_fields(
    connection: ConnectionFlags, values: dict[str, str], layouts: list[str] | None, as_json: bool
) -> None:
    from emcm.protocols.c1218.secrecy import holds_secrets
    from emcm.protocols.c1219.display import plain
    from emcm.protocols.c1219.paths import split_path

    def shown(row: "FieldRow") -> object:
        return HIDDEN if holds_secrets(split_path(row.place.path)[0]) else plain(row.value)

    for path in values:
        split_path(path)
    written = converse(
        connection, lambda client: client.set(values), load_layouts(layouts), allow_writes=True
    )
    if as_json:
        say_json({"fields": {row.place.path: shown(row) for row in written}})
    else:
        say("\n".join(f"wrote {row.place.path}" for row in written))


def _insist(allow_writes: bool, what: str) -> None:
    if not allow_writes:
        raise InputError(f"{what} would change a real meter", "add --allow-writes")


def _given_bytes(hex_bytes: str | None, text: str | None) -> bytes | None:
    """The bytes of --hex or --text. No error repeats them, as they may be a new password."""
    if text is None:
        return parsed("--hex", _parse_unquoted_hex, hex_bytes)
    if hex_bytes is not None:
        raise InputError("both --hex and --text are given", "keep one")
    if not text.isascii():
        raise InputError("--text is not ASCII", "use --hex")
    return text.encode()


def _parse_unquoted_hex(text: str) -> bytes:
    try:
        return parse_hex(text)
    except InputError as error:
        raise InputError(_QUOTED_START.sub("this", error.cause), error.fix) from None


def _pairs(words: list[str], example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for word in words:
        name, equals, value = word.partition("=")
        if not equals:
            raise InputError(f"{quoted(word)} has no value", f"write it like {example}")
        if name.upper() in pairs:
            raise InputError(f"{quoted(name)} is given twice", "keep one")
        pairs[name.upper()] = value
    return pairs
