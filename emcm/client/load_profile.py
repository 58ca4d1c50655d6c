"""Reading a load profile by network time.

A meter stamps each block by its own clock, which changes with daylight saving, and may be set wrongly. An
interval must have the same network time whenever it is read, so its time is decided once:

- A *run* is the intervals of one block from one setting of the clock to the next. Most blocks are one run.
- A run's *shift* is its time by the meter's clock, less its network time.
- An *anchor* (`pb.Anchor`) records a run's place in the meter, and the network time that it was given when
  it was first seen. The endpoint stores the anchors between sessions.

Intervals that land on one time are added, as are the two parts of one that a setting cut in two.
"""

from collections.abc import MutableSequence
from itertools import pairwise
from math import gcd

from emcm.client.meter_config import MeterConfig, ProfileSetConfig
from emcm.client.meter_time import QUARTER_S, nearest, read_clock, zone_offset_s
from emcm.client.polled_tables import PolledTables
from emcm.client.profile_blocks import BlockRange, ProfileBlocks, ProfileInterval
from emcm.kernel.clock import SECOND
from emcm.protocols.metering import pack
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import DST, LONG, PARTIAL, POWER_FAILED, SET_BACK, SET_FORWARD, SKIPPED

_HOUR_S = 3600
# A clock that is this near to a zone's time is taken to be right.
_CLOCK_TOLERANCE_S = 60
_MOST_ANCHORS = 200
_CLOCK_WAS_SET = SET_FORWARD | SET_BACK
# After this many intervals in a row of an odd length, waiting for a normal one might be for ever.
_MOST_ODD = 3


def fill_report(report: pb.LoadProfileReport, intervals: dict[int, ProfileInterval], interval_s: int) -> None:
    """Put intervals, by their ends, into a report. One whose channels were all skipped has no values."""
    report.time = newest_s = max(intervals) if intervals else 0
    for end_s, each in intervals.items():
        # Each field that is set costs about as much as a call, so those that are empty are left alone.
        entry = report.intervals.add()
        if end_s != newest_s:
            entry.back = (newest_s - end_s) // interval_s
        if each.status:
            entry.status = each.status
        if any(each.codes):
            entry.channelStatus.extend(each.codes)
            if set(each.codes) == {SKIPPED}:
                continue
        digits, exponents = pack(each.values)
        entry.digits.extend(digits)
        if exponents:
            entry.exponents.extend(exponents)


def extend_anchors(anchors: pb.Anchors, profile_set: ProfileSetConfig, count: int, status: int) -> None:
    """Anchor `count` more intervals with this status, which are known to follow the newest with no break."""
    per_block = profile_set.block.interval_count
    newest = anchors.blocks[-1]
    while count > (room := per_block - newest.skip - newest.count):
        count -= room
        newest.count += room
        span_s = newest.count * profile_set.interval_s
        first_s = newest.first + span_s
        newest = anchors.blocks.add(
            sequence=newest.sequence + 1,
            first=first_s,
            floor=first_s,
            stamp=newest.stamp + span_s,
            status=status,
        )
    newest.count += count
    _drop_old_anchors(anchors.blocks, newest.sequence, profile_set.blocks.count)


def _drop_old_anchors(anchors: MutableSequence[pb.Anchor], newest_sequence: int, blocks_held: int) -> None:
    """Drop the oldest while there are too many, it starts within a block, or the meter has lost its block."""
    while anchors and (
        len(anchors) > _MOST_ANCHORS
        or anchors[0].skip
        or newest_sequence - anchors[0].sequence >= max(1, blocks_held)
    ):
        del anchors[0]


