"""A load profile's blocks and intervals, in whichever order the meter keeps them."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from emcm.client.errors import MeterError
from emcm.client.meter_clock import wall_seconds
from emcm.client.meter_config import ProfileSetConfig, at_least
from emcm.client.polled_tables import PolledTables
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import TableFormats
from emcm.protocols.c1219.intervals import SET_STATUS
from emcm.protocols.c1219.shapes import Array, Record
from emcm.protocols.quantities import PARTIAL, SKIPPED

_BLOCKS_DESCEND, _INTERVALS_DESCEND, _ACTIVE = 0x01, 0x10, 0x20


@dataclass(slots=True)
class ProfileInterval:
    values: list[Any]
    status: int
    codes: list[int]

    def add(self, later: "ProfileInterval", sums: tuple[bool, ...]) -> None:
        self.status |= later.status
        for n, (old, new) in enumerate(zip(self.values, later.values, strict=True)):
            is_sum = sums[n] and not isinstance(old, bytes) and not isinstance(new, bytes)
            self.values[n], both = old + new if is_sum else new, {self.codes[n], later.codes[n]}
            self.codes[n] = SKIPPED if both == {SKIPPED} else max(both - {SKIPPED}) or PARTIAL


class BlockRange(NamedTuple):
    """A block, or a part of one."""

    age: int  # of the block
    skip: int  # how many of the block's intervals come before
    count: int  # type: ignore[assignment]
    stamp_s: int  # the end of its first interval, by the meter's clock
    status: int  # of its first interval


class ProfileBlocks:
    """One set, as ST63's `status` describes it. A block is named by its age, which is 0 for the newest."""

    def __init__(
        self, tables: PolledTables, config: TableFormats, recorder: ProfileSetConfig, status: bytes
    ) -> None:
        self._tables, self._config, self._recorder = tables, config, recorder
        self._table, self._length_s = ids.PROFILE_DATA[recorder.number], recorder.interval_s
        self._block: Record = recorder.blocks.item  # type: ignore[assignment]
        _, _, self._head_size, intervals = self._block.members["LP_INT"]
        assert isinstance(intervals, Array)
        self._intervals, (at, shape) = intervals, recorder.status
        fields = SET_STATUS[config.order].unpack_from(
            at_least(ids.PROFILE_STATUS, status, at + shape.size), at
        )
        # `sequence` is the newest block's number.
        self._flags, count, self._last_slot, self.sequence, _, in_newest = fields
        self.count, self.in_newest = min(count, recorder.blocks.count), min(in_newest, intervals.count)
        self.active = bool(self._flags & _ACTIVE)

    async def _count(self, age: int) -> int:
        """A block that was closed early has unused slots at its end."""
        size, count = self._intervals.item.size, self._intervals.count if age else self.in_newest
        if age and await self._read_bytes(age, self._head_size + (count - 1) * size, size) == b"\xff" * size:
            data = await self._read_bytes(age, self._head_size, count * size)
            count = -(-len(data.rstrip(b"\xff")) // size)
        return count

    async def look_at(self, age: int) -> BlockRange | None:
        """A whole block. None if it is empty."""
        size, count = self._intervals.item.size, await self._count(age)
        if not count:
            return None
        descending = self._flags & _INTERVALS_DESCEND
        data = await self._read_bytes(age, 0, self._head_size + size * (count if descending else 1))
        end = self._block.members["BLK_END_TIME"].shape.decode(data)
        if not isinstance(end, datetime):
            raise MeterError(f"a load profile block ends at {end.hex(' ')}, which is no time")
        first = self._decode(data, len(data) - size)
        return BlockRange(age, 0, count, wall_seconds(end) - (count - 1) * self._length_s, first.status)

    async def read(self, age: int, low: int, high: int) -> list[ProfileInterval]:
        """Intervals of a block, numbered from its oldest."""
        if low >= high:
            return []
        descending, size = self._flags & _INTERVALS_DESCEND, self._intervals.item.size
        places = range(low, high)
        if descending:
            count = await self._count(age)
            places = range(count - high, count - low)
        data = await self._read_bytes(age, self._head_size + places.start * size, len(places) * size)
        found = [self._decode(data, at) for at in range(0, len(data), size)]
        if (simple := self._block.members.get("SIMPLE_INT_STATUS")) is not None:
            valid = simple.shape.decode(await self._read_bytes(age, simple.offset, simple.shape.size))
            for place, interval in zip(places, found, strict=True):
                if place not in valid and not any(interval.codes):
                    interval.codes = [SKIPPED] * len(interval.codes)
        return found[::-1] if descending else found

    def _decode(self, data: bytes, at: int) -> ProfileInterval:
        members = self._intervals.item.members  # type: ignore[attr-defined]
        _, _, offset, shape = members["INT_DATA"]
        plain = self._recorder.interval_struct
        values = shape.decode(data, at + offset) if plain is None else list(plain.unpack_from(data, at))
        if not any(status := data[at : at + offset]):
            return ProfileInterval(values, 0, [0] * len(values))
        nibbles = [nibble for byte in status for nibble in divmod(byte, 16)]
        return ProfileInterval(values, nibbles[0], nibbles[1 : 1 + len(values)])

    async def _read_bytes(self, age: int, offset: int, size: int) -> bytes:
        slot = (
            self._last_slot + (age if self._flags & _BLOCKS_DESCEND else -age)
        ) % self._recorder.blocks.count
        return await self._tables.read_part(self._config, self._table, slot * self._block.size + offset, size)
