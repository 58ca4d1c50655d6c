"""What a meter shows for the energy that has passed through it: registers, voltages, currents and so on."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import floor, sqrt
from typing import Any, NamedTuple

from emcm.kernel.chance import draw
from emcm.models.load import DAY_S, Energy
from emcm.models.profile import ElectricService
from emcm.protocols.c1219 import units
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.sources import Source

# A field of a live manufacturer table has one of the names in `MEASUREMENTS`. These are arrays, by phase.
BY_PHASE = (
    "LINE_TO_NEUTRAL_DECIVOLTS",
    "LINE_TO_LINE_DECIVOLTS",
    "DECIAMPS",
    "POWER_FACTOR_PERCENT",
    "DISTORTION_POWER_FACTOR_PERCENT",
    "VOLTAGE_THD_PERMILLE",
    "CURRENT_THD_PERMILLE",
    "TDD_PERMILLE",
    "VOLTAGE_ANGLE_DECIDEGREES",
    "CURRENT_ANGLE_DECIDEGREES",
)
MEASUREMENTS = (
    *BY_PHASE,
    "CENTIHERTZ",
    "CELSIUS",
    "AVERAGE_POWER_FACTOR_PERCENT",
    "SAG_COUNT",
    "SWELL_COUNT",
    "PRICE_SIGNAL",
)

# ST12's SEGMENTATION for phase A. Lower codes are not about a single phase.
_FIRST_PHASE = 5


class _Lag(NamedTuple):
    """How far the current of one kind of delivered energy lags behind the voltage."""

    power_factor: float
    decidegrees: int

    @property
    def vars_per_watt(self) -> float:
        return sqrt(1 / (self.power_factor * self.power_factor) - 1)


class _Lags(NamedTuple):
    """The lag of a plain load, and those of the two parts of a varied one."""

    plain: _Lag
    resistive: _Lag
    inductive: _Lag


# By a profile's `load`. What a customer's solar panels export is real power only.
_LAGS = {
    "residential": _Lags(plain=_Lag(0.95, 182), resistive=_Lag(0.99, 81), inductive=_Lag(0.87, 295)),
    "commercial": _Lags(plain=_Lag(0.88, 284), resistive=_Lag(0.94, 199), inductive=_Lag(0.78, 387)),
}


@dataclass(frozen=True, slots=True)
class Quantity:
    """One thing that the meter measures, which C12.19 calls a source, and how to work it out from energy.

    `code` is its unit's ID_CODE, or None for a source that the emulator does not know, which reads 0.
    """

    service: ElectricService
    code: int | None = None
    accumulates: bool = True
    # What a watt hour adds to it, in each direction.
    per_delivered: float = 0
    per_received: float = 0
    phase: int = 0
    scale: float = 1
    offset: float = 0
    # In place of `per_delivered`, for the two parts of what a varied load takes.
    per_resistive: float = 0
    per_inductive: float = 0

    @classmethod
    def of(cls, source: Source, service: ElectricService) -> "Quantity":
        """Work out a quantity from the source tables. Raises LayoutError for an absurd scale."""
        uom = source.unit_of_measure
        if not 1e-12 < abs(source.scale) < 1e18 or abs(source.offset) > 1e18:
            raise LayoutError(f"a source has the multiplier {source.scale} and the offset {source.offset}")
        if uom.code is None:
            return cls(service)
        code = uom.code
        phase = uom.segmentation - _FIRST_PHASE
        received = float(source.received)
        if code == units.WATTS and uom.is_net:
            received = -received
        elif code not in (units.WATTS, units.VOLT_AMPERES, units.PHASOR_VA):
            received = 0
        # One phase has its share of the whole, and a phase that the service lacks has nothing.
        share = 1 if phase < 0 else (phase < service.phases) / service.phases
        accumulates = code <= units.PHASOR_VA and uom.time_base in units.ACCUMULATING
        plain, resistive, inductive = (_per_delivered_wh(source, lag) * share for lag in _LAGS[service.load])
        return cls(
            service,
            code,
            accumulates,
            per_delivered=plain,
            per_received=received * share,
            phase=max(phase, 0),
            scale=float(source.scale),
            offset=float(source.offset),
            per_resistive=resistive,
            per_inductive=inductive,
        )

    @property
    def most_per_wh(self) -> float:
        """The most that a watt hour of a varied load can move it."""
        return max(self.per_resistive, self.per_inductive, abs(self.per_received))

    @property
    def is_power(self) -> bool:
        """Whether its value for a span is the span's `total`, divided by its length in hours."""
        return not self.accumulates and self.code is not None and self.code <= units.PHASOR_VA

    def total(self, energy: Energy) -> float:
        """Return what that much energy adds to a register of this quantity."""
        if len(energy) == 2:
            return self.per_delivered * energy[0] + self.per_received * energy[1]
        delivered, received, inductive = energy
        by_delivered = self.per_resistive * (delivered - inductive) + self.per_inductive * inductive
        return by_delivered + self.per_received * received

    def totals(self, energies: Sequence[Energy]) -> list[float]:
        """Return the `total` of each energy. For a day's intervals this takes a third of the time."""
        if len(energies[0]) != 2:
            return list(map(self.total, energies))
        per_delivered = self.per_delivered
        per_received = self.per_received
        return [per_delivered * delivered + per_received * received for delivered, received in energies]

    def over(self, energy: Energy, seconds: int, key: int, time_s: int) -> float:
        """Return its value for the `seconds` up to `time_s`, in which `energy` passed."""
        code = self.code
        service = self.service
        if code is None or code <= units.PHASOR_VA:
            total = self.total(energy)
            return total if self.accumulates else total * (3600 / seconds)
        if code in (units.VOLTS, units.AVERAGE_VOLTS):
            return volts(service, key, time_s, self.phase)
        if code == units.AMPERES:
            return amperes(service, energy, seconds) * service.volts / volts(service, key, time_s, self.phase)
        if code == units.POWER_FACTOR:
            return power_factor(service, energy)
        return hertz(service, time_s) if code == units.HERTZ else 0

    def raw(self, value: float) -> int:
        """Return a value as the meter's tables hold it."""
        return floor(value / self.scale - self.offset)

    def raws(self, values: Sequence[float]) -> list[int]:
        """Return each value as the meter's tables hold it."""
        scale = self.scale
        offset = self.offset
        return [floor(value / scale - offset) for value in values]


