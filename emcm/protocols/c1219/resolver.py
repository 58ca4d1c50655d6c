"""From a declaration and a meter's configuration to a shape."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from emcm.protocols.c1219.basic_types import BASIC_TYPES, REST, UNSIGNED, binary
from emcm.protocols.c1219.config import Config, LayoutError
from emcm.protocols.c1219.declarations import RECORD, Field
from emcm.protocols.c1219.expressions import evaluate
from emcm.protocols.c1219.ids import parse_table
from emcm.protocols.c1219.shapes import FILLER, Array, BitField, Member, Record, Scalar, Set, Shape

# An offset has three bytes.
MAX_SIZE = 1 << 24

_Arguments = Mapping[str, int]


class Resolver:
    """For one table. `own` gives its bytes or values, and is asked only if they decide its layout."""

    def __init__(
        self,
        config: Config,
        other: Callable[[int], dict[str, Any]],
        own: Callable[[], bytes | dict[str, Any]],
    ) -> None:
        self._config = config
        self._other = other
        self._own = own
        self._top: dict[str, Member] = {}
        self.used_own = False

    def table(self, body: Field) -> Record:
        return self._record(body, {}, self._top)

    def _record(self, field: Field, arguments: _Arguments, members: dict[str, Member]) -> Record:
        offset = 0
        for number, inner in enumerate(field.fields):
            if not self._holds(inner.condition, arguments):
                continue
            shape = self._rest(inner, offset) if inner.type == REST else self._field(inner, arguments)
            if isinstance(shape, Scalar) and not shape.size:
                continue
            if inner.name in members:
                raise LayoutError(f"two fields named {inner.name} are present")
            members[inner.name] = Member(inner.name, number, offset, shape)
            offset = _bounded(offset + shape.size, inner.name)
        return Record(offset, members, frozenset(inner.name for inner in field.fields))

    def _field(self, field: Field, arguments: _Arguments) -> Shape:
        counts = [self._count(each, arguments) for each in field.dimensions]
        if 0 in counts:
            # What it would hold may rest on tables that such a meter has no use for.
            return Array(0, 0, binary(0))
        shape = self._item(field, arguments)
        for count in reversed(counts):
            shape = Array(_bounded(count * shape.size, field.name), count if shape.size else 0, shape)
        return shape

    def _item(self, field: Field, arguments: _Arguments) -> Shape:
        given = [self._count(each, arguments) for each in field.arguments]
        if isinstance(field.type, Field):
            return self._field(field.type, dict(zip(field.type.parameters, given, strict=True)))
        if field.type == RECORD:
            return self._record(field, arguments, {})
        if field.bits:
            present = {bit.name: bit for bit, condition in field.bits if self._holds(condition, arguments)}
            declared = frozenset((FILLER, *field.names()))
            return BitField(UNSIGNED[field.type], self._config.order, present, declared)
        shape = BASIC_TYPES[field.type][1](self._config, *given)
        return (
            replace(shape, labels=field.labels) if field.labels and isinstance(shape, Scalar | Set) else shape
        )

    def _rest(self, field: Field, offset: int) -> Shape:
        self.used_own, own = True, self._own()
        return binary(max(0, len(own) - offset) if isinstance(own, bytes) else len(own.get(field.name, b"")))

    def _holds(self, condition: ast.expr | None, arguments: _Arguments) -> bool:
        return condition is None or bool(evaluate(condition, lambda names: self._look_up(names, arguments)))

    def _count(self, node: ast.expr, arguments: _Arguments) -> int:
        count = int(evaluate(node, lambda names: self._look_up(names, arguments)))
        if not 0 <= count <= MAX_SIZE:
            raise LayoutError(f"{ast.unparse(node)} is {'negative' if count < 0 else 'too large'}")
        return count

    def _look_up(self, names: list[str], arguments: _Arguments) -> Any:
        value: Any
        if names[0] in arguments:
            value, inside = arguments[names[0]], names[1:]
        elif names[0][:2] in ("ST", "MT") and names[0][2:].isdigit():
            value, inside = self._other(parse_table(names[0])), names[1:]
        else:
            value, inside = self._own_values(), names
        for name in inside:
            if (value := find_value(value, name)) is None:
                raise LayoutError(f"this meter has no {'.'.join(names)}")
        return value

    def _own_values(self) -> dict[str, Any]:
        self.used_own, own, values = True, self._own(), {}
        for name, _, offset, shape in self._top.values():
            if not isinstance(own, bytes):
                values[name] = shape.decode(shape.encode(own.get(name)))
            elif offset + shape.size <= len(own):
                values[name] = shape.decode(own, offset)
            else:
                raise LayoutError(f"it ends before {name} does")
        return values


def find_value(values: Any, name: str) -> Any:
    """A field of a decoded record, or else the first so named in the records and bit fields inside it."""
    if not isinstance(values, dict):
        return None
    if name in values:
        return values[name]
    return next((found for inner in values.values() if (found := find_value(inner, name)) is not None), None)


def _bounded(size: int, name: str) -> int:
    if size > MAX_SIZE:
        raise LayoutError(f"{name} would end past the {MAX_SIZE:,} bytes that an offset can reach")
    return size
