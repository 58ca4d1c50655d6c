"""Profile files, shipped or a user's own."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import field_validator, model_validator

from emcm.kernel.errors import InputError, suggest
from emcm.kernel.files import read_text
from emcm.kernel.forms import Bool, Byte, FieldError, Form, Hex, between, fill, format_version, one_of, typed
from emcm.kernel.values import quoted
from emcm.kernel.yamltree import parse_yaml
from emcm.models.profile import Profile
from emcm.protocols.c1218.packet import DEFAULT_PACKET_SIZE, MAX_PACKET_SIZE
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import ByteOrder, build_config, parse_config
from emcm.protocols.c1219.ids import MAX_NUMBER, parse_table, table_name
from emcm.protocols.c1219.procedures import CLEAR_STANDARD_FLAGS, SET_DATE_TIME
from emcm.protocols.c1219.times import encode_time

_SHIPPED = Path(__file__).parent / "profiles"
_CLOCK_TABLES = (ids.TIME_IN_USE, ids.CLOCK, ids.TIME_OFFSET)
_BUILT_TABLES = (
    ids.GENERAL_CONFIG,
    ids.MANUFACTURER_ID,
    ids.PROCEDURE,
    ids.PROCEDURE_RESPONSE,
    *_CLOCK_TABLES,
)
# ST0 gives the size of each set of tables in one byte.
_LAST_TABLE_NUMBER = 255 * 8 - 1


def _padded(size: int) -> Any:
    def parse(text: str) -> bytes:
        if len(text) > size or not text.isascii():
            raise InputError(f"{quoted(text)} does not fit", f"use at most {size} ASCII characters")
        return text.encode().ljust(size)

    return typed(parse)


class _TableForm(Form):
    hex: Hex = b""
    size: Annotated[int | None, between(1, 1 << 20)] = None
    fill: Byte = 0
    writable: Bool = False

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if not self.size and not self.hex:
            raise InputError("the table is empty", "give it a size, hex, or both")
        if self.size and len(self.hex) > self.size:
            raise FieldError(("hex",), f"{len(self.hex)} bytes exceed the size of {self.size}", "correct one")
        return self

    def content(self) -> bytes:
        return self.hex.ljust(self.size or 0, bytes((self.fill,)))


class _ProfileForm(Form):
    format: Annotated[int, format_version(1)] = 1
    extends: Annotated[str | None, typed(str)] = None
    manufacturer: Annotated[bytes, _padded(4)] = b"EMCM"
    model: Annotated[bytes, _padded(8)] = b"CUSTOM  "
    hardware_version: Byte = 1
    hardware_revision: Byte = 0
    firmware_version: Byte = 1
    firmware_revision: Byte = 0
    byte_order: Annotated[ByteOrder, one_of("little", "big")] = "little"
    time_format: Annotated[int, between(0, 4)] = 2
    zone_offset_minutes: Annotated[int | None, between(-14 * 60, 14 * 60)] = None
    max_packet_size: Annotated[int, between(DEFAULT_PACKET_SIZE, MAX_PACKET_SIZE)] = 512
    max_packets: Annotated[int, between(1, 255)] = 8
    tables: dict[Annotated[int, typed(parse_table)], _TableForm] = {}  # noqa: RUF012

    @field_validator("tables", mode="before")
    @classmethod
    def _each_table_once(cls, tables: Any) -> Any:
        seen = set()
        for name in tables if isinstance(tables, dict) else ():
            try:
                table = parse_table(name)
            except InputError as error:
                raise FieldError((name,), error.cause, error.fix) from None
            if table in seen:
                raise FieldError((name,), f"{table_name(table)} is given twice", "keep one")
            if table in _BUILT_TABLES:
                raise FieldError((name,), f"{table_name(table)} is built from the other keys", "remove it")
            if table & MAX_NUMBER > _LAST_TABLE_NUMBER:
                raise FieldError((name,), f"ST0 can't list {name}", f"use numbers up to {_LAST_TABLE_NUMBER}")
            seen.add(table)
        return tables


def shipped_profiles() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.yaml"))


def load_profile(name: str, folder: Path = Path()) -> Profile:
    """A shipped profile by its name, or a file by its path from `folder`."""
    return _build(name.lower() if name.lower() in shipped_profiles() else name, _read(name, folder, ()))


def _read(name: str, folder: Path, extending: tuple[Path, ...]) -> _ProfileForm:
    path = _SHIPPED / f"{name.lower()}.yaml" if name.lower() in shipped_profiles() else folder / name
    if not name.isprintable() or len(name) > 250 or not path.is_file():
        cause = f"{quoted(name)} is neither a shipped profile nor a file"
        raise InputError(cause, suggest(name, shipped_profiles()))
    if path.resolve() in extending:
        raise InputError(f"{quoted(name)} extends itself", "break the circle")
    tree = parse_yaml(read_text(path), str(path))
    form = fill(_ProfileForm, tree)
    if (status := form.tables.get(ids.STATUS)) and not 4 <= len(status.content()) <= 4 + 255:
        raise tree.error(("tables", "ST3"), "ST3 has the wrong size", "give it 4 to 259 bytes")
    if form.extends is None:
        return form
    try:
        base = _read(form.extends, path.parent, (*extending, path.resolve()))
    except InputError as error:
        raise error.at(tree.name, tree.line(("extends",))) from None
    changes = {key: getattr(form, key) for key in form.model_fields_set}
    return base.model_copy(update=changes | {"tables": base.tables | form.tables})


def _build(name: str, form: _ProfileForm) -> Profile:
    versions = (form.hardware_version, form.hardware_revision, form.firmware_version, form.firmware_revision)
    tables = {
        ids.MANUFACTURER_ID: form.manufacturer + form.model + bytes(versions),
        ids.STATUS: b"\x01\0\0\0\0",
        ids.PROCEDURE: bytes(3),
        ids.PROCEDURE_RESPONSE: bytes(4),
    } | {table: given.content() for table, given in form.tables.items()}
    writable = frozenset({ids.PROCEDURE, *(table for table, given in form.tables.items() if given.writable)})
    tables[ids.GENERAL_CONFIG] = build_config(
        order=form.byte_order,
        time_format=form.time_format,
        manufacturer=form.manufacturer,
        status_size=len(tables[ids.STATUS]) - 4,
        tables=[ids.GENERAL_CONFIG, *tables, *(_CLOCK_TABLES if form.time_format else ())],
        writable=writable,
        procedures=[CLEAR_STANDARD_FLAGS, *([SET_DATE_TIME] if form.time_format else ())],
    )
    config, zone = parse_config(tables[ids.GENERAL_CONFIG]), form.zone_offset_minutes
    if form.time_format:
        tables[ids.TIME_IN_USE] = bytes((0, 0x01 if zone is None else 0x10)) + bytes(7)
        offset = b"" if zone is None else zone.to_bytes(2, config.order, signed=True)
        tables[ids.TIME_OFFSET] = encode_time(2, 0, config) + bytes((60,)) + offset
    return Profile(name, config, tables, writable, zone, form.max_packet_size, form.max_packets)
