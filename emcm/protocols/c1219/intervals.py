"""A quick way through a load profile's status and intervals, for the usual formats."""

from struct import Struct

from emcm.protocols.c1219.config import TableFormats
from emcm.protocols.c1219.shapes import Array, Record, Scalar

# One set's part of ST63, by byte order.
SET_STATUS = {"little": Struct("<BHHIHH"), "big": Struct(">BHHIHH")}

# The `struct` code of each type. Lower case is signed.
_CODES = {"UINT8": "B", "UINT16": "H", "UINT32": "I", "INT8": "b", "INT16": "h", "INT32": "i"}


def interval_struct(blocks: Array, config: TableFormats) -> Struct | None:
    """Return a struct that unpacks one interval's values, and skips its status bytes.

    Returns None if `struct` can't read their format, so that they have to be decoded by their shape.
    """
    intervals = blocks.item.members["LP_INT"].shape if isinstance(blocks.item, Record) else None
    if not isinstance(intervals, Array) or not isinstance(intervals.item, Record):
        return None
    _, _, offset, values = intervals.item.members["INT_DATA"]
    if not isinstance(values, Array) or not isinstance(values.item, Scalar):
        return None
    code = _CODES.get(values.item.kind)
    is_twos_complement = config.integer_format == 0
    if code is None or (code.islower() and not is_twos_complement):
        return None
    order = "<" if config.order == "little" else ">"
    return Struct(f"{order}{offset}x{values.count}{code}")
