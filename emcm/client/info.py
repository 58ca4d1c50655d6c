"""What a meter is, and how it is doing."""

from collections.abc import Callable, Iterable
from typing import Any

from emcm.client.errors import RefusedError
from emcm.client.fields import FieldAccess
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError, MisfitError
from emcm.protocols.c1219.ids import procedure_name, table_name
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.c1219.paths import root

_FORMATS = {
    "edition": "STD_VERSION_NO",
    "kind": "NAMEPLATE_TYPE",
    "byte_order": "DATA_ORDER",
    "time_format": "TM_FORMAT",
    "ni_format1": "NI_FORMAT1",
    "ni_format2": "NI_FORMAT2",
    "access": "DATA_ACCESS_METHOD",
}


async def read_info(fields: FieldAccess) -> dict[str, Any]:
    """What the meter will not give is left out, and explained under `problems`."""
    config, general = await fields.tables.config(), await fields.tables.general()
    info: dict[str, Any] = {}
    problems = []
    for table, summarize in _SUMMARIES.items():
        if table in config.tables or table == ids.MANUFACTURER_ID:
            try:
                info |= summarize(await known_fields(fields, table))
            except (RefusedError, LayoutError) as error:
                problems.append(str(error))
    top = root(fields.layouts, ids.GENERAL_CONFIG, general)
    for key, name in _FORMATS.items():
        place = top.find(name)
        info[key] = place.labels.get(code := place.decode(general), str(code))
    return info | {
        "tables": _named(table_name, config.tables),
        "writable": _named(table_name, config.writable),
        "procedures": _named(procedure_name, config.procedures),
        "problems": problems,
    }


async def known_fields(fields: FieldAccess, table: int) -> Values:
    """A standard table, decoded. What a vendor has appended to one of fixed size is ignored."""
    data = await fields.read_bytes(table)
    try:
        size = (await fields.shape(table, data)).size
    except LayoutError as error:
        raise MisfitError.of(table, error, data) from None
    return fields.layouts.decode(table, data[:size])


def _identity(values: Values) -> Values:
    return {
        "manufacturer": _text(values["MANUFACTURER"]),
        "model": _text(values["ED_MODEL"]),
        "serial": _text(values["MFG_SERIAL_NUMBER"]),
        "hardware": "{HW_VERSION_NUMBER}.{HW_REVISION_NUMBER}".format_map(values),
        "firmware": "{FW_VERSION_NUMBER}.{FW_REVISION_NUMBER}".format_map(values),
    }


def _status(values: Values) -> Values:
    return {
        "mode": _flags(values["ED_MODE"]),
        "status": _flags(values["ED_STD_STATUS1"]),
        "manufacturer_status": values["ED_MFG_STATUS"],
    }


_SUMMARIES: dict[int, Callable[[Values], Values]] = {
    ids.MANUFACTURER_ID: _identity,
    ids.DEVICE_ID: lambda values: {"identification": _text(values["IDENTIFICATION"])},
    ids.CLOCK: lambda values: {"clock": values["CLOCK_CALENDAR"]} if "CLOCK_CALENDAR" in values else {},
    ids.STATUS: _status,
}


def _text(value: str | bytes) -> str | bytes:
    return value.strip(" \0") if isinstance(value, str) else value


def _flags(bits: dict[str, int]) -> list[str]:
    return [name.removesuffix("_FLAG").lower() for name, is_set in bits.items() if is_set]


def _named(name: Callable[[int], str], numbers: Iterable[int]) -> list[str]:
    return [name(number) for number in sorted(numbers)]
