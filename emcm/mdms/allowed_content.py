"""Refusing a request that holds something which the service would otherwise pass over.

A misspelt or repeated element can change what was asked: without its `start`, a control runs at once. So each
kind of request declares the children that each of its elements may have:

    with_children(ignoring="comments", meterNo=TEXT, options=with_children(option=repeated(TEXT)))
"""

from collections.abc import Mapping
from typing import NamedTuple

from emcm.formats import xml
from emcm.formats.values import quoted
from emcm.formats.xml import Element
from emcm.kernel.errors import InputError, suggest


class AllowedContent(NamedTuple):
    """What an element may hold."""

    children: Mapping[str, "AllowedContent"] | None  # by name; None leaves all inside the element unchecked
    may_repeat: bool = False
    may_be_blank: bool = True


TEXT = AllowedContent({})
# For an element that, left blank, would be taken for one that was not given.
FILLED_TEXT = AllowedContent({}, may_be_blank=False)
UNCHECKED = AllowedContent(None)
# For an element that changes nothing, however often it is given.
IGNORED = AllowedContent(None, may_repeat=True)


def with_children(*, ignoring: str = "", **children: AllowedContent) -> AllowedContent:
    """Allow these children. `ignoring` names more, with spaces between, which change nothing."""
    return AllowedContent(dict.fromkeys(ignoring.split(), IGNORED) | children)


def repeated(allowed: AllowedContent) -> AllowedContent:
    return allowed._replace(may_repeat=True)


def check_content(element: Element, allowed: AllowedContent) -> None:
    """Raise InputError at the first thing in `element` that is not allowed. An unknown nil child passes."""
    if allowed.children is None:
        return
    parent = xml.name_of(element)
    own_text = "".join([element.text or "", *(child.tail or "" for child in element)]).strip()
    if allowed.children and own_text:
        raise InputError(f"{parent} holds text", f"put it in one of: {', '.join(allowed.children)}")
    is_blank = not own_text and len(element) == 0
    if is_blank and not allowed.may_be_blank and not xml.is_nil(element):
        raise InputError(f"{parent} is empty", "give it a value, or leave it out")
    seen = set()
    for child in element:
        name = xml.name_of(child)
        if name in allowed.children:
            if name in seen and not allowed.children[name].may_repeat:
                raise InputError(f"{parent} has more than one {name}", "give one")
            seen.add(name)
            check_content(child, allowed.children[name])
        elif not xml.is_nil(child):
            fix = suggest(name, allowed.children) if allowed.children else "give only text"
            raise InputError(f"this head-end does not understand {quoted(name)} in {parent}", fix)
