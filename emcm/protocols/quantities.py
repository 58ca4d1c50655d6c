"""The names, units and exact scaling of what meters measure."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Context, Decimal
from typing import NamedTuple

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError, suggest
from emcm.protocols.pb import metering_pb2 as pb

Role = pb.Quantity.Role

GOOD = "1.0.0"
FROM_EVENT = "1.2.0"
NO_VALUE = "1.4.4"
DST, POWER_FAILED, SET_FORWARD, SET_BACK = 1, 2, 4, 8
# A status bit of our own, beyond a meter's four: a change of configuration lost the interval.
RECONFIGURED = 16
OVERFLOW, PARTIAL, LONG, SKIPPED = 1, 2, 3, 4
NOT_STANDARD = 1 << 31
PEAKS = (Role.MAXIMUM, Role.MINIMUM)

_INTERVAL_CODES = {DST: "1.4.16", POWER_FAILED: "1.2.32", SET_FORWARD: "1.4.64", SET_BACK: "1.4.128"}
_EXACT = Context(prec=60)
_POWERS_OF_TEN = (0, 2, 3, 6, 9, -2, -3, -6)
# By ID_CODE. Those of power are shown in thousands.
_POWERS = {0: ("", "kW"), 1: ("reactive_", "kvar"), 2: ("apparent_", "kVA"), 3: ("phasor_", "kVA")}
_OTHERS = {
    8: ("voltage", "V"),
    9: ("average_voltage", "V"),
    10: ("voltage_squared", "V2"),
    12: ("current", "A"),
    14: ("current_squared", "A2"),
    24: ("power_factor", ""),
    33: ("frequency", "Hz"),
    34: ("count", ""),
}
_FLOWS = {0: "", 0b1001: "_delivered", 0b0110: "_received", 0b1111: "_total"}
_SEGMENTS = ("", "_ab", "_bc", "_ca", "_neutral", "_a", "_b", "_c")
_PREFIXES = {
    Role.MAXIMUM: "max_",
    Role.MINIMUM: "min_",
    Role.CUMULATIVE: "cumulative_",
    Role.CONTINUOUS: "continuous_",
    Role.COINCIDENT: "coincident_",
}


def accumulates(uom: int) -> bool:
    return uom >> 8 & 7 in (0, 5, 7)


@dataclass(frozen=True, slots=True)
class Scale:
    """A quantity as users see it."""

    name: str
    unit: str
    role: int
    uom: int
    multiplier: Decimal
    divisor: int
    offset: Decimal

    def value(self, raw: int | Decimal, *, difference: bool = False) -> Decimal:
        """Exact, unless the divisor makes it recur. Then it has 60 digits."""
        value = _EXACT.multiply(self.multiplier, raw)
        if self.divisor != 1:
            value = _EXACT.divide(value, self.divisor)
        return _EXACT.add(value, self.offset) if self.offset and not difference else value


def scales(quantities: Iterable[pb.Quantity]) -> tuple[Scale, ...]:
    """Those that would share a name are numbered, from the second on."""
    found, seen = [], Counter[str]()
    for each in quantities:
        name, unit, power = _describe(each.uom)
        name = _PREFIXES.get(each.role, "") + name
        seen[name] += 1
        multiplier = Decimal(each.multiplier or 1).scaleb(power, _EXACT)
        offset = Decimal(each.offset or 0).scaleb(power, _EXACT)
        name += f"_{seen[name]}" if seen[name] > 1 else ""
        found.append(Scale(name, unit, each.role, each.uom, multiplier, each.divisor or 1, offset))
    return tuple(found)


def _describe(uom: int) -> tuple[str, str, int]:
    """The name, the unit, and the power of ten that leads to it."""
    code, power, quadrants = uom & 0xFF, _POWERS_OF_TEN[uom >> 11 & 7], uom >> 14 & 15
    segment = _SEGMENTS[uom >> 19 & 7] + ("_harmonic" if uom >> 22 & 1 else "")
    if uom & NOT_STANDARD or (code not in _POWERS and code not in _OTHERS):
        return f"quantity_{code}{segment}", "", power
    if code in _OTHERS:
        return _OTHERS[code][0] + segment, _OTHERS[code][1], power
    flow = _FLOWS.get(quadrants, "_q" + "".join(str(n + 1) for n in range(4) if quadrants >> n & 1))
    (kind, unit), flow = _POWERS[code], "_net" if uom >> 18 & 1 else flow
    if accumulates(uom):
        return f"{kind}energy{flow}{segment}", f"{unit}h", power - 3
    return f"{kind}demand{flow}{segment}", unit, power - 3


def pick(wanted: Sequence[str], names: Sequence[str], what: str = "quantity") -> list[int]:
    """The indices of `wanted` in `names`, or all of them if nothing is wanted."""
    for name in wanted:
        if name not in names:
            raise InputError(f"this meter has no {what} {quoted(name)}", suggest(name, names))
    return [index for index, name in enumerate(names) if not wanted or name in wanted]


def quality_codes(status: int, channel: int) -> tuple[str, ...]:
    codes = [code for bit, code in _INTERVAL_CODES.items() if status & bit]
    if channel:
        codes.append(f"1.4.{channel}")
    if status & RECONFIGURED:
        codes.append("1.4.6")
    return tuple(codes) or (GOOD,)


class Metric(NamedTuple):
    # The field of a vendor's table that holds it.
    field: str
    name: str
    unit: str
    power: int
    phases: tuple[str, ...] = ("_a", "_b", "_c")


# A metric's code is its place here, so add to the end only.
METRICS = (
    Metric("LINE_TO_NEUTRAL_DECIVOLTS", "voltage", "V", -1),
    Metric("LINE_TO_LINE_DECIVOLTS", "line_voltage", "V", -1, ("_ab", "_bc", "_ca")),
    Metric("DECIAMPS", "current", "A", -1),
    Metric("POWER_FACTOR_PERCENT", "power_factor", "", -2),
    Metric("AVERAGE_POWER_FACTOR_PERCENT", "average_power_factor", "", -2, ("",)),
    Metric("CENTIHERTZ", "frequency", "Hz", -2, ("",)),
    Metric("TDD_PERMILLE", "tdd", "%", -1),
    Metric("CURRENT_THD_PERMILLE", "current_thd", "%", -1),
    Metric("VOLTAGE_THD_PERMILLE", "voltage_thd", "%", -1),
    Metric("DISTORTION_POWER_FACTOR_PERCENT", "distortion_power_factor", "", -2),
    Metric("CELSIUS", "temperature", "degC", 0, ("",)),
    Metric("VOLTAGE_ANGLE_DECIDEGREES", "voltage_angle", "deg", -1),
    Metric("CURRENT_ANGLE_DECIDEGREES", "current_angle", "deg", -1),
)

SAG, SWELL = 74, 76
QUALITY_EVENTS = {SAG: "sag", 75: "under_frequency", SWELL: "swell", 77: "over_frequency", 79: "imbalance"}
