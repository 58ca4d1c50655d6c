"""Building HTML and SVG. A plain string is always escaped, so a user's words can't become markup."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import TypeAlias

from emcm.formats.values import printable


class Markup(str):
    """Text that is already HTML, and is not escaped again. It comes only from `tag`, or a file of ours."""

    __slots__ = ()


Content: TypeAlias = "str | int | Iterable[Content] | None"
_VOID_ELEMENTS = ("meta",)


def tag(selector: str, *content: Content, **attributes: object) -> Markup:
    """Make an element. `selector` is its name and its classes, like `td.number`.

    An underscore in an attribute's name stands for a hyphen. Any attribute or content of None is left out.
    """
    name, *classes = selector.split(".")
    given = {"class": " ".join(classes) or None, **attributes}
    pairs = "".join(
        f' {key.replace("_", "-")}="{escape(_format_attribute(value))}"'
        for key, value in given.items()
        if value is not None
    )
    if name in _VOID_ELEMENTS:
        return Markup(f"<{name}{pairs}>")
    return Markup(f"<{name}{pairs}>{_to_html(content)}</{name}>")


def table(columns: Sequence[str], rows: Iterable[Sequence[Content]]) -> Markup:
    """Make a table. A `#` before a column's title marks it as one of numbers, and is not shown."""
    classes = [".number" if title.startswith("#") else "" for title in columns]

    def row_of(element: str, cells: Sequence[Content]) -> Markup:
        return tag("tr", (tag(element + class_, cell) for class_, cell in zip(classes, cells, strict=True)))

    head = row_of("th", [title.lstrip("#") for title in columns])
    body = (row_of("td", row) for row in rows)
    return tag("div.scroll", tag("table", tag("thead", head), tag("tbody", body)))


def remark(text: str) -> Markup:
    return tag("p.remark", text)


def remark_on_rest(items: Sequence[object], shown: int, where: str) -> Markup | None:
    """Say how many of `items` are not shown, and `where` to find them. Returns None if all are shown."""
    return remark(f"And {len(items) - shown:,} more. {where}") if len(items) > shown else None


def _format_attribute(value: object) -> str:
    return f"{value:.1f}" if isinstance(value, float) else str(value)


def _to_html(content: Content) -> str:
    if isinstance(content, Markup):
        return content
    if isinstance(content, str):
        return escape(printable(content))
    if isinstance(content, int):
        return f"{content:,}"
    return "" if content is None else "".join(map(_to_html, content))
