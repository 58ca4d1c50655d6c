"""From a declaration and a meter's configuration to a shape."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from emcm.protocols.c1219.basic_types import BASIC_TYPES, REST, UNSIGNED, binary
from emcm.protocols.c1219.config import LayoutError, TableFormats
from emcm.protocols.c1219.declarations import RECORD, FieldDeclaration
from emcm.protocols.c1219.expressions import evaluate
from emcm.protocols.c1219.ids import parse_table
from emcm.protocols.c1219.shapes import FILLER, Array, BitField, Member, Record, Scalar, Set, Shape

# An offset has three bytes.
MAX_SIZE = 1 << 24
# Of a table once it is decoded, with each record and array counted too. This bounds the memory that takes.
MAX_VALUES = 10_000_000

# The values of a declared type's parameters, by name.
_Arguments = Mapping[str, int]


class Resolver:
    """Works out the shape of one table.

    `other` gives another table's shape and bytes. `own` gives this table's bytes or values, and is asked
    only if they decide its layout.
    """

    def __init__(
        self,
        config: TableFormats,
        other: Callable[[int], tuple[Record, bytes]],
        own: Callable[[], bytes | dict[str, Any]],
    ) -> None:
        self._config = config
        self._other_table = other
        self._own_content = own
        # The table's outermost members, as far as they have been placed.
        self._top: dict[str, Member] = {}
        # If set, the shape holds only for this content of the table.
        self.used_own = False
        # The fields whose values decided the layout: the table, or None for its own, and the path in it.
        self.consulted: set[tuple[int | None, str]] = set()

    def table(self, body: FieldDeclaration) -> Record:
        """Return the shape of a table with this declaration. Raises LayoutError."""
        shape = self._record_shape(body, {}, self._top)
        if _count_values(shape) > MAX_VALUES:
            raise LayoutError(
                f"the layout passes the limit of {MAX_VALUES:,} values", "use BINARY for a large part"
            )
        return shape

    def _record_shape(
        self, field: FieldDeclaration, arguments: _Arguments, members: dict[str, Member]
    ) -> Record:
        """Place the fields that are present one after another, adding each to `members` at once."""
        offset = 0
        for number, inner in enumerate(field.fields):
            if not self._holds(inner.condition, arguments):
                continue
            shape = (
                self._rest_shape(inner, offset) if inner.type == REST else self._field_shape(inner, arguments)
            )
            if isinstance(shape, Scalar) and not shape.size:
                continue
            if inner.name in members:
                raise LayoutError(f"two fields named {inner.name} are present")
            members[inner.name] = Member(inner.name, number, offset, shape)
            offset = _bounded(offset + shape.size, inner.name)
        return Record(offset, members, frozenset(inner.name for inner in field.fields))

    def _field_shape(self, field: FieldDeclaration, arguments: _Arguments) -> Shape:
        """Return a field's shape: that of its type, inside an array for each dimension."""
        counts = [self._count(each, arguments) for each in field.dimensions]
        if 0 in counts:
            # What it would hold may rest on tables that such a meter has no use for.
            return Array(0, 0, binary(0))
        shape = self._item_shape(field, arguments)
        for count in reversed(counts):
            size = _bounded(count * shape.size, field.name)
            shape = Array(size, count if shape.size else 0, shape)
        return shape

    def _item_shape(self, field: FieldDeclaration, arguments: _Arguments) -> Shape:
        """Return the shape of a field's type, leaving its dimensions aside."""
        given = [self._count(each, arguments) for each in field.arguments]
        if isinstance(field.type, FieldDeclaration):
            return self._field_shape(field.type, dict(zip(field.type.parameters, given, strict=True)))
        if field.type == RECORD:
            return self._record_shape(field, arguments, {})
        if field.bits:
            present = {bit.name: bit for bit, condition in field.bits if self._holds(condition, arguments)}
            declared = frozenset((FILLER, *field.names()))
            return BitField(UNSIGNED[field.type], self._config.order, present, declared)
        shape = BASIC_TYPES[field.type].make_shape(self._config, *given)
        if field.labels and isinstance(shape, Scalar | Set):
            return replace(shape, labels=field.labels)
        return shape

    def _rest_shape(self, field: FieldDeclaration, offset: int) -> Shape:
        """Return the shape of a field that takes whatever the table has from `offset` on."""
        self.used_own = True
        own = self._own_content()
        if isinstance(own, bytes):
            return binary(max(0, len(own) - offset))
        return binary(len(own.get(field.name, b"")))

    def _holds(self, condition: ast.expr | None, arguments: _Arguments) -> bool:
        return condition is None or bool(evaluate(condition, lambda names: self._look_up(names, arguments)))

    def _count(self, node: ast.expr, arguments: _Arguments) -> int:
        count = int(evaluate(node, lambda names: self._look_up(names, arguments)))
        if not 0 <= count <= MAX_SIZE:
            raise LayoutError(f"{ast.unparse(node)} is {'negative' if count < 0 else 'too large'}")
        return count

    def _look_up(self, names: list[str], arguments: _Arguments) -> Any:
        """Return the value of a dotted name. Only that field is decoded, however large its table is."""
        if names[0] in arguments:
            value = arguments[names[0]] if len(names) == 1 else None
        elif names[0][:2] in ("ST", "MT") and names[0][2:].isdigit():
            table = parse_table(names[0])
            self.consulted.add((table, ".".join(names[1:])))
            value = _decode_field(*self._other_table(table), names[1:])
        else:
            self.consulted.add((None, ".".join(names)))
            value = self._own_field(names)
        if value is None:
            raise LayoutError(f"this meter has no {'.'.join(names)}")
        return value

    def _own_field(self, names: list[str]) -> Any:
        """Return the value of a field among those of this table that have been placed so far, or None."""
        self.used_own = True
        own = self._own_content()
        if isinstance(own, bytes):
            self._check_long_enough(own)
            return _decode_field(Record(len(own), self._top, frozenset()), own, names)
        # The table is being encoded. Encode just the member that holds the field, and read it from that.
        holders = (each for each in self._top.values() if _find_field(each.shape, names[0]))
        holder = self._top.get(names[0]) or next(holders, None)
        if holder is None:
            return None
        alone = Record(holder.shape.size, {holder.name: holder._replace(offset=0)}, frozenset())
        return _decode_field(alone, holder.shape.encode(own.get(holder.name)), names)

    def _check_long_enough(self, own: bytes) -> None:
        first_cut_off = None
        for member in reversed(self._top.values()):
            if member.offset + member.shape.size <= len(own):
                break
            first_cut_off = member.name
        if first_cut_off:
            raise LayoutError(f"it ends before {first_cut_off} does")


