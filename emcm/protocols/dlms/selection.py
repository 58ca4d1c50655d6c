"""Selective access to a profile's buffer: by a range of times, or by entry."""

from collections.abc import Sequence
from datetime import tzinfo
from typing import NamedTuple

from emcm.protocols.dlms.data import Data, DataType, array, structure
from emcm.protocols.dlms.get import AccessSelection, Attribute
from emcm.protocols.dlms.reader import DlmsError
from emcm.protocols.dlms.times import decode_time_us

BY_RANGE, BY_ENTRY = 1, 2
CLOCK_TIME = Attribute(8, bytes([0, 0, 1, 0, 0, 255]), 2)

_ENTRY = (
    DataType.DOUBLE_LONG_UNSIGNED,
    DataType.DOUBLE_LONG_UNSIGNED,
    DataType.LONG_UNSIGNED,
    DataType.LONG_UNSIGNED,
)


class SelectedCells(NamedTuple):
    """Indices, from 0."""

    rows: Sequence[int]
    columns: Sequence[int]


def capture_object(attribute: Attribute) -> Data:
    name = DataType.LONG_UNSIGNED(attribute.class_id), DataType.OCTET_STRING(attribute.obis)
    return structure(*name, DataType.INTEGER(attribute.number), DataType.LONG_UNSIGNED(0))


def read_capture_object(data: Data) -> Attribute:
    return Attribute(
        *data.fields(DataType.LONG_UNSIGNED, DataType.OCTET_STRING, DataType.INTEGER, DataType.LONG_UNSIGNED)[
            :3
        ]
    )


def by_range(first: bytes, last: bytes) -> AccessSelection:
    """From two date-times, both included."""
    ends = DataType.OCTET_STRING(first), DataType.OCTET_STRING(last)
    return AccessSelection(BY_RANGE, structure(capture_object(CLOCK_TIME), *ends, array(())))


def by_entry(first: int, last: int, first_column: int = 1, last_column: int = 0) -> AccessSelection:
    """Counted from 1. A last of 0 means the end."""
    return AccessSelection(BY_ENTRY, structure(*map(Data, _ENTRY, (first, last, first_column, last_column))))


def pick(
    selection: AccessSelection, times_us: range, columns: Sequence[Attribute], zone: tzinfo
) -> SelectedCells:
    """What `selection` asks of a buffer whose rows have `times_us`."""
    rows, every_column = range(len(times_us)), range(len(columns))
    if selection.selector == BY_ENTRY:
        first, last, left, right = selection.parameters.fields(*_ENTRY)
        if not (chosen := every_column[max(left, 1) - 1 : right or None]):
            raise DlmsError("the selection has no columns")
        return SelectedCells(rows[max(first, 1) - 1 : last or None], chosen)
    if selection.selector != BY_RANGE or len(parts := selection.parameters.expect(DataType.STRUCTURE)) != 4:
        raise DlmsError("the selection is neither a range nor entries")
    if read_capture_object(parts[0]) != CLOCK_TIME:
        raise DlmsError("a range must be on the clock")
    first_us, last_us = (_time_us(end, zone) for end in parts[1:3])
    named = [read_capture_object(column) for column in parts[3].expect(DataType.ARRAY)]
    if len(named) > len(columns) or not all(column in columns for column in named):
        raise DlmsError("the selection names a column that is not captured")
    start = max(0, -((times_us.start - first_us) // times_us.step))
    stop = max(0, (last_us - times_us.start) // times_us.step + 1)
    return SelectedCells(rows[start:stop], [columns.index(column) for column in named] or every_column)


def _time_us(end: Data, zone: tzinfo) -> int:
    return decode_time_us(
        end.value if end.type == DataType.DATE_TIME else end.expect(DataType.OCTET_STRING), zone
    )
