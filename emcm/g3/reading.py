"""Reading any DLMS meter's objects into plain values: scaled, and with their columns named."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from emcm.g3 import names
from emcm.kernel.errors import InputError
from emcm.protocols.dlms.client import Client, Talk
from emcm.protocols.dlms.data import Data, Type
from emcm.protocols.dlms.display import plain
from emcm.protocols.dlms.get import Attribute, Refusal, Selection, format_obis
from emcm.protocols.dlms.reader import DlmsError
from emcm.protocols.dlms.selection import read_capture_object

Entry = dict[str, Any]

_EXTENDED_REGISTER = 4
_VALUE, _SCALER_UNIT, _CAPTURE_OBJECTS = 2, 3, 3
_MAIN_ATTRIBUTES = {each.class_id: each.number for each in (names.NEIGHBOURS, names.ROUTES)}


def list_objects(client: Client) -> Talk[list[Attribute]]:
    """Each with the attribute that holds its value."""
    listed = yield from client.read(names.OBJECT_LIST)
    types = Type.LONG_UNSIGNED, Type.UNSIGNED, Type.OCTET_STRING, Type.STRUCTURE
    entries = [entry.fields(*types) for entry in listed.expect(Type.ARRAY)]
    if any(len(obis) != 6 for _, _, obis, _ in entries):
        raise DlmsError("the object list holds a name that is not an OBIS code")
    return [main_attribute(class_id, obis) for class_id, _, obis, _ in entries]


def main_attribute(class_id: int, obis: bytes) -> Attribute:
    return Attribute(class_id, obis, _MAIN_ATTRIBUTES.get(class_id, _VALUE))


def find(listed: Sequence[Attribute], obis: bytes) -> Attribute:
    for attribute in listed:
        if attribute.obis == obis:
            return attribute
    raise InputError(
        f"the meter lists no object {format_obis(obis)}", "see them with --list, or give --class"
    )


def heading(attribute: Attribute) -> Entry:
    return {"obis": format_obis(attribute.obis), "class": attribute.class_id, "attribute": attribute.number}


def read_entry(client: Client, attribute: Attribute, rows: Selection | None) -> Talk[Entry]:
    """`rows` applies if it is a profile's buffer."""
    is_buffer = (attribute.class_id, attribute.number) == (names.PROFILE, _VALUE)
    (value,) = yield from client.get([attribute._replace(selection=rows if is_buffer else None)])
    if isinstance(value, Refusal):
        return heading(attribute) | {"error": str(value)}
    entry = heading(attribute) | {"value": plain(value)}
    if is_buffer:
        (columns,) = yield from client.get([attribute._replace(number=_CAPTURE_OBJECTS)])
        if isinstance(columns, Data):
            entry["columns"] = [format_obis(read_capture_object(c).obis) for c in columns.expect(Type.ARRAY)]
    elif attribute.class_id in (names.REGISTER, _EXTENDED_REGISTER) and attribute.number == _VALUE:
        (scaler_unit,) = yield from client.get([attribute._replace(number=_SCALER_UNIT)])
        if isinstance(scaler_unit, Data) and type(value.value) is int:
            entry |= _scaled(value.value, *scaler_unit.fields(Type.INTEGER, Type.ENUM))
    elif value.type == Type.OCTET_STRING and value.value.isascii() and value.value.decode().isprintable():
        entry["text"] = value.value.decode()
    return entry


def _scaled(raw: int, scaler: int, unit: int) -> Entry:
    value = raw * 10**scaler if scaler >= 0 else float(Decimal(raw).scaleb(scaler))
    return {"value": value, "unit": names.UNITS.get(unit, f"unit {unit}"), "raw": raw, "scaler": scaler}
