"""An emulated meter's load profile. Only where each run of intervals began is kept: values are worked out."""

from collections.abc import Iterator
from math import floor

from emcm.meter.memory import shown
from emcm.meter.metrology_state import OUTAGE, TEST_MODE, IntervalRun, MetrologyState, Recording
from emcm.meter.registers import register
from emcm.models.load import Energy
from emcm.models.setup import MeterSetup, ProfileChannel, ProfileRecorder
from emcm.protocols.c1219.config import ByteOrder, TableFormats
from emcm.protocols.c1219.intervals import SET_STATUS
from emcm.protocols.c1219.numbers import rollover
from emcm.protocols.c1219.shapes import Array, Record, Shape

# The common status bits, and a channel's status codes.
_DST, _POWER_FAILED, _SET_FORWARD, _SET_BACK = 1, 2, 4, 8
_FINE, _OVERFLOW, _PARTIAL, _LONG, _SKIPPED, _TEST, _REPROGRAMMED, _STOPPED = range(8)
_OVERFLOWED, _CIRCULAR, _ACTIVE, _TESTING = 0x02, 0x04, 0x20, 0x40
_UNUSED = b"\xff"
_MOST_MARKS = 64
_RANGES = {
    1: (0, 0xFF),
    2: (0, 0xFFFF),
    4: (0, 0xFFFF_FFFF),
    8: (-127, 127),
    16: (-32767, 32767),
    32: (1 - 2**31, 2**31 - 1),
}


