"""How two meters' tables differ: field by field where there is a layout, else byte by byte."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

from emcm.client.snapshot import TableSnapshot
from emcm.protocols.c1218.services import describe_code
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.declarations import LayoutCatalog
from emcm.protocols.c1219.display import FieldRow, plain, rows
from emcm.protocols.c1219.ids import MANUFACTURER, table_name
from emcm.protocols.c1219.layout_file import standard_catalog
from emcm.protocols.c1219.layouts import Layouts, parse_config
from emcm.protocols.c1219.paths import FieldLocation, root, split_path
from emcm.protocols.c1219.shapes import Array, Record, Scalar, Shape

CLOCK_PATHS = ("ST52", "ST55.CLOCK_CALENDAR", "ST55.TIME_DATE_QUAL")
LOGS = (ids.HISTORY_LOG, ids.EVENT_LOG)

_SERIAL_PATH = "ST1.MFG_SERIAL_NUMBER"
_READINGS = frozenset(
    (*range(ids.REGISTERS, ids.SELF_READS + 1), ids.PRESENT_VALUES, ids.CLOCK_STATE, ids.PROFILE_STATUS)
).union(ids.PROFILE_DATA, LOGS)
# A binary field longer than this is shown by the bytes that differ.
_LONGEST_WHOLE = 16
_LONGEST_SHOWN = 32


class DifferenceJson(TypedDict):
    """A `Difference` as JSON has it. Keys whose value would be null are left out."""

    table: str
    field: NotRequired[str]
    offset: NotRequired[int]
    before: NotRequired[Any]
    after: NotRequired[Any]


@dataclass(frozen=True, slots=True)
class Difference:
    """One field, run of bytes or whole table in which two meters differ."""

    table: int
    # The field's path; or the table's name, for bytes that belong to no field.
    path: str
    # None: one meter lacks the whole table, or refuses it.
    offset: int | None
    # None for a field or a table that one meter lacks.
    before: Any
    after: Any
    # `before` and `after`, as text for people.
    texts: tuple[str, str]
    # Whether it is a run of bytes, and not a whole field.
    is_run: bool = False

    @property
    def place(self) -> str:
        return f"{self.path} at offset {self.offset}" if self.is_run else self.path

    def is_under(self, paths: Iterable[str]) -> bool:
        """Whether it lies in one of these tables or fields."""
        return any(f"{self.path}.".startswith((f"{path}.", f"{path}[")) for path in paths)

    def __str__(self) -> str:
        return f"{self.place}: {self.texts[0]} -> {self.texts[1]}"

    def as_json(self) -> DifferenceJson:
        found = DifferenceJson(table=table_name(self.table))
        if field_path := self.path.partition(".")[2]:
            found["field"] = field_path
        if self.offset is not None:
            found["offset"] = self.offset
        if self.before is not None:
            found["before"] = plain(self.before)
        if self.after is not None:
            found["after"] = plain(self.after)
        return found


@dataclass(frozen=True, slots=True)
class Comparison:
    """The differences between two meters, with those that time alone explains set apart as `readings`."""

    differences: list[Difference]
    # In tables that a meter changes by itself as time passes.
    readings: list[Difference]
    # The tables that neither side gave, and that may differ for all we know.
    not_compared: list[str] = field(default_factory=list)


def compare(first: TableSnapshot, second: TableSnapshot, ignore: Iterable[str] = ()) -> Comparison:
    """Compare two meters, but for the serial number, the clock, and the tables and fields in `ignore`."""
    ignored = [_SERIAL_PATH, *CLOCK_PATHS, *map(normal_path, ignore)]
    writable = frozenset().union(
        *(parse_config(each.tables[ids.GENERAL_CONFIG]).writable for each in (first, second))
    )
    unread = (first.refused.keys() | second.refused.keys()) - first.tables.keys() - second.tables.keys()
    names = [table_name(table) for table in sorted(unread)]
    found = Comparison([], [], [name for name in names if name not in ignored])
    for each in differences(first, second):
        if each.is_under(ignored):
            continue
        is_read_only_vendor_table = each.table & MANUFACTURER and each.table not in writable
        changes_by_itself = each.table in _READINGS or is_read_only_vendor_table
        if changes_by_itself and each.offset is not None:
            found.readings.append(each)
        else:
            found.differences.append(each)
    return found


def normal_path(path: str) -> str:
    """Spell a field path as differences do."""
    table, steps = split_path(path)
    return table_name(table) + steps.upper().replace(" ", "")


def differences(first: TableSnapshot, second: TableSnapshot) -> list[Difference]:
    """Return every difference between two meters, in the order of the tables."""
    catalog = _merge_catalogs(first.catalog, second.catalog)
    layouts = Layouts(first.tables, catalog), Layouts(second.tables, catalog)
    found: list[Difference] = []
    for table in sorted(first.tables.keys() | second.tables.keys()):
        old = first.tables.get(table)
        new = second.tables.get(table)
        if old is None or new is None:
            texts = _presence(first, table), _presence(second, table)
            found.append(Difference(table, table_name(table), None, old, new, texts))
        elif old != new:
            found += list(_by_fields(table, *layouts)) or _runs(table, table_name(table), 0, old, new)
    return found


def _merge_catalogs(first: LayoutCatalog, second: LayoutCatalog) -> LayoutCatalog:
    """Merge two catalogs, so that either meter's own layouts serve both."""
    joined = first.copy()
    standard = standard_catalog().tables
    joined.tables.update(
        {table: each for table, each in second.tables.items() if each is not standard.get(table)}
    )
    return joined


