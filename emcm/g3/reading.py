"""Reading any DLMS meter's objects into plain values: scaled, and with their columns named."""

from collections.abc import Sequence
from typing import Any

from emcm.g3 import names
from emcm.kernel.errors import InputError
from emcm.protocols.dlms.client import Conversation, DlmsClient
from emcm.protocols.dlms.data import Data, DataType, structure
from emcm.protocols.dlms.display import count_doubtful_times, plain, scale
from emcm.protocols.dlms.get import AccessSelection, Attribute, DataAccessResult, format_obis
from emcm.protocols.dlms.reader import DlmsError
from emcm.protocols.dlms.selection import read_capture_object
from emcm.protocols.dlms.units import unit_name

Entry = dict[str, Any]

_VALUE, _CAPTURE_OBJECTS = 2, 3
# By class and attribute: the attribute that holds its scaler and unit.
_SCALER_UNITS = {
    (names.REGISTER, _VALUE): 3,
    (names.EXTENDED_REGISTER, _VALUE): 3,
    (names.DEMAND_REGISTER, _VALUE): 4,  # the current average
    (names.DEMAND_REGISTER, 3): 4,  # the last average
}
_MAIN_ATTRIBUTES = {each.class_id: each.number for each in (names.NEIGHBOURS, names.ROUTES)}


def list_objects(client: DlmsClient) -> Conversation[list[Attribute]]:
    """Each with the attribute that holds its value."""
    listed = yield from client.read(names.OBJECT_LIST)
    return list(map(_listed_object, listed.expect(DataType.ARRAY)))


def _listed_object(entry: Data) -> Attribute:
    """Its access rights are not looked at, as meters write them in many ways."""
    name = structure(*entry.expect(DataType.STRUCTURE)[:3])
    class_id, _, obis = name.fields(DataType.LONG_UNSIGNED, DataType.UNSIGNED, DataType.OCTET_STRING)
    if len(obis) != 6:
        raise DlmsError("the object list holds a name that is not an OBIS code")
    return main_attribute(class_id, obis)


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


def is_buffer(attribute: Attribute) -> bool:
    return (attribute.class_id, attribute.number) == (names.PROFILE, _VALUE)


def read_entry(client: DlmsClient, attribute: Attribute, rows: AccessSelection | None) -> Conversation[Entry]:
    """Read one attribute, with its scaler or its columns. `rows` applies if it is a profile's buffer.

    A refusal gives an entry with an `error`. A value that comes without all that it needs has a `warning`.
    """
    (value,) = yield from client.get([attribute._replace(selection=rows if is_buffer(attribute) else None)])
    if isinstance(value, DataAccessResult):
        return heading(attribute) | {"error": str(value)}
    entry = heading(attribute) | {"value": plain(value)}
    warnings = []
    scaler_attribute = _SCALER_UNITS.get((attribute.class_id, attribute.number))
    if is_buffer(attribute):
        try:
            columns = yield from client.read(attribute._replace(number=_CAPTURE_OBJECTS))
            entry["columns"] = [
                format_obis(read_capture_object(c).obis) for c in columns.expect(DataType.ARRAY)
            ]
        except DlmsError as error:
            warnings.append(f"the columns have no names, as they could not be read: {error.cause}")
    elif scaler_attribute is not None and type(entry["value"]) in (int, float):
        try:
            scaler_unit = yield from client.read(attribute._replace(number=scaler_attribute))
            entry |= _scaled(entry["value"], *scaler_unit.fields(DataType.INTEGER, DataType.ENUM))
        except DlmsError as error:
            warnings.append(f"the value is not scaled, as its scaler could not be read: {error.cause}")
    elif value.type == DataType.OCTET_STRING and value.value.isascii() and value.value.decode().isprintable():
        entry["text"] = value.value.decode()
    if doubtful := count_doubtful_times(value):
        warnings.append(f"the meter marks {doubtful:,} of the times as invalid or doubtful")
    if warnings:
        entry["warning"] = "; ".join(warnings)
    return entry


def _scaled(raw: int | float, scaler: int, unit: int) -> Entry:
    return {"value": scale(raw, scaler), "unit": unit_name(unit), "raw": raw, "scaler": scaler}