class ProfileSet:
    """One set, as of `life.at_s`. It is a circular list, with blocks and intervals ascending."""

    def __init__(self, life: MetrologyState, recording: Recording, recorder: ProfileRecorder) -> None:
        self._life = life
        self._recording = recording
        self._recorder = recorder
        self._runs = recording.runs

    @property
    def active(self) -> bool:
        return bool(self._runs) and self._runs[-1].end_s is None

    def start(self, bits: int = 0, *, reprogrammed: bool = False) -> None:
        life, total = self._life, self._total()
        if not self.active:
            first = life.wall_s // self._recorder.interval_s + 1
            oldest = total - self._recorder.blocks.count
            self._runs[:] = [run for run in self._runs if run.count and self._end_block(run) > oldest]
            self._runs.append(
                IntervalRun(life.at_s, first, total, life.dst, [[first, life.offset_s, bits]], reprogrammed)
            )

    def stop(self, *, by_command: bool = False) -> None:
        if self.active:
            run, now_s = self._runs[-1], self._life.at_s
            whole = self._count(run)
            is_partial = now_s > self._end_s(run, run.first + whole - 1)
            run.count, run.end_s, run.stopped = whole + is_partial, now_s, by_command

    def follow_clock(self, old_offset_s: int, *, was_set: bool) -> None:
        """The clock has jumped. Unless it was set within one interval, that ends the block."""
        life, length_s = self._life, self._recorder.interval_s
        if not self.active:
            return
        marks, number = self._runs[-1].marks, life.wall_s // length_s + 1
        bits = 0 if not was_set else _SET_FORWARD if life.offset_s > old_offset_s else _SET_BACK
        if was_set and number == (life.at_s + old_offset_s) // length_s + 1 and len(marks) < _MOST_MARKS:
            marks.append([number, life.offset_s, bits | (marks.pop()[2] if marks[-1][0] == number else 0)])
        else:
            self.stop()
            self.start(bits)

    def empty(self) -> None:
        was_active = self.active
        self._runs.clear()
        self._recording.blocks_read = 0
        if was_active:
            self.start()

    def mark_read(self, blocks: int) -> None:
        self._recording.blocks_read = self._total() - max(0, self._unread() - blocks)

    def status(self, order: ByteOrder) -> bytes:
        """Its part of ST63. A fleet reads this all day, so it is packed here, and not through its layout."""
        total, slots, size = self._total(), self._recorder.blocks.count, self._recorder.intervals
        unread = total - self._recording.blocks_read
        flags = _CIRCULAR | _OVERFLOWED * (unread > slots) | _ACTIVE * self.active
        flags |= _TESTING * bool(self._life.causes & TEST_MODE)
        counts = (count for run in reversed(self._runs) if (count := self._count(run)))
        valid = (next(counts) - 1) % size + 1 if total else 0
        newest = max(0, total - 1) % slots
        return SET_STATUS[order].pack(flags, min(total, slots), newest, total, min(unread, slots), valid)

    def read(self, config: TableFormats, offset: int, count: int) -> bytes:
        """Bytes of its data table, cut at the end. Only the intervals in them are worked out."""
        blocks, total = self._recorder.blocks, self._total()
        size, end, parts = blocks.item.size, min(offset + count, blocks.size), []
        for slot in range(offset // size, -(-end // size)):
            low, high = max(0, offset - slot * size), min(size, end - slot * size)
            if slot < total:
                parts.append(self._block(config, total - 1 - (total - 1 - slot) % blocks.count, low, high))
            else:
                parts.append(_UNUSED * (high - low))
        return b"".join(parts)

    def _count(self, run: IntervalRun) -> int:
        if run.end_s is not None:
            return run.count
        return (self._life.at_s + run.marks[-1][1]) // self._recorder.interval_s - run.first + 1

    def _end_block(self, run: IntervalRun) -> int:
        return run.first_block - -self._count(run) // self._recorder.intervals

    def _total(self) -> int:
        return self._end_block(self._runs[-1]) if self._runs else 0

    def _unread(self) -> int:
        return min(self._total() - self._recording.blocks_read, self._recorder.blocks.count)

    def _find(self, block: int) -> tuple[IntervalRun, range]:
        """The run that a block is in, and the numbers of its intervals."""
        run = self._runs[-1]
        if block < run.first_block:
            run = next(run for run in self._runs if block < self._end_block(run))
        first = run.first + (block - run.first_block) * self._recorder.intervals
        return run, range(first, min(first + self._recorder.intervals, run.first + self._count(run)))

    def _end_s(self, run: IntervalRun, number: int) -> int:
        """When an interval truly ended."""
        if number < run.first:
            return run.start_s
        marked, offset_s, _ = run.marks[-1]
        if marked > number:
            offset_s = next(mark[1] for mark in reversed(run.marks) if mark[0] <= number)
        end_s = number * self._recorder.interval_s - offset_s
        return end_s if run.end_s is None else min(end_s, run.end_s)

    def _block(self, config: TableFormats, block: int, low: int, high: int) -> bytes:
        shape, (run, numbers) = self._recorder.blocks.item, self._find(block)
        assert isinstance(shape, Record)
        _, _, head_size, intervals = shape.members["LP_INT"]
        assert isinstance(intervals, Array)
        size = intervals.item.size
        skipped = max(0, low - head_size) // size
        wanted = numbers[skipped : max(0, -((head_size - high) // size))]
        head = self._head(config, shape, run, numbers) if low < head_size else bytes(head_size)
        body = b"".join(self._intervals(config, run, wanted, intervals.item))
        return (head + bytes(skipped * size) + body).ljust(high, _UNUSED)[low:high]

    def _head(self, config: TableFormats, shape: Record, run: IntervalRun, numbers: range) -> bytes:
        energy = self._life.energy(self._end_s(run, numbers[-1]))
        readings = [
            {
                "BLOCK_END_READ": register(
                    each.reading, each.reading.total(energy), config.number_formats[0]
                ),
                "BLOCK_END_PULSE": _pulses(each, energy) & 0xFFFF_FFFF,
            }
            for each in self._recorder.channels
        ]
        values = {"BLK_END_TIME": shown(numbers[-1] * self._recorder.interval_s), "END_READINGS": readings}
        if "SIMPLE_INT_STATUS" in shape.members:
            codes = (self._status(run, n, self._end_s(run, n - 1), self._end_s(run, n))[1] for n in numbers)
            values["SIMPLE_INT_STATUS"] = [i for i, code in enumerate(codes) if code != _SKIPPED]
        return b"".join(
            part.shape.encode(values[name]) for name, part in shape.members.items() if name in values
        )

    def _intervals(
        self, config: TableFormats, run: IntervalRun, numbers: range, shape: Shape
    ) -> Iterator[bytes]:
        life, recorder, plain = self._life, self._recorder, self._recorder.plain
        lowest, highest = _range(config, recorder.format)
        start_s = self._end_s(run, numbers.start - 1)
        before = life.energy(start_s)
        for number in numbers:
            after = life.energy(end_s := self._end_s(run, number))
            common, code = self._status(run, number, start_s, end_s)
            values = [
                0 if code == _SKIPPED else _value(each, before, after, end_s - start_s, life.load.key, end_s)
                for each in recorder.channels
            ]
            if plain is not None and not common | code and lowest <= min(values) and max(values) <= highest:
                yield plain.pack(*values)
            else:
                nibbles = [
                    common,
                    *(code if lowest <= value <= highest else _OVERFLOW for value in values),
                    0,
                ]
                status = bytes(nibbles[i] << 4 | nibbles[i + 1] for i in range(0, len(nibbles) - 1, 2))
                values = [max(lowest, min(value, highest)) for value in values]
                yield shape.encode({"EXTENDED_INT_STATUS": status, "INT_DATA": values})
            start_s, before = end_s, after

    def _status(self, run: IntervalRun, number: int, start_s: int, end_s: int) -> tuple[int, int]:
        some, every = self._life.causes_in(start_s, end_s)
        common = run.dst * _DST | (some & OUTAGE and _POWER_FAILED)
        if number <= run.marks[-1][0]:
            common |= next((bits for marked, _, bits in run.marks if marked == number), 0)
        excess_s = end_s - start_s - self._recorder.interval_s
        if every & OUTAGE:
            return common, _SKIPPED
        if some & TEST_MODE:
            return common, _TEST
        if run.reprogrammed and number == run.first:
            return common, _REPROGRAMMED
        if run.stopped and number == run.first + run.count - 1:
            return common, _STOPPED
        return common, _PARTIAL if some & OUTAGE or excess_s < 0 else _LONG if excess_s else _FINE


def profile_sets(life: MetrologyState, setup: MeterSetup) -> dict[int, ProfileSet]:
    """By data table."""
    return {each.table: ProfileSet(life, each, setup.recorders[each.table]) for each in life.recordings}


def fit_recordings(life: MetrologyState, setup: MeterSetup, *, reprogrammed: bool) -> None:
    """A set that is programmed differently starts empty."""
    old = {(each.table, each.signature): each for each in life.recordings}
    life.recordings = []
    for table, recorder in setup.recorders.items():
        if (recording := old.get((table, recorder.signature))) is None:
            recording = Recording(table, recorder.signature)
            ProfileSet(life, recording, recorder).start(reprogrammed=reprogrammed)
        life.recordings.append(recording)


def _pulses(channel: ProfileChannel, energy: Energy) -> int:
    quantity = channel.interval
    return floor(
        quantity.raw(quantity.per_delivered * energy[0] + quantity.per_received * energy[1]) * channel.factor
    )


def _value(channel: ProfileChannel, before: Energy, after: Energy, seconds: int, key: int, end_s: int) -> int:
    quantity = channel.interval
    if quantity.accumulates:
        # Rounding the totals, not their difference, makes the intervals add up to the register.
        return _pulses(channel, after) - _pulses(channel, before)
    energy = after[0] - before[0], after[1] - before[1]
    return floor(quantity.raw(quantity.over(energy, max(1, seconds), key, end_s)) * channel.factor)


def _range(config: TableFormats, code: int) -> tuple[int, int]:
    if code in _RANGES:
        return _RANGES[code]
    limit = rollover(config.number_formats[code >> 7])
    return 1 - limit // 10, limit - 1