def _presence(snapshot: TableSnapshot, table: int) -> str:
    if table in snapshot.tables:
        size = len(snapshot.tables[table])
        return f"{size:,} byte{'s' * (size != 1)}"
    if table in snapshot.endless:
        return "too long to read"
    return f"refused with {describe_code(snapshot.refused[table])}" if table in snapshot.refused else "absent"


def _by_fields(table: int, first: Layouts, second: Layouts) -> Iterator[Difference]:
    """Yield a table's differences field by field. Yields nothing if the table has no layout that fits."""
    old_data = first.tables[table]
    new_data = second.tables[table]
    try:
        old_top = _whole_table(first, table)
        new_top = _whole_table(second, table)
        old_places, new_places = [old_top], [new_top]
        has_same_formats = first.tables.get(ids.GENERAL_CONFIG) == second.tables.get(ids.GENERAL_CONFIG)
        if has_same_formats and _is_laid_out_alike(old_top.shape, new_top.shape):
            # A load profile has thousands of fields, and most of them need not be decoded.
            old_places = new_places = list(_changed_parts(old_top, old_data, new_data))
        old = _rows(old_places, old_data)
        new = _rows(new_places, new_data)
    except LayoutError:
        return
    for path in old | new:
        before = old.get(path)
        after = new.get(path)
        offset = (before or new[path]).place.offset
        values = [row and row.value for row in (before, after)]
        if values[0] == values[1]:
            continue
        if all(isinstance(value, bytes) and len(value) > _LONGEST_WHOLE for value in values):
            yield from _runs(table, path, offset, *values)
        else:
            yield Difference(table, path, offset, values[0], values[1], (_text(before), _text(after)))
    # What a vendor has appended.
    yield from _runs(
        table, table_name(table), old_top.size, old_data[old_top.size :], new_data[new_top.size :]
    )


def _whole_table(layouts: Layouts, table: int) -> FieldLocation:
    data = layouts.tables[table]
    if (top := root(layouts, table, data)).size > len(data):
        raise LayoutError("it is shorter than its layout")
    return top


def _rows(places: list[FieldLocation], data: bytes) -> dict[str, FieldRow]:
    return {row.place.path: row for place in places for row in rows(place, data)}


def _is_laid_out_alike(first: Shape, second: Shape) -> bool:
    """Whether two shapes give equal bytes equal values, provided that ST0 has the same formats for both."""
    if isinstance(first, Record) and isinstance(second, Record):
        pairs = zip(first.members.values(), second.members.values(), strict=True)
        has_same_names = list(first.members) == list(second.members)
        return has_same_names and all(
            one.offset == other.offset and _is_laid_out_alike(one.shape, other.shape) for one, other in pairs
        )
    if isinstance(first, Array) and isinstance(second, Array):
        return (first.size, first.count) == (second.size, second.count) and _is_laid_out_alike(
            first.item, second.item
        )
    if isinstance(first, Scalar) and isinstance(second, Scalar):
        return (first.kind, first.size) == (second.kind, second.size)
    return first == second


def _changed_parts(place: FieldLocation, old: bytes, new: bytes) -> Iterator[FieldLocation]:
    """Yield the smallest parts of a place whose bytes differ."""
    span = slice(place.offset, place.offset + place.size)
    if old[span] == new[span]:
        return
    if isinstance(place.shape, Record | Array):
        for part in place.parts():
            yield from _changed_parts(part, old, new)
    else:
        yield place


def _text(row: FieldRow | None) -> str:
    return "absent" if row is None else row.text


def _runs(table: int, path: str, offset: int, old: Any, new: Any) -> Iterator[Difference]:
    """Yield the runs of bytes in which `old` and `new` differ."""
    marks = bytes(a != b for a, b in zip(old, new, strict=False)) + b"\1" * abs(len(old) - len(new))
    # Runs that a byte or two divide are read more easily as one.
    for run in re.finditer(rb"\x01+(?:\x00{1,2}\x01+)*", marks):
        before = old[run.start() : run.end()]
        after = new[run.start() : run.end()]
        yield Difference(table, path, offset + run.start(), before, after, (_hex(before), _hex(after)), True)


def _hex(data: bytes) -> str:
    more = f" ... ({len(data):,} bytes)" if len(data) > _LONGEST_SHOWN else ""
    return data[:_LONGEST_SHOWN].hex(" ") + more or "nothing"
