"""The XML form of a program: an element for each protobuf field, with bytes as hex."""

import codecs
import re
from datetime import tzinfo

from google.protobuf.message import Message

from emcm.formats import xml
from emcm.formats.files import decode_text
from emcm.formats.values import quoted
from emcm.formats.xml import Element, line_of, name_of
from emcm.kernel.errors import InputError
from emcm.program.source.document import ProgramSource
from emcm.program.source.fields import add_submessage, find_unset_field, format_value, set_value
from emcm.protocols.pb import program_pb2 as pb

_ROOT = pb.C1219Req.DESCRIPTOR.name
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_DECLARES_UTF = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']utf""", re.IGNORECASE)


def read(data: bytes, file_name: str, zone: tzinfo | None) -> ProgramSource:
    """Compile a file's bytes. Times are seconds in this form, so `zone` is not used."""
    root = _parse(data, file_name)
    if name_of(root) != _ROOT:
        cause = f"its root element is {quoted(name_of(root))}"
        raise InputError(cause, f"a program's is <{_ROOT}>", file=file_name, line=line_of(root))
    request = pb.C1219Req()
    _fill(request, root, file_name)
    lines = [line_of(operation) for operation in xml.find_all(root, "operations")]
    return ProgramSource.of(file_name, request.SerializeToString(), lines)


def write(request: pb.C1219Req) -> str:
    root = xml.new_root(_ROOT)
    _add_fields(root, request)
    return xml.to_bytes(root, indented=True).decode()


def _parse(data: bytes, file_name: str) -> Element:
    """Return the root element, or raise an InputError that names the line."""
    encoding = None
    looks_like_utf16 = 0 in data[:2]
    if data.startswith(_BYTE_ORDER_MARKS) or looks_like_utf16 or _DECLARES_UTF.match(data):
        # Editors change from one UTF to another and leave the declaration as it was.
        data = decode_text(data, file_name).encode()
        encoding = "utf-8"
    try:
        return xml.parse(data, encoding)
    except xml.MalformedXmlError as error:
        cause = f"is not well-formed XML: {error.cause}"
        raise InputError(cause, "check its tags and encoding", file=file_name, line=error.line) from None
    except xml.DoctypeError:
        line = data.count(b"\n", 0, data.find(b"<!DOCTYPE")) + 1
        cause = "has a DOCTYPE, which a program never needs"
        raise InputError(cause, "remove it", file=file_name, line=line) from None


def _fill(message: Message, parent: Element, file_name: str) -> None:
    """Set a field of `message` from each child of `parent`."""
    _refuse_extras(parent, file_name)
    for element in parent:
        try:
            field = find_unset_field(message, name_of(element))
            if field.message_type is not None:
                _fill(add_submessage(message, field), element, file_name)
            elif len(element) or element.attrib:
                raise InputError(f"<{field.name}> holds only a value", "remove its elements and attributes")
            else:
                set_value(message, field, element.text or "")
        except InputError as error:
            raise error.at(file_name, line_of(element)) from None


def _refuse_extras(parent: Element, file_name: str) -> None:
    """Refuse attributes and loose text, which would otherwise be dropped without a word."""
    fix = "give each field an element, like <offset>4</offset>"
    for key in map(str, parent.attrib):
        is_schema_hint = key.startswith(xml.qualified(xml.SCHEMA_INSTANCE, ""))
        if not is_schema_hint:
            cause = f"<{name_of(parent)}> has the attribute {quoted(key)}"
            raise InputError(cause, fix, file=file_name, line=line_of(parent))
    text_between_children = [(parent, parent.text), *((child, child.tail) for child in parent)]
    for element, text in text_between_children:
        if text and text.strip():
            cause = f"{quoted(text.strip())} is outside any field"
            raise InputError(cause, fix, file=file_name, line=line_of(element))


def _add_fields(parent: Element, message: Message) -> None:
    """Add an element to `parent` for each field that `message` has."""
    for field, value in message.ListFields():
        items = value if field.is_repeated else [value]
        for item in items:
            if isinstance(item, Message):
                _add_fields(xml.add(parent, field.name), item)
            else:
                xml.add_text(parent, field.name, format_value(field, item))
