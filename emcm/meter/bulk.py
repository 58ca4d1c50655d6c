"""A day of a meter's intervals and demands, worked out as whole lists, for `simulate --fast`.

A meter that is polled takes one interval at a time. Here the energy at each interval's end is worked out
once, and serves both the load profile and the search for peak demands. The results are the same.
"""

from collections.abc import Sequence
from heapq import nlargest
from math import floor, inf
from operator import sub

from emcm.meter import metrology
from emcm.meter.load_profile import channel_value
from emcm.meter.memory import MeterMemory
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
        self._occurrences = setup.registers.occurrences
        # For each demand, a number for each interval: the higher it is, the more of a peak.
        # It is None unless the demands are powers, over just these intervals.
        self._heights: list[list[float]] | None = None
        demands = setup.registers.demands
        is_same_length = setup.demand_step_s == setup.demand_window_s == ends_s.step
        if not (is_same_length and all(quantity.is_power for quantity, _ in demands)):
            return
        passed = list(map(subtract_energy, energies[1:], energies))
        per_hour = 3600 / ends_s.step
        self._heights = []
        for quantity, sign in demands:
            totals = quantity.totals(passed)
            if sign > 0:
                # A maximum of 0 is never recorded, so even a negative one ranks above it.
                self._heights.append([total * per_hour or -inf for total in totals])
            else:
                self._heights.append([-total * per_hour for total in totals])

    def find(self, ends_s: range) -> Sequence[int]:
        """Return, in order, those of these intervals' ends at which a demand may be among its peaks."""
        if self._heights is None or not ends_s or ends_s[0] not in self._ends_s:
            return ends_s
        first = self._ends_s.index(ends_s[0])
        indices = range(first, first + len(ends_s))
        highest = set()
        for heights in self._heights:
            # Of equal values the earliest are taken, as they are by the meter.
            for index in nlargest(self._occurrences, indices, key=heights.__getitem__):
                if heights[index] > -inf:
                    highest.add(self._ends_s[index])
        return sorted(highest)
