"""A load profile, by network time.

A meter stamps each block by its own clock, which changes with daylight saving, and may be set wrongly. So
each *run* of a block's intervals, from one clock setting to the next, is given an *anchor* when it is first
seen, and keeps it. Intervals that land on one time, as the two parts of one that a setting cut do, are added.
"""

from itertools import pairwise
from math import gcd

from emcm.client.meter_clock import QUARTER_S, nearest, read_clock, zone_offset_s
from emcm.client.meter_config import MeterConfig, ProfileSetConfig
from emcm.client.polled_tables import PolledTables
from emcm.client.profile_blocks import BlockRange, ProfileBlocks, ProfileInterval
from emcm.kernel.clock import SECOND
from emcm.protocols.metering import pack
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import DST, LONG, PARTIAL, POWER_FAILED, SET_BACK, SET_FORWARD, SKIPPED

_HOUR_S = 3600
_NEARLY_S = 60
_MOST_ANCHORS = 200
_SET = SET_FORWARD | SET_BACK
# After this many odd intervals in a row, waiting for a plain one might be for ever.
_MOST_ODD = 3


def fill_report(report: pb.LoadProfileReport, intervals: dict[int, ProfileInterval], length_s: int) -> None:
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


class LoadProfileReader:
    """One set, for the length of a session. `anchors` is brought up to date."""

    def __init__(
        self,
        tables: PolledTables,
        survey: MeterConfig,
        recorder: ProfileSetConfig,
        status: bytes,
        anchors: pb.Anchors,
    ) -> None:
        self._tables, self._recorder, self._anchors = tables, recorder, anchors.blocks
        self._blocks, self._length_s = (
            ProfileBlocks(tables, survey.config, recorder, status),
            recorder.interval_s,
        )

    async def catch_up(self, closed_s: int, since_s: int) -> int:
        """The end of the newest interval that nothing more can be added to. `closed_s` is the last such."""
        anchors, length_s, now_s = self._anchors, self._length_s, self._tables.session.line.now_us // SECOND
        newest = anchors[-1] if anchors else None
        if newest is not None and newest.sequence == self._blocks.sequence and self._blocks.count:
            end_s = newest.first + (self._blocks.in_newest - newest.skip - 1) * length_s
            if 0 <= now_s - end_s < length_s:
                newest.count = self._blocks.in_newest - newest.skip
                return max(closed_s, end_s)
        await self._anchor_new_runs(closed_s + length_s if closed_s else 0, since_s)
        if not anchors:
            return closed_s
        end_s = anchors[-1].first + (anchors[-1].count - 1) * length_s
        return max(closed_s, min(end_s, now_s - (now_s - end_s) % length_s))

    async def reach_back(self, after_s: int) -> None:
        """Anchor older blocks, until they reach that time or the meter has no more."""
        anchors = self._anchors
        while anchors and anchors[0].first > after_s + self._length_s and len(anchors) < _MOST_ANCHORS:
            age = self._blocks.sequence - anchors[0].sequence + 1
            if age >= self._blocks.count or (block := await self._blocks.look_at(age)) is None:
                return
            anchors.insert(0, self._anchor(block, self._shift_before(block, anchors[0], None), 0))

    async def read(self, after_s: int, until_s: int) -> dict[int, ProfileInterval]:
        """By their ends. `until_s` is on the intervals' grid, and one that is off it counts for the next."""
        found: dict[int, ProfileInterval] = {}
        length_s = self._length_s
        for anchor in self._anchors:
            last_s = anchor.first + (anchor.count - 1) * length_s
            age = self._blocks.sequence - anchor.sequence
            if (
                max(last_s, anchor.floor) <= after_s
                or anchor.floor > until_s
                or not 0 <= age < self._blocks.count
            ):
                continue
            low = 0 if anchor.floor > after_s else max(0, (after_s - anchor.first) // length_s + 1)
            high = min(anchor.count, (until_s - anchor.first) // length_s + 1)
            intervals = await self._blocks.read(age, anchor.skip + low, anchor.skip + high)
            for index, interval in enumerate(intervals, low):
                end_s = max(anchor.first + index * length_s, anchor.floor)
                end_s += (until_s - end_s) % length_s
                if end_s in found:
                    found[end_s].add(interval, self._recorder.sums)
                else:
                    found[end_s] = interval
        if len(found) < (until_s - after_s) // length_s:
            self._fill_jumps(found, after_s, until_s)
        return found

    def _fill_jumps(self, found: dict[int, ProfileInterval], after_s: int, until_s: int) -> None:
        """A clock setting can leave a time at which no interval ends. Its energy is in a neighbour."""
        length_s, channels = self._length_s, len(self._recorder.sums)
        for earlier, later in pairwise(self._anchors):
            last_s = earlier.first + (earlier.count - 1) * length_s
            # A longer gap with no setting is one in the meter's own record.
            if later.status & _SET or later.first - last_s <= 2 * length_s:
                for end_s in range(until_s, max(after_s, last_s), -length_s):
                    if end_s < later.first and end_s not in found:
                        found[end_s] = ProfileInterval([0] * channels, later.status, [SKIPPED] * channels)

    async def _anchor_new_runs(self, floor_s: int, since_s: int) -> None:
        """From the newest back, until one that has an anchor."""
        anchors, new, kept = self._anchors, list[pb.Anchor](), 0
        zone, now_s = self._tables.session.settings.zone, self._tables.session.line.now_us // SECOND
        # The likeliest shift of a run that is over: the last one known, or else that of a right clock.
        usual_s = None if zone is None else zone_offset_s(zone, now_s)
        if anchors:
            usual_s = anchors[-1].stamp - anchors[-1].first
        # No setting further back than this many intervals can matter.
        recent = (now_s - max(floor_s, since_s)) // self._length_s + _MOST_ODD
        for age in range(min(self._blocks.count, _MOST_ANCHORS)):
            if (block := await self._blocks.look_at(age)) is None:
                continue
            kept = self._count_anchors_up_to(block)
            known = anchors[kept - 1] if kept else None
            if known is not None:
                usual_s = block.stamp_s + known.skip * self._length_s - known.first
            runs = await self._split(block, known.skip + known.count if known else 0, recent)
            for run in reversed(runs):
                continues = known is not None and run is runs[0] and not run.status & _SET
                if not new:
                    shift_s = await self._shift_now(run, usual_s)
                else:
                    shift_s = usual_s if continues else self._shift_before(run, new[0], usual_s)
                if shift_s is None:
                    return
                if known is not None and continues and shift_s == usual_s:
                    known.count += run.count
                else:
                    new.insert(0, self._anchor(run, shift_s, floor_s))
            if known is not None or (new[0].first <= since_s and not anchors):
                break
        del anchors[kept:]
        anchors.extend(new)
        while anchors and (
            len(anchors) > _MOST_ANCHORS
            or anchors[0].skip
            or self._blocks.sequence - anchors[0].sequence >= max(1, self._blocks.count)
        ):
            del anchors[0]

    def _count_anchors_up_to(self, block: BlockRange) -> int:
        """With the block's own. 0 if it has none."""
        for at, each in reversed(list(enumerate(self._anchors))):
            if each.sequence == self._blocks.sequence - block.age:
                moved_s = abs(block.stamp_s + each.skip * self._length_s - each.stamp)
                return at + 1 if moved_s in (0, _HOUR_S) else 0
        return 0

    async def _split(self, block: BlockRange, seen: int, recent: int) -> list[BlockRange]:
        """Its intervals from `seen` on, cut before each of the `recent` ones that has a clock setting."""
        low = max(seen, block.count - recent)
        starts = {seen: 0 if seen else block.status} if seen < block.count else {}
        for at, each in enumerate(await self._blocks.read(block.age, low, block.count), low):
            if each.status & _SET or at == seen:
                starts[at] = each.status
        return [
            BlockRange(block.age, at, end - at, block.stamp_s + at * self._length_s, starts[at])
            for at, end in pairwise((*starts, block.count))
        ]

    async def _shift_now(self, run: BlockRange, usual_s: int | None) -> int | None:
        """None if the clock may have been set since the run ended. What is recorded next will tell."""
        clock, length_s = await read_clock(self._tables), self._length_s
        behind_s = clock.now_s + clock.offset_s - (run.stamp_s + (run.count - 1) * length_s)
        if self._blocks.active and (not -length_s <= behind_s < 2 * length_s or await self._may_be_cut(run)):
            return None
        zone_s = nearest(clock.offset_s, QUARTER_S)
        looks_right = abs(clock.offset_s - zone_s) <= _NEARLY_S and (
            not self._anchors or clock.zone is None or zone_s == zone_offset_s(clock.zone, clock.now_s)
        )
        if looks_right or usual_s is None:
            return nearest(clock.offset_s, gcd(length_s, QUARTER_S))
        # A wrong clock moves whole intervals. One that is half an interval out must not go to and fro.
        moved_s = clock.offset_s - usual_s
        return usual_s if 3 * abs(moved_s) < 2 * length_s else usual_s + nearest(moved_s, length_s)

    async def _may_be_cut(self, run: BlockRange) -> bool:
        """A setting that ends a block leaves no mark in it, but for a last interval of an odd length."""
        count = run.skip + run.count
        newest = await self._blocks.read(run.age, max(0, count - _MOST_ODD), count)
        odd = [bool({PARTIAL, LONG} & {*each.codes}) and not each.status & POWER_FAILED for each in newest]
        return odd[-1] and sum(odd) < _MOST_ODD

    def _shift_before(self, run: BlockRange, later: pb.Anchor, usual_s: int | None) -> int:
        shift_s, last_s = later.stamp - later.first, run.stamp_s + (run.count - 1) * self._length_s
        if later.status & _SET:
            # A setting that ends a block cuts an interval, whose other part begins the next.
            shift_s = shift_s if later.skip else last_s - later.first
            # That is right only to within an interval. So a run keeps the usual shift unless a setting began
            # it, and moved the clock far enough to begin a block too.
            began_with_jump = run.status & _SET and not run.skip
            if usual_s is None or began_with_jump or abs(usual_s - shift_s) > 2 * self._length_s:
                return shift_s
            return usual_s
        # Stamps that follow on mean that any change of daylight saving came within the block.
        if later.stamp - last_s != self._length_s:
            shift_s += ((run.status & DST) - (later.status & DST)) * _HOUR_S
        return max(shift_s, last_s - later.first)

    def _anchor(self, run: BlockRange, shift_s: int, floor_s: int) -> pb.Anchor:
        what = {"skip": run.skip, "count": run.count, "stamp": run.stamp_s, "status": run.status}
        sequence, first_s = max(0, self._blocks.sequence - run.age), max(0, run.stamp_s - shift_s)
        return pb.Anchor(sequence=sequence, first=first_s, floor=floor_s, **what)
