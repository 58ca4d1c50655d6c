"""HTML and SVG as a tree, in which a string is always text."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import TypeAlias

from emcm.formats.values import printable


class Markup(str):
    """Made by `tag` alone, or from a file of ours."""

    __slots__ = ()


Content: TypeAlias = "str | int | Iterable[Content] | None"
_VOID = ("meta",)


def tag(selector: str, *content: Content, **attributes: object) -> Markup:
    """`selector` is like `td.number`. An underscore in an attribute's name is a hyphen."""
    name, *classes = selector.split(".")
    given = {"class": " ".join(classes) or None, **attributes}
    pairs = "".join(
        f' {key.replace("_", "-")}="{escape(_format(value))}"'
        for key, value in given.items()
        if value is not None
    )
    return Markup(f"<{name}{pairs}>" if name in _VOID else f"<{name}{pairs}>{_join(content)}</{name}>")


def table(columns: Sequence[str], rows: Iterable[Sequence[Content]]) -> Markup:
    """A column whose title starts with # holds numbers."""
    kinds = [".number" * title.startswith("#") for title in columns]
    head = tag(
        "tr", (tag(f"th{kind}", title.lstrip("#")) for kind, title in zip(kinds, columns, strict=True))
    )
    body = (
        tag("tr", (tag(f"td{kind}", cell) for kind, cell in zip(kinds, row, strict=True))) for row in rows
    )
    return tag("div.scroll", tag("table", tag("thead", head), tag("tbody", body)))


def remark(text: str) -> Markup:
    return tag("p.remark", text)


def rest(items: Sequence[object], shown: int, where: str) -> Markup | None:
    return remark(f"And {len(items) - shown:,} more. {where}") if len(items) > shown else None


def _format(value: object) -> str:
    return f"{value:.1f}" if isinstance(value, float) else str(value)


def _join(content: Content) -> str:
    if isinstance(content, Markup):
        return content
    if isinstance(content, str):
        return escape(printable(content))
    if isinstance(content, int):
        return f"{content:,}"
    return "" if content is None else "".join(map(_join, content))
