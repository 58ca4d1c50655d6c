"""What a meter measures: ST16's sources, with their units from ST12 and their constants from ST15.

Registers and load profile channels each select a source by its number, which is its place in ST16.
"""

from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.layouts import Layouts, Values
from emcm.protocols.c1219.units import UnitOfMeasure, label

# What ST22 and ST27 select for a register that is not in use.
UNUSED_SOURCE = 255


class SourceLink(NamedTuple):
    """Where a source's entries are in ST12 and ST15. An index is None if ST16 gives it no entry there."""

    unit_index: int | None
    constants_index: int | None
    # Whether the meter leaves it to its reader to apply the constants.
    applies_constants: bool


@dataclass(frozen=True, slots=True)
class Source:
    """One thing that a meter measures. A value in `unit` is (raw + offset) x scale."""

    unit_of_measure: UnitOfMeasure
    scale: Decimal
    offset: Decimal

    @property
    def unit(self) -> str:
        """The unit with no prefix, such as Wh. It is empty if there is none, or it is not known."""
        return label(self.unit_of_measure, "values").unit.removeprefix("k")

    @property
    def delivered(self) -> bool:
        """Whether it counts while power flows to the customer."""
        quadrants = self.unit_of_measure.quadrants
        return "1" in quadrants or "4" in quadrants

    @property
    def received(self) -> bool:
        """Whether it counts while power flows from the customer."""
        quadrants = self.unit_of_measure.quadrants
        return "2" in quadrants or "3" in quadrants

    def scaled(self, raw: int | float | Decimal) -> Decimal:
        return (Decimal(str(raw)) + self.offset) * self.scale


# Stands in for a source that ST16 lacks. It has no unit, and leaves numbers as they are.
UNKNOWN_SOURCE = Source(UnitOfMeasure.from_fields({}), Decimal(1), Decimal(0))


def source_links(layouts: Layouts) -> list[SourceLink]:
    """Decode ST16. Raises LayoutError for a meter that describes its sources in other tables."""
    if model := layouts.value(ids.GENERAL_CONFIG, "MODEL_SELECT"):
        raise LayoutError(f"the sources of a meter with MODEL_SELECT {model} are not known")
    links = []
    # ST12 and ST15 hold entries for the flagged sources only, so an index is a count of earlier flags.
    units_before = 0
    constants_before = 0
    for flags in layouts.value(ids.SOURCES, "SOURCES_LINK"):
        unit_index = units_before if flags["UOM_FLAG"] else None
        constants_index = constants_before if flags["CONSTANTS_FLAG"] else None
        links.append(SourceLink(unit_index, constants_index, bool(flags["CONSTANT_TO_BE_APPLIED"])))
        units_before += bool(flags["UOM_FLAG"])
        constants_before += bool(flags["CONSTANTS_FLAG"])
    return links


def unit_entry(layouts: Layouts, link: SourceLink) -> Values:
    """Return the fields of a source's entry in ST12, which are none if it has no entry."""
    return _entry(layouts, ids.UNITS, "UOM_ENTRY", link.unit_index)


def constants_entry(layouts: Layouts, link: SourceLink) -> Values:
    """Return the fields of a source's entry in ST15, whether or not they are to be applied."""
    return _entry(layouts, ids.CONSTANTS, "SELECTION", link.constants_index)


def sources(layouts: Layouts) -> list[Source]:
    """Return every source, by the number that ST22, ST27 and ST62 select it with.

    Transformer ratios are not applied. Raises LayoutError if a constant to be applied is not a number.
    """
    links = source_links(layouts)
    unit_entries = [unit_entry(layouts, link) for link in links]
    constants_entries = [constants_entry(layouts, link) for link in links]
    found = []
    for link, unit_fields, constants in zip(links, unit_entries, constants_entries, strict=True):
        uom = UnitOfMeasure.from_fields(unit_fields)
        applied = constants if link.applies_constants else {}
        scale = _number(applied.get("MULTIPLIER", 1)).scaleb(uom.exponent)
        found.append(Source(uom, scale, _number(applied.get("OFFSET", 0))))
    return found


def _entry(layouts: Layouts, table: int, array: str, index: int | None) -> Values:
    if index is None:
        return {}
    entries: list[Values] = layouts.value(table, array) or []
    return entries[index] if index < len(entries) else {}


def _number(value: Any) -> Decimal:
    if isinstance(value, bytes):
        raise LayoutError(f"ST15 holds {value.hex(' ')}, which is not a number")
    return Decimal(str(value))