def volts(service: ElectricService, key: int, time_s: int, phase: int) -> float:
    """Return one phase's voltage, which moves each minute within 1.5 % of the nominal one."""
    return service.volts * (0.985 + 0.03 * draw(key + 3 + phase, time_s // 60))


def hertz(service: ElectricService, time_s: int) -> float:
    """Return the frequency. It is the same for every meter, as they are on one grid."""
    return service.hertz + 0.06 * (draw(0, time_s // 10) - 0.5)


def amperes(service: ElectricService, energy: Energy, seconds: int) -> float:
    """Return the current in each phase, at the nominal voltage."""
    return _apparent_energy(service, energy) * 3600 / seconds / service.volts / service.phases


def power_factor(service: ElectricService, energy: Energy) -> float:
    return (energy[0] + energy[1]) / _apparent_energy(service, energy) if any(energy) else 1


def reactive_energy(service: ElectricService, energy: Energy) -> float:
    """Return the var hours that go with an energy."""
    lags = _LAGS[service.load]
    if len(energy) == 2:
        return energy[0] * lags.plain.vars_per_watt
    delivered, _, inductive = energy
    return (delivered - inductive) * lags.resistive.vars_per_watt + inductive * lags.inductive.vars_per_watt


def measure(service: ElectricService, key: int, time_s: int, energy: Energy, seconds: int) -> dict[str, Any]:
    """Return the present measurements by name, given that `energy` passed in the last `seconds`."""
    phases = range(service.phases)
    voltages = [volts(service, key, time_s, phase) for phase in phases]
    distortions = [
        0.04 + 0.08 * draw(key + 6 + phase, time_s // 60) if any(energy) else 0 for phase in phases
    ]
    current = amperes(service, energy, seconds)
    angles = [3600 * phase // service.phases for phase in phases]
    lag = _lag_decidegrees(service, energy)
    # Warmest in mid-afternoon, and in July.
    from_afternoon = abs((time_s / DAY_S - 0.375) % 1 - 0.5)
    from_july = abs((time_s / DAY_S - 15) % 365.25 / 365.25 - 0.5)
    return {
        "LINE_TO_NEUTRAL_DECIVOLTS": [round(10 * each) for each in voltages],
        "LINE_TO_LINE_DECIVOLTS": [round(10 * sqrt(service.phases) * each) for each in voltages],
        "DECIAMPS": [round(10 * current * service.volts / each) for each in voltages],
        "POWER_FACTOR_PERCENT": [round(100 * power_factor(service, energy)) for _ in phases],
        "DISTORTION_POWER_FACTOR_PERCENT": [round(100 / sqrt(1 + each * each)) for each in distortions],
        "VOLTAGE_THD_PERMILLE": [round(10 + 100 * each) for each in distortions],
        "CURRENT_THD_PERMILLE": [round(1000 * each) for each in distortions],
        "TDD_PERMILLE": [round(600 * each) for each in distortions],
        "VOLTAGE_ANGLE_DECIDEGREES": angles,
        "CURRENT_ANGLE_DECIDEGREES": [(angle + lag) % 3600 for angle in angles],
        "CENTIHERTZ": round(100 * hertz(service, time_s)),
        "CELSIUS": round(38 - 16 * from_afternoon - 44 * from_july + 3 * draw(key, -3)),
    }


def _apparent_energy(service: ElectricService, energy: Energy) -> float:
    """Return the volt-ampere hours. Those of a varied load's parts are added, so that spans add up too."""
    lags = _LAGS[service.load]
    if len(energy) == 2:
        return energy[0] / lags.plain.power_factor + energy[1]
    delivered, received, inductive = energy
    resistive = delivered - inductive
    return resistive / lags.resistive.power_factor + inductive / lags.inductive.power_factor + received


def _lag_decidegrees(service: ElectricService, energy: Energy) -> int:
    """Return how far the current lags. A varied load's lag is between those of its two parts."""
    lags = _LAGS[service.load]
    if energy[0] < energy[1]:
        return 1800
    if len(energy) == 2 or not energy[0]:
        return lags.plain.decidegrees
    delivered, _, inductive = energy
    inductive_share = (
        inductive / lags.inductive.power_factor / _apparent_energy(service, (delivered, 0, inductive))
    )
    span = lags.inductive.decidegrees - lags.resistive.decidegrees
    return lags.resistive.decidegrees + round(inductive_share * span)


def _per_delivered_wh(source: Source, lag: _Lag) -> float:
    """Return what a watt hour that is delivered with this lag adds to a source, over all phases."""
    uom = source.unit_of_measure
    if uom.code == units.WATTS:
        return float(source.delivered)
    if uom.code == units.VARS:
        return ("1" in uom.quadrants) * lag.vars_per_watt
    if uom.code in (units.VOLT_AMPERES, units.PHASOR_VA):
        return source.delivered / lag.power_factor
    return 0
