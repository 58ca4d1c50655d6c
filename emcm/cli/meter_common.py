"""What the `meter` commands that work with tables share."""

from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Annotated, NamedTuple, TypeVar

from typer import Option

from emcm.cli.connection import ConnectionFlags
from emcm.cli.interrupts import Interrupted, run_interruptibly
from emcm.cli.options import parsed
from emcm.cli.output import note, say_table
from emcm.formats.values import parse_int
from emcm.kernel.errors import InputError

if TYPE_CHECKING:
    from emcm.client.client import MeterClient
    from emcm.protocols.c1219.display import FieldRow
    from emcm.workbench.clone import LayoutFiles

T = TypeVar("T")

Layouts = Annotated[
    list[str] | None,
    Option(metavar="FILE", help="A layout file of manufacturer tables, or a shipped profile. Repeatable."),
]
Offset = Annotated[str | None, Option(metavar="N", help="The first byte.")]
Index = Annotated[str | None, Option(metavar="I", help="The first element, like 1.2.")]
Count = Annotated[str | None, Option(metavar="N", help="How many elements. The default is 1.")]


class TablePart(NamedTuple):
    """The part of a table that `--offset`, or `--index` and `--count`, pick."""

    offset: int | None
    indices: tuple[int, ...] | None
    elements: int


def load_layouts(names: list[str] | None) -> "LayoutFiles":
    """Load the table layouts that `--layouts` names."""
    from emcm.workbench.clone import LayoutFiles

    return LayoutFiles.load(names or ())


def run_in_session(
    connection: ConnectionFlags,
    work: "Callable[[MeterClient], Awaitable[T]]",
    layouts: "LayoutFiles | None" = None,
    *,
    allow_writes: bool = False,
) -> T:
    """Do `work` in one session. If a signal stops it, the error says what it has done to the meter."""
    from emcm.client.client import MeterClient

    settings = connection.settings(allow_writes=allow_writes)
    client = MeterClient(connection.line(), settings, layouts.catalog if layouts else None)

    async def in_session() -> T:
        async with client:
            return await work(client)

    try:
        return run_interruptibly(in_session())
    except Interrupted as interruption:
        interruption.cause += f"; {client.changes.describe() or 'nothing was written to the meter'}"
        raise
    finally:
        for warning in client.changes.warnings:
            note(f"warning: {warning}")


def parse_part(offset: str | None, index: str | None, count: str | None) -> TablePart:
    from emcm.protocols.c1218.indexed import parse_index
    from emcm.protocols.c1218.services import MAX_COUNT, MAX_OFFSET

    if count is not None and index is None:
        raise InputError("--count counts elements from an index", "add --index")
    elements = parsed("--count", partial(parse_int, high=MAX_COUNT), count)
    return TablePart(
        offset=parsed("--offset", partial(parse_int, high=MAX_OFFSET), offset),
        indices=parsed("--index", parse_index, index),
        elements=1 if elements is None else elements,
    )


def say_fields(rows: "Iterable[FieldRow]") -> None:
    """Print each field's offset, its name without the table's, and its value."""
    say_table((f"{row.place.offset:6}", row.place.path.partition(".")[2], row.text) for row in rows)
