"""Bytes read from a table, with as many of their fields as can be known."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from emcm.client.errors import MeterError, TooLargeError
from emcm.client.fields import FieldAccess
from emcm.client.tables import MAY_BE_CUT
from emcm.protocols.c1218.indexed import Index
from emcm.protocols.c1219 import display
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.elements import select
from emcm.protocols.c1219.ids import table_name
from emcm.protocols.c1219.paths import FieldLocation
from emcm.protocols.c1219.shapes import Array, Record


@dataclass(frozen=True, slots=True)
class TableReading:
    """The bytes of a table or of a part of one, and the places of the fields that lie in them."""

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
        """The decoded values, by their paths within the table."""
        return {
            place.path.partition(".")[2]: place.decode(self.data, self.offset or 0) for place in self.places
        }

    def rows(self) -> Iterator[display.FieldRow]:
        """Yield the fields one by one, for display."""
        for place in self.places:
            yield from display.rows(place, self.data, self.offset or 0)

    def as_json(self) -> dict[str, Any]:
        """Return the reading as `--json` prints it."""
        found = {
            "table": table_name(self.table),
            "hex": self.data.hex(),
            "fields": display.plain(self.fields),
        }
        more = {"offset": self.offset or None, "count": self.count, "problem": self.problem or None}
        return found | {key: value for key, value in more.items() if value is not None}


async def read_whole_table(fields: FieldAccess, table: int) -> bytes:
    """Read all of a table's bytes, even if it runs on far beyond its layout."""
    data = await fields.read_bytes(table)
    try:
        extra = len(data) - fields.layouts.shape(table, data).size
    except LayoutError:
        return data
    # `read_bytes` stops two messages past the end of the layout.
    may_go_on = extra >= 2 * fields.tables.session.capacity
    return await fields.tables.read(table) if may_go_on else data


async def read_table(fields: FieldAccess, table: int) -> TableReading:
    return await decode_table(fields, table, await read_whole_table(fields, table))


async def read_as_is(fields: FieldAccess, table: int, length: int) -> TableReading:
    """Take what one full read gives, or its first `length` bytes. A reply that is full is a problem."""
    data = await fields.tables.read_for_user(table, None, length)
    if fields.tables.fills_message(data):
        return TableReading(table, data, problem=f"it {MAY_BE_CUT}")
    if length:
        return await _decode_span(fields, table, 0, data)
    return await decode_table(fields, table, data)


async def decode_table(fields: FieldAccess, table: int, data: bytes) -> TableReading:
    """Find the fields of a whole table. If its layout has another size, that is the reading's problem."""
    shape, problem = await _try_shape(fields, table, data)
    if shape is not None and shape.size != len(data):
        return TableReading(
            table, data, problem=f"it has {len(data):,} bytes, but its layout has {shape.size:,}"
        )
    return TableReading(table, data, 0, _parts_within(table, shape, 0, len(data)), problem)


async def read_span(fields: FieldAccess, table: int, offset: int | None, length: int) -> TableReading:
    """Read `length` bytes from `offset`, or to the table's end if `length` is 0."""
    data = await fields.tables.read(table, offset, length)
    return await _decode_span(fields, table, offset or 0, data)


async def _decode_span(fields: FieldAccess, table: int, start: int, data: bytes) -> TableReading:
    shape, problem = await _try_shape(fields, table)
    return TableReading(table, data, start, _parts_within(table, shape, start, start + len(data)), problem)


async def read_elements(fields: FieldAccess, table: int, index: Index, count: int) -> TableReading:
    """Read `count` elements by index. They are decoded only if their size agrees with the layout."""
    sent, data = await fields.tables.read_index(table, index, count)
    shape, problem = await _try_shape(fields, table)
    try:
        if shape is not None:
            chosen = select(shape, index, count)
            if (size := chosen.end - chosen.start) != len(data):
                raise LayoutError(f"the meter sent {len(data):,} bytes, but its layout has {size:,} there")
            # A byte of a set that is only partly selected says nothing of its other members.
            places = _parts_within(table, shape, (chosen.first_bit + 7) // 8, chosen.end_bit // 8)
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


async def _try_shape(fields: FieldAccess, table: int, data: bytes | None = None) -> tuple[Record | None, str]:
    """Return a table's shape, or None and the reason. A table that has no layout needs no reason."""
    if table not in fields.layouts.catalog.tables:
        return None, ""
    try:
        return await fields.shape(table, data), ""
    except (LayoutError, MeterError, TooLargeError) as error:
        return None, str(error)


def _parts_within(table: int, shape: Record | None, start: int, end: int) -> tuple[FieldLocation, ...]:
    """Return the largest parts of a table that lie wholly between the offsets `start` and `end`."""

    def walk(place: FieldLocation) -> Iterator[FieldLocation]:
        for part in place.parts():
            part_end = part.offset + part.size
            overlaps = part.offset < end and start < part_end
            if start <= part.offset and part_end <= end:
                yield part
            elif overlaps and isinstance(part.shape, Record | Array):
                yield from walk(part)

    return () if shape is None else tuple(walk(FieldLocation(table_name(table), shape)))
