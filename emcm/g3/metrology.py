"""What a G3 meter measures: the same load and instruments as an ANSI meter, less its own outages."""

from bisect import bisect_right
from datetime import timedelta, tzinfo
from math import sqrt
from operator import attrgetter, sub
from typing import NamedTuple

from emcm.g3.names import CAPACITY, HISTORY_S, LARGEST_16_BITS, PERIOD_S, POWER_DOWN, ObisQuantity
from emcm.g3.stored import MeterOutage
from emcm.kernel.chance import derive
from emcm.kernel.clock import SECOND
from emcm.kernel.notation import to_datetime
from emcm.models.load import Energy, Load
from emcm.models.profile import ElectricService
from emcm.models.quantities import POWER_FACTORS, measure

# Power and current are averages over this long.
_WINDOW_S = 300
# The scaler of currents leaves room for this many times the service's mean current.
_CURRENT_HEADROOM = 30


def installation_s(now_us: int) -> int:
    """Return when a new meter is taken to have been installed: early enough to start with a history."""
    period_start_s = now_us // SECOND // PERIOD_S * PERIOD_S
    return max(period_start_s - HISTORY_S, 0)


class ProfileRow(NamedTuple):
    """One period of the load profile: its status, then its energies in the order of ENERGIES."""

    status: int
    delivered_wh: int
    received_wh: int
    q1_varh: int
    q2_varh: int
    q3_varh: int
    q4_varh: int


class G3Metrology:
    """Computes one meter's registers, load profile and instantaneous values.

    Every value is a function of the time and of `outages`, so nothing that the host waits for can hold it up.
    """

    def __init__(
        self, service: ElectricService, seed: int, serial: int, zone: tzinfo, installed_s: int
    ) -> None:
        local = to_datetime(installed_s * SECOND).astimezone(zone)
        standard_offset = (local.utcoffset() or timedelta()) - (local.dst() or timedelta())
        self._service = service
        self._key = derive(seed, serial, "meter")
        self._load = Load.of(service, self._key, int(standard_offset.total_seconds()))
        power_factor = POWER_FACTORS[service.load]
        self._vars_per_watt = sqrt(1 / (power_factor * power_factor) - 1)
        self._at_installation = self._load.energy(installed_s)
        self.serial = serial
        self.zone = zone
        self.installed_s = installed_s
        self.outages: list[MeterOutage] = []

    def record_outage(self, start_s: int, end_s: int) -> MeterOutage:
        """Record an outage that starts now, or lengthen the one that is under way. Returns that outage."""
        if self.outages and self.outages[-1].end_s >= start_s:
            last = self.outages[-1]
            self.outages[-1] = last._replace(end_s=max(end_s, last.end_s))
        else:
            self.outages.append(MeterOutage(start_s, end_s, *self._lost_energy(start_s)))
        return self.outages[-1]

    def forget_old_outages(self, now_s: int) -> list[MeterOutage]:
        """Remove and return the outages that no row of the profile depends on any more."""
        before_profile_s = now_s - (CAPACITY + 1) * PERIOD_S
        # The last outage before the profile stays, since it carries the sum of all the earlier ones.
        count = max(0, self._count_outages_begun(before_profile_s) - 1)
        old = self.outages[:count]
        self.outages = self.outages[count:]
        return old

    def totals(self, time_s: int) -> tuple[int, ...]:
        """Return the energy since installation, for each of ENERGIES.

        The loads are inductive, and what solar panels export is real power, so only the first quadrant has
        reactive energy.
        """
        delivered, received = self._energy(time_s)
        return delivered, received, int(delivered * self._vars_per_watt), 0, 0, 0

    def row_times_s(self, now_s: int) -> range:
        """Return the ends of the whole periods that the profile holds, oldest first."""
        last_s = now_s - now_s % PERIOD_S
        until_first_period_s = -self.installed_s % PERIOD_S
        first_s = self.installed_s + until_first_period_s + PERIOD_S
        return range(max(first_s, last_s - (CAPACITY - 1) * PERIOD_S), last_s + 1, PERIOD_S)

    def row(self, end_s: int) -> ProfileRow:
        """Return the period that ends at `end_s`: its status, and what it added to each total."""
        start_s = end_s - PERIOD_S
        begun = self._count_outages_begun(end_s - 1)
        was_off = begun > 0 and self.outages[begun - 1].end_s > start_s
        status = POWER_DOWN if was_off else 0
        return ProfileRow(status, *map(sub, self.totals(end_s), self.totals(start_s)))

    def instruments(self, time_s: int) -> tuple[int, ...]:
        """Return the instantaneous value of each of INSTRUMENTS. A phase that the service lacks has zeros."""
        before = self._energy(time_s - _WINDOW_S)
        after = self._energy(time_s)
        delivered_wh = after[0] - before[0]
        received_wh = after[1] - before[1]
        measured = measure(self._service, self._key, time_s, (delivered_wh, received_wh), _WINDOW_S)
        decivolts = [*measured["LINE_TO_NEUTRAL_DECIVOLTS"], 0, 0][:3]
        deciamps = [*measured["DECIAMPS"], 0, 0][:3]
        watts_in = delivered_wh * 3600 // _WINDOW_S
        watts_out = received_wh * 3600 // _WINDOW_S
        vars_in = int(watts_in * self._vars_per_watt)
        vars_out = 0
        power_factor = measured["POWER_FACTOR_PERCENT"][0]
        by_phase = [value for phase in zip(decivolts, deciamps, strict=True) for value in phase]
        return (*by_phase, sum(deciamps), watts_in, watts_out, vars_in, vars_out, power_factor)

    def scaler(self, quantity: ObisQuantity) -> int:
        """Return a quantity's power of ten on this meter. That of currents makes their sum fit 16 bits."""
        scaler = quantity.scaler
        if quantity.unit == "A":
            mean_amperes = self._service.daily_kwh * 1000 / 24 / self._service.volts
            while _CURRENT_HEADROOM * mean_amperes > LARGEST_16_BITS * 10**scaler:
                scaler += 1
        return scaler

    def _energy(self, time_s: int) -> Energy:
        """Return the energy delivered and received since installation."""
        without_outages = self._load.energy(time_s)
        lost = self._lost_energy(time_s)
        initial = self._at_installation
        return without_outages[0] - lost[0] - initial[0], without_outages[1] - lost[1] - initial[1]

    def _lost_energy(self, time_s: int) -> Energy:
        """Return the energy that would have been delivered and received during the outages up to `time_s`."""
        begun = self._count_outages_begun(time_s)
        if not begun:
            return 0, 0
        last = self.outages[begun - 1]
        before = self._load.energy(last.start_s)
        after = self._load.energy(min(last.end_s, time_s))
        return last.lost_delivered + after[0] - before[0], last.lost_received + after[1] - before[1]

    def _count_outages_begun(self, time_s: int) -> int:
        return bisect_right(self.outages, time_s, key=attrgetter("start_s"))
