"""What an endpoint knows of its meter: its vendor, its layouts, its registers and its load profile sets.

A meter's *programming* is the bytes of the tables that decide what its readings mean. An endpoint works out a
`MeterConfig` from them, and compares them again in later sessions. Meters whose tables are equal share one
`MeterConfig`, so nobody may change it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cache, lru_cache
from hashlib import blake2b
from importlib.resources import files
from typing import Any, TypeVar

from emcm.client.dialects import BY_MODEL, MODES, UNKNOWN, VendorDialect
from emcm.client.errors import MeterError
from emcm.client.register_block import RegisterLocation, block_registers
from emcm.client.tables import TableClient
from emcm.protocols.c1218 import services
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError, TableFormats
from emcm.protocols.c1219.declarations import LayoutCatalog
from emcm.protocols.c1219.ids import table_name
from emcm.protocols.c1219.intervals import BlockLayout, block_layout
from emcm.protocols.c1219.layout_file import parse_layouts, standard_catalog
from emcm.protocols.c1219.layouts import Layouts, Values, parse_config
from emcm.protocols.c1219.numbers import rollover
from emcm.protocols.c1219.paths import locate
from emcm.protocols.c1219.shapes import Array, Record
from emcm.protocols.c1219.sources import UNUSED_SOURCE, constants_entry, source_links, unit_entry
from emcm.protocols.c1219.units import NOT_STANDARD, decode_entry
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import Role, scales

T = TypeVar("T")

# The tables that make up a meter's programming. Their hash names the configuration in reports.
PROGRAMMING_TABLES = (0, 12, 14, 15, 16, 21, 22, 61, 62)
# The tables that the layouts of the others rest on, beyond those.
_SIZING_TABLES = (10, 11, 20, 50, 51, 60, 110, 111)
_UOM_ENTRY_SIZE = 4
_ROLES = {
    "summation": Role.SUMMATION,
    "max_demand": Role.MAXIMUM,
    "min_demand": Role.MINIMUM,
    "cumulative_demand": Role.CUMULATIVE,
    "continuous_demand": Role.CONTINUOUS,
    "coincident": Role.COINCIDENT,
}

# The bytes of those of `PROGRAMMING_TABLES` that a meter has, in that order. ST0 is always first.
Programming = tuple[bytes, ...]


@dataclass(frozen=True, slots=True)
class ProfileSetConfig:
    """How one of a meter's load profile sets is laid out."""

    # From 0, for ST64.
    number: int
    interval_s: int
    blocks: Array
    # The offset and shape of its part of ST63.
    status: tuple[int, Record]
    # For each channel, whether its intervals add up.
    adds_up: tuple[bool, ...]
    block: BlockLayout


@dataclass(slots=True, eq=False)
class MeterConfig:
    """Everything that follows from a meter's programming."""

    programming: Programming
    dialect: VendorDialect
    layouts: Layouts
    config: TableFormats
    # What the controller needs in order to name and scale this meter's readings.
    report: pb.MeterConfigReportRsp
    # The hash that release 0.1 gave it, which an endpoint may have stored. See `_st0_for_hash`.
    released_hash: bytes
    # The place and the name of each of `report.registers`.
    registers: list[RegisterLocation] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    # The load profile sets that are in use, by their numbers.
    profile_sets: dict[int, ProfileSetConfig] = field(default_factory=dict)
    # The requests that read `programming`, each with the reply that shows it unchanged.
    checks: list[tuple[bytes, bytes]] = field(default_factory=list)
    # What could not be understood.
    problems: list[str] = field(default_factory=list)
    _derived: dict[object, Any] = field(default_factory=dict)

    @property
    def has_clock(self) -> bool:
        return bool(self.config.time_format) and ids.CLOCK in self.config.tables

    @property
    def seasons(self) -> int:
        """How many seasons the meter's calendar has. 0 if it has no calendar."""
        has_calendar = ids.CALENDAR in self.config.tables and ids.CLOCK_STATE in self.config.tables
        return int(self.layouts.value(ids.TIME_IN_USE, "NBR_SEASONS")) if has_calendar else 0

    def derived(self, work: Callable[["MeterConfig"], T]) -> T:
        """Return `work(self)`, which is worked out once for all the meters that share this configuration."""
        if work not in self._derived:
            self._derived[work] = work(self)
        found: T = self._derived[work]
        return found

    def decode(self, table: int, data: bytes) -> Values:
        """Decode a table, ignoring any bytes that a vendor appends. Raises MeterError if it is too short."""
        shape = self.layouts.shape(table)
        return shape.decode(at_least(table, data, shape.size))


