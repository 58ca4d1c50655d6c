"""What a G3 meter measures: the load and the instruments of the ANSI meters, less its own outages."""

from bisect import bisect_right
from datetime import timedelta, tzinfo
from math import sqrt
from operator import attrgetter
from typing import NamedTuple

from emcm.g3.names import CAPACITY, HISTORY_S, PERIOD_S, POWER_DOWN
from emcm.kernel.chance import derive
from emcm.kernel.clock import SECOND
from emcm.kernel.notation import to_datetime
from emcm.models.load import Energy, Load
from emcm.models.profile import ElectricService
from emcm.models.quantities import POWER_FACTORS, measure

# Power and current are averages over this long.
_WINDOW_S = 300


def installation_s(now_us: int) -> int:
    """When a new meter is taken to have been installed, so that it starts with a history."""
    return max(now_us // SECOND // PERIOD_S * PERIOD_S - HISTORY_S, 0)


class MeterOutage(NamedTuple):
    start_s: int
    end_s: int
    # What the outages before this one kept from passing.
    lost_delivered: int
    lost_received: int


class G3Metrology:
    """Every value is a function of time, so nothing that the host waits for can hold it up."""

    def __init__(
        self, service: ElectricService, seed: int, serial: int, zone: tzinfo, installed_s: int
    ) -> None:
        local = to_datetime(installed_s * SECOND).astimezone(zone)
        standard = (local.utcoffset() or timedelta()) - (local.dst() or timedelta())
        self._service, self._key = service, derive(seed, serial, "meter")
        self._load = Load.of(service, self._key, int(standard.total_seconds()))
        self._vars_per_watt = sqrt(1 / (POWER_FACTORS[service.load] * POWER_FACTORS[service.load]) - 1)
        self._at_installation = self._load.energy(installed_s)
        self.serial, self.zone, self.installed_s = serial, zone, installed_s
        self.outages: list[MeterOutage] = []

    def interrupt(self, start_s: int, end_s: int) -> MeterOutage:
        """Note an outage that starts now, or lengthens the one under way."""
        if self.outages and (last := self.outages[-1]).end_s >= start_s:
            self.outages[-1] = last._replace(end_s=max(end_s, last.end_s))
        else:
            self.outages.append(MeterOutage(start_s, end_s, *self._lost(start_s)))
        return self.outages[-1]

    def forget_old_outages(self, now_s: int) -> list[MeterOutage]:
        """Those that no row of the profile depends on any more."""
        count = max(0, self._outages_begun(now_s - (CAPACITY + 1) * PERIOD_S) - 1)
        old, self.outages = self.outages[:count], self.outages[count:]
        return old

    def totals(self, time_s: int) -> tuple[int, ...]:
        """One for each of ENERGIES. The loads are inductive, and what panels export is real power."""
        delivered, received = self._energy(time_s)
        return delivered, received, int(delivered * self._vars_per_watt), 0, 0, 0

    def row_times_s(self, now_s: int) -> range:
        """The ends of the whole periods that the profile holds."""
        last_s = now_s - now_s % PERIOD_S
        first_s = self.installed_s + -self.installed_s % PERIOD_S + PERIOD_S
        return range(max(first_s, last_s - (CAPACITY - 1) * PERIOD_S), last_s + 1, PERIOD_S)

    def row(self, end_s: int) -> tuple[int, ...]:
        """The status, and what the period added to each total."""
        begun = self._outages_begun(end_s - 1)
        was_off = begun and self.outages[begun - 1].end_s > end_s - PERIOD_S
        ends = zip(self.totals(end_s - PERIOD_S), self.totals(end_s), strict=True)
        return POWER_DOWN if was_off else 0, *(after - before for before, after in ends)

    def instruments(self, time_s: int) -> tuple[int, ...]:
        """One for each of INSTRUMENTS."""
        before, after = self._energy(time_s - _WINDOW_S), self._energy(time_s)
        energy = after[0] - before[0], after[1] - before[1]
        measured = measure(self._service, self._key, time_s, energy, _WINDOW_S)
        volts, amperes = ([*measured[name], 0, 0][:3] for name in ("LINE_TO_NEUTRAL_DECIVOLTS", "DECIAMPS"))
        watts = [each * 3600 // _WINDOW_S for each in energy]
        return (
            *(value for phase in zip(volts, amperes, strict=True) for value in phase),
            *(sum(amperes), *watts, int(watts[0] * self._vars_per_watt), 0),
            measured["POWER_FACTOR_PERCENT"][0],
        )

    def _energy(self, time_s: int) -> Energy:
        wanted, lost, first = self._load.energy(time_s), self._lost(time_s), self._at_installation
        return wanted[0] - lost[0] - first[0], wanted[1] - lost[1] - first[1]

    def _lost(self, time_s: int) -> Energy:
        if not (begun := self._outages_begun(time_s)):
            return 0, 0
        last = self.outages[begun - 1]
        before, after = self._load.energy(last.start_s), self._load.energy(min(last.end_s, time_s))
        return last.lost_delivered + after[0] - before[0], last.lost_received + after[1] - before[1]

    def _outages_begun(self, time_s: int) -> int:
        return bisect_right(self.outages, time_s, key=attrgetter("start_s"))
