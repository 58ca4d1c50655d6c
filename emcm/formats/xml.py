"""Building and reading XML. This is the only module that uses lxml.

**Building** goes from the top down. An element is in its parent's namespace, unless it names another:

    reading = xml.new_root("Reading", "urn:example")
    xml.add(reading, "ReadingType", ref="1.2.3")
    xml.add_text(reading, "value", 42)
    document = xml.to_bytes(reading)

A value is always text and never markup. A character that XML can't carry in any form becomes U+FFFD.

**Reading** trusts nothing: `parse` refuses a DOCTYPE, so no entity is ever declared, fetched or expanded.
Elements are then found by paths like `Request/ID`, in whichever namespace they are.

lxml is slow to load. So import this module only from code that a command reaches when it needs XML.
"""

import codecs
import io
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TextIO, TypeAlias

from lxml import etree

from emcm.kernel.errors import InputError

Element: TypeAlias = etree._Element

SCHEMA_INSTANCE = "http://www.w3.org/2001/XMLSchema-instance"

_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_FORBIDDEN_CHARACTER = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


# Building


def qualified(namespace: str, name: str) -> str:
    """Return the full name of an element or an attribute. An empty `namespace` stands for none."""
    return f"{{{namespace}}}{name}"


def new_root(name: str, namespace: str = "", prefixes: Mapping[str, str] | None = None) -> Element:
    """Make an element with no parent. It declares `prefixes`, or else makes its namespace the default."""
    declared: Any = prefixes
    if namespace and not prefixes:
        declared = {None: namespace}
    return etree.Element(qualified(namespace, name), nsmap=declared)


def add(parent: Element, name: str, /, **attributes: object) -> Element:
    """Append an element to `parent`, and return it. It shares the namespace unless `name` is qualified."""
    if name[0] != "{":
        parent_tag = parent.tag
        name = parent_tag[: parent_tag.find("}") + 1] + name
    element = etree.SubElement(parent, name)
    if attributes:
        set_attributes(element, **attributes)
    return element


def add_in_namespace(parent: Element, name: str, namespace: str) -> Element:
    """Append an element that makes `namespace` the default for all inside it, and return it."""
    declared: Any = {None: namespace}
    return etree.SubElement(parent, qualified(namespace, name), nsmap=declared)


def add_text(parent: Element, name: str, value: object) -> None:
    """Append an element that holds `value` as text. Nothing is appended if the value is None."""
    if value is not None:
        set_text(add(parent, name), value)


def set_text(element: Element, value: object) -> None:
    try:
        element.text = str(value)
    except ValueError:
        # lxml has found a character that XML can't carry. That is too rare to search for beforehand.
        element.text = _without_forbidden_characters(value)


def set_attributes(element: Element, /, **attributes: object) -> None:
    """Set each attribute whose value is not None."""
    for name, value in attributes.items():
        if value is not None:
            element.set(name, _without_forbidden_characters(value))


def _without_forbidden_characters(value: object) -> str:
    return _FORBIDDEN_CHARACTER.sub("\ufffd", str(value))


def to_bytes(root: Element, *, indented: bool = False) -> bytes:
    """Return a whole document in UTF-8, with its declaration."""
    return _DECLARATION.encode() + etree.tostring(root, encoding="UTF-8", pretty_print=indented)


def to_fragment(element: Element) -> bytes:
    """Return an element in UTF-8, to stand inside a document. It declares the namespaces that it needs."""
    return etree.tostring(element, encoding="UTF-8")


@contextmanager
def streaming(out: TextIO, name: str, namespace: str) -> Iterator[Callable[[Element], None]]:
    """Write a document that may not fit in memory. Yields the function that writes one child of its root.

    If the block fails, the root stays open, so that nobody takes a part of the document for the whole.
    """
    # lxml writes to a buffer, and never to `out`. It writes only bytes, and it closes the root even after
    # an error.
    buffer = io.BytesIO()

    def empty_buffer() -> None:
        out.write(buffer.getvalue().decode())
        buffer.seek(0)
        buffer.truncate()

    def write_child(element: Element) -> None:
        file.write(element, "\n")
        file.flush()
        empty_buffer()

    out.write(_DECLARATION)
    lxml: Any = etree  # its stubs lack `xmlfile`
    with (
        lxml.xmlfile(buffer, encoding="UTF-8") as file,
        file.element(qualified(namespace, name), nsmap={None: namespace}),
    ):
        file.write("\n")
        yield write_child
    empty_buffer()
    out.write("\n")


# Parsing


class XmlLimits(NamedTuple):
    """How large a tree `parse` may build."""

    depth: int
    elements: int


class DoctypeError(InputError):
    """The document has a DOCTYPE."""


class TooManyElementsError(InputError):
    """The document has more elements than its `XmlLimits` allow."""


class MalformedXmlError(InputError):
    """The document is not well formed. The cause is in the parser's words, for the caller to introduce."""


