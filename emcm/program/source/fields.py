"""Fields by their protobuf names, as XML, protobuf text and YAML's `raw` steps spell them."""

from typing import Any

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message

from emcm.formats import values
from emcm.kernel.errors import InputError, suggest

# The stubs of protobuf disagree with its runtime about the class of a field's descriptor.
Field = Any

_INT64 = (-(1 << 63), (1 << 63) - 1)
_BIT_FIELDS = ("hexBitFieldMask", "hexBitFieldValue", "bitFieldValue")


def unset_field(message: Message, name: str) -> Field:
    """The field of that name, which must not have been given yet."""
    known = message.DESCRIPTOR.fields_by_name
    if name not in list(known):  # protobuf's own lookup fails on text that is not valid Unicode
        cause = f"{message.DESCRIPTOR.name} has no field {values.quoted(name)}"
        raise InputError(cause, suggest(name, known))
    if not known[name].is_repeated and message.HasField(name):
        raise InputError(f"duplicate field '{name}'", "keep one")
    return known[name]


def add_submessage(message: Message, field: Field) -> Message:
    """A new inner message, which is present even if it stays empty."""
    holder = getattr(message, field.name)
    part: Message = holder.add() if field.is_repeated else holder
    part.SetInParent()
    return part


def set_value(message: Message, field: Field, text: str) -> None:
    try:
        setattr(message, field.name, _parse(field, text))
    except InputError as error:
        raise InputError(f"{field.name}: {error.cause}", error.fix) from None


def format_value(field: Field, value: Any) -> str:
    if field.enum_type is not None:
        return str(field.enum_type.values_by_number[value].name)
    if isinstance(value, bytes):
        return value.hex(" ")
    return f"0x{value:02x}" if field.name in _BIT_FIELDS else str(value).lower()


def _parse(field: Field, text: str) -> int | bytes:
    if field.enum_type is not None:
        return _enum(field, text.strip())
    match field.type:
        case FieldDescriptor.TYPE_BYTES:
            return values.parse_hex(text)
        case FieldDescriptor.TYPE_BOOL:
            return values.parse_bool({"1": "true", "0": "false"}.get(text.strip(), text))
        case FieldDescriptor.TYPE_INT64:
            return values.parse_int(text, *_INT64)
    return values.parse_int(text)


def _enum(field: Field, text: str) -> int:
    choices = field.enum_type.values
    for choice in choices:
        if text.upper() in (choice.name, str(choice.number)):
            return int(choice.number)
    raise InputError(f"{values.quoted(text)} is not a choice here", suggest(text, (c.name for c in choices)))
