"""What a meter measures: ST16's sources, with their units from ST12 and their constants from ST15."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.layouts import Layouts, Values

# ID_CODE
WATTS, VARS, VOLT_AMPERES, PHASOR_VA, VOLTS, AVERAGE_VOLTS, AMPERES, POWER_FACTOR, HERTZ = (
    0,
    1,
    2,
    3,
    8,
    9,
    12,
    24,
    33,
)
# TIME_BASE: those that make W into Wh.
ACCUMULATING = (0, 5)

_POWERS_OF_TEN = (0, 2, 3, 6, 9, -2, -3, -6)
_UNITS = {0: "W", 1: "var", 2: "VA", 3: "VA", 8: "V", 9: "V", 10: "V²", 12: "A", 14: "A²", 33: "Hz"}


@dataclass(frozen=True, slots=True)
class Source:
    # Its entry in ST12, decoded; empty if it has none.
    uom: Values
    # A value in `unit` is (raw + offset) x scale.
    scale: Decimal
    offset: Decimal

    @property
    def unit(self) -> str:
        unit = "" if self.uom.get("NFS", 1) else _UNITS.get(self.uom["ID_CODE"], "")
        return f"{unit}h" if unit and self.uom["TIME_BASE"] in ACCUMULATING else unit

    @property
    def delivered(self) -> bool:
        """Whether it counts while power flows to the customer."""
        return bool(self.uom.get("Q1_ACCOUNTABILITY") or self.uom.get("Q4_ACCOUNTABILITY"))

    @property
    def received(self) -> bool:
        return bool(self.uom.get("Q2_ACCOUNTABILITY") or self.uom.get("Q3_ACCOUNTABILITY"))

    def scaled(self, raw: int | float | Decimal) -> Decimal:
        return (Decimal(str(raw)) + self.offset) * self.scale


def sources(layouts: Layouts) -> list[Source]:
    """By the numbers that ST22, ST27 and ST62 select them with. Transformer ratios are not applied."""
    if model := layouts.value(ids.GENERAL_CONFIG, "MODEL_SELECT"):
        raise LayoutError(f"the sources of a meter with MODEL_SELECT {model} are not known")
    links = layouts.value(ids.SOURCES, "SOURCES_LINK")
    units = iter(_entries(layouts, links, "UOM_FLAG", ids.UNITS, "UOM_ENTRY"))
    constants = iter(_entries(layouts, links, "CONSTANTS_FLAG", ids.CONSTANTS, "SELECTION"))
    found = []
    for link in links:
        uom = next(units, {}) if link["UOM_FLAG"] else {}
        given = next(constants, {}) if link["CONSTANTS_FLAG"] else {}
        given = given if link["CONSTANT_TO_BE_APPLIED"] else {}
        scale = _number(given.get("MULTIPLIER", 1)).scaleb(_POWERS_OF_TEN[uom.get("MULTIPLIER", 0)])
        found.append(Source(uom, scale, _number(given.get("OFFSET", 0))))
    return found


def _entries(layouts: Layouts, links: list[Values], flag: str, table: int, name: str) -> list[Values]:
    return (layouts.value(table, name) or []) if any(link[flag] for link in links) else []


def _number(value: Any) -> Decimal:
    if isinstance(value, bytes):
        raise LayoutError(f"ST15 holds {value.hex(' ')}, which is not a number")
    return Decimal(str(value))
