"""The keys of a profile file. docs/reference/profiles.md describes them."""

# pydantic copies a mutable default for each instance.
# ruff: noqa: RUF012

from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from emcm.formats.forms import (
    Bool,
    Byte,
    FieldError,
    Form,
    Hex,
    Name,
    Share,
    Text,
    between,
    format_version,
    one_of,
    typed,
)
from emcm.formats.values import format_duration, parse_duration, quoted
from emcm.formats.yaml_tree import refuse_lost_number
from emcm.kernel.clock import DAY, HOUR, MINUTE
from emcm.kernel.errors import InputError
from emcm.models.profile import TOP_LEVEL
from emcm.protocols.c1218.packet import DEFAULT_PACKET_SIZE, MAX_PACKET_SIZE
from emcm.protocols.c1219.config import ByteOrder
from emcm.protocols.c1219.ids import MAX_NUMBER, parse_procedure, parse_table

FORMAT = 1
MAX_TABLE_SIZE = 1 << 20
# Of all the tables of a profile.
MAX_TOTAL_SIZE = 128 << 20
MAX_LAYOUT_FILES = 64
# In the order of their codes in ST0.
ACCESS_METHODS = ("whole", "offset", "index", "both")
INTEGER_FORMATS = ("twos-complement", "ones-complement", "sign-and-magnitude")
# The C12.18 response codes with which a table can be refused.
REFUSALS = {
    "err": 1,
    "sns": 2,
    "isc": 3,
    "onp": 4,
    "iar": 5,
    "bsy": 6,
    "dnr": 7,
    "dlk": 8,
    "rno": 9,
    "isss": 10,
}
ACTIONS = ("accept", "quality_read", "price_signal", "arm", "clear_flags")
# ST0 gives the size of each of its sets in one byte.
_LAST_NUMBER = 255 * 8 - 1


def _listable(parse: Callable[[str], int]) -> Callable[[str], int]:
    """Wrap a parser of table or procedure ids, so that it refuses numbers too high for ST0 to list."""

    def listable(text: str) -> int:
        if (number := parse(text)) & MAX_NUMBER > _LAST_NUMBER:
            raise InputError(f"ST0 can't list {text}", f"use numbers up to {_LAST_NUMBER}")
        return number

    return listable


def _distinct_keys(parse: Callable[[str], int]) -> BeforeValidator:
    """Make a validator that refuses two spellings of one key in a mapping."""

    def check(given: Any) -> Any:
        seen = set()
        for name in given if isinstance(given, dict) else ():
            try:
                number = parse(name)
            except InputError as error:
                raise FieldError((name,), error.cause, error.fix) from None
            if number in seen:
                raise FieldError((name,), f"{name} is given twice", "keep one")
            seen.add(number)
        return given

    return BeforeValidator(check)


def _text(size: int) -> BeforeValidator:
    def parse(text: str) -> str:
        refuse_lost_number(text)
        if len(text) > size or not text.isascii():
            raise InputError(f"{quoted(text)} does not fit", f"use at most {size} ASCII characters")
        return str(text)

    return typed(parse)


def _duration(low_us: int, high_us: int) -> BeforeValidator:
    def parse(text: str) -> int:
        if (duration_us := parse_duration(text)) and not low_us <= duration_us <= high_us:
            fix = f"use 0, or {format_duration(low_us)} to {format_duration(high_us)}"
            raise InputError(f"{quoted(text)} is out of range", fix)
        return duration_us

    return typed(parse)


_parse_table = _listable(parse_table)
_parse_procedure = _listable(parse_procedure)
_Table = Annotated[int, typed(_parse_table)]
_Procedure = Annotated[int, typed(_parse_procedure)]
_Level = Annotated[int, between(0, TOP_LEVEL)]


