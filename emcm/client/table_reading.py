"""Bytes read from a table, with as many of their fields as can be known."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from emcm.client.errors import MeterError, TooLargeError
from emcm.client.fields import FieldAccess
from emcm.protocols.c1218.indexed import Index
from emcm.protocols.c1219 import display
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.elements import select
from emcm.protocols.c1219.ids import table_name
from emcm.protocols.c1219.paths import FieldLocation
from emcm.protocols.c1219.shapes import Array, Record


@dataclass(frozen=True, slots=True)
class TableReading:
    table: int
    data: bytes
    # Where `data` starts. None if only the meter knows, as for an index into an unknown layout.
    offset: int | None = 0
    # The largest parts that lie wholly in `data`.
    places: tuple[FieldLocation, ...] = ()
    # Why a table that has a layout is not decoded.
    problem: str = ""
    # Of a read by index, how many elements the meter says that it sent.
    count: int | None = None

    @property
    def fields(self) -> dict[str, Any]:
        """By their paths within the table."""
        return {
            place.path.partition(".")[2]: place.decode(self.data, self.offset or 0) for place in self.places
        }

    def rows(self) -> Iterator[display.FieldRow]:
        for place in self.places:
            yield from display.rows(place, self.data, self.offset or 0)

    def as_json(self) -> dict[str, Any]:
        found = {
            "table": table_name(self.table),
            "hex": self.data.hex(),
            "fields": display.plain(self.fields),
        }
        more = {"offset": self.offset or None, "count": self.count, "problem": self.problem or None}
        return found | {key: value for key, value in more.items() if value is not None}


async def whole_table(fields: FieldAccess, table: int) -> bytes:
    """Even one that runs on far beyond its layout."""
    data = await fields.read_bytes(table)
    try:
        spare = len(data) - fields.layouts.shape(table, data).size
    except LayoutError:
        return data
    return data if spare < 2 * fields.tables.session.capacity else await fields.tables.read(table)


async def read_table(fields: FieldAccess, table: int) -> TableReading:
    return await of_table(fields, table, await whole_table(fields, table))


async def of_table(fields: FieldAccess, table: int, data: bytes) -> TableReading:
    shape, problem = await _shape(fields, table, data)
    if shape is not None and shape.size != len(data):
        return TableReading(
            table, data, problem=f"it has {len(data):,} bytes, but its layout has {shape.size:,}"
        )
    return TableReading(table, data, 0, _inside(table, shape, 0, len(data)), problem)


async def read_span(fields: FieldAccess, table: int, offset: int | None, length: int) -> TableReading:
    data, start = await fields.tables.read(table, offset, length), offset or 0
    shape, problem = await _shape(fields, table)
    return TableReading(table, data, start, _inside(table, shape, start, start + len(data)), problem)


async def read_elements(fields: FieldAccess, table: int, index: Index, count: int) -> TableReading:
    sent, data = await fields.tables.read_index(table, index, count)
    shape, problem = await _shape(fields, table)
    try:
        if shape is not None:
            chosen = select(shape, index, count)
            if (size := chosen.end - chosen.start) != len(data):
                raise LayoutError(f"the meter sent {len(data):,} bytes, but its layout has {size:,} there")
            # A byte of a set that is only partly selected says nothing of its other members.
            places = _inside(table, shape, (chosen.first_bit + 7) // 8, chosen.end_bit // 8)
            return TableReading(table, data, chosen.start, places, count=sent)
    except LayoutError as error:
        problem = error.cause
    return TableReading(table, data, None, (), problem, sent)


async def read_field(fields: FieldAccess, path: str) -> TableReading:
    table, place = await fields.locate(path)
    data = await fields.read_place(table, place)
    if len(data) < place.size:
        return TableReading(table, data, place.offset, problem=f"it ends before {place.path} does")
    return TableReading(table, data, place.offset, (place,))


async def _shape(fields: FieldAccess, table: int, data: bytes | None = None) -> tuple[Record | None, str]:
    if table not in fields.layouts.catalog.tables:
        return None, ""
    try:
        return await fields.shape(table, data), ""
    except (LayoutError, MeterError, TooLargeError) as error:
        return None, str(error)


def _inside(table: int, shape: Record | None, start: int, end: int) -> tuple[FieldLocation, ...]:
    def walk(place: FieldLocation) -> Iterator[FieldLocation]:
        for part in place.parts():
            if start <= part.offset and part.offset + part.size <= end:
                yield part
            elif (
                part.offset < end
                and start < part.offset + part.size
                and isinstance(part.shape, Record | Array)
            ):
                yield from walk(part)

    return () if shape is None else tuple(walk(FieldLocation(table_name(table), shape)))
