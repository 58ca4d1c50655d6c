"""What a fleet's readings are of: the names, units and exact scaling of quantities, and quality codes.

An endpoint reports raw numbers, and once for each meter configuration a `pb.Quantity` that describes each
register and channel. `scales` turns those into what users see. The names come from `c1219/units.py`.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Context, Decimal
from typing import NamedTuple

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError, suggest
from emcm.protocols.c1219.units import decode_entry, label
from emcm.protocols.pb import metering_pb2 as pb

Role = pb.Quantity.Role
# The roles of the registers that may come with the time at which they were reached.
PEAKS = (Role.MAXIMUM, Role.MINIMUM)

# Quality codes of readings, which docs/reference/metering.md lists.
GOOD = "1.0.0"
FROM_EVENT = "1.2.0"
NO_VALUE = "1.4.4"

# The bits of a load profile interval's status.
DST = 1
POWER_FAILED = 2
SET_FORWARD = 4
SET_BACK = 8
# A status bit of our own, beyond a meter's four: a change of configuration lost the interval.
RECONFIGURED = 16

# The status of one channel in an interval. 0 is normal.
OVERFLOW = 1
PARTIAL = 2
LONG = 3
SKIPPED = 4

_INTERVAL_CODES = {DST: "1.4.16", POWER_FAILED: "1.2.32", SET_FORWARD: "1.4.64", SET_BACK: "1.4.128"}
_EXACT = Context(prec=60)
_PREFIXES = {
    Role.MAXIMUM: "max_",
    Role.MINIMUM: "min_",
    Role.CUMULATIVE: "cumulative_",
    Role.CONTINUOUS: "continuous_",
    Role.COINCIDENT: "coincident_",
}


@dataclass(frozen=True, slots=True)
class Scale:
    """A register or channel as users see it: its name, its unit, and how a raw number becomes a value."""

    name: str
    unit: str
    role: int
    # Its entry in ST12, which `decode_entry` decodes.
    uom: int
    multiplier: Decimal
    divisor: int
    offset: Decimal

    def value(self, raw: int | Decimal, *, difference: bool = False) -> Decimal:
        """Scale a raw number. If it is the `difference` of two readings, the offset has cancelled out.

        The result is exact, unless the divisor makes it recur. Then it has 60 digits.
        """
        value = _EXACT.multiply(self.multiplier, raw)
        if self.divisor != 1:
            value = _EXACT.divide(value, self.divisor)
        return _EXACT.add(value, self.offset) if self.offset and not difference else value


def scales(quantities: Iterable[pb.Quantity]) -> tuple[Scale, ...]:
    """Return the scale of each quantity. Those that would share a name are numbered, from the second on."""
    found = []
    seen = Counter[str]()
    for each in quantities:
        uom = decode_entry(each.uom)
        shown = label(uom, "readings")
        name = _PREFIXES.get(each.role, "") + shown.name
        seen[name] += 1
        if seen[name] > 1:
            name += f"_{seen[name]}"
        exponent = uom.exponent + shown.exponent
        multiplier = Decimal(each.multiplier or 1).scaleb(exponent, _EXACT)
        offset = Decimal(each.offset or 0).scaleb(exponent, _EXACT)
        found.append(Scale(name, shown.unit, each.role, each.uom, multiplier, each.divisor or 1, offset))
    return tuple(found)


def pick(wanted: Sequence[str], names: Sequence[str], what: str = "quantity") -> list[int]:
    """Return the indices of `wanted` in `names`, or all of them if nothing is wanted.

    Raises InputError for a name that is not there.
    """
    for name in wanted:
        if name not in names:
            raise InputError(f"this meter has no {what} {quoted(name)}", suggest(name, names))
    return [index for index, name in enumerate(names) if not wanted or name in wanted]


def quality_codes(status: int, channel: int) -> tuple[str, ...]:
    """Return the quality codes of a load profile value, from its interval's status and its channel's."""
    codes = [code for bit, code in _INTERVAL_CODES.items() if status & bit]
    if channel:
        codes.append(f"1.4.{channel}")
    if status & RECONFIGURED:
        codes.append("1.4.6")
    return tuple(codes) or (GOOD,)


class Metric(NamedTuple):
    """A power quality measurement, which comes from a vendor's table and not from ST12."""

    # The field of a vendor's table that holds it.
    field: str
    name: str
    unit: str
    # The power of ten that takes the field's number to `unit`.
    power: int
    # What is added to `name` for each of the field's values.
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

# Power quality events, by their codes.
SAG = 74
SWELL = 76
QUALITY_EVENTS = {SAG: "sag", 75: "under_frequency", SWELL: "swell", 77: "over_frequency", 79: "imbalance"}