def at_least(table: int, data: bytes, size: int) -> bytes:
    """Return `data`, which was read from `table`. Raises MeterError if it has fewer than `size` bytes."""
    if len(data) < size:
        raise MeterError(f"{table_name(table)} gave {len(data)} bytes where its layout has {size}")
    return data


def expected_reply(data: bytes) -> bytes:
    """Return the reply to a full read of a table that holds `data`. It is empty if no reply can hold that."""
    return services.read_reply(data) if len(data) <= services.MAX_COUNT else b""


def field_text(value: str | bytes) -> str:
    """Return a text field without its padding, or in hex if it holds no text."""
    return value.hex() if isinstance(value, bytes) else value.strip(" \0")


async def read_programming(tables: TableClient) -> Programming:
    """Read the tables that decide what a reading means."""
    general = await tables.general()
    others = _programming_tables((await tables.config()).tables)[1:]
    return (general, *[await tables.read(table) for table in others])


async def read_meter_config(
    tables: TableClient, programming: Programming, st1: bytes
) -> tuple[MeterConfig, Values]:
    """Work out a meter's configuration, reading the tables that size it. Also return the fields of ST1."""
    listed = (await tables.config()).tables
    shape = _identity_shape(programming[0])
    identity = shape.decode(at_least(ids.MANUFACTURER_ID, st1, shape.size))
    dialect = BY_MODEL.get((field_text(identity["MANUFACTURER"]), field_text(identity["ED_MODEL"])), UNKNOWN)
    sizing = [(table, await tables.read(table)) for table in _SIZING_TABLES if _is_needed(table, listed)]
    mode = b""
    if dialect.mode_table and dialect.mode_table in listed:
        mode = (await tables.read(dialect.mode_table))[:1]
    return _build_config(programming, tuple(sizing), dialect, mode), identity


def _is_needed(table: int, listed: frozenset[int]) -> bool:
    """Return whether to read a sizing table. The limits in x0 serve only if x1, those in use, is absent."""
    is_superseded = table % 10 == 0 and table + 1 in listed
    return table in listed and not is_superseded


@lru_cache(maxsize=64)
def _identity_shape(general: bytes) -> Record:
    return Layouts({ids.GENERAL_CONFIG: general}).shape(ids.MANUFACTURER_ID)


@lru_cache(maxsize=64)
def _programming_tables(listed: frozenset[int]) -> tuple[int, ...]:
    return tuple(table for table in PROGRAMMING_TABLES if table in listed or table == ids.GENERAL_CONFIG)


@cache
def _catalog(dialect: VendorDialect) -> LayoutCatalog:
    """Return the standard's layouts, with the vendor's added."""
    catalog = standard_catalog()
    for name in dialect.layouts:
        source = files("emcm.models").joinpath("profiles", f"{name}.layout")
        catalog = parse_layouts(source.read_text(), name, catalog)
    return catalog


@lru_cache(maxsize=256)
def _build_config(
    programming: Programming, sizing: tuple[tuple[int, bytes], ...], dialect: VendorDialect, mode: bytes
) -> MeterConfig:
    """Work out a configuration. A table of readings that makes no sense is left out, and is a problem."""
    config = parse_config(programming[0])
    programmed = dict(zip(_programming_tables(config.tables), programming, strict=True))
    layouts = Layouts(programmed | dict(sizing), _catalog(dialect))
    report = pb.MeterConfigReportRsp(
        meterDataReportHash=_hash_of(programmed | {ids.GENERAL_CONFIG: _st0_for_hash(layouts)}),
        meterType=dialect.name,
        mode=MODES[mode[0]] if mode and mode[0] < len(MODES) else "",
    )
    meter = MeterConfig(programming, dialect, layouts, config, report, _hash_of(programmed))
    meter.checks = [(services.read(table), expected_reply(data)) for table, data in programmed.items()]
    for table in (ids.REGISTERS, *ids.PROFILE_DATA):
        if table not in config.tables:
            continue
        try:
            if table == ids.REGISTERS:
                _add_registers(meter)
            else:
                _add_profile_set(meter, table)
        except LayoutError as error:
            meter.problems.append(f"{table_name(table)} can't be read: {error.cause}")
    return meter


def _hash_of(programmed: dict[int, bytes]) -> bytes:
    digest = blake2b(digest_size=16)
    for table, data in programmed.items():
        digest.update(table.to_bytes(2) + len(data).to_bytes(4) + data)
    return digest.digest()


