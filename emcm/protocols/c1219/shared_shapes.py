"""Working out a table's shape once for all the meters that are configured alike.

A shape follows from the declaration, ST0's formats, and the tables that the resolver has looked at. So each
shape is kept with those *inputs*, and serves any meter whose own are equal.
"""

from collections import deque
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from emcm.protocols.c1219.config import TableFormats
from emcm.protocols.c1219.declarations import Declaration
from emcm.protocols.c1219.resolver import Resolver
from emcm.protocols.c1219.shapes import Record

_MOST_DECLARATIONS = 1024  # each with one set of formats
_SHAPES_KEPT_FOR_EACH = 8
# A shape that rests on more bytes than this is not kept. Configuration tables are far smaller.
_MOST_INPUT_BYTES = 2048
# Stands for the id of the table whose shape is wanted.
_OWN = -1

OtherTable = Callable[[int], tuple[Record, bytes]]
OwnContent = Callable[[], bytes | dict[str, Any]]


class ResolvedShape(NamedTuple):
    """A table's shape, and what the resolver looked at for it."""

    shape: Record
    # By table, in the order of the looks: its shape, or None for the table's own, and its content.
    inputs: dict[int, tuple[Record | None, bytes | dict[str, Any]]]

    @property
    def used_own(self) -> bool:
        """Whether the shape holds only for this content of the table."""
        return _OWN in self.inputs


def resolve_table(
    declaration: Declaration, config: TableFormats, other: OtherTable, own: OwnContent
) -> ResolvedShape:
    """Return the shape that a `Resolver` with these arguments gives, or raise its LayoutError."""
    recent = _recent_shapes(declaration, config)
    # A copy, since another thread may add to them.
    for resolved in tuple(recent):
        if _has_same_inputs(resolved, other, own):
            return resolved
    resolved = _resolve_afresh(declaration, config, other, own)
    contents = [content for _, content in resolved.inputs.values()]
    all_are_bytes = all(isinstance(content, bytes) for content in contents)
    if all_are_bytes and sum(map(len, contents)) <= _MOST_INPUT_BYTES:
        recent.appendleft(resolved)
    return resolved


@lru_cache(maxsize=_MOST_DECLARATIONS)
def _recent_shapes(declaration: Declaration, config: TableFormats) -> deque[ResolvedShape]:
    return deque(maxlen=_SHAPES_KEPT_FOR_EACH)


def _has_same_inputs(resolved: ResolvedShape, other: OtherTable, own: OwnContent) -> bool:
    """Compare in the resolver's order, so that no table is asked for which it would not need."""
    for table, (known_shape, known_content) in resolved.inputs.items():
        shape, content = (None, own()) if table == _OWN else other(table)
        if shape is not known_shape or content != known_content:
            return False
    return True


def _resolve_afresh(
    declaration: Declaration, config: TableFormats, other: OtherTable, own: OwnContent
) -> ResolvedShape:
    inputs: dict[int, tuple[Record | None, bytes | dict[str, Any]]] = {}

    def look_at_other(table: int) -> tuple[Record, bytes]:
        found = other(table)
        inputs[table] = found
        return found

    def look_at_own() -> bytes | dict[str, Any]:
        content = own()
        inputs[_OWN] = None, content
        return content

    shape = Resolver(config, look_at_other, look_at_own).table(declaration.body)
    return ResolvedShape(shape, inputs)
