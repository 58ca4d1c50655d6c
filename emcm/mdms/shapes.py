"""Refusing a request that holds something which the service would otherwise pass over.

A misspelt or repeated element can change what was asked: without its `start`, a control runs at once. So each
request has a shape, which lists the children that each of its elements may have.
"""

from collections.abc import Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError, suggest
from emcm.mdms.markup import is_nil, name_of


class AllowedContent(NamedTuple):
    """What an element may hold. With `children` None it is not looked into, as it changes nothing."""

    children: Mapping[str, "AllowedContent"] | None
    may_repeat: bool = False
    may_be_blank: bool = True


TEXT = AllowedContent({})
# Left blank, it would be taken for one that was not given.
FILLED_TEXT = AllowedContent({}, may_be_blank=False)
IGNORED = AllowedContent(None, may_repeat=True)


def holding(ignoring: str = "", /, **children: AllowedContent) -> AllowedContent:
    """The shape of an element with these children. `ignoring` names those that change nothing."""
    return AllowedContent(dict.fromkeys(ignoring.split(), IGNORED) | children)


def repeated(shape: AllowedContent) -> AllowedContent:
    return shape._replace(may_repeat=True)


def check_shape(element: Element, shape: AllowedContent) -> None:
    """Raise InputError at the first thing in `element` that its shape does not allow."""
    if shape.children is None:
        return
    parent = name_of(element)
    own_text = "".join([element.text or "", *(child.tail or "" for child in element)]).strip()
    if shape.children and own_text:
        raise InputError(f"{parent} holds text", f"put it in one of: {', '.join(shape.children)}")
    if not (shape.may_be_blank or own_text or len(element) or is_nil(element)):
        raise InputError(f"{parent} is empty", "give it a value, or leave it out")
    seen = set()
    for child in element:
        name = name_of(child)
        if name in shape.children:
            if name in seen and not shape.children[name].may_repeat:
                raise InputError(f"{parent} has more than one {name}", "give one")
            seen.add(name)
            check_shape(child, shape.children[name])
        elif not is_nil(child):
            fix = suggest(name, shape.children) if shape.children else "give only text"
            raise InputError(f"this head-end does not understand {quoted(name)} in {parent}", fix)
