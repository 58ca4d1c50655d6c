"""The entries of ST12, which say what a meter measures, and the names and units that we show for them.

`UnitOfMeasure` is a decoded entry. `label` makes its name, such as `reactive_energy_delivered_a`, out of a
*measure* (`reactive`), a *form* (`energy`), a *direction* (`delivered`) and a *phase* (`a`).

There are two sets of names, and users rely on both: those of a fleet's readings, and those of `fleetctl meter
values`. `ALIASES` lists every difference between them, and docs/reference/quantity-names.md shows that table.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Literal, NamedTuple

# ID_CODE: what is measured.
WATTS = 0
VARS = 1
VOLT_AMPERES = 2
PHASOR_VA = 3
VOLTS = 8
AVERAGE_VOLTS = 9
VOLTS_SQUARED = 10
AMPERES = 12
AMPERES_SQUARED = 14
POWER_FACTOR = 24
HERTZ = 33
COUNTER = 34

# TIME_BASE: the two that make W into Wh, and the one for a count of events.
ACCUMULATING = (0, 5)
EVENT_COUNT = 7

# NFS, the bit of an entry which says that its codes are not the standard's.
NOT_STANDARD = 1 << 31

# The lowest bit and the width of each field, as standard/01-sources.layout declares them.
FIELD_BITS = {
    "ID_CODE": (0, 8),
    "TIME_BASE": (8, 3),
    "MULTIPLIER": (11, 3),
    "Q1_ACCOUNTABILITY": (14, 1),
    "Q2_ACCOUNTABILITY": (15, 1),
    "Q3_ACCOUNTABILITY": (16, 1),
    "Q4_ACCOUNTABILITY": (17, 1),
    "NET_FLOW_ACCOUNTABILITY": (18, 1),
    "SEGMENTATION": (19, 3),
    "HARMONIC": (22, 1),
    "NFS": (31, 1),
}

# By MULTIPLIER.
_POWERS_OF_TEN = (0, 2, 3, 6, 9, -2, -3, -6)
# By SEGMENTATION.
_PHASES = ("", "ab", "bc", "ca", "neutral", "a", "b", "c")
# By quadrants. Any other set of them is spelt out, as in `q13`.
_DIRECTIONS = {"": "", "14": "delivered", "23": "received", "1234": "total"}
# The measure and the unit of each ID_CODE that we know, before `ALIASES` are applied.
_MEASURES = {
    WATTS: ("", "kW"),
    VARS: ("reactive", "kvar"),
    VOLT_AMPERES: ("apparent", "kVA"),
    PHASOR_VA: ("phasor", "kVA"),
    VOLTS: ("voltage", "V"),
    AVERAGE_VOLTS: ("average_voltage", "V"),
    VOLTS_SQUARED: ("voltage_squared", "V2"),
    AMPERES: ("current", "A"),
    AMPERES_SQUARED: ("current_squared", "A2"),
    POWER_FACTOR: ("power_factor", ""),
    HERTZ: ("frequency", "Hz"),
    COUNTER: ("count", ""),
}


class UnitOfMeasure(NamedTuple):
    """An entry of ST12, decoded."""

    # ID_CODE, or None if the entry is not the standard's.
    code: int | None
    # ID_CODE's bits, whether or not they are the standard's.
    raw_code: int
    time_base: int
    # The meter's numbers count in units of 10 to this power.
    exponent: int
    # The quadrants in which it counts, in order, as in "14".
    quadrants: str
    is_net: bool
    segmentation: int
    is_harmonic: bool

    @classmethod
    def from_fields(cls, fields: Mapping[str, int]) -> "UnitOfMeasure":
        """Decode an entry that ST12's layout has split into fields. One with no fields is not standard."""
        raw_code = fields.get("ID_CODE", 0)
        return cls(
            code=None if fields.get("NFS", 1) else raw_code,
            raw_code=raw_code,
            time_base=fields.get("TIME_BASE", 0),
            exponent=_POWERS_OF_TEN[fields.get("MULTIPLIER", 0)],
            quadrants="".join(number for number in "1234" if fields.get(f"Q{number}_ACCOUNTABILITY")),
            is_net=bool(fields.get("NET_FLOW_ACCOUNTABILITY")),
            segmentation=fields.get("SEGMENTATION", 0),
            is_harmonic=bool(fields.get("HARMONIC")),
        )

    @property
    def is_known(self) -> bool:
        """Whether we have a name for what it measures."""
        return self.code in _MEASURES

    @property
    def is_power(self) -> bool:
        """Whether it is a kind of power, or the energy that comes of it."""
        return self.code in (WATTS, VARS, VOLT_AMPERES, PHASOR_VA)

    @property
    def adds_up(self) -> bool:
        """Whether its values for two intervals can be added, as those of energy and of a count can."""
        return self.time_base in ACCUMULATING or self.time_base == EVENT_COUNT


@lru_cache(maxsize=256)
def decode_entry(entry: int) -> UnitOfMeasure:
    """Decode an entry that is given as its 32 bits, which is how an endpoint reports it."""
    fields = {name: entry >> low & (1 << width) - 1 for name, (low, width) in FIELD_BITS.items()}
    return UnitOfMeasure.from_fields(fields)


