"""A load profile, by network time.

A meter stamps each block by its own clock, which changes with daylight saving, and may be set wrongly. So a
block is given an *anchor* when it is first seen, from the clock's offset then, and keeps it. Intervals that
land on one time, as the two parts of one that a clock setting cut do, are added up.
"""

from dataclasses import dataclass
from datetime import datetime
from math import gcd
from typing import Any, NamedTuple

from emcm.access.errors import MeterError
from emcm.access.readout.clock import QUARTER_S, nearest, read_clock, wall_seconds
from emcm.access.readout.polling import PolledTables
from emcm.access.readout.survey import Recorder, Survey, at_least
from emcm.kernel.clock import SECOND
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.shapes import Array, Record
from emcm.protocols.metering import pack
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import DST, PARTIAL, SET_BACK, SET_FORWARD, SKIPPED

_BLOCKS_DESCEND, _INTERVALS_DESCEND, _ACTIVE = 0x01, 0x10, 0x20
_HOUR_S = 3600
_MOST_ANCHORS = 200


@dataclass(slots=True)
class Interval:
    values: list[Any]
    status: int
    codes: list[int]

    def add(self, later: "Interval", sums: tuple[bool, ...]) -> None:
        self.status |= later.status
        for n, (old, new) in enumerate(zip(self.values, later.values, strict=True)):
            is_sum = sums[n] and not isinstance(old, bytes) and not isinstance(new, bytes)
            self.values[n], both = old + new if is_sum else new, {self.codes[n], later.codes[n]}
            self.codes[n] = SKIPPED if both == {SKIPPED} else max(both - {SKIPPED}) or PARTIAL


class _Block(NamedTuple):
    count: int  # type: ignore[assignment]
    stamp_s: int  # the end of its first interval, by the meter's clock
    status: int  # of its first interval


def fill_report(report: pb.LoadProfileReport, intervals: dict[int, Interval], length_s: int) -> None:
    report.time = max(intervals, default=0)
    for end_s, each in intervals.items():
        has_codes = any(each.codes)
        digits, exponents = ([], []) if has_codes and set(each.codes) == {SKIPPED} else pack(each.values)
        report.intervals.add(
            back=(report.time - end_s) // length_s,
            digits=digits,
            exponents=exponents,
            status=each.status,
            channelStatus=each.codes if has_codes else None,
        )


