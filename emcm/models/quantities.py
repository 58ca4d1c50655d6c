"""From the energy that passed to what a meter shows for it."""

from dataclasses import dataclass
from math import floor, sqrt
from typing import Any

from emcm.kernel.chance import draw
from emcm.models.load import DAY_S, Energy
from emcm.models.profile import ElectricService
from emcm.protocols.c1219 import sources
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.sources import Source

# Of delivered energy. What a customer's panels export has none but real power.
POWER_FACTORS = {"residential": 0.95, "commercial": 0.88}
# What a live manufacturer table's fields can be named. Those of `BY_PHASE` are arrays.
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

_LAG_DECIDEGREES = {"residential": 182, "commercial": 284}
_FIRST_PHASE = 5


@dataclass(frozen=True, slots=True)
class Quantity:
    """A source, as the emulator works it out."""

    service: ElectricService
    code: int | None = None
    accumulates: bool = True
    # What a watt hour adds to it, in each direction.
    per_delivered: float = 0
    per_received: float = 0
    phase: int = 0
    scale: float = 1
    offset: float = 0

    @classmethod
    def of(cls, source: Source, service: ElectricService) -> "Quantity":
        uom, factor = source.uom, POWER_FACTORS[service.load]
        if not 1e-12 < abs(source.scale) < 1e18 or abs(source.offset) > 1e18:
            raise LayoutError(f"a source has the multiplier {source.scale} and the offset {source.offset}")
        if uom.get("NFS", 1):
            return cls(service)
        code, phase = uom["ID_CODE"], uom["SEGMENTATION"] - _FIRST_PHASE
        delivered, received = float(source.delivered), float(source.received)
        if code == sources.WATTS and uom["NET_FLOW_ACCOUNTABILITY"]:
            received = -received
        elif code == sources.VARS:
            delivered, received = uom["Q1_ACCOUNTABILITY"] * sqrt(1 / (factor * factor) - 1), 0
        elif code in (sources.VOLT_AMPERES, sources.PHASOR_VA):
            delivered /= factor
        elif code != sources.WATTS:
            delivered = received = 0
        share = 1 if phase < 0 else (phase < service.phases) / service.phases
        accumulates = code <= sources.PHASOR_VA and uom["TIME_BASE"] in sources.ACCUMULATING
        scaling = float(source.scale), float(source.offset)
        return cls(service, code, accumulates, delivered * share, received * share, max(phase, 0), *scaling)

    def total(self, energy: Energy) -> float:
        return self.per_delivered * energy[0] + self.per_received * energy[1]

    def over(self, energy: Energy, seconds: int, key: int, time_s: int) -> float:
        """Its value for the `seconds` up to `time_s`, in which `energy` passed."""
        code, service = self.code, self.service
        if code is None or code <= sources.PHASOR_VA:
            total = self.per_delivered * energy[0] + self.per_received * energy[1]
            return total if self.accumulates else total * (3600 / seconds)
        if code in (sources.VOLTS, sources.AVERAGE_VOLTS):
            return volts(service, key, time_s, self.phase)
        if code == sources.AMPERES:
            return amperes(service, energy, seconds) * service.volts / volts(service, key, time_s, self.phase)
        if code == sources.POWER_FACTOR:
            return power_factor(service, energy)
        return hertz(service, time_s) if code == sources.HERTZ else 0

    def raw(self, value: float) -> int:
        return floor(value / self.scale - self.offset)


def volts(service: ElectricService, key: int, time_s: int, phase: int) -> float:
    return service.volts * (0.985 + 0.03 * draw(key + 3 + phase, time_s // 60))


def hertz(service: ElectricService, time_s: int) -> float:
    """The same for every meter, as they are on one grid."""
    return service.hertz + 0.06 * (draw(0, time_s // 10) - 0.5)


def amperes(service: ElectricService, energy: Energy, seconds: int) -> float:
    """In each phase, at the nominal voltage."""
    return _apparent(service, energy) * 3600 / seconds / service.volts / service.phases


def power_factor(service: ElectricService, energy: Energy) -> float:
    return sum(energy) / _apparent(service, energy) if any(energy) else 1


def measure(service: ElectricService, key: int, time_s: int, energy: Energy, seconds: int) -> dict[str, Any]:
    """The instruments' readings, when `energy` passed in the last `seconds`."""
    phases = range(service.phases)
    voltages = [volts(service, key, time_s, phase) for phase in phases]
    distortions = [
        0.04 + 0.08 * draw(key + 6 + phase, time_s // 60) if any(energy) else 0 for phase in phases
    ]
    current, angles = amperes(service, energy, seconds), [3600 * phase // service.phases for phase in phases]
    lag = _LAG_DECIDEGREES[service.load] if energy[0] >= energy[1] else 1800
    # Warmest in mid-afternoon, and in July.
    day, year = abs((time_s / DAY_S - 0.375) % 1 - 0.5), abs((time_s / DAY_S - 15) % 365.25 / 365.25 - 0.5)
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
        "CELSIUS": round(38 - 16 * day - 44 * year + 3 * draw(key, -3)),
    }


def _apparent(service: ElectricService, energy: Energy) -> float:
    return energy[0] / POWER_FACTORS[service.load] + energy[1]
