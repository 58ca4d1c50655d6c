"""A meter's registers and present values, scaled exactly, with their names and units."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal, localcontext
from typing import Any

from emcm.client.errors import MeterError, RefusedError
from emcm.client.fields import FieldAccess
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.display import plain
from emcm.protocols.c1219.ids import table_name
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.c1219.sources import ACCUMULATING, Source, sources

REGISTER_TABLES = (ids.REGISTERS, ids.PREVIOUS_SEASON, ids.PREVIOUS_DEMAND_RESET)

_UNUSED = 255
# More than any product of the numbers that a meter can hold, so that nothing is rounded.
_DIGITS = 5000
_POWERS = {0: "", 1: "reactive_", 2: "apparent_", 3: "phasor_apparent_"}
_OTHERS = {
    8: "voltage",
    9: "average_voltage",
    10: "voltage_squared",
    12: "current",
    14: "current_squared",
    24: "power_factor",
    33: "frequency",
    34: "counter",
}
_PHASES = ("", "ab", "bc", "ca", "neutral", "a", "b", "c")


@dataclass(frozen=True, slots=True)
class RegisterValue:
    # summation, max_demand, min_demand, cumulative_demand, continuous_demand, coincident, present_demand
    # or present.
    kind: str
    quantity: str
    value: Decimal
    unit: str
    # The field that it came from, and what that holds.
    path: str
    raw: int | float | Decimal
    # From 0. None for the total.
    tier: int | None = None
    time: datetime | None = None

    def as_json(self) -> dict[str, Any]:
        found = {
            "kind": self.kind,
            "quantity": self.quantity,
            "value": self.value,
            "unit": self.unit,
            "path": self.path,
            "raw": self.raw,
            "tier": self.tier,
            "time": self.time,
            "exact": f"{self.value:f}",
        }
        return {key: plain(each) for key, each in found.items() if each is not None}


@dataclass(slots=True)
class RegisterValues:
    values: list[RegisterValue] = field(default_factory=list)
    # Why some are missing, or unscaled.
    problems: list[str] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class _Raw:
    kind: str
    source: int
    path: str
    number: Any
    tier: int | None = None
    time: Any = None


async def read_registers(fields: FieldAccess, table: int = ids.REGISTERS) -> RegisterValues:
    """One of `REGISTER_TABLES`. The current registers come with the present values."""
    listed, found = (await fields.tables.config()).tables, RegisterValues()
    wanted = [each for each in (table, *[ids.PRESENT_VALUES] * (table == ids.REGISTERS)) if each in listed]
    if not wanted:
        raise MeterError(f"the meter has no {table_name(table)}", "`fleetctl meter info` lists its tables")
    raws: list[_Raw] = []
    for each in wanted:
        try:
            raws += await _read_raws(fields, each)
        except (RefusedError, LayoutError) as error:
            found.problems.append(str(error))
    with localcontext(prec=_DIGITS):
        try:
            known = await fields.resolve(sources) if raws else []
        except LayoutError as error:
            known = None
            found.problems.append(f"the values are not scaled: {error}")
        for raw in raws:
            _add(found, raw, known)
    return found


async def _read_raws(fields: FieldAccess, table: int) -> list[_Raw]:
    values = await fields.read(table)
    if table == ids.PRESENT_VALUES:
        return list(_present(values, await fields.read(ids.PRESENT_SELECTION)))
    chosen, path = await fields.read(ids.REGISTER_SELECTION), table_name(table)
    if table != ids.REGISTERS:
        values, path = values["REGISTER_DATA"], f"{path}.REGISTER_DATA"
    raws = list(_block(values["TOT_DATA_BLOCK"], chosen, f"{path}.TOT_DATA_BLOCK", None))
    for tier, block in enumerate(values["TIER_DATA_BLOCK"]):
        raws += _block(block, chosen, f"{path}.TIER_DATA_BLOCK[{tier}]", tier)
    return raws


def _block(block: Values, chosen: Values, path: str, tier: int | None) -> Iterator[_Raw]:
    for i, number in enumerate(block["SUMMATIONS"]):
        yield _Raw("summation", chosen["SUMMATION_SELECT"][i], f"{path}.SUMMATIONS[{i}]", number, tier)
    for i, record in enumerate(block["DEMANDS"]):
        source, at = chosen["DEMAND_SELECT"][i], f"{path}.DEMANDS[{i}]"
        kind = "max_demand" if i in chosen["MIN_OR_MAX_FLAGS"] else "min_demand"
        times = record.get("EVENT_TIME") or [None] * len(record["DEMAND"])
        for j, number in enumerate(record["DEMAND"]):
            yield _Raw(kind, source, f"{at}.DEMAND[{j}]", number, tier, times[j])
        for name, kind in (("CUM_DEMAND", "cumulative_demand"), ("CONT_CUM_DEMAND", "continuous_demand")):
            if name in record:
                yield _Raw(kind, source, f"{at}.{name}", record[name], tier)
    for i, record in enumerate(block["COINCIDENTS"]):
        for j, number in enumerate(record["COINCIDENT_VALUES"]):
            at = f"{path}.COINCIDENTS[{i}].COINCIDENT_VALUES[{j}]"
            yield _Raw("coincident", chosen["COINCIDENT_SELECT"][i], at, number, tier)


def _present(values: Values, chosen: Values) -> Iterator[_Raw]:
    for i, record in enumerate(values["PRESENT_DEMAND"]):
        at = f"ST28.PRESENT_DEMAND[{i}].DEMAND_VALUE"
        yield _Raw("present_demand", chosen["PRESENT_DEMAND_SELECT"][i], at, record["DEMAND_VALUE"])
    for i, number in enumerate(values["PRESENT_VALUE"]):
        yield _Raw("present", chosen["PRESENT_VALUE_SELECT"][i], f"ST28.PRESENT_VALUE[{i}]", number)


def _add(found: RegisterValues, raw: _Raw, known: list[Source] | None) -> None:
    if raw.source == _UNUSED:
        return
    if isinstance(raw.number, bytes):
        found.problems.append(f"{raw.path} holds {raw.number.hex(' ')}, which is not a number")
        return
    if known is not None and raw.source >= len(known):
        found.problems.append(f"{raw.path} is not scaled, as ST16 has no source {raw.source}")
    source = known[raw.source] if known and raw.source < len(known) else Source({}, Decimal(1), Decimal(0))
    value, unit = source.scaled(raw.number), source.unit
    if unit and source.uom["ID_CODE"] in _POWERS:
        value, unit = value.scaleb(-3), f"k{unit}"
    time = raw.time if isinstance(raw.time, datetime) else None
    name = _quantity(source) or f"source_{raw.source}"
    found.values.append(
        RegisterValue(raw.kind, name, Decimal(f"{value:f}"), unit, raw.path, raw.number, raw.tier, time)
    )


def _quantity(source: Source) -> str:
    uom = source.uom
    if uom.get("NFS", 1) or (code := uom["ID_CODE"]) not in _POWERS | _OTHERS:
        return ""
    words = [_OTHERS.get(code, "")]
    if code in _POWERS:
        words = [_POWERS[code] + ("energy" if uom["TIME_BASE"] in ACCUMULATING else "power"), _direction(uom)]
    return "_".join(filter(None, [*words, "harmonic" * uom["HARMONIC"], _PHASES[uom["SEGMENTATION"]]]))


def _direction(uom: Values) -> str:
    quadrants = "".join(number for number in "1234" if uom[f"Q{number}_ACCOUNTABILITY"])
    # Reactive power is delivered in the upper half of the plane, and active power in the right half.
    halves = (
        {"12": "delivered", "34": "received"}
        if uom["ID_CODE"] == 1
        else {"14": "delivered", "23": "received"}
    )
    name = (halves | {"1234": "total", "": ""}).get(quadrants, f"q{quadrants}")
    if uom["NET_FLOW_ACCOUNTABILITY"]:
        return "net" if name in ("total", "") else f"net_{name}"
    return name
