"""How a meter is programmed. Meters whose tables are equal share what is worked out from them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cache, lru_cache
from hashlib import blake2b
from importlib.resources import files
from struct import Struct
from typing import Any, NamedTuple, TypeVar

from emcm.client.dialects import BY_MODEL, MODES, UNKNOWN, VendorDialect
from emcm.client.errors import MeterError
from emcm.client.tables import TableClient
from emcm.protocols.c1218 import services
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError, TableFormats
from emcm.protocols.c1219.declarations import LayoutCatalog
from emcm.protocols.c1219.ids import table_name
from emcm.protocols.c1219.intervals import interval_struct
from emcm.protocols.c1219.layout_file import parse_layouts, standard_catalog
from emcm.protocols.c1219.layouts import Layouts, Values, parse_config
from emcm.protocols.c1219.numbers import rollover
from emcm.protocols.c1219.shapes import Array, Record, Shape
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import NOT_STANDARD, Role, accumulates, scales

T = TypeVar("T")

HASHED = (0, 12, 14, 15, 16, 21, 22, 61, 62)
# What the layouts of the others rest on.
_SIZING = (10, 11, 20, 50, 51, 60, 110, 111)
_UNUSED = 255

Programming = tuple[bytes, ...]


class RegisterLocation(NamedTuple):
    """Its place in a data block of ST23."""

    offset: int
    shape: Shape
    # Of a maximum or a minimum, if the meter keeps it.
    time: tuple[int, Shape] | None = None


@dataclass(frozen=True, slots=True)
class ProfileSetConfig:
    """A load profile set."""

    number: int
    interval_s: int
    blocks: Array
    status: tuple[int, Record]  # its place in ST63
    sums: tuple[bool, ...]  # for each channel, whether its intervals add up
    plain: Struct | None


@dataclass(slots=True, eq=False)
class MeterConfig:
    programming: Programming
    dialect: VendorDialect
    layouts: Layouts
    config: TableFormats
    report: pb.MeterConfigReportRsp
    registers: list[RegisterLocation] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    recorders: dict[int, ProfileSetConfig] = field(default_factory=dict)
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
        has_calendar = ids.CALENDAR in self.config.tables and ids.CLOCK_STATE in self.config.tables
        return int(self.layouts.value(ids.TIME_IN_USE, "NBR_SEASONS")) if has_calendar else 0

    def derived(self, work: Callable[["MeterConfig"], T]) -> T:
        """`work(self)`, done once."""
        if work not in self._derived:
            self._derived[work] = work(self)
        found: T = self._derived[work]
        return found

    def decode(self, table: int, data: bytes) -> Values:
        """Ignoring what a vendor appends."""
        shape = self.layouts.shape(table)
        return shape.decode(at_least(table, data, shape.size))


def at_least(table: int, data: bytes, size: int) -> bytes:
    if len(data) < size:
        raise MeterError(f"{table_name(table)} gave {len(data)} bytes where its layout has {size}")
    return data


async def read_programming(tables: TableClient) -> Programming:
    """The tables that decide what a reading means."""
    general = await tables.general()
    return (general, *[await tables.read(table) for table in _hashed((await tables.config()).tables)[1:]])


async def take_survey(
    tables: TableClient, programming: Programming, st1: bytes
) -> tuple[MeterConfig, Values]:
    """Work out what a meter's tables mean. Returns that, and the fields of its ST1."""
    have = (await tables.config()).tables
    shape = _identity_shape(programming[0])
    identity = shape.decode(at_least(ids.MANUFACTURER_ID, st1, shape.size))
    dialect = BY_MODEL.get((text(identity["MANUFACTURER"]), text(identity["ED_MODEL"])), UNKNOWN)
    sizing = [(table, await tables.read(table)) for table in _SIZING if _is_needed(table, have)]
    mode = (
        (await tables.read(dialect.mode_table))[:1]
        if dialect.mode_table in have and dialect.mode_table
        else b""
    )
    return _survey(programming, tuple(sizing), dialect, mode), identity


