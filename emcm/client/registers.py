"""A meter's registers and present values, scaled exactly and named, as `fleetctl meter values` shows them.

An endpoint sends raw numbers instead, for the controller to scale. That is in `billing.py`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal, localcontext
from typing import Any

from emcm.client.errors import MeterError, RefusedError
from emcm.client.fields import FieldAccess
from emcm.client.register_block import block_registers
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.display import plain
from emcm.protocols.c1219.ids import table_name
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.c1219.paths import FieldLocation
from emcm.protocols.c1219.shapes import Record
from emcm.protocols.c1219.sources import UNKNOWN_SOURCE, UNUSED_SOURCE, Source, sources
from emcm.protocols.c1219.units import label

REGISTER_TABLES = (ids.REGISTERS, ids.PREVIOUS_SEASON, ids.PREVIOUS_DEMAND_RESET)

# More digits than any product of the numbers that a meter can hold, so that nothing is rounded.
_DIGITS = 5000


@dataclass(frozen=True, slots=True)
class RegisterValue:
    """One register or present value, scaled to `unit`."""

    # summation, max_demand, min_demand, cumulative_demand, continuous_demand, coincident, present_demand
    # or present.
    kind: str
    quantity: str
    value: Decimal
    unit: str
    # The field that it came from, and what that holds.
    path: str
    raw: int | float | Decimal
    # The time-of-use tier, from 0. None for the total.
    tier: int | None = None
    # When a maximum or minimum was reached, by the meter's clock.
    time: datetime | None = None

    def as_json(self) -> dict[str, Any]:
        """Return the value as `--json` prints it, without the keys that would be null."""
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
    """The values that could be read, and why any are missing or not scaled."""

    values: list[RegisterValue] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class _RawValue:
    """A value before it is scaled. `number` and `time` are bytes if the meter's bytes make no sense."""

    kind: str
    source: int
    path: str
    number: Any
    tier: int | None = None
    time: Any = None


async def read_registers(fields: FieldAccess, table: int = ids.REGISTERS) -> RegisterValues:
    """Read and scale one of `REGISTER_TABLES`. The current registers come with the present values (ST28)."""
    listed = (await fields.tables.config()).tables
    wanted = (table, ids.PRESENT_VALUES) if table == ids.REGISTERS else (table,)
    available = [each for each in wanted if each in listed]
    if not available:
        raise MeterError(f"the meter has no {table_name(table)}", "`fleetctl meter info` lists its tables")
    found = RegisterValues()
    raw_values: list[_RawValue] = []
    for each in available:
        try:
            raw_values += await _read_raw_values(fields, each)
        except (RefusedError, LayoutError) as error:
            found.problems.append(str(error))
    with localcontext(prec=_DIGITS):
        try:
            known_sources = await fields.resolve(sources) if raw_values else []
        except LayoutError as error:
            known_sources = None
            found.problems.append(f"the values are not scaled: {error}")
        for raw in raw_values:
            _add_scaled(found, raw, known_sources)
    return found


async def _read_raw_values(fields: FieldAccess, table: int) -> list[_RawValue]:
    data = await fields.read_bytes(table)
    shape = await fields.fit(table, data)
    if table == ids.PRESENT_VALUES:
        return list(_present_values(shape.decode(data), await fields.read(ids.PRESENT_SELECTION)))
    return list(_register_values(table, shape, data, await fields.read(ids.REGISTER_SELECTION)))


def _register_values(table: int, shape: Record, data: bytes, selection: Values) -> Iterator[_RawValue]:
    """Yield the registers of the total, and then those of each tier. `selection` is ST22."""
    top = FieldLocation(table_name(table), shape)
    if table != ids.REGISTERS:
        top = top.find("REGISTER_DATA")
    blocks: list[tuple[int | None, FieldLocation]] = [(None, top.find("TOT_DATA_BLOCK"))]
    blocks += enumerate(top.find("TIER_DATA_BLOCK").parts())
    for tier, block in blocks:
        for register in block_registers(block.shape, selection):
            location = register.location
            number = location.shape.decode(data, block.offset + location.offset)
            time = None
            if location.time is not None:
                time_offset, time_shape = location.time
                time = time_shape.decode(data, block.offset + time_offset)
            yield _RawValue(
                register.kind, register.source, f"{block.path}.{register.path}", number, tier, time
            )


def _present_values(values: Values, selection: Values) -> Iterator[_RawValue]:
    """Yield the values of ST28. `selection` is ST27."""
    for i, record in enumerate(values["PRESENT_DEMAND"]):
        path = f"ST28.PRESENT_DEMAND[{i}].DEMAND_VALUE"
        yield _RawValue("present_demand", selection["PRESENT_DEMAND_SELECT"][i], path, record["DEMAND_VALUE"])
    for i, number in enumerate(values["PRESENT_VALUE"]):
        yield _RawValue("present", selection["PRESENT_VALUE_SELECT"][i], f"ST28.PRESENT_VALUE[{i}]", number)


def _add_scaled(found: RegisterValues, raw: _RawValue, known_sources: list[Source] | None) -> None:
    """Add a value to `found`, or the problem with it. `known_sources` is None if they could not be read."""
    if raw.source == UNUSED_SOURCE:
        return
    if isinstance(raw.number, bytes):
        found.problems.append(f"{raw.path} holds {raw.number.hex(' ')}, which is not a number")
        return
    if known_sources is None:
        source = UNKNOWN_SOURCE
    elif raw.source >= len(known_sources):
        source = UNKNOWN_SOURCE
        found.problems.append(f"{raw.path} is not scaled, as ST16 has no source {raw.source}")
    else:
        source = known_sources[raw.source]
    name, unit, exponent = label(source.unit_of_measure, "values", raw.source)
    value = source.scaled(raw.number).scaleb(exponent)
    # By way of text, so that 1E+3 becomes 1000.
    value = Decimal(f"{value:f}")
    time = raw.time if isinstance(raw.time, datetime) else None
    found.values.append(RegisterValue(raw.kind, name, value, unit, raw.path, raw.number, raw.tier, time))
