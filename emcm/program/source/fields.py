"""Parsing and formatting protobuf fields by name, for XML, protobuf text and YAML's `raw` steps."""

from typing import Any

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message

from emcm.formats import values
from emcm.kernel.errors import InputError, suggest

# The stubs of protobuf disagree with its runtime about the class of a field's descriptor.
Field = Any

_INT64_RANGE = (-(1 << 63), (1 << 63) - 1)
_BOOL_DIGITS = {"1": "true", "0": "false"}
_SHOWN_IN_HEX = ("hexBitFieldMask", "hexBitFieldValue", "bitFieldValue")


def find_unset_field(message: Message, name: str) -> Field:
    """Return the field of that name. Raises InputError if there is none, or if it was given already."""
    known = message.DESCRIPTOR.fields_by_name
    if name not in list(known):  # protobuf's own lookup fails on text that is not valid Unicode
        cause = f"{message.DESCRIPTOR.name} has no field {values.quoted(name)}"
        raise InputError(cause, suggest(name, known))
    if not known[name].is_repeated and message.HasField(name):
        raise InputError(f"duplicate field '{name}'", "keep one")
    return known[name]


def add_submessage(message: Message, field: Field) -> Message:
    """Add and return an inner message, which is present even if it stays empty."""
    holder = getattr(message, field.name)
    part: Message = holder.add() if field.is_repeated else holder
    part.SetInParent()
    return part


def set_value(message: Message, field: Field, text: str) -> None:
    """Parse `text` as the field's type, and set the field. An InputError names the field."""
    try:
        setattr(message, field.name, _parse_value(field, text))
    except InputError as error:
        raise InputError(f"{field.name}: {error.cause}", error.fix) from None


def format_value(field: Field, value: Any) -> str:
    """Write a field's value in the way that `set_value` reads it."""
    if field.enum_type is not None:
        return str(field.enum_type.values_by_number[value].name)
    if isinstance(value, bytes):
        return value.hex(" ")
    return f"0x{value:02x}" if field.name in _SHOWN_IN_HEX else str(value).lower()


def _parse_value(field: Field, text: str) -> int | bytes:
    if field.enum_type is not None:
        return _parse_enum(field, text.strip())
    match field.type:
        case FieldDescriptor.TYPE_BYTES:
            return values.parse_hex(text)
        case FieldDescriptor.TYPE_BOOL:
            return values.parse_bool(_BOOL_DIGITS.get(text.strip(), text))
        case FieldDescriptor.TYPE_INT64:
            return values.parse_int(text, *_INT64_RANGE)
    return values.parse_int(text)


def _parse_enum(field: Field, text: str) -> int:
    choices = field.enum_type.values
    for choice in choices:
        if text.upper() in (choice.name, str(choice.number)):
            return int(choice.number)
    raise InputError(f"{values.quoted(text)} is not a choice here", suggest(text, (c.name for c in choices)))
