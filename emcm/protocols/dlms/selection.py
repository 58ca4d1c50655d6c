"""Selective access: reading part of a profile's buffer, by a range of times or by entry.

A profile is a table. Its buffer holds the rows, which are called entries, and its capture objects name the
columns. A client makes a selection with `by_range` or `by_entry`, and a server applies it.
"""

from collections.abc import Sequence
from datetime import tzinfo
from typing import NamedTuple

from emcm.protocols.dlms.data import Data, DataType, array, structure
from emcm.protocols.dlms.get import AccessSelection, Attribute
from emcm.protocols.dlms.reader import DlmsError
from emcm.protocols.dlms.times import decode_time_us

BY_RANGE = 1
BY_ENTRY = 2
CLOCK_TIME = Attribute(8, bytes([0, 0, 1, 0, 0, 255]), 2)

# The parameters of a selection by entry: the first and last row, and the first and last column.
_ENTRY = (
    DataType.DOUBLE_LONG_UNSIGNED,
    DataType.DOUBLE_LONG_UNSIGNED,
    DataType.LONG_UNSIGNED,
    DataType.LONG_UNSIGNED,
)
# A class, an OBIS code, an attribute's number, and which element of the attribute: 0 for all of it.
_CAPTURE_OBJECT = (DataType.LONG_UNSIGNED, DataType.OCTET_STRING, DataType.INTEGER, DataType.LONG_UNSIGNED)


class SelectedCells(NamedTuple):
    """The rows and columns that a selection asks for, as indices from 0."""

    rows: Sequence[int]
    columns: Sequence[int]


def capture_object(attribute: Attribute) -> Data:
    """Return the structure that names `attribute` as a column of a profile."""
    return structure(
        DataType.LONG_UNSIGNED(attribute.class_id),
        DataType.OCTET_STRING(attribute.obis),
        DataType.INTEGER(attribute.number),
        DataType.LONG_UNSIGNED(0),
    )


def read_capture_object(data: Data) -> Attribute:
    """Return the attribute that a capture object names. Raises DlmsError if `data` is not one."""
    class_id, obis, number, _ = data.fields(*_CAPTURE_OBJECT)
    return Attribute(class_id, obis, number)


def by_range(first: bytes, last: bytes) -> AccessSelection:
    """Select every column of the rows between two encoded date-times, both included."""
    ends = DataType.OCTET_STRING(first), DataType.OCTET_STRING(last)
    return AccessSelection(BY_RANGE, structure(capture_object(CLOCK_TIME), *ends, array(())))


def by_entry(first: int, last: int, first_column: int = 1, last_column: int = 0) -> AccessSelection:
    """Select rows and columns by their numbers, which count from 1. A last of 0 means the end."""
    return AccessSelection(BY_ENTRY, structure(*map(Data, _ENTRY, (first, last, first_column, last_column))))


def select_cells(
    selection: AccessSelection, times_us: range, columns: Sequence[Attribute], zone: tzinfo
) -> SelectedCells:
    """Apply a selection to a buffer whose rows have `times_us`. Raises DlmsError if it makes no sense.

    A time that comes without a deviation is taken to be in `zone`.
    """
    every_row = range(len(times_us))
    every_column = range(len(columns))
    if selection.selector == BY_ENTRY:
        first_row, last_row, first_column, last_column = selection.parameters.fields(*_ENTRY)
        chosen = every_column[max(first_column, 1) - 1 : last_column or None]
        if not chosen:
            raise DlmsError("the selection has no columns")
        return SelectedCells(every_row[max(first_row, 1) - 1 : last_row or None], chosen)

    is_range = selection.selector == BY_RANGE and len(selection.parameters.expect(DataType.STRUCTURE)) == 4
    if not is_range:
        raise DlmsError("the selection is neither a range nor entries")
    restricting_object, first_time, last_time, wanted_columns = selection.parameters.value
    if read_capture_object(restricting_object) != CLOCK_TIME:
        raise DlmsError("a range must be on the clock")
    first_us = _time_us(first_time, zone)
    last_us = _time_us(last_time, zone)
    named = [read_capture_object(column) for column in wanted_columns.expect(DataType.ARRAY)]
    if len(named) > len(columns) or not all(column in columns for column in named):
        raise DlmsError("the selection names a column that is not captured")
    # The start is rounded up to a row, and the end is rounded down.
    start = max(0, -((times_us.start - first_us) // times_us.step))
    stop = max(0, (last_us - times_us.start) // times_us.step + 1)
    return SelectedCells(every_row[start:stop], [columns.index(column) for column in named] or every_column)


def _time_us(end: Data, zone: tzinfo) -> int:
    """Decode one end of a range, which may come as a date-time or as an octet string."""
    raw = end.value if end.type == DataType.DATE_TIME else end.expect(DataType.OCTET_STRING)
    return decode_time_us(raw, zone)
