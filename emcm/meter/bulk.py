"""A day of a meter's intervals and demands, worked out as whole lists, for `simulate --fast`.

A meter that is polled takes one interval at a time. Here the energy at each interval's end is worked out
once, and serves both the load profile and the search for peak demands. The results are the same.
"""

from collections.abc import Sequence
from math import floor
from operator import sub

from emcm.meter import metrology
from emcm.meter.load_profile import channel_value
from emcm.meter.memory import MeterMemory
from emcm.meter.metrology_state import RegisterBlock
from emcm.models.load import Energy, subtract_energy
from emcm.models.setup import MeterSetup, ProfileChannel, ProfileRecorder


def record_intervals(meter: MeterMemory, recorder: ProfileRecorder, ends_s: range) -> list[tuple[int, ...]]:
    """Return the channels' values for the intervals with these ends, and have the meter count to the last.

    The intervals must all be whole, and the meter must not be stopped, started or set during them.
    """
    state = meter.metrology
    assert state is not None
    # One for each end, after one for the start of the first interval.
    energies = state.energies(range(ends_s.start - ends_s.step, ends_s.stop, ends_s.step))
    columns = [_channel_values(channel, ends_s, energies, state.load.key) for channel in recorder.channels]
    peaks = _PeakSearch(meter.setup, ends_s, energies)
    metrology.catch_up(meter, ends_s[-1], find_peaks=peaks.find)
    return list(zip(*columns, strict=True))


def _channel_values(channel: ProfileChannel, ends_s: range, energies: list[Energy], key: int) -> list[int]:
    """Return `channel_value` for each interval."""
    quantity = channel.interval
    if not quantity.accumulates:
        spans = zip(energies, energies[1:], ends_s, strict=False)
        return [
            channel_value(channel, before, after, ends_s.step, key, end_s) for before, after, end_s in spans
        ]
    pulses = quantity.raws(quantity.totals(energies))
    if channel.factor != 1:
        pulses = [floor(raw * channel.factor) for raw in pulses]
    return list(map(sub, pulses[1:], pulses))


class _PeakSearch:
    """Finds which of some demand intervals may be peaks, so that the others need not be ranked."""

    def __init__(self, setup: MeterSetup, ends_s: range, energies: list[Energy]) -> None:
        self._ends_s = ends_s
        self._plan = setup.registers
        # For each demand, its value in each interval. None unless all are powers, over just these intervals.
        self._values: list[list[float]] | None = None
        demands = setup.registers.demands
        is_same_length = setup.demand_step_s == setup.demand_window_s == ends_s.step
        if is_same_length and all(quantity.is_power for quantity, _ in demands):
            passed = list(map(subtract_energy, energies[1:], energies))
            per_hour = 3600 / ends_s.step
            self._values = [[each * per_hour for each in quantity.totals(passed)] for quantity, _ in demands]

    def find(self, ends_s: range, blocks: list[RegisterBlock]) -> Sequence[int]:
        """Return, in order, those of these intervals' ends that may give one of the blocks a new peak."""
        if self._values is None or not ends_s or ends_s[0] not in self._ends_s:
            return ends_s
        first = self._ends_s.index(ends_s[0])
        found: set[int] = set()
        for number, (_, sign) in enumerate(self._plan.demands):
            values = self._values[number][first : first + len(ends_s)]
            best = max(values) if sign > 0 else min(values)
            # Only a minimum can have a peak of 0.
            if (sign > 0 and not any(values)) or not self._beats_a_peak(best, sign, number, blocks):
                continue
            ranked = sorted(
                (-sign * value, end_s)
                for value, end_s in zip(values, ends_s, strict=True)
                if value or sign < 0
            )
            found.update(end_s for _, end_s in ranked[: self._plan.occurrences])
        return sorted(found)

    def _beats_a_peak(self, value: float, sign: int, number: int, blocks: list[RegisterBlock]) -> bool:
        """Return whether a value of this demand would be among the peaks of any of the blocks."""
        occurrences = max(1, self._plan.occurrences)
        for block in blocks:
            peaks = block.peaks[number]
            if len(peaks) != occurrences or sign * value > sign * peaks[-1][0]:
                return True
        return False