class TableForm(Form):
    """One entry of `tables`: the table's content, and who may read and write it."""

    hex: Hex = b""
    size: Annotated[int | None, between(1, MAX_TABLE_SIZE)] = None
    fill: Byte = 0
    fields: dict[str, Any] = {}
    live: Bool = False
    absent: Bool = False
    writable: Bool = False
    disabled: Bool = False
    refuse: Annotated[str | None, one_of(*REFUSALS)] = None
    read_level: _Level = 1
    write_level: _Level = 1
    read_after: _Procedure | None = None
    write_after: _Procedure | None = None

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.size and len(self.hex) > self.size:
            raise FieldError(("hex",), f"{len(self.hex)} bytes exceed the size of {self.size}", "correct one")
        if self.live and (self.hex or self.size or self.fields):
            raise FieldError(("live",), "a live table is worked out, but this one has content", "keep one")
        return self

    def content(self) -> bytes:
        """Return the bytes that are given, filled up to the size."""
        return self.hex.ljust(self.size or 0, bytes((self.fill,)))


class ProfileKeys(Form):
    """The keys that a profile file, and each of its modes, can have."""

    manufacturer: Annotated[str, _text(4)] = "EMCM"
    model: Annotated[str, _text(8)] = "CUSTOM"
    hardware_version: Byte = 1
    hardware_revision: Byte = 0
    firmware_version: Byte = 1
    firmware_revision: Byte = 0

    byte_order: Annotated[ByteOrder, one_of("little", "big")] = "little"
    time_format: Annotated[int, between(0, 4)] = 2
    integer_format: Annotated[str, one_of(*INTEGER_FORMATS)] = INTEGER_FORMATS[0]
    ni_format1: Annotated[int, between(0, 13)] = 8
    ni_format2: Annotated[int, between(0, 13)] = 8
    id_form: Annotated[str, one_of("text", "bcd")] = "text"
    access: Annotated[str, one_of(*ACCESS_METHODS)] = "both"
    standard_version: Annotated[int, between(1, 2)] = 1
    max_pending: Byte = 4
    procedures: list[_Procedure] | None = None

    zone_offset_minutes: Annotated[int | None, between(-14 * 60, 14 * 60)] = None
    max_packet_size: Annotated[int, between(DEFAULT_PACKET_SIZE, MAX_PACKET_SIZE)] = 512
    max_packets: Annotated[int, between(1, 255)] = 8
    oversized_read: Annotated[str, one_of("refuse", "cut")] = "refuse"
    default_table: _Table | None = None

    load: Annotated[str, one_of("residential", "commercial")] = "residential"
    daily_kwh: Annotated[int, between(0, 100_000)] = 28
    solar_share: Share = 0.0
    phases: Annotated[int, between(1, 3)] = 1
    volts: Annotated[int, between(1, 1000)] = 240
    hertz: Annotated[int, between(1, 400)] = 60
    history: Annotated[int, _duration(MINUTE, 400 * DAY)] = DAY
    disturbance_every: Annotated[int, _duration(MINUTE, 400 * DAY)] = 0
    quality_log: _Table | None = None
    quality_switch: Text | None = None
    flag_tables: list[_Table] = []
    price_tier: Annotated[int | None, between(0, 7)] = None

    relays: Byte = 0
    closed_level: Annotated[int, between(0, 100)] = 100
    arm_timeout: Annotated[int, _duration(MINUTE, 400 * DAY)] = 24 * HOUR
    relay_flags: dict[Annotated[str, one_of("open", "armed", "arm_expired")], Text] = {}
    point_flags: dict[Byte, Text] = {}

    actions: Annotated[
        dict[_Procedure, Annotated[str, one_of(*ACTIONS)]], _distinct_keys(_parse_procedure)
    ] = {}
    tables: Annotated[dict[_Table, TableForm], _distinct_keys(_parse_table)] = {}


class ProfileForm(ProfileKeys):
    """A whole profile file."""

    format: Annotated[int, format_version(FORMAT)] = FORMAT
    extends: Name | None = None
    layouts: Annotated[
        list[Name], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
    ] = []
    mode: Name | None = None
    modes: dict[str, ProfileKeys] = {}