def text(value: str | bytes) -> str:
    return value.hex() if isinstance(value, bytes) else value.strip(" \0")


def _is_needed(table: int, have: frozenset[int]) -> bool:
    return table in have and not (table % 10 == 0 and table + 1 in have)


@lru_cache(maxsize=64)
def _identity_shape(general: bytes) -> Record:
    return Layouts({ids.GENERAL_CONFIG: general}).shape(ids.MANUFACTURER_ID)


@lru_cache(maxsize=64)
def _hashed(have: frozenset[int]) -> tuple[int, ...]:
    return tuple(table for table in HASHED if table in have or not table)


@cache
def _catalog(dialect: VendorDialect) -> LayoutCatalog:
    catalog = standard_catalog()
    for name in dialect.layouts:
        source = files("emcm.models").joinpath("profiles", f"{name}.layout")
        catalog = parse_layouts(source.read_text(), name, catalog)
    return catalog


@lru_cache(maxsize=256)
def _survey(
    programming: Programming, sizing: tuple[tuple[int, bytes], ...], dialect: VendorDialect, mode: bytes
) -> MeterConfig:
    config = parse_config(programming[0])
    hashed = _hashed(config.tables)
    digest = blake2b(digest_size=16)
    for table, data in zip(hashed, programming, strict=True):
        digest.update(table.to_bytes(2) + len(data).to_bytes(4) + data)
    report = pb.MeterConfigReportRsp(
        meterDataReportHash=digest.digest(),
        meterType=dialect.name,
        mode=MODES[mode[0]] if mode and mode[0] < len(MODES) else "",
    )
    layouts = Layouts(dict((*zip(hashed, programming, strict=True), *sizing)), _catalog(dialect))
    survey = MeterConfig(programming, dialect, layouts, config, report)
    for table, data in zip(hashed, programming, strict=True):
        survey.checks.append(
            (services.read(table), services.read_reply(data) if len(data) <= services.MAX_COUNT else b"")
        )
    for table in (ids.REGISTERS, *ids.PROFILE_DATA):
        try:
            if table in config.tables:
                _add_registers(survey) if table == ids.REGISTERS else _add_recorder(survey, table)
        except LayoutError as error:
            survey.problems.append(f"{table_name(table)} can't be read: {error.cause}")
    return survey


def _add_registers(survey: MeterConfig) -> None:
    layouts, block = survey.layouts, survey.layouts.shape(ids.REGISTERS).members["TOT_DATA_BLOCK"].shape
    chosen, found = layouts.values(ids.REGISTER_SELECTION), []
    for source, at, shape in _items(block, "SUMMATIONS", chosen["SUMMATION_SELECT"]):
        found.append((Role.SUMMATION, source, RegisterLocation(at, shape)))
    for number, (source, at, shape) in enumerate(_items(block, "DEMANDS", chosen["DEMAND_SELECT"])):
        role = Role.MAXIMUM if number in chosen["MIN_OR_MAX_FLAGS"] else Role.MINIMUM
        if peak := _first(shape, "DEMAND", at):
            found.append((role, source, RegisterLocation(*peak, _first(shape, "EVENT_TIME", at))))
        for role, name in ((Role.CUMULATIVE, "CUM_DEMAND"), (Role.CONTINUOUS, "CONT_CUM_DEMAND")):
            if place := _first(shape, name, at):
                found.append((role, source, RegisterLocation(*place)))
    for source, at, shape in _items(block, "COINCIDENTS", chosen["COINCIDENT_SELECT"]):
        if place := _first(shape, "COINCIDENT_VALUES", at):
            found.append((Role.COINCIDENT, source, RegisterLocation(*place)))
    found = [each for each in found if each[1] != _UNUSED]
    survey.report.registers.extend([_quantity(layouts, source, role) for role, source, _ in found])
    survey.report.tiers = layouts.value(ids.REGISTER_LIMITS, "NBR_TIERS")
    survey.report.rollover = str(rollover(survey.config.number_formats[0]))
    survey.registers = [register for _, _, register in found]
    survey.names = [scale.name for scale in scales(survey.report.registers)]


