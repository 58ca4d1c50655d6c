"""Which bytes an index and an element count select. Worked out by arithmetic, whatever a table's size."""

from typing import NamedTuple

from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.shapes import Array, Record, Set, Shape


class ElementSelection(NamedTuple):
    # In bits, as a run of elements may begin or end inside a set.
    first_bit: int
    end_bit: int
    elements: int

    @property
    def start(self) -> int:
        return self.first_bit // 8

    @property
    def end(self) -> int:
        return (self.end_bit + 7) // 8

    def merge(self, before: bytes, data: bytes) -> bytes:
        """What a write of `data` makes of these bytes: members of a set that are not selected stay."""
        mask = (1 << self.end_bit - self.first_bit) - 1 << self.first_bit % 8
        old, new = (int.from_bytes(each, "little") for each in (before, data))
        return (old & ~mask | new & mask).to_bytes(len(data), "little")


def select(shape: Shape, index: tuple[int, ...], count: int) -> ElementSelection:
    """Count 0 is all that follows, and one that overshoots is cut. A start that doesn't exist is an error."""
    first, depth = _ordinal(shape, index), len(index)
    left = _elements(shape, depth) - first
    count = min(count or left, left)
    return ElementSelection(_bit(shape, depth, first), _bit(shape, depth, first + count), count)


def _elements(shape: Shape, depth: int) -> int:
    """How many there are in `shape`, when it is opened `depth` levels deep."""
    if not shape.size:
        return 0
    if depth and isinstance(shape, Record):
        return sum(_elements(member.shape, depth - 1) for member in shape.members.values())
    if depth and isinstance(shape, Array):
        return shape.count * _elements(shape.item, depth - 1)
    return 8 * shape.size if depth and isinstance(shape, Set) else 1


def _ordinal(shape: Shape, index: tuple[int, ...]) -> int:
    """How many elements come before the one at `index`."""
    if shape.size and not index:
        return 0
    if shape.size:
        number, inner = index[0], index[1:]
        if isinstance(shape, Record):
            before = 0
            for member in shape.members.values():
                if member.number == number:
                    return before + _ordinal(member.shape, inner)
                before += _elements(member.shape, len(inner))
        elif isinstance(shape, Array):
            if number < shape.count:
                return number * _elements(shape.item, len(inner)) + _ordinal(shape.item, inner)
        elif not any(inner) and number < (8 * shape.size if isinstance(shape, Set) else 1):
            return number
    raise LayoutError("no element starts at that index")


def _bit(shape: Shape, depth: int, ordinal: int) -> int:
    """Where the element with that ordinal starts. One past the last is the end."""
    if depth and isinstance(shape, Record):
        for member in shape.members.values():
            if ordinal < (inside := _elements(member.shape, depth - 1)):
                return 8 * member.offset + _bit(member.shape, depth - 1, ordinal)
            ordinal -= inside
        return 8 * shape.size
    if depth and isinstance(shape, Array):
        number, ordinal = divmod(ordinal, _elements(shape.item, depth - 1))
        return 8 * number * shape.item.size + _bit(shape.item, depth - 1, ordinal)
    return ordinal if depth and isinstance(shape, Set) else 8 * shape.size * ordinal
