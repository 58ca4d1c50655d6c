"""An emulated meter's load profile: its status in ST63, and its data in ST64 to ST67.

No interval is stored. A set's `Recording` says only where each run of intervals began and ended, and a read
works out the values that it covers from the customer's load.

Blocks are numbered from the first that the set ever recorded. The table is a circular list with a fixed
number of slots, so block n is in slot n modulo that number, until a later block replaces it.
"""

from bisect import bisect_right
from collections.abc import Sequence
from math import floor
from operator import itemgetter
from typing import NamedTuple

from emcm.meter.memory import wall_datetime
from emcm.meter.metrology_state import OUTAGE, TEST_MODE, IntervalRun, MetrologyState, Recording
from emcm.meter.registers import register_value
from emcm.models.load import Energy, subtract_energy
from emcm.models.setup import MeterSetup, ProfileChannel, ProfileRecorder
from emcm.protocols.c1219.config import ByteOrder, TableFormats
from emcm.protocols.c1219.intervals import SET_STATUS
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.c1219.numbers import rollover

# The status bits that all the channels of an interval have in common.
_DST = 1
_POWER_FAILED = 2
_SET_FORWARD = 4
_SET_BACK = 8
# In a run's marks only, as the meter does not know that its clock drifts.
_DRIFTED = 16
# The status codes of one channel in an interval.
_FINE, _OVERFLOW, _PARTIAL, _LONG, _SKIPPED, _TEST, _REPROGRAMMED, _STOPPED = range(8)
# A set's flags in ST63.
_OVERFLOWED = 0x02
_CIRCULAR = 0x04
_ACTIVE = 0x20
_TESTING = 0x40

_UNUSED = b"\xff"
_MOST_MARKS = 64
# The lowest and highest value of each integer type, by its code in ST62.
_INTEGER_RANGES = {
    1: (0, 0xFF),
    2: (0, 0xFFFF),
    4: (0, 0xFFFF_FFFF),
    8: (-127, 127),
    16: (-32767, 32767),
    32: (1 - 2**31, 2**31 - 1),
}


class SteadyRecording(NamedTuple):
    """Where a set stands at the end of one interval, and the status that each later one will have."""

    end_s: int
    # As ST63 shows them: the newest block's sequence number, and how many intervals that has.
    sequence: int
    intervals_in_block: int
    common_status: int
    channel_status: int