def _items(block: Shape, name: str, sources: list[int]) -> list[tuple[int, int, Shape]]:
    assert isinstance(block, Record)
    _, _, offset, array = block.members[name]
    assert isinstance(array, Array)
    return [(sources[n], offset + n * array.item.size, array.item) for n in range(array.count)]


def _first(record: Shape, name: str, at: int) -> tuple[int, Shape] | None:
    """A member's place; of one with several occurrences, the first."""
    assert isinstance(record, Record)
    if (member := record.members.get(name)) is None or not member.shape.size:
        return None
    return at + member.offset, member.shape.item if isinstance(member.shape, Array) else member.shape


def _add_recorder(survey: MeterConfig, table: int) -> None:
    layouts, number = survey.layouts, table - ids.PROFILE_DATA[0]
    control, n = layouts.values(ids.PROFILE_CONTROL), number + 1
    blocks = layouts.shape(table).members["LP_DATA_SETS"].shape
    _, _, offset, status = layouts.shape(ids.PROFILE_STATUS).members[f"LP_STATUS_SET{n}"]
    interval_s = 60 * layouts.value(ids.PROFILE_LIMITS, f"MAX_INT_TIME_SET{n}")
    assert isinstance(blocks, Array)
    assert isinstance(status, Record)
    if not (blocks.count and interval_s and control[f"LP_SEL_SET{n}"] and survey.has_clock):
        return
    channels = []
    for index, channel in enumerate(control[f"LP_SEL_SET{n}"]):
        quantity = _quantity(layouts, channel["LP_SOURCE_SELECT"], Role.INTERVAL)
        if f"SCALARS_SET{n}" in control:
            factor, scalar = control[f"DIVISOR_SET{n}"][index] or 1, control[f"SCALARS_SET{n}"][index]
            quantity.multiplier, quantity.divisor = str(Decimal(quantity.multiplier or 1) * factor), scalar
        if accumulates(quantity.uom):
            quantity.offset = ""  # it cancels in a difference
        channels.append(quantity)
    survey.report.sets.add(set=number, interval=interval_s, channels=channels)
    sums = tuple(accumulates(each.uom) for each in channels)
    survey.recorders[number] = ProfileSetConfig(
        number, interval_s, blocks, (offset, status), sums, interval_struct(blocks, survey.config)
    )


def _quantity(layouts: Layouts, source: int, role: "pb.Quantity.Role") -> pb.Quantity:
    if model := layouts.value(ids.GENERAL_CONFIG, "MODEL_SELECT"):
        raise LayoutError(f"the sources of a meter with MODEL_SELECT {model} are not known")
    links = layouts.value(ids.SOURCES, "SOURCES_LINK")
    quantity = pb.Quantity(role=role, uom=NOT_STANDARD | source)
    if source >= len(links):
        return quantity
    # ST12 and ST15 hold entries for the flagged sources only.
    unit, constant = (sum(link[flag] for link in links[:source]) for flag in ("UOM_FLAG", "CONSTANTS_FLAG"))
    if links[source]["UOM_FLAG"] and unit < len(layouts.value(ids.UNITS, "UOM_ENTRY")):
        quantity.uom = int.from_bytes(
            layouts.tables[ids.UNITS][4 * unit : 4 * unit + 4], layouts.config.order
        )
    if links[source]["CONSTANTS_FLAG"] and links[source]["CONSTANT_TO_BE_APPLIED"]:
        for given in (layouts.value(ids.CONSTANTS, "SELECTION") or [])[constant : constant + 1]:
            if isinstance(given["MULTIPLIER"], bytes) or isinstance(given["OFFSET"], bytes):
                raise LayoutError("ST15 holds a constant that is not a number")
            multiplier, offset = Decimal(str(given["MULTIPLIER"])), Decimal(str(given["OFFSET"]))
            quantity.multiplier = "" if multiplier == 1 else str(multiplier)
            quantity.offset = str(offset * multiplier) if offset else ""
    return quantity
