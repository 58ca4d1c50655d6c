"""Reading one object of any DLMS meter into a plain result: scaled, and with its columns named."""

from collections.abc import Sequence
from typing import Any, NotRequired, TypedDict

from emcm.g3 import names
from emcm.kernel.errors import InputError
from emcm.protocols.dlms.client import Conversation, DlmsClient
from emcm.protocols.dlms.data import Data, DataType, structure
from emcm.protocols.dlms.display import count_doubtful_times, plain, scale
from emcm.protocols.dlms.get import AccessSelection, Attribute, DataAccessResult, format_obis
from emcm.protocols.dlms.reader import DlmsError
from emcm.protocols.dlms.selection import read_capture_object
from emcm.protocols.dlms.units import unit_name

# What `dlms read` prints for one attribute. The keys are those of its JSON.
ObjectResult = TypedDict(
    "ObjectResult",
    {
        "obis": str,
        "class": int,
        "attribute": int,
        # A listing has neither of these, and anything else has one.
        "value": NotRequired[Any],
        "error": NotRequired[str],
        # Of a profile's buffer: the OBIS code of each column.
        "columns": NotRequired[list[str]],
        # Of a register, whose value is `raw` times ten to the power of `scaler`.
        "unit": NotRequired[str],
        "raw": NotRequired[int | float],
        "scaler": NotRequired[int],
        # Of an octet string that is printable ASCII. Its value is still hex.
        "text": NotRequired[str],
        "warning": NotRequired[str],
    },
)

# Attribute numbers.
_VALUE = 2
_CAPTURE_OBJECTS = 3
# By class and attribute: the attribute that holds its scaler and unit.
_SCALER_UNITS = {
    (names.REGISTER, _VALUE): 3,
    (names.EXTENDED_REGISTER, _VALUE): 3,
    (names.DEMAND_REGISTER, _VALUE): 4,  # the current average
    (names.DEMAND_REGISTER, 3): 4,  # the last average
}
# By class: the attribute to read by default, where that is not _VALUE.
_MAIN_ATTRIBUTES = {each.class_id: each.number for each in (names.NEIGHBOURS, names.ROUTES)}


def list_objects(client: DlmsClient) -> Conversation[list[Attribute]]:
    """Read the meter's object list, and return the main attribute of each object."""
    listed = yield from client.read(names.OBJECT_LIST)
    return list(map(_decode_listed_object, listed.expect(DataType.ARRAY)))


def _decode_listed_object(entry: Data) -> Attribute:
    """Decode an entry of the object list, but not its access rights, which meters write in many ways."""
    name = structure(*entry.expect(DataType.STRUCTURE)[:3])
    class_id, _, obis = name.fields(DataType.LONG_UNSIGNED, DataType.UNSIGNED, DataType.OCTET_STRING)
    if len(obis) != 6:
        raise DlmsError("the object list holds a name that is not an OBIS code")
    return main_attribute(class_id, obis)


def main_attribute(class_id: int, obis: bytes) -> Attribute:
    """Return the attribute that holds an object's value, which is the one that is read by default."""
    return Attribute(class_id, obis, _MAIN_ATTRIBUTES.get(class_id, _VALUE))


def find_listed(listed: Sequence[Attribute], obis: bytes) -> Attribute:
    """Return the listed object that has an OBIS code. Raises InputError if there is none."""
    for attribute in listed:
        if attribute.obis == obis:
            return attribute
    raise InputError(
        f"the meter lists no object {format_obis(obis)}", "see them with --list, or give --class"
    )


def empty_result(attribute: Attribute) -> ObjectResult:
    """Return a result that only names the attribute."""
    return {"obis": format_obis(attribute.obis), "class": attribute.class_id, "attribute": attribute.number}


def failed_result(attribute: Attribute, error: str) -> ObjectResult:
    result = empty_result(attribute)
    result["error"] = error
    return result


def is_buffer(attribute: Attribute) -> bool:
    """Whether an attribute holds the rows of a profile."""
    return (attribute.class_id, attribute.number) == (names.PROFILE, _VALUE)


def read_result(
    client: DlmsClient, attribute: Attribute, rows: AccessSelection | None
) -> Conversation[ObjectResult]:
    """Read one attribute, with its scaler or its columns. `rows` applies if it is a profile's buffer.

    A refusal gives a result with an `error`. A value that comes without all that it needs has a `warning`.
    """
    selection = rows if is_buffer(attribute) else None
    (value,) = yield from client.get([attribute._replace(selection=selection)])
    if isinstance(value, DataAccessResult):
        return failed_result(attribute, str(value))
    result = empty_result(attribute)
    result["value"] = plain(value)
    warnings = []
    scaler_attribute = _SCALER_UNITS.get((attribute.class_id, attribute.number))
    is_number = type(result["value"]) in (int, float)  # and not a bool
    if is_buffer(attribute):
        try:
            result["columns"] = yield from _read_columns(client, attribute)
        except DlmsError as error:
            warnings.append(f"the columns have no names, as they could not be read: {error.cause}")
    elif scaler_attribute is not None and is_number:
        try:
            scaler_unit = yield from client.read(attribute._replace(number=scaler_attribute))
            _apply_scaler(result, scaler_unit)
        except DlmsError as error:
            warnings.append(f"the value is not scaled, as its scaler could not be read: {error.cause}")
    elif value.type == DataType.OCTET_STRING and value.value.isascii() and value.value.decode().isprintable():
        result["text"] = value.value.decode()
    if doubtful := count_doubtful_times(value):
        warnings.append(f"the meter marks {doubtful:,} of the times as invalid or doubtful")
    if warnings:
        result["warning"] = "; ".join(warnings)
    return result


def _read_columns(client: DlmsClient, buffer: Attribute) -> Conversation[list[str]]:
    """Read the OBIS code of each column of a profile."""
    columns = yield from client.read(buffer._replace(number=_CAPTURE_OBJECTS))
    return [format_obis(read_capture_object(column).obis) for column in columns.expect(DataType.ARRAY)]


def _apply_scaler(result: ObjectResult, scaler_unit: Data) -> None:
    """Scale a result's value, and add its unit. Raises DlmsError if `scaler_unit` is malformed."""
    scaler, unit = scaler_unit.fields(DataType.INTEGER, DataType.ENUM)
    raw = result["value"]
    result["value"] = scale(raw, scaler)
    result["unit"] = unit_name(unit)
    result["raw"] = raw
    result["scaler"] = scaler
