"""Which bytes an index and an element count select. Worked out by arithmetic, whatever a table's size.

The number of indices sets the depth at which elements are counted: anything at that depth or above counts as
one. An element's *ordinal* is how many such elements come before it in the table. Empty ones don't count.
"""

from typing import NamedTuple

from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.shapes import Array, Record, Set, Shape


class ElementSelection(NamedTuple):
    """A run of elements: where it lies in the table, and how many it has."""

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
        """Return these bytes after a write of `data`. The members of a set that are not selected stay."""
        width = self.end_bit - self.first_bit
        mask = ((1 << width) - 1) << (self.first_bit % 8)
        old = int.from_bytes(before, "little")
        new = int.from_bytes(data, "little")
        return ((old & ~mask) | (new & mask)).to_bytes(len(data), "little")


def select(shape: Shape, index: tuple[int, ...], count: int) -> ElementSelection:
    """Find `count` elements from `index` on. Raises LayoutError if no element starts there.

    A count of 0 is all that follows, and one that overshoots is cut.
    """
    depth = len(index)
    first = _ordinal(shape, index)
    left = _count_elements(shape, depth) - first
    count = min(count or left, left)
    return ElementSelection(_start_bit(shape, depth, first), _start_bit(shape, depth, first + count), count)


def _count_elements(shape: Shape, depth: int) -> int:
    """Return how many elements `shape` has, when it is opened `depth` levels deep."""
    if not shape.size:
        return 0
    if depth and isinstance(shape, Record):
        return sum(_count_elements(member.shape, depth - 1) for member in shape.members.values())
    if depth and isinstance(shape, Array):
        return shape.count * _count_elements(shape.item, depth - 1)
    return 8 * shape.size if depth and isinstance(shape, Set) else 1


def _ordinal(shape: Shape, index: tuple[int, ...]) -> int:
    """Return how many elements come before the one at `index`."""
    if shape.size and not index:
        return 0
    if shape.size:
        number = index[0]
        inner = index[1:]
        if isinstance(shape, Record):
            before = 0
            for member in shape.members.values():
                if member.number == number:
                    return before + _ordinal(member.shape, inner)
                before += _count_elements(member.shape, len(inner))
        elif isinstance(shape, Array):
            if number < shape.count:
                return number * _count_elements(shape.item, len(inner)) + _ordinal(shape.item, inner)
        else:
            # A set is an array of bits. Beyond that, an index can go on only with zeros.
            count = 8 * shape.size if isinstance(shape, Set) else 1
            if number < count and not any(inner):
                return number
    raise LayoutError("no element starts at that index")


def _start_bit(shape: Shape, depth: int, ordinal: int) -> int:
    """Return the bit at which the element with that ordinal starts. One past the last gives the end."""
    if depth and isinstance(shape, Record):
        for member in shape.members.values():
            inside = _count_elements(member.shape, depth - 1)
            if ordinal < inside:
                return 8 * member.offset + _start_bit(member.shape, depth - 1, ordinal)
            ordinal -= inside
        return 8 * shape.size
    if depth and isinstance(shape, Array):
        number, ordinal = divmod(ordinal, _count_elements(shape.item, depth - 1))
        return 8 * number * shape.item.size + _start_bit(shape.item, depth - 1, ordinal)
    return ordinal if depth and isinstance(shape, Set) else 8 * shape.size * ordinal