class UnknownEncodingError(MalformedXmlError):
    """The document is in an encoding that the parser does not have."""


class UndefinedEntityError(MalformedXmlError):
    """The document refers to an entity that is not one of XML's own five."""


# By the numbers that libxml2 gives these errors.
_ERROR_CLASSES: dict[int, type[MalformedXmlError]] = {26: UndefinedEntityError, 32: UnknownEncodingError}


def parse(data: bytes, encoding: str | None = None, limits: XmlLimits | None = None) -> Element:
    """Return the root of a document, without its comments and processing instructions.

    `encoding` overrides what the document declares, but not a byte order mark. With no `limits`, only the
    parser's own hold, such as a depth of 256. Raises InputError, as one of the classes above where a caller
    has to tell the causes apart.
    """
    guard = _DoctypeGuard() if limits is None else _SizeGuard(limits)
    try:
        encoding = _choose_encoding(data, encoding)
        # The first pass builds nothing, and stops at the first thing that the guard refuses.
        etree.fromstring(data, _safe_parser(encoding, guard))
        return etree.fromstring(data, _safe_parser(encoding))
    except etree.XMLSyntaxError as error:
        error_class = _ERROR_CLASSES.get(getattr(error, "code", 0), MalformedXmlError)
        raise error_class(error.msg, line=error.lineno) from None
    except LookupError:
        raise UnknownEncodingError("unknown encoding") from None


def _choose_encoding(data: bytes, given: str | None) -> str | None:
    """Return the encoding to impose on the parser, or None if the document says it. Raises LookupError."""
    if data.startswith(_BYTE_ORDER_MARKS):
        return None
    # A document starts with an ASCII character, which has a zero byte in UTF-16.
    if data[:1] == b"\0":
        return "UTF-16BE"
    if data[1:2] == b"\0":
        return "UTF-16LE"
    if given is None:
        return None
    if not given.isprintable():
        raise LookupError(given)
    # Python knows more spellings than the parser does, such as `latin-1`.
    return codecs.lookup(given).name


def _safe_parser(encoding: str | None, guard: Any = None) -> etree.XMLParser:
    return etree.XMLParser(
        encoding=encoding,
        target=guard,
        resolve_entities=False,
        load_dtd=False,
        no_network=True,
        remove_comments=True,
        remove_pis=True,
    )


class _DoctypeGuard:
    """A parser target that stops where a DOCTYPE starts. lxml calls its methods by their names."""

    def doctype(self, *_: object) -> None:
        raise DoctypeError("the XML has a DOCTYPE")

    def close(self) -> None:
        pass


class _SizeGuard(_DoctypeGuard):
    """A parser target that also stops at the first element that is past the limits."""

    def __init__(self, limits: XmlLimits) -> None:
        self._limits = limits
        self._depth = 0
        self._elements = 0

    def start(self, tag: str, attributes: object) -> None:
        self._depth += 1
        self._elements += 1
        if self._depth > self._limits.depth:
            raise InputError(f"the XML is nested more than {self._limits.depth} deep")
        if self._elements > self._limits.elements:
            raise TooManyElementsError(f"the XML has more than {self._limits.elements:,} elements")

    def end(self, tag: str) -> None:
        self._depth -= 1


# Finding things in a tree. A `parent` of None is an element that is missing, and has nothing in it.


def name_of(element: Element) -> str:
    """Return an element's name without its namespace."""
    return element.tag.rpartition("}")[2]


def namespace_of(element: Element) -> str:
    """Return an element's namespace, or "" if it has none."""
    return element.tag.rpartition("}")[0][1:]


def line_of(element: Element) -> int:
    """Return the line of the parsed document on which an element starts."""
    return int(getattr(element, "sourceline", None) or 1)


def is_nil(element: Element) -> bool:
    """Whether an element says, with `xsi:nil`, that it stands for no value."""
    return element.get(qualified(SCHEMA_INSTANCE, "nil")) in ("true", "1")


def find_all(parent: Element | None, path: str) -> list[Element]:
    """Return the elements at a path like `Request/ID`, in whichever namespace."""
    return [] if parent is None else parent.findall(_in_any_namespace(path))


def find(parent: Element | None, path: str) -> Element | None:
    """Return the first element at a path, or None."""
    return None if parent is None else parent.find(_in_any_namespace(path))


def descendants(parent: Element, name: str) -> Iterator[Element]:
    """Yield the elements of that name at any depth inside `parent`, in whichever namespace."""
    return parent.iterdescendants(_in_any_namespace(name))


def text_of(element: Element | None) -> str:
    """Return an element's text without the space around it, or "" if there is none."""
    return "" if element is None else (element.text or "").strip()


def text_at(parent: Element | None, path: str) -> str:
    """Return the text of the first element at a path, or "" if there is none."""
    return text_of(find(parent, path))


def _in_any_namespace(path: str) -> str:
    return "{*}" + path.replace("/", "/{*}")