class Profile:
    """One set, for the length of a session. `anchors` is brought up to date, and `moved` says if it was."""

    def __init__(
        self, tables: PolledTables, survey: Survey, recorder: Recorder, status: bytes, anchors: pb.Anchors
    ) -> None:
        self._tables, self._config, self._recorder, self._anchors = (
            tables,
            survey.config,
            recorder,
            anchors.blocks,
        )
        self._table, self._length_s = ids.PROFILE_DATA[recorder.number], recorder.interval_s
        at, shape = recorder.status
        status, order = at_least(ids.PROFILE_STATUS, status, at + shape.size)[at:], survey.config.order
        self._flags, self._valid_blocks = (
            status[0],
            min(int.from_bytes(status[1:3], order), recorder.blocks.count),
        )
        self._last_slot, self._sequence = (
            int.from_bytes(status[3:5], order),
            int.from_bytes(status[5:9], order),
        )
        self._block: Record = recorder.blocks.item  # type: ignore[assignment]
        _, _, self._head_size, intervals = self._block.members["LP_INT"]
        assert isinstance(intervals, Array)
        self._intervals, self._valid = intervals, min(int.from_bytes(status[11:13], order), intervals.count)
        self.moved = False

    async def catch_up(self, closed_s: int, since_s: int) -> int:
        """The end of the newest interval that nothing more can be added to. `closed_s` is the last such."""
        anchors, length_s, now_s = self._anchors, self._length_s, self._tables.session.line.now_us // SECOND
        newest = anchors[-1] if anchors else None
        if newest is not None and newest.sequence == self._sequence and self._valid_blocks:
            end_s = newest.first + (self._valid - 1) * length_s
            if 0 <= now_s - end_s < length_s:
                newest.count = self._valid
                return max(closed_s, end_s)
        await self._anchor_new_blocks(closed_s + length_s if closed_s else 0, since_s)
        if not anchors:
            return closed_s
        end_s = anchors[-1].first + (anchors[-1].count - 1) * length_s
        return max(closed_s, min(end_s, now_s - (now_s - end_s) % length_s))

    async def reach_back(self, after_s: int) -> None:
        """Anchor older blocks, until they reach that time or the meter has no more."""
        anchors = self._anchors
        while anchors and anchors[0].first > after_s + self._length_s and len(anchors) < _MOST_ANCHORS:
            age = self._sequence - anchors[0].sequence + 1
            if age >= self._valid_blocks or (block := await self._look_at(age)) is None:
                return
            anchors.insert(0, self._anchor(age, block, self._shift_before(block, anchors[0]), 0))
            self.moved = True

    async def read(self, after_s: int, until_s: int) -> dict[int, Interval]:
        """By their ends. `until_s` is on the intervals' grid, and one that is off it counts for the next."""
        found: dict[int, Interval] = {}
        length_s = self._length_s
        for anchor in self._anchors:
            last_s = anchor.first + (anchor.count - 1) * length_s
            age = self._sequence - anchor.sequence
            if (
                max(last_s, anchor.floor) <= after_s
                or anchor.floor > until_s
                or not 0 <= age < self._valid_blocks
            ):
                continue
            low = 0 if anchor.floor > after_s else max(0, (after_s - anchor.first) // length_s + 1)
            high = min(anchor.count, (until_s - anchor.first) // length_s + 1)
            for index, interval in enumerate(await self._read(age, anchor.count, low, high), low):
                end_s = max(anchor.first + index * length_s, anchor.floor)
                end_s += (until_s - end_s) % length_s
                if end_s in found:
                    found[end_s].add(interval, self._recorder.sums)
                else:
                    found[end_s] = interval
        return found

    async def _anchor_new_blocks(self, floor_s: int, since_s: int) -> None:
        anchors, new = self._anchors, list[pb.Anchor]()
        kept = 0
        for age in range(min(self._valid_blocks, _MOST_ANCHORS)):
            at = next((n for n, each in enumerate(anchors) if each.sequence == self._sequence - age), None)
            if (block := await self._look_at(age)) is None:
                continue
            if at is not None and abs(block.stamp_s - anchors[at].stamp) in (0, _HOUR_S):
                anchors[at].count, kept = block.count, at + 1
                break
            shift_s = self._shift_before(block, new[0]) if new else await self._shift_now(block)
            if shift_s is None:
                return
            new.insert(0, self._anchor(age, block, shift_s, floor_s))
            if new[0].first <= since_s and not anchors:
                break
        self.moved = True
        del anchors[kept:]
        anchors.extend(new)
        del anchors[: -min(self._valid_blocks or 1, _MOST_ANCHORS)]

    async def _shift_now(self, block: _Block) -> int | None:
        """None if the clock has been set since the block ended. The block after it will tell."""
        clock, length_s = await read_clock(self._tables), self._length_s
        behind_s = clock.now_s + clock.offset_s - (block.stamp_s + (block.count - 1) * length_s)
        if self._flags & _ACTIVE and not -length_s <= behind_s < 2 * length_s:
            return None
        return nearest(clock.offset_s, gcd(length_s, QUARTER_S))

    def _shift_before(self, block: _Block, later: pb.Anchor) -> int:
        if later.status & (SET_FORWARD | SET_BACK):
            # The setting cut one interval, which ends this block and begins the next.
            return block.stamp_s + (block.count - 1) * self._length_s - later.first
        shift_s, last_s = later.stamp - later.first, block.stamp_s + (block.count - 1) * self._length_s
        # Stamps that follow on mean that any change of daylight saving came within the block.
        if later.stamp - last_s != self._length_s:
            shift_s += ((block.status & DST) - (later.status & DST)) * _HOUR_S
        return max(shift_s, last_s - later.first)

    def _anchor(self, age: int, block: _Block, shift_s: int, floor_s: int) -> pb.Anchor:
        first_s = max(0, block.stamp_s - shift_s)
        what = {"count": block.count, "stamp": block.stamp_s, "status": block.status}
        return pb.Anchor(sequence=max(0, self._sequence - age), first=first_s, floor=floor_s, **what)

    async def _look_at(self, age: int) -> _Block | None:
        """A block that was closed early has unused slots at its end. None if it is empty."""
        size, count = self._intervals.item.size, self._intervals.count if age else self._valid
        if age and await self._read_bytes(age, self._head_size + (count - 1) * size, size) == b"\xff" * size:
            data = await self._read_bytes(age, self._head_size, count * size)
            count = -(-len(data.rstrip(b"\xff")) // size)
        if not count:
            return None
        descending = self._flags & _INTERVALS_DESCEND
        data = await self._read_bytes(age, 0, self._head_size + size * (count if descending else 1))
        end = self._block.members["BLK_END_TIME"].shape.decode(data)
        if not isinstance(end, datetime):
            raise MeterError(f"a load profile block ends at {end.hex(' ')}, which is no time")
        first = self._decode(data, len(data) - size)
        return _Block(count, wall_seconds(end) - (count - 1) * self._length_s, first.status)

    async def _read(self, age: int, count: int, low: int, high: int) -> list[Interval]:
        if low >= high:
            return []
        descending, size = self._flags & _INTERVALS_DESCEND, self._intervals.item.size
        places = range(count - high, count - low) if descending else range(low, high)
        data = await self._read_bytes(age, self._head_size + places.start * size, len(places) * size)
        found = [self._decode(data, at) for at in range(0, len(data), size)]
        if (simple := self._block.members.get("SIMPLE_INT_STATUS")) is not None:
            valid = simple.shape.decode(await self._read_bytes(age, simple.offset, simple.shape.size))
            for place, interval in zip(places, found, strict=True):
                if place not in valid and not any(interval.codes):
                    interval.codes = [SKIPPED] * len(interval.codes)
        return found[::-1] if descending else found

    def _decode(self, data: bytes, at: int) -> Interval:
        members = self._intervals.item.members  # type: ignore[attr-defined]
        _, _, offset, shape = members["INT_DATA"]
        plain = self._recorder.plain
        values = shape.decode(data, at + offset) if plain is None else list(plain.unpack_from(data, at))
        if not any(status := data[at : at + offset]):
            return Interval(values, 0, [0] * len(values))
        nibbles = [nibble for byte in status for nibble in divmod(byte, 16)]
        return Interval(values, nibbles[0], nibbles[1 : 1 + len(values)])

    async def _read_bytes(self, age: int, offset: int, size: int) -> bytes:
        slot = (
            self._last_slot + (age if self._flags & _BLOCKS_DESCEND else -age)
        ) % self._recorder.blocks.count
        return await self._tables.read_part(self._config, self._table, slot * self._block.size + offset, size)
