"""What a G3 meter measures: the same load and instruments as an ANSI meter, less its own outages."""

from bisect import bisect_right
from datetime import timedelta, tzinfo
from operator import attrgetter, sub
from typing import Any, NamedTuple

from emcm.g3.names import CAPACITY, HISTORY_S, LARGEST_16_BITS, PERIOD_S, POWER_DOWN, ObisQuantity
from emcm.g3.stored import MeterOutage
from emcm.kernel.chance import derive
from emcm.kernel.clock import SECOND
from emcm.kernel.notation import to_datetime
from emcm.models.load import CustomerLoad, Energy, Load, add_energy, subtract_energy
from emcm.models.profile import ElectricService
from emcm.models.quantities import measure, reactive_energy

# Power and current are averages over this long.
_WINDOW_S = 300
# The scaler of currents leaves room for this many times the service's mean current.
_CURRENT_HEADROOM = 30
# Half of what a register of 32 bits holds.
_MOST_EARLIER_WH = 1 << 31


def installation_s(now_us: int) -> int:
    """Return when a new meter is taken to have been installed: early enough to start with a history."""
    period_start_s = now_us // SECOND // PERIOD_S * PERIOD_S
    return max(period_start_s - HISTORY_S, 0)


def draw_varied_load(
    service: ElectricService, seed: int, serial: int, zone: tzinfo, installed_s: int
) -> list[Any]:
    """Draw a new meter's varied load, and return it as an `Installation` stores it."""
    from emcm.models.varied_load import VariedLoad

    load = VariedLoad.of(_plain_load(service, seed, serial, zone, installed_s), seed)
    return [load.zone_s, *load.traits]


def _plain_load(service: ElectricService, seed: int, serial: int, zone: tzinfo, installed_s: int) -> Load:
    local = to_datetime(installed_s * SECOND).astimezone(zone)
    standard_offset = (local.utcoffset() or timedelta()) - (local.dst() or timedelta())
    return Load.of(service, derive(seed, serial, "meter"), int(standard_offset.total_seconds()))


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
        self,
        service: ElectricService,
        seed: int,
        serial: int,
        zone: tzinfo,
        installed_s: int,
        varied_load: list[Any] | None = None,
    ) -> None:
        """`varied_load` is from `draw_varied_load`. With one, the registers don't start at 0."""
        self._service = service
        self._load: CustomerLoad
        if varied_load is None:
            self._load = _plain_load(service, seed, serial, zone, installed_s)
            earlier_years: Energy = 0, 0
        else:
            from emcm.models.varied_load import VariedLoad

            zone_s, *traits = varied_load
            self._load = VariedLoad.from_traits(traits, zone_s)
            earlier_years = self._load.energy_of_earlier_years(_MOST_EARLIER_WH)
        # The load's running total at which the registers would show 0.
        self._origin = subtract_energy(self._load.energy(installed_s), earlier_years)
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
        """Return what the registers show, for each of ENERGIES.

        The loads are inductive, and what solar panels export is real power, so only the first quadrant has
        reactive energy.
        """
        energy = self._energy(time_s)
        return energy[0], energy[1], int(reactive_energy(self._service, energy)), 0, 0, 0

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
        energy = subtract_energy(self._energy(time_s), before)
        measured = measure(self._service, self._load.key, time_s, energy, _WINDOW_S)
        decivolts = [*measured["LINE_TO_NEUTRAL_DECIVOLTS"], 0, 0][:3]
        deciamps = [*measured["DECIAMPS"], 0, 0][:3]
        watts = tuple(part * 3600 // _WINDOW_S for part in energy)
        watts_in, watts_out = watts[:2]
        vars_in = int(reactive_energy(self._service, watts))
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
        """Return the energy that the meter has counted by `time_s`."""
        without_outages = subtract_energy(self._load.energy(time_s), self._origin)
        return subtract_energy(without_outages, self._lost_energy(time_s))

    def _lost_energy(self, time_s: int) -> Energy:
        """Return the energy that would have been delivered and received during the outages up to `time_s`."""
        begun = self._count_outages_begun(time_s)
        if not begun:
            return (0,) * len(self._origin)
        last = self.outages[begun - 1]
        before = self._load.energy(last.start_s)
        after = self._load.energy(min(last.end_s, time_s))
        lost_earlier = last.lost_delivered, last.lost_received, last.lost_inductive
        # A plain load's energy has no inductive part, and neither then has the sum.
        return add_energy(lost_earlier, subtract_energy(after, before))

    def _count_outages_begun(self, time_s: int) -> int:
        return bisect_right(self.outages, time_s, key=attrgetter("start_s"))