class _Found(NamedTuple):
    """Where a field is. For a member of a bit field, the shape and offset are the bit field's."""

    shape: Shape
    offset: int
    bit: str = ""


def _decode_field(record: Record, data: bytes, names: list[str]) -> Any:
    """Return the value that `names` lead to, or None if there is no such field."""
    found = _Found(record, 0)
    for name in names:
        inner = None if found.bit else _find_field(found.shape, name, found.offset)
        if inner is None:
            return None
        found = inner
    value = found.shape.decode(data, found.offset)
    return value[found.bit] if found.bit else value


def _find_field(shape: Shape, name: str, offset: int = 0) -> _Found | None:
    """Locate the field that `find_value` would pick in the decoded `shape`."""
    if isinstance(shape, BitField):
        return _Found(shape, offset, name) if name in shape.members else None
    if not isinstance(shape, Record):
        return None
    if member := shape.members.get(name):
        return _Found(member.shape, offset + member.offset)
    for member in shape.members.values():
        if found := _find_field(member.shape, name, offset + member.offset):
            return found
    return None


def _count_values(shape: Shape) -> int:
    if isinstance(shape, Record):
        return 1 + sum(_count_values(member.shape) for member in shape.members.values())
    if isinstance(shape, Array):
        return 1 + shape.count * _count_values(shape.item)
    return 1 + len(shape.members) if isinstance(shape, BitField) else 1


def find_value(values: Any, name: str) -> Any:
    """Return a field of a decoded record, or else the first so named in the records inside it, or None."""
    if not isinstance(values, dict):
        return None
    if name in values:
        return values[name]
    for inner in values.values():
        found = find_value(inner, name)
        if found is not None:
            return found
    return None


def _bounded(size: int, name: str) -> int:
    if size > MAX_SIZE:
        raise LayoutError(f"{name} would end past the {MAX_SIZE:,} bytes that an offset can reach")
    return size