class LoadProfileReader:
    """Reads one load profile set during one session, and brings its `anchors` up to date.

    Call `catch_up` first, then `reach_back` if older intervals are wanted, and then `read`. `status` is the
    bytes of ST63. An interval is named by the network time of its end.
    """

    __slots__ = ("_anchors", "_blocks", "_interval_s", "_set", "_tables")

    def __init__(
        self,
        tables: PolledTables,
        meter: MeterConfig,
        profile_set: ProfileSetConfig,
        status: bytes,
        anchors: pb.Anchors,
    ) -> None:
        self._tables = tables
        self._set = profile_set
        self._anchors = anchors.blocks
        self._blocks = ProfileBlocks(tables, meter.config, profile_set, status)
        self._interval_s = profile_set.interval_s

    async def catch_up(self, closed_s: int, since_s: int) -> int:
        """Anchor what the meter has recorded lately. Return the newest interval that is complete.

        `closed_s` is what the last call returned, or 0. Nothing before `since_s` is of interest.
        """
        anchors = self._anchors
        blocks = self._blocks
        interval_s = self._interval_s
        now_s = self._tables.session.line.now_us // SECOND
        newest = anchors[-1] if anchors else None
        if newest is not None and newest.sequence == blocks.newest_sequence and blocks.count:
            # The usual case needs no read: the newest run has grown by as much time as has passed.
            count = blocks.intervals_in_newest - newest.skip
            end_s = newest.first + (count - 1) * interval_s
            if 0 <= now_s - end_s < interval_s:
                newest.count = count
                return max(closed_s, end_s)
        await self._anchor_new_runs(closed_s + interval_s if closed_s else 0, since_s)
        if not anchors:
            return closed_s
        end_s = anchors[-1].first + (anchors[-1].count - 1) * interval_s
        latest_possible_s = now_s - (now_s - end_s) % interval_s
        return max(closed_s, min(end_s, latest_possible_s))

    async def reach_back(self, after_s: int) -> None:
        """Anchor older blocks, until they reach `after_s` or the meter has no more."""
        anchors = self._anchors
        while anchors and anchors[0].first > after_s + self._interval_s and len(anchors) < _MOST_ANCHORS:
            age = self._blocks.newest_sequence - anchors[0].sequence + 1
            if age >= self._blocks.count:
                return
            block = await self._blocks.read_range(age)
            if block is None:
                return
            anchors.insert(0, self._new_anchor(block, self._shift_before(block, anchors[0], None), 0))

    async def read(self, after_s: int, until_s: int) -> dict[int, ProfileInterval]:
        """Read the intervals that end after `after_s`, and no later than `until_s`, by their ends.

        `until_s` sets the grid on which intervals end. One that is off it counts for the next time on it.
        """
        found: dict[int, ProfileInterval] = {}
        interval_s = self._interval_s
        for anchor in self._anchors[:]:  # a slice is a list, which is quicker to go through
            first_s = anchor.first
            floor_s = anchor.floor
            count = anchor.count
            is_too_old = first_s + (count - 1) * interval_s <= after_s and floor_s <= after_s
            if is_too_old or floor_s > until_s:
                continue
            age = self._blocks.newest_sequence - anchor.sequence
            if not 0 <= age < self._blocks.count:
                continue
            # Intervals before the floor are moved up to it, so all of them are wanted if it is.
            low = 0 if floor_s > after_s else max(0, (after_s - first_s) // interval_s + 1)
            high = min(count, (until_s - first_s) // interval_s + 1)
            skip = anchor.skip
            for index, interval in enumerate(await self._blocks.read(age, skip + low, skip + high), low):
                end_s = max(first_s + index * interval_s, floor_s)
                end_s += (until_s - end_s) % interval_s
                if end_s in found:
                    found[end_s].add(interval, self._set.adds_up)
                else:
                    found[end_s] = interval
        if len(found) < (until_s - after_s) // interval_s:
            self._fill_jumps(found, after_s, until_s)
        return found

    def _fill_jumps(self, found: dict[int, ProfileInterval], after_s: int, until_s: int) -> None:
        """Add a skipped interval wherever a clock setting left none. Its energy is in a neighbour."""
        interval_s = self._interval_s
        channels = len(self._set.adds_up)
        for earlier, later in pairwise(self._anchors):
            last_s = earlier.first + (earlier.count - 1) * interval_s
            # A longer gap with no setting is one in the meter's own record.
            if later.status & _CLOCK_WAS_SET or later.first - last_s <= 2 * interval_s:
                for end_s in range(until_s, max(after_s, last_s), -interval_s):
                    if end_s < later.first and end_s not in found:
                        found[end_s] = ProfileInterval([0] * channels, later.status, [SKIPPED] * channels)

    async def _anchor_new_runs(self, floor_s: int, since_s: int) -> None:
        """Anchor runs from the newest back, as far as a block that has an anchor.

        With no anchors yet, go back to `since_s`. No new interval is given a time before `floor_s`. If the
        shift of the newest run can't be known yet, the anchors stay as they are.
        """
        anchors = self._anchors
        zone = self._tables.session.settings.zone
        now_s = self._tables.session.line.now_us // SECOND
        # The likeliest shift of a run that is over: the last one known, or else that of a right clock.
        usual_s = None if zone is None else zone_offset_s(zone, now_s)
        if anchors:
            usual_s = anchors[-1].stamp - anchors[-1].first
        # No setting further back than this many intervals can matter.
        recent = (now_s - max(floor_s, since_s)) // self._interval_s + _MOST_ODD
        new: list[pb.Anchor] = []
        # How many of the old anchors still hold.
        kept = 0
        for age in range(min(self._blocks.count, _MOST_ANCHORS)):
            block = await self._blocks.read_range(age)
            if block is None:
                continue
            kept = self._count_anchors_up_to(block)
            known = anchors[kept - 1] if kept else None
            already_anchored = 0
            if known is not None:
                usual_s = block.stamp_s + known.skip * self._interval_s - known.first
                already_anchored = known.skip + known.count
            runs = await self._split_into_runs(block, already_anchored, recent)
            for run in reversed(runs):
                continues_known = known is not None and run is runs[0] and not run.status & _CLOCK_WAS_SET
                if not new:
                    shift_s = await self._shift_of_newest(run, usual_s)
                elif continues_known:
                    shift_s = usual_s
                else:
                    shift_s = self._shift_before(run, new[0], usual_s)
                if shift_s is None:
                    return
                if known is not None and continues_known and shift_s == usual_s:
                    known.count += run.count
                else:
                    new.insert(0, self._new_anchor(run, shift_s, floor_s))
            if known is not None or (new[0].first <= since_s and not anchors):
                break
        del anchors[kept:]
        anchors.extend(new)
        _drop_old_anchors(anchors, self._blocks.newest_sequence, self._blocks.count)

    def _count_anchors_up_to(self, block: BlockRange) -> int:
        """Count the anchors as far as the last of this block's own. Return 0 if it has none that holds.

        One holds if the block's stamp agrees with it, or has moved by the hour of daylight saving.
        """
        for at, each in reversed(list(enumerate(self._anchors))):
            if each.sequence == self._blocks.newest_sequence - block.age:
                moved_s = abs(block.stamp_s + each.skip * self._interval_s - each.stamp)
                return at + 1 if moved_s in (0, _HOUR_S) else 0
        return 0

    async def _split_into_runs(self, block: BlockRange, start: int, recent: int) -> list[BlockRange]:
        """Cut a block's intervals from `start` on at each clock setting among the last `recent` of them."""
        # The status of each run's first interval, by its place in the block.
        starts = {}
        if start < block.count:
            starts[start] = 0 if start else block.status
        low = max(start, block.count - recent)
        for at, each in enumerate(await self._blocks.read(block.age, low, block.count), low):
            if each.status & _CLOCK_WAS_SET or at == start:
                starts[at] = each.status
        return [
            BlockRange(block.age, at, end - at, block.stamp_s + at * self._interval_s, starts[at])
            for at, end in pairwise((*starts, block.count))
        ]

    async def _shift_of_newest(self, run: BlockRange, usual_s: int | None) -> int | None:
        """Work out the newest run's shift from the meter's clock.

        Return None if the clock may have been set since the run ended. What is recorded next will show that.
        """
        clock = await read_clock(self._tables)
        interval_s = self._interval_s
        last_stamp_s = run.stamp_s + (run.count - 1) * interval_s
        behind_s = clock.now_s + clock.offset_s - last_stamp_s
        is_current = -interval_s <= behind_s < 2 * interval_s
        if self._blocks.is_recording and (not is_current or await self._may_end_in_a_setting(run)):
            return None
        zone_s = nearest(clock.offset_s, QUARTER_S)
        looks_right = abs(clock.offset_s - zone_s) <= _CLOCK_TOLERANCE_S and (
            not self._anchors or clock.zone is None or zone_s == zone_offset_s(clock.zone, clock.now_s)
        )
        if looks_right or usual_s is None:
            return nearest(clock.offset_s, gcd(interval_s, QUARTER_S))
        # A wrong clock moves whole intervals. One that is half an interval out must not go to and fro, so
        # the shift stays until the clock has moved by two thirds of one.
        moved_s = clock.offset_s - usual_s
        if 3 * abs(moved_s) < 2 * interval_s:
            return usual_s
        return usual_s + nearest(moved_s, interval_s)

    async def _may_end_in_a_setting(self, run: BlockRange) -> bool:
        """Look for the only mark of a clock setting that ends a block: a last interval of an odd length."""
        count = run.skip + run.count
        newest = await self._blocks.read(run.age, max(0, count - _MOST_ODD), count)
        odd = [bool({PARTIAL, LONG} & {*each.codes}) and not each.status & POWER_FAILED for each in newest]
        return odd[-1] and sum(odd) < _MOST_ODD

    def _shift_before(self, run: BlockRange, later: pb.Anchor, usual_s: int | None) -> int:
        """Work out a run's shift from the anchor of the run that follows it."""
        shift_s = later.stamp - later.first
        last_stamp_s = run.stamp_s + (run.count - 1) * self._interval_s
        if later.status & _CLOCK_WAS_SET:
            if not later.skip:
                # A setting that ends a block cuts an interval, whose other part begins the next.
                shift_s = last_stamp_s - later.first
            # That is right only to within an interval. So a run keeps the usual shift unless a setting began
            # it, and moved the clock far enough to begin a block too.
            began_with_jump = run.status & _CLOCK_WAS_SET and not run.skip
            if usual_s is None or began_with_jump or abs(usual_s - shift_s) > 2 * self._interval_s:
                return shift_s
            return usual_s
        # Stamps that follow on mean that any change of daylight saving came within the block.
        if later.stamp - last_stamp_s != self._interval_s:
            shift_s += ((run.status & DST) - (later.status & DST)) * _HOUR_S
        # The run's last interval can't end after the next run's first.
        return max(shift_s, last_stamp_s - later.first)

    def _new_anchor(self, run: BlockRange, shift_s: int, floor_s: int) -> pb.Anchor:
        return pb.Anchor(
            sequence=max(0, self._blocks.newest_sequence - run.age),
            first=max(0, run.stamp_s - shift_s),
            floor=floor_s,
            skip=run.skip,
            count=run.count,
            stamp=run.stamp_s,
            status=run.status,
        )