class ProfileSet:
    """One load profile set, as of `state.at_s`. Its blocks and intervals are in ascending order."""

    __slots__ = ("_recorder", "_recording", "_runs", "_state")

    def __init__(self, state: MetrologyState, recording: Recording, recorder: ProfileRecorder) -> None:
        self._state = state
        self._recording = recording
        self._recorder = recorder
        self._runs = recording.runs

    @property
    def active(self) -> bool:
        """Whether it is recording."""
        return bool(self._runs) and self._runs[-1].end_s is None

    def start(self, status_bits: int = 0, *, reprogrammed: bool = False) -> None:
        """Begin a run, unless one is under way. Its first interval gets `status_bits`."""
        if self.active:
            return
        state = self._state
        block_count = self._block_count()
        first_interval = state.wall_s // self._recorder.interval_s + 1
        # Forget the runs that have no block left in the table.
        oldest_block = block_count - self._recorder.blocks.count
        self._runs[:] = [run for run in self._runs if run.count and self._end_block(run) > oldest_block]
        marks = [[first_interval, state.offset_s, status_bits]]
        self._runs.append(
            IntervalRun(state.at_s, first_interval, block_count, state.dst, marks, reprogrammed)
        )

    def stop(self, *, by_command: bool = False) -> None:
        """End the run that is under way, with a partial interval if one has begun."""
        if not self.active:
            return
        run = self._runs[-1]
        now_s = self._state.at_s
        count = self._interval_count(run)
        if now_s > self._end_s(run, run.first_interval + count - 1):
            count += 1
        run.count = count
        run.end_s = now_s
        run.stopped = by_command

    def on_clock_jump(self, old_offset_s: int, *, was_set: bool) -> None:
        """Follow the clock to its new offset. Unless it was set within one interval, that ends the block."""
        if not self.active:
            return
        state = self._state
        interval_s = self._recorder.interval_s
        marks = self._runs[-1].marks
        interval = state.wall_s // interval_s + 1
        old_interval = (state.at_s + old_offset_s) // interval_s + 1
        status_bits = 0
        if was_set:
            status_bits = _SET_FORWARD if state.offset_s > old_offset_s else _SET_BACK
        if was_set and interval == old_interval and len(marks) < _MOST_MARKS:
            if marks[-1][0] == interval:
                status_bits |= marks.pop()[2]
            marks.append([interval, state.offset_s, status_bits])
        else:
            self.stop()
            self.start(status_bits)

    def on_clock_drift(self) -> None:
        """Follow the clock to a new offset within this interval. The interval gets no status for it."""
        if not self.active:
            return
        marks = self._runs[-1].marks
        interval = self._state.wall_s // self._recorder.interval_s + 1
        status_bits = marks.pop()[2] if marks[-1][0] == interval else 0
        marks.append([interval, self._state.offset_s, status_bits | _DRIFTED])
        # Older marks than these are of intervals that the table no longer holds.
        intervals_held = self._recorder.blocks.count * self._recorder.intervals
        del marks[1 : -intervals_held - 2]

    def empty(self) -> None:
        """Forget all that was recorded. An active set goes on recording."""
        was_active = self.active
        self._runs.clear()
        self._recording.blocks_read = 0
        if was_active:
            self.start()

    def mark_read(self, blocks: int) -> None:
        """Count this many of the oldest unread blocks as read."""
        self._recording.blocks_read = self._block_count() - max(0, self._unread_blocks() - blocks)

    def status(self, order: ByteOrder) -> bytes:
        """Return its part of ST63. A fleet reads this all day, so it is packed here, not by its layout."""
        block_count = self._block_count()
        slots = self._recorder.blocks.count
        unread = block_count - self._recording.blocks_read
        flags = _CIRCULAR
        if unread > slots:
            flags |= _OVERFLOWED
        if self.active:
            flags |= _ACTIVE
        if self._state.stop_causes & TEST_MODE:
            flags |= _TESTING
        newest_slot = intervals_in_newest = 0
        if block_count:
            newest_slot = (block_count - 1) % slots
            _, intervals = self._find_block(block_count - 1)
            intervals_in_newest = len(intervals)
        return SET_STATUS[order].pack(
            flags, min(block_count, slots), newest_slot, block_count, min(unread, slots), intervals_in_newest
        )

    def read(self, config: TableFormats, offset: int, count: int) -> bytes:
        """Return bytes of its data table, cut at the end. Only the intervals in them are worked out."""
        blocks = self._recorder.blocks
        block_size = blocks.item.size
        block_count = self._block_count()
        newest_block = block_count - 1
        end = min(offset + count, blocks.size)
        parts = []
        for slot in range(offset // block_size, (end + block_size - 1) // block_size):
            # The part of this slot that is wanted.
            low = max(0, offset - slot * block_size)
            high = min(block_size, end - slot * block_size)
            if slot < block_count:
                block = newest_block - (newest_block - slot) % blocks.count
                parts.append(self._encode_block(config, block, low, high))
            else:
                parts.append(_UNUSED * (high - low))
        return b"".join(parts)

    def steady_after(self, interval: int) -> SteadyRecording | None:
        """Return how the set goes on after an interval, for as long as nothing changes.

        Returns None unless it has been recording since the clock was last moved, or counting last stopped
        or began again, and that was before this interval.
        """
        if not self.active or interval <= self._runs[-1].marks[-1][0]:
            return None
        run = self._runs[-1]
        end_s = self._end_s(run, interval)
        if end_s < self._state.stop_history[-1][0] or self._state.stop_causes & OUTAGE:
            return None
        blocks, index = divmod(interval - run.first_interval, self._recorder.intervals)
        status = self._interval_status(run, interval + 1, end_s, end_s + self._recorder.interval_s)
        return SteadyRecording(end_s, run.first_block + blocks + 1, index + 1, *status)

    def _interval_count(self, run: IntervalRun) -> int:
        """Return how many intervals of a run have ended."""
        if run.end_s is not None:
            return run.count
        wall_s = self._state.at_s + run.marks[-1][1]
        return wall_s // self._recorder.interval_s - run.first_interval + 1

    def _end_block(self, run: IntervalRun) -> int:
        """Return the number of the block that follows a run's last."""
        per_block = self._recorder.intervals
        return run.first_block + (self._interval_count(run) + per_block - 1) // per_block

    def _block_count(self) -> int:
        """Return how many blocks have been recorded, with those that have since been replaced."""
        return self._end_block(self._runs[-1]) if self._runs else 0

    def _unread_blocks(self) -> int:
        return min(self._block_count() - self._recording.blocks_read, self._recorder.blocks.count)

    def _find_block(self, block: int) -> tuple[IntervalRun, range]:
        """Return the run that a block is in, and the numbers of its intervals."""
        run = self._runs[-1]
        if block < run.first_block:
            run = next(run for run in self._runs if block < self._end_block(run))
        first = run.first_interval + (block - run.first_block) * self._recorder.intervals
        end_of_run = run.first_interval + self._interval_count(run)
        return run, range(first, min(first + self._recorder.intervals, end_of_run))

    def _end_s(self, run: IntervalRun, interval: int) -> int:
        """Return the true time at which an interval ended. The one before a run's first gives its start."""
        if interval < run.first_interval:
            return run.start_s
        marked_interval, offset_s, _ = run.marks[-1]
        if marked_interval > interval:
            _, offset_s, _ = _mark_in_force(run, interval)
        end_s = interval * self._recorder.interval_s - offset_s
        return end_s if run.end_s is None else min(end_s, run.end_s)

    def _encode_block(self, config: TableFormats, block: int, low: int, high: int) -> bytes:
        """Return a block's bytes from `low` to `high`. What is cut off is not worked out."""
        run, intervals = self._find_block(block)
        head_size = self._recorder.block.head_size
        interval_size = self._recorder.block.interval.size
        if low < head_size:
            first = 0
            before = self._encode_head(config, run, intervals)
        else:
            first = (low - head_size) // interval_size
            before = bytes(head_size + first * interval_size)
        end = (high - head_size + interval_size - 1) // interval_size
        body = self._encode_intervals(config, run, intervals[first:end]) if end > 0 else b""
        return (before + body).ljust(high, _UNUSED)[low:high]

    def _encode_head(self, config: TableFormats, run: IntervalRun, intervals: range) -> bytes:
        """Return what comes before a block's intervals: its end time, end readings and simple status."""
        shape = self._recorder.block.shape
        energy = self._state.energy(self._end_s(run, intervals[-1]))
        number_format = config.number_formats[0]
        readings = [
            {
                "BLOCK_END_READ": register_value(each.reading, each.reading.total(energy), number_format),
                "BLOCK_END_PULSE": _pulses(each, energy) & 0xFFFF_FFFF,
            }
            for each in self._recorder.channels
        ]
        end_time = wall_datetime(intervals[-1] * self._recorder.interval_s)
        values = {"BLK_END_TIME": end_time, "END_READINGS": readings}
        if "SIMPLE_INT_STATUS" in shape.members:
            codes = (
                self._interval_status(run, each, self._end_s(run, each - 1), self._end_s(run, each))[1]
                for each in intervals
            )
            values["SIMPLE_INT_STATUS"] = [index for index, code in enumerate(codes) if code != _SKIPPED]
        return b"".join(
            part.shape.encode(values[name]) for name, part in shape.members.items() if name in values
        )

    def _encode_intervals(self, config: TableFormats, run: IntervalRun, intervals: range) -> bytes:
        """Return these intervals' bytes. A value that does not fit is clamped, and marked as an overflow."""
        if not intervals:
            return b""
        state = self._state
        recorder = self._recorder
        plain = recorder.block.values_struct
        key = state.load.key
        lowest, highest = _value_range(config, recorder.format)
        start_s = self._end_s(run, intervals.start - 1)
        before = state.energy(start_s)
        parts = []
        for interval in intervals:
            end_s = self._end_s(run, interval)
            after = state.energy(end_s)
            common, code = self._interval_status(run, interval, start_s, end_s)
            values = [
                0 if code == _SKIPPED else channel_value(channel, before, after, end_s - start_s, key, end_s)
                for channel in recorder.channels
            ]
            has_status = common or code
            if plain is not None and not has_status and lowest <= min(values) and max(values) <= highest:
                parts.append(plain.pack(*values))
            else:
                parts.append(encode_interval(config, recorder, values, common, code))
            start_s = end_s
            before = after
        return b"".join(parts)

    def _interval_status(self, run: IntervalRun, interval: int, start_s: int, end_s: int) -> tuple[int, int]:
        """Return an interval's common status bits, and the status code of its channels."""
        stopped_at_times, stopped_throughout = self._state.stop_causes_in(start_s, end_s)
        common = _DST if run.dst else 0
        if stopped_at_times & OUTAGE:
            common |= _POWER_FAILED
        clock_bits = 0
        if interval <= run.marks[-1][0]:
            marked_interval, _, bits = _mark_in_force(run, interval)
            clock_bits = bits if marked_interval == interval else 0
        common |= clock_bits & ~_DRIFTED
        if stopped_throughout & OUTAGE:
            return common, _SKIPPED
        if stopped_at_times & TEST_MODE:
            return common, _TEST
        if run.reprogrammed and interval == run.first_interval:
            return common, _REPROGRAMMED
        if run.stopped and interval == run.first_interval + run.count - 1:
            return common, _STOPPED
        excess_s = end_s - start_s - self._recorder.interval_s
        if clock_bits == _DRIFTED and start_s != run.start_s and end_s != run.end_s:
            excess_s = 0  # by the meter's own clock, it had the right length
        if stopped_at_times & OUTAGE or excess_s < 0:
            return common, _PARTIAL
        return common, _LONG if excess_s else _FINE


def profile_sets(state: MetrologyState, setup: MeterSetup) -> dict[int, ProfileSet]:
    """Return a meter's load profile sets, by their data tables."""
    return {each.table: ProfileSet(state, each, setup.recorders[each.table]) for each in state.recordings}


def fit_recordings(state: MetrologyState, setup: MeterSetup, *, reprogrammed: bool) -> None:
    """Give the state a recording for each set. One whose programming has changed starts empty."""
    old = {(each.table, each.signature): each for each in state.recordings}
    state.recordings = []
    for table, recorder in setup.recorders.items():
        recording = old.get((table, recorder.signature))
        if recording is None:
            recording = Recording(table, recorder.signature)
            ProfileSet(state, recording, recorder).start(reprogrammed=reprogrammed)
        state.recordings.append(recording)


def encode_interval(
    config: TableFormats, recorder: ProfileRecorder, values: Sequence[int], common: int, code: int
) -> bytes:
    """Return the bytes of an interval with these values, common status bits and status of its channels."""
    fields = _interval_fields(values, common, code, *_value_range(config, recorder.format))
    return recorder.block.interval.encode(fields)


def _interval_fields(values: Sequence[int], common: int, code: int, lowest: int, highest: int) -> Values:
    """Return the fields of an interval: its values within their range, and its status."""
    # A nibble for the common bits and for each channel, and one more in case their count is odd.
    codes = (code if lowest <= value <= highest else _OVERFLOW for value in values)
    nibbles = [common, *codes, 0]
    status = bytes(nibbles[i] << 4 | nibbles[i + 1] for i in range(0, len(nibbles) - 1, 2))
    return {"EXTENDED_INT_STATUS": status, "INT_DATA": [max(lowest, min(each, highest)) for each in values]}


def _mark_in_force(run: IntervalRun, interval: int) -> list[int]:
    """Return the latest of a run's marks that is not for a later interval."""
    return run.marks[bisect_right(run.marks, interval, key=itemgetter(0)) - 1]


def _pulses(channel: ProfileChannel, energy: Energy) -> int:
    """Return a running total of energy in the channel's own units, rounded down."""
    quantity = channel.interval
    return floor(quantity.raw(quantity.total(energy)) * channel.factor)


def channel_value(
    channel: ProfileChannel, before: Energy, after: Energy, length_s: int, key: int, end_s: int
) -> int:
    """Return what a channel records for an interval, given the energy counted by its start and its end."""
    quantity = channel.interval
    if quantity.accumulates:
        # Rounding the totals, not their difference, makes the intervals add up to the register.
        return _pulses(channel, after) - _pulses(channel, before)
    energy = subtract_energy(after, before)
    return floor(quantity.raw(quantity.over(energy, max(1, length_s), key, end_s)) * channel.factor)


def _value_range(config: TableFormats, type_code: int) -> tuple[int, int]:
    """Return the lowest and highest value that an interval can hold."""
    if type_code in _INTEGER_RANGES:
        return _INTEGER_RANGES[type_code]
    # 64 stands for the meter's first non-integer format, and 128 for its second.
    limit = rollover(config.number_formats[type_code >> 7])
    return 1 - limit // 10, limit - 1
