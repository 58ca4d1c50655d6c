"""A summary of a meter for `fleetctl meter info`: its identity, status, formats, tables and procedures."""

from collections.abc import Callable, Iterable
from datetime import datetime
from typing import Literal, TypedDict

from emcm.client.errors import RefusedError
from emcm.client.fields import FieldAccess
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError, MisfitError
from emcm.protocols.c1219.ids import procedure_name, table_name
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.c1219.paths import root


class MeterInfo(TypedDict, total=False):
    """What `fleetctl meter info` shows. A table that the meter lacks or refuses leaves its keys out.

    A text or a time is given as bytes if the meter's bytes are not one.
    """

    # From ST1.
    manufacturer: str | bytes
    model: str | bytes
    serial: str | bytes
    hardware: str
    firmware: str
    # From ST5.
    identification: str | bytes
    # From ST52.
    clock: datetime | bytes
    # From ST3: the flags that are set, by name, and the manufacturer's by number.
    mode: list[str]
    status: list[str]
    manufacturer_status: list[int]
    # From ST0. These and `problems` are always there.
    edition: str
    kind: str
    byte_order: str
    time_format: str
    ni_format1: str
    ni_format2: str
    access: str
    tables: list[str]
    writable: list[str]
    procedures: list[str]
    problems: list[str]


_FormatKey = Literal["edition", "kind", "byte_order", "time_format", "ni_format1", "ni_format2", "access"]
# The field of ST0 for each key.
_FORMATS: dict[_FormatKey, str] = {
    "edition": "STD_VERSION_NO",
    "kind": "NAMEPLATE_TYPE",
    "byte_order": "DATA_ORDER",
    "time_format": "TM_FORMAT",
    "ni_format1": "NI_FORMAT1",
    "ni_format2": "NI_FORMAT2",
    "access": "DATA_ACCESS_METHOD",
}


async def read_info(fields: FieldAccess) -> MeterInfo:
    """Read a meter's summary. What the meter will not give is left out, and explained under `problems`."""
    config = await fields.tables.config()
    general = await fields.tables.general()
    info: MeterInfo = {}
    problems = []
    for table, summarize in _SUMMARIES.items():
        if table in config.tables or table == ids.MANUFACTURER_ID:
            try:
                info |= summarize(await _read_standard_fields(fields, table))
            except (RefusedError, LayoutError) as error:
                problems.append(str(error))
    whole = root(fields.layouts, ids.GENERAL_CONFIG, general)
    for key, name in _FORMATS.items():
        place = whole.find(name)
        code = place.decode(general)
        info[key] = place.labels.get(code, str(code))
    info["tables"] = _sorted_names(table_name, config.tables)
    info["writable"] = _sorted_names(table_name, config.writable)
    info["procedures"] = _sorted_names(procedure_name, config.procedures)
    info["problems"] = problems
    return info


async def _read_standard_fields(fields: FieldAccess, table: int) -> Values:
    """Read and decode a standard table, ignoring what a vendor has appended to one of fixed size."""
    data = await fields.read_bytes(table)
    try:
        size = (await fields.shape(table, data)).size
    except LayoutError as error:
        raise MisfitError.of(table, error, data) from None
    return fields.layouts.decode(table, data[:size])


def _identity(values: Values) -> MeterInfo:
    return {
        "manufacturer": _text(values["MANUFACTURER"]),
        "model": _text(values["ED_MODEL"]),
        "serial": _text(values["MFG_SERIAL_NUMBER"]),
        "hardware": "{HW_VERSION_NUMBER}.{HW_REVISION_NUMBER}".format_map(values),
        "firmware": "{FW_VERSION_NUMBER}.{FW_REVISION_NUMBER}".format_map(values),
    }


def _identification(values: Values) -> MeterInfo:
    return {"identification": _text(values["IDENTIFICATION"])}


def _clock(values: Values) -> MeterInfo:
    return {"clock": values["CLOCK_CALENDAR"]} if "CLOCK_CALENDAR" in values else {}


def _status(values: Values) -> MeterInfo:
    return {
        "mode": _flags(values["ED_MODE"]),
        "status": _flags(values["ED_STD_STATUS1"]),
        "manufacturer_status": values["ED_MFG_STATUS"],
    }


_SUMMARIES: dict[int, Callable[[Values], MeterInfo]] = {
    ids.MANUFACTURER_ID: _identity,
    ids.DEVICE_ID: _identification,
    ids.CLOCK: _clock,
    ids.STATUS: _status,
}


def _text(value: str | bytes) -> str | bytes:
    return value.strip(" \0") if isinstance(value, str) else value


def _flags(bits: dict[str, int]) -> list[str]:
    return [name.removesuffix("_FLAG").lower() for name, is_set in bits.items() if is_set]


def _sorted_names(name: Callable[[int], str], numbers: Iterable[int]) -> list[str]:
    return [name(number) for number in sorted(numbers)]