def _st0_for_hash(layouts: Layouts) -> bytes:
    """Return ST0 without the bit that says that ST61 is writable.

    The shipped profiles of release 0.1 lacked that bit. If it counted, each meter of a state from then would
    seem reprogrammed, and its endpoint would give up the intervals that it had yet to read.
    """
    general = layouts.tables[ids.GENERAL_CONFIG]
    if ids.PROFILE_LIMITS not in layouts.config.writable:
        return general
    _, writable = locate(layouts, "ST0.STD_TBLS_WRITE")
    return writable.put(general, [table for table in writable.decode(general) if table != ids.PROFILE_LIMITS])


def _add_registers(meter: MeterConfig) -> None:
    """Add the registers of ST23 that are in use. Of a peak that has several occurrences, take the first."""
    layouts = meter.layouts
    block = layouts.shape(ids.REGISTERS).members["TOT_DATA_BLOCK"].shape
    registers = [
        each
        for each in block_registers(block, layouts.values(ids.REGISTER_SELECTION))
        if each.source != UNUSED_SOURCE and each.occurrence == 0
    ]
    meter.report.registers.extend([_quantity(layouts, each.source, _ROLES[each.kind]) for each in registers])
    meter.report.tiers = layouts.value(ids.REGISTER_LIMITS, "NBR_TIERS")
    meter.report.rollover = str(rollover(meter.config.number_formats[0]))
    meter.registers = [each.location for each in registers]
    meter.names = [scale.name for scale in scales(meter.report.registers)]


def _add_profile_set(meter: MeterConfig, table: int) -> None:
    """Add the load profile set that `table` holds, unless it records nothing or the meter has no clock."""
    layouts = meter.layouts
    number = table - ids.PROFILE_DATA[0]
    suffix = f"SET{number + 1}"
    control = layouts.values(ids.PROFILE_CONTROL)
    blocks = layouts.shape(table).members["LP_DATA_SETS"].shape
    _, _, status_offset, status = layouts.shape(ids.PROFILE_STATUS).members[f"LP_STATUS_{suffix}"]
    interval_s = 60 * layouts.value(ids.PROFILE_LIMITS, f"MAX_INT_TIME_{suffix}")
    assert isinstance(blocks, Array)
    assert isinstance(status, Record)
    if not (blocks.count and interval_s and control[f"LP_SEL_{suffix}"] and meter.has_clock):
        return
    channels = []
    for index, channel in enumerate(control[f"LP_SEL_{suffix}"]):
        quantity = _quantity(layouts, channel["LP_SOURCE_SELECT"], Role.INTERVAL)
        if f"SCALARS_{suffix}" in control:
            # The meter multiplied by the scalar and divided by the divisor, so a reader does the opposite.
            divisor = control[f"DIVISOR_{suffix}"][index] or 1
            quantity.multiplier = str(Decimal(quantity.multiplier or 1) * divisor)
            quantity.divisor = control[f"SCALARS_{suffix}"][index]
        if decode_entry(quantity.uom).adds_up:
            # Such an interval is a difference of two readings, in which the offset cancels.
            quantity.offset = ""
        channels.append(quantity)
    meter.report.sets.add(set=number, interval=interval_s, channels=channels)
    adds_up = tuple(decode_entry(each.uom).adds_up for each in channels)
    meter.profile_sets[number] = ProfileSetConfig(
        number, interval_s, blocks, (status_offset, status), adds_up, block_layout(blocks, meter.config)
    )


def _quantity(layouts: Layouts, source: int, role: "pb.Quantity.Role") -> pb.Quantity:
    """Describe a source for the controller. One with no entry in ST12 has its own number as its code."""
    links = source_links(layouts)
    quantity = pb.Quantity(role=role, uom=NOT_STANDARD | source)
    if source >= len(links):
        return quantity
    link = links[source]
    if link.unit_index is not None and unit_entry(layouts, link):
        at = _UOM_ENTRY_SIZE * link.unit_index
        entry = layouts.tables[ids.UNITS][at : at + _UOM_ENTRY_SIZE]
        quantity.uom = int.from_bytes(entry, layouts.config.order)
    if link.applies_constants and (constants := constants_entry(layouts, link)):
        if isinstance(constants["MULTIPLIER"], bytes) or isinstance(constants["OFFSET"], bytes):
            raise LayoutError("ST15 holds a constant that is not a number")
        multiplier = Decimal(str(constants["MULTIPLIER"]))
        offset = Decimal(str(constants["OFFSET"]))
        quantity.multiplier = "" if multiplier == 1 else str(multiplier)
        # The meter's offset is added before the multiplier is applied, and a report's is added after.
        quantity.offset = str(offset * multiplier) if offset else ""
    return quantity
