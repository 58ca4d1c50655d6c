"""A quick way through a load profile's status and intervals, for the usual formats."""

from dataclasses import dataclass
from struct import Struct

from emcm.protocols.c1219.config import TableFormats
from emcm.protocols.c1219.shapes import Array, Member, Record, Scalar

# One set's part of ST63, by byte order.
SET_STATUS = {"little": Struct("<BHHIHH"), "big": Struct(">BHHIHH")}

# The `struct` code of each type. Lower case is signed.
_CODES = {"UINT8": "B", "UINT16": "H", "UINT32": "I", "INT8": "b", "INT16": "h", "INT32": "i"}
_NO_INTERVAL = Record(0, {"INT_DATA": Member("INT_DATA", 0, 0, Record(0, {}, frozenset()))}, frozenset())


@dataclass(frozen=True, slots=True, eq=False)
class BlockLayout:
    """Where the parts of a load profile block are. A block has a head, and then its intervals."""

    shape: Record
    head_size: int
    # The part of the head that says which intervals are valid, if it has one.
    simple_status: Member | None
    interval_count: int
    # An interval has its status bytes, if any, and then its values.
    interval: Record
    values: Member
    # Packs or unpacks an interval's values, and skips its status bytes. None if `struct` lacks their format.
    values_struct: Struct | None


def block_layout(blocks: Array, config: TableFormats) -> BlockLayout:
    """Look up the parts of a block once, for all the reads of a set. `blocks` is the set's LP_DATA_SETS."""
    block = blocks.item
    assert isinstance(block, Record)
    _, _, head_size, intervals = block.members["LP_INT"]
    assert isinstance(intervals, Array)
    # An array of no items has no shape for them either.
    interval = intervals.item if isinstance(intervals.item, Record) else _NO_INTERVAL
    values = interval.members["INT_DATA"]
    return BlockLayout(
        shape=block,
        head_size=head_size,
        simple_status=block.members.get("SIMPLE_INT_STATUS"),
        interval_count=intervals.count,
        interval=interval,
        values=values,
        values_struct=_values_struct(values, config),
    )


def _values_struct(member: Member, config: TableFormats) -> Struct | None:
    _, _, offset, values = member
    if not isinstance(values, Array) or not isinstance(values.item, Scalar):
        return None
    code = _CODES.get(values.item.kind)
    is_twos_complement = config.integer_format == 0
    if code is None or (code.islower() and not is_twos_complement):
        return None
    order = "<" if config.order == "little" else ">"
    return Struct(f"{order}{offset}x{values.count}{code}")
