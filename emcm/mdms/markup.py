"""Writing XML as text, which is several times quicker than a tree, and reading it from strangers."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from emcm.kernel.errors import InputError

MOST_DEPTH = 40
MOST_ELEMENTS = 200_000

_SPECIAL = re.compile('[&<>"\x00-\x1f\ud800-\udfff\ufffe\uffff]')
_ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"}


def escape(value: object) -> str:
    """A character that XML can't hold in any form becomes U+FFFD."""
    return _SPECIAL.sub(lambda found: _ESCAPES.get(found[0], "\ufffd"), str(value))


def node(tag: str, /, *children: str, **attributes: object) -> str:
    """`children` are markup. An attribute that is None is left out."""
    given = "".join(f' {key}="{escape(value)}"' for key, value in attributes.items() if value is not None)
    return f"<{tag}{given}>{''.join(children)}</{tag}>" if children else f"<{tag}{given}/>"


def leaf(tag: str, value: object) -> str:
    """An element of text, or nothing for None."""
    return "" if value is None else f"<{tag}>{escape(value)}</{tag}>"


class _Builder:
    def __init__(self) -> None:
        self.tree = TreeBuilder()
        self._depth = self._count = 0

    def start(self, name: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        self._count += 1
        if self._depth > MOST_DEPTH:
            raise InputError(f"the XML is nested more than {MOST_DEPTH} deep")
        if self._count > MOST_ELEMENTS:
            raise InputError(f"the XML has more than {MOST_ELEMENTS:,} elements", "split the request")
        self.tree.start(_qualified(name), {_qualified(key): value for key, value in attributes.items()})

    def end(self, name: str) -> None:
        self._depth -= 1
        self.tree.end(_qualified(name))


def _qualified(name: str) -> str:
    return "{" + name if "}" in name else name


def _refuse_doctype(*_: object) -> None:
    raise InputError("a SOAP message may not have a DOCTYPE or entities", "remove the declaration")


def parse(data: bytes, encoding: str | None = None) -> Element:
    """It stops where a DOCTYPE starts, so no entity is ever declared, fetched or expanded."""
    builder = _Builder()
    try:
        parser = expat.ParserCreate(encoding, "}")
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = _refuse_doctype
        parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
        parser.CharacterDataHandler = builder.tree.data
        parser.Parse(data, True)
    except InputError:
        raise
    except expat.ExpatError as error:
        raise InputError(f"the XML is malformed: {error}") from None
    except (ValueError, LookupError):
        raise InputError("the XML's encoding is not supported", "send UTF-8") from None
    return builder.tree.close()


def name_of(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def namespace_of(element: Element) -> str:
    return element.tag.rpartition("}")[0][1:]


def is_nil(element: Element) -> bool:
    return element.get("{http://www.w3.org/2001/XMLSchema-instance}nil") in ("true", "1")


def each(element: Element | None, path: str) -> Iterator[Element]:
    """The elements at a path like `Request/ID`, in whichever namespace."""
    return iter(()) if element is None else element.iterfind("{*}" + path.replace("/", "/{*}"))


def first(element: Element | None, path: str) -> Element | None:
    return next(each(element, path), None)


def content(element: Element | None) -> str:
    return "" if element is None else (element.text or "").strip()


def text(element: Element | None, path: str) -> str:
    return content(first(element, path))
