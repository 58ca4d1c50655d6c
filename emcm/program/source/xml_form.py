"""The XML form: an element for each protobuf field, with bytes as hex."""

import codecs
import re
from datetime import tzinfo

from google.protobuf.message import Message
from lxml import etree

from emcm.formats.files import decode_text
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError
from emcm.program.source.document import ProgramSource
from emcm.program.source.fields import add_part, format_value, set_value, vacant_field
from emcm.protocols.pb import program_pb2 as pb

Element = etree._Element

_ROOT = pb.C1219Req.DESCRIPTOR.name
_SCHEMA_HINT = "{http://www.w3.org/2001/XMLSchema-instance}"
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_DECLARES_UTF = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']utf""", re.IGNORECASE)


def read(data: bytes, name: str, zone: tzinfo | None) -> ProgramSource:
    root, request = _parse(data, name), pb.C1219Req()
    if _tag(root) != _ROOT:
        cause = f"its root element is {quoted(_tag(root))}"
        raise InputError(cause, f"a program's is <{_ROOT}>", file=name, line=_line(root))
    _fill(request, root, name)
    lines = [_line(element) for element in root if _tag(element) == "operations"]
    return ProgramSource.of(name, request.SerializeToString(), lines)


def write(request: pb.C1219Req) -> str:
    root = etree.Element(_ROOT)
    _add_fields(root, request)
    body = etree.tostring(root, encoding="unicode", pretty_print=True)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{body}'


def _parse(data: bytes, name: str) -> Element:
    encoding = None
    if data.startswith(_MARKS) or 0 in data[:2] or _DECLARES_UTF.match(data):
        # Editors change from one UTF to another and leave the declaration as it was.
        data, encoding = decode_text(data, name).encode(), "utf-8"
    parser = etree.XMLParser(
        encoding=encoding,
        resolve_entities=False,
        load_dtd=False,
        no_network=True,
        remove_comments=True,
        remove_pis=True,
    )
    try:
        root = etree.fromstring(data, parser)
    except etree.XMLSyntaxError as error:
        cause = f"is not well-formed XML: {error.msg}"
        raise InputError(cause, "check its tags and encoding", file=name, line=error.lineno) from None
    if getattr(root.getroottree().docinfo, "doctype", ""):
        line = data.count(b"\n", 0, data.find(b"<!DOCTYPE")) + 1
        raise InputError("has a DOCTYPE, which a program never needs", "remove it", file=name, line=line)
    return root


def _fill(message: Message, parent: Element, name: str) -> None:
    _refuse_extras(parent, name)
    for element in parent:
        try:
            field = vacant_field(message, _tag(element))
            if field.message_type is not None:
                _fill(add_part(message, field), element, name)
            elif len(element) or element.attrib:
                raise InputError(f"<{field.name}> holds only a value", "remove its elements and attributes")
            else:
                set_value(message, field, element.text or "")
        except InputError as error:
            raise error.at(name, _line(element)) from None


def _refuse_extras(parent: Element, name: str) -> None:
    """Attributes and loose text, which would otherwise be dropped without a word."""
    fix = "give each field an element, like <offset>4</offset>"
    for key in map(str, parent.attrib):
        if not key.startswith(_SCHEMA_HINT):
            cause = f"<{_tag(parent)}> has the attribute {quoted(key)}"
            raise InputError(cause, fix, file=name, line=_line(parent))
    for element, text in [(parent, parent.text), *((child, child.tail) for child in parent)]:
        if text and text.strip():
            cause = f"{quoted(text.strip())} is outside any field"
            raise InputError(cause, fix, file=name, line=_line(element))


def _add_fields(parent: Element, message: Message) -> None:
    for field, value in message.ListFields():
        for item in value if field.is_repeated else [value]:
            element = etree.SubElement(parent, field.name)
            if isinstance(item, Message):
                _add_fields(element, item)
            else:
                element.text = format_value(field, item)


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _line(element: Element) -> int:
    return int(getattr(element, "sourceline", None) or 1)