Naming = Literal["readings", "values"]


class Alias(NamedTuple):
    """One difference between the two sets of names: a part of a label, and how each set spells it."""

    # measure, form, direction, phase or unit.
    part: str
    # `applies` in words, for the docs.
    when: str
    applies: Callable[[UnitOfMeasure], bool]
    # In these, a part's name in braces is that part as the rows above have left it.
    readings: str
    values: str


def _is_reactive_in(quadrants: str) -> Callable[[UnitOfMeasure], bool]:
    return lambda uom: uom.code == VARS and uom.quadrants == quadrants


def _is_net_of_all(uom: UnitOfMeasure) -> bool:
    return uom.is_net and uom.quadrants in ("", "1234")


def _is_net_of_some(uom: UnitOfMeasure) -> bool:
    return uom.is_power and uom.is_net and not _is_net_of_all(uom)


def _is_demand(uom: UnitOfMeasure) -> bool:
    return uom.is_power and not uom.adds_up


def _is_power_by_events(uom: UnitOfMeasure) -> bool:
    return uom.is_power and uom.time_base == EVENT_COUNT


def _is_other_accumulated(uom: UnitOfMeasure) -> bool:
    has_unit = uom.code in (VOLTS, AVERAGE_VOLTS, VOLTS_SQUARED, AMPERES, AMPERES_SQUARED, HERTZ)
    return has_unit and uom.time_base in ACCUMULATING


# Every row that applies to an entry is used, from the top down.
ALIASES = (
    Alias("measure", "Phasor VA", lambda uom: uom.code == PHASOR_VA, "phasor", "phasor_apparent"),
    Alias("measure", "A counter", lambda uom: uom.code == COUNTER, "count", "counter"),
    Alias("measure", "An unknown entry", lambda uom: not uom.is_known, "quantity_{code}", "source_{source}"),
    Alias("form", "Power that does not accumulate", _is_demand, "demand", "power"),
    Alias("form", "Power as an event count", _is_power_by_events, "energy", "power"),
    Alias("direction", "Reactive, in quadrants 1 and 4", _is_reactive_in("14"), "delivered", "q14"),
    Alias("direction", "Reactive, in quadrants 2 and 3", _is_reactive_in("23"), "received", "q23"),
    Alias("direction", "Reactive, in quadrants 1 and 2", _is_reactive_in("12"), "q12", "delivered"),
    Alias("direction", "Reactive, in quadrants 3 and 4", _is_reactive_in("34"), "q34", "received"),
    Alias("direction", "Net flow in one to three quadrants", _is_net_of_some, "net", "net_{direction}"),
    Alias("phase", "A harmonic", lambda uom: uom.is_harmonic, "{phase}_harmonic", "harmonic_{phase}"),
    Alias("phase", "An unknown entry", lambda uom: not uom.is_known, "{phase}", ""),
    Alias("unit", "Volts squared", lambda uom: uom.code == VOLTS_SQUARED, "V2", "V²"),
    Alias("unit", "Amperes squared", lambda uom: uom.code == AMPERES_SQUARED, "A2", "A²"),
    Alias("unit", "Power as an event count", _is_power_by_events, "{unit}h", "{unit}"),
    Alias("unit", "Accumulated voltage, current or frequency", _is_other_accumulated, "{unit}", "{unit}h"),
)


class Label(NamedTuple):
    """A quantity's name and unit, as users see them."""

    name: str
    unit: str
    # The power of ten that takes a value from the standard's unit to `unit`: -3 from Wh to kWh, else 0.
    exponent: int


@lru_cache(maxsize=256)
def label(uom: UnitOfMeasure, naming: Naming, source: int = 0) -> Label:
    """Name an entry. `source` is its source's number in ST16, after which `values` names an unknown one."""
    parts = _shared_parts(uom)
    for alias in ALIASES:
        if alias.applies(uom):
            spelling = alias.readings if naming == "readings" else alias.values
            parts[alias.part] = spelling.format(code=uom.raw_code, source=source, **parts).strip("_")
    words = (parts["measure"], parts["form"], parts["direction"], parts["phase"])
    return Label("_".join(filter(None, words)), parts["unit"], -3 if uom.is_power else 0)


def _shared_parts(uom: UnitOfMeasure) -> dict[str, str]:
    """Return the parts of a label as both sets of names have them, wherever no alias applies."""
    parts = {"measure": "", "form": "", "direction": "", "phase": _PHASES[uom.segmentation], "unit": ""}
    if uom.code in _MEASURES:
        parts["measure"], parts["unit"] = _MEASURES[uom.code]
    if not uom.is_power:
        return parts
    if uom.time_base in ACCUMULATING:
        parts["form"] = "energy"
        parts["unit"] += "h"
    if _is_net_of_all(uom):
        parts["direction"] = "net"
    else:
        parts["direction"] = _DIRECTIONS.get(uom.quadrants, f"q{uom.quadrants}")
    return parts
