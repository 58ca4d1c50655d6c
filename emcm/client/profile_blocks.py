"""A load profile's blocks and intervals, in whichever order the meter keeps them.

A load profile set is a ring of blocks. A block has the time at which its last interval ended, and then its
intervals, each with a value for every channel. Times here are the meter's: `load_profile.py` converts them.
"""

from collections.abc import Awaitable
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from emcm.client.errors import MeterError
from emcm.client.meter_config import ProfileSetConfig, at_least
from emcm.client.meter_time import wall_seconds
from emcm.client.polled_tables import PolledTables, TableParts
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import TableFormats
from emcm.protocols.c1219.intervals import SET_STATUS, BlockLayout
from emcm.protocols.quantities import PARTIAL, SKIPPED

# A set's flags in ST63.
_BLOCKS_DESCEND = 0x01
_INTERVALS_DESCEND = 0x10
_ACTIVE = 0x20


@dataclass(slots=True)
class ProfileInterval:
    """One interval of a load profile. `protocols/quantities.py` names the bits and the codes."""

    # A raw number for each channel, or its bytes if they are not a number.
    values: list[Any]
    # The status bits of the whole interval.
    status: int
    # The status of each channel.
    codes: list[int]

    def add(self, later: "ProfileInterval", sums: tuple[bool, ...]) -> None:
        """Merge in a later interval that ends at the same network time.

        The channels that `sums` marks are added, and the others take the later value.
        """
        self.status |= later.status
        for n, (old, new) in enumerate(zip(self.values, later.values, strict=True)):
            is_sum = sums[n] and not isinstance(old, bytes) and not isinstance(new, bytes)
            self.values[n] = old + new if is_sum else new
            recorded = {self.codes[n], later.codes[n]} - {SKIPPED}
            if recorded:
                self.codes[n] = max(recorded) or PARTIAL
            else:
                self.codes[n] = SKIPPED


class BlockRange(NamedTuple):
    """Consecutive intervals of one block: all of them, or a part."""

    age: int  # of the block
    skip: int  # how many of the block's intervals come before
    count: int  # type: ignore[assignment]
    stamp_s: int  # the end of its first interval, by the meter's clock
    status: int  # of its first interval


class ProfileBlocks:
    """Reads the blocks of one set, as they were when `status` was read from ST63.

    A block is named by its age, which is 0 for the newest.
    """

    __slots__ = (
        "_block",
        "_flags",
        "_newest_slot",
        "_set",
        "_table",
        "count",
        "intervals_in_newest",
        "newest_sequence",
    )

    def __init__(
        self, tables: PolledTables, config: TableFormats, profile_set: ProfileSetConfig, status: bytes
    ) -> None:
        self._set = profile_set
        self._table = TableParts(tables, config, ids.PROFILE_DATA[profile_set.number])
        self._block = profile_set.block
        at, shape = profile_set.status
        at_least(ids.PROFILE_STATUS, status, at + shape.size)
        fields = SET_STATUS[config.order].unpack_from(status, at)
        self._flags, block_count, self._newest_slot, self.newest_sequence, _, in_newest = fields
        self.count = min(block_count, profile_set.blocks.count)
        self.intervals_in_newest = min(in_newest, self._block.interval_count)

    @property
    def is_recording(self) -> bool:
        return bool(self._flags & _ACTIVE)

    async def read_range(self, age: int) -> BlockRange | None:
        """Read which intervals a block holds, without their values. Return None if it is empty."""
        count = await self._count_intervals(age)
        if not count:
            return None
        # Read the head, and as far as the oldest interval.
        size = self._block.interval.size
        slots = count if self._flags & _INTERVALS_DESCEND else 1
        data = await self._read_bytes(age, 0, self._block.head_size + size * slots)
        end = self._block.shape.members["BLK_END_TIME"].shape.decode(data)
        if not isinstance(end, datetime):
            raise MeterError(f"a load profile block ends at {end.hex(' ')}, which is no time")
        oldest = decode_interval(self._block, data, len(data) - size)
        stamp_s = wall_seconds(end) - (count - 1) * self._set.interval_s
        return BlockRange(age, 0, count, stamp_s, oldest.status)

    async def read(self, age: int, low: int, high: int) -> list[ProfileInterval]:
        """Read a block's intervals from `low` to just before `high`, counting from its oldest."""
        if low >= high:
            return []
        is_descending = self._flags & _INTERVALS_DESCEND
        block = self._block
        size = block.interval.size
        slots = range(low, high)
        if is_descending:
            count = await self._count_intervals(age)
            slots = range(count - high, count - low)
        data = await self._read_bytes(age, block.head_size + slots.start * size, len(slots) * size)
        found = [decode_interval(block, data, at) for at in range(0, len(data), size)]
        if (simple := block.simple_status) is not None:
            valid = simple.shape.decode(await self._read_bytes(age, simple.offset, simple.shape.size))
            for slot, interval in zip(slots, found, strict=True):
                if slot not in valid and not any(interval.codes):
                    interval.codes = [SKIPPED] * len(interval.codes)
        return found[::-1] if is_descending else found

    async def _count_intervals(self, age: int) -> int:
        """Find how many intervals a block holds. One that was closed early ends in slots of 0xFF bytes."""
        if age == 0:
            return self.intervals_in_newest
        head_size = self._block.head_size
        size = self._block.interval.size
        count = self._block.interval_count
        last_slot = await self._read_bytes(age, head_size + (count - 1) * size, size)
        if last_slot != b"\xff" * size:
            return count
        data = await self._read_bytes(age, head_size, count * size)
        used_bytes = len(data.rstrip(b"\xff"))
        return (used_bytes + size - 1) // size

    def _read_bytes(self, age: int, offset: int, size: int) -> Awaitable[bytes]:
        steps = age if self._flags & _BLOCKS_DESCEND else -age
        slot = (self._newest_slot + steps) % self._set.blocks.count
        return self._table.read(slot * self._block.shape.size + offset, size)


def decode_interval(block: BlockLayout, data: bytes, at: int = 0) -> ProfileInterval:
    """Decode the interval at `at`: its status bytes, if it has any, and then its values."""
    _, _, offset, shape = block.values
    quick = block.values_struct
    values = shape.decode(data, at + offset) if quick is None else list(quick.unpack_from(data, at))
    status = data[at : at + offset]
    if not any(status):
        return ProfileInterval(values, 0, [0] * len(values))
    # The first nibble is the whole interval's, and each channel has one of those that follow.
    nibbles = [nibble for byte in status for nibble in divmod(byte, 16)]
    return ProfileInterval(values, nibbles[0], nibbles[1 : 1 + len(values)])
