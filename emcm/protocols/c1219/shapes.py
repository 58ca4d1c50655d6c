"""A layout once a meter's formats and sizes are known: every part has a size, and so an offset.

Values are plain: dicts for records and bit fields, lists for arrays and the members of sets.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from emcm.kernel.errors import suggest
from emcm.protocols.c1219.config import ByteOrder, LayoutError

# Where the bits of a bit field go that have no name, if any is set.
FILLER = "FILLER"


class Shape(ABC):
    """A part of a table whose size is known, which turns its bytes into a value and back."""

    __slots__ = ()
    size: int

    @abstractmethod
    def decode(self, data: bytes, at: int = 0) -> Any:
        """Return the value that starts at `at`. The caller has checked that `data` is long enough."""

    @abstractmethod
    def encode(self, value: Any) -> bytes:
        """Return the `size` bytes of a value. Raises LayoutError if it does not fit.

        None gives a blank, as does a missing part. Bytes of the right size stand for themselves.
        """

    def _check_size(self, value: bytes) -> bytes:
        if len(value) != self.size:
            raise LayoutError(f"{len(value)} bytes are given for {self.size}")
        return value


@dataclass(frozen=True, slots=True)
class Scalar(Shape):
    """A number, text or time. Bytes that are not one, as in a list's unused slots, decode to themselves."""

    kind: str  # as errors name it
    size: int
    read: Callable[[bytes], Any]
    write: Callable[[Any], bytes]
    # Makes a value from what a person types.
    parse: Callable[[str], Any]
    blank: bytes = b"\0"
    labels: Mapping[int, str] = field(default_factory=dict)

    def decode(self, data: bytes, at: int = 0) -> Any:
        raw = data[at : at + self.size]
        try:
            return self.read(raw)
        except (ValueError, ArithmeticError, LayoutError):
            return raw

    def encode(self, value: Any) -> bytes:
        if value is None:
            return self.blank * self.size
        if isinstance(value, bytes):
            return self._check_size(value)
        try:
            data = self.write(value)
        except (ValueError, ArithmeticError, TypeError, AttributeError):
            data = None
        if data is None or len(data) != self.size:
            raise LayoutError(f"{value!r:.60} does not fit {self.kind}")
        return data


@dataclass(frozen=True, slots=True)
class Set(Shape):
    """A bitmap. Its value is a list of the numbers of the bits that are set, from bit 0 of the first byte."""

    size: int
    labels: Mapping[int, str] = field(default_factory=dict)

    def decode(self, data: bytes, at: int = 0) -> list[int]:
        found = enumerate(data[at : at + self.size])
        return [8 * i + bit for i, byte in found if byte for bit in range(8) if byte >> bit & 1]

    def encode(self, value: Any) -> bytes:
        if isinstance(value, bytes):
            return self._check_size(value)
        if not isinstance(value, list | tuple | set | frozenset | None):
            raise LayoutError(f"{value!r:.60} is given where a set's members are needed")
        data = bytearray(self.size)
        for member in value or ():
            if not isinstance(member, int) or not 0 <= member < 8 * self.size:
                raise LayoutError(f"{member!r:.60} is not one of the set's {8 * self.size} members")
            data[member >> 3] |= 1 << (member & 7)
        return bytes(data)


class Bit(NamedTuple):
    """A member of a bit field."""

    name: str
    low: int
    width: int
    labels: Mapping[int, str]

    @property
    def mask(self) -> int:
        return ((1 << self.width) - 1) << self.low


@dataclass(frozen=True, slots=True)
class BitField(Shape):
    """An unsigned integer whose bits are named members. A whole number encodes as the integer itself."""

    size: int
    order: ByteOrder
    members: Mapping[str, Bit]
    # The names that a value may have, with those of the members that this meter leaves out.
    declared: frozenset[str]

    def decode(self, data: bytes, at: int = 0) -> dict[str, int]:
        spare = word = int.from_bytes(data[at : at + self.size], self.order)
        values = {}
        for name, low, width, _ in self.members.values():
            ones = (1 << width) - 1
            values[name] = (word >> low) & ones
            spare &= ~(ones << low)
        if spare:
            values[FILLER] = spare
        return values

    def encode(self, value: Any) -> bytes:
        if isinstance(value, bytes):
            return self._check_size(value)
        if isinstance(value, int):
            value = {FILLER: value}
        word = 0
        for name, part in _check_fields(value, self.declared).items():
            if name in self.members:
                _, low, width, _ = self.members[name]
            elif name == FILLER:
                low = 0
                width = 8 * self.size
            else:
                continue
            if not isinstance(part, int) or not 0 <= part < 1 << width:
                raise LayoutError(f"{name}: {part!r:.60} does not fit {width} bits")
            word |= part << low
        return word.to_bytes(self.size, self.order)


class Member(NamedTuple):
    """A field of a record, with its offset from the record's start."""

    name: str
    # Its element index, which counts the members that a condition leaves out.
    number: int
    offset: int
    shape: Shape


@dataclass(frozen=True, slots=True)
class Record(Shape):
    """Named fields, one after another."""

    size: int
    members: Mapping[str, Member]
    # Values may be given for members that this meter leaves out. They are ignored.
    declared: frozenset[str]

    def decode(self, data: bytes, at: int = 0) -> dict[str, Any]:
        return {name: shape.decode(data, at + offset) for name, _, offset, shape in self.members.values()}

    def encode(self, value: Any) -> bytes:
        if isinstance(value, bytes):
            return self._check_size(value)
        values = _check_fields(value, self.declared)
        parts = []
        for name, _, _, shape in self.members.values():
            try:
                parts.append(shape.encode(values.get(name)))
            except LayoutError as error:
                raise LayoutError(f"{name}: {error.cause}", error.fix) from None
        return b"".join(parts)


@dataclass(frozen=True, slots=True)
class Array(Shape):
    """Items of one shape, one after another. A list that is too short is filled up with blanks."""

    size: int
    count: int
    item: Shape

    def decode(self, data: bytes, at: int = 0) -> list[Any]:
        item = self.item
        return [item.decode(data, at + i * item.size) for i in range(self.count)]

    def encode(self, value: Any) -> bytes:
        if isinstance(value, bytes):
            return self._check_size(value)
        if not self.count:
            return b""
        items = () if value is None else value
        if not isinstance(items, list | tuple) or len(items) > self.count:
            raise LayoutError(f"a list of at most {self.count} is needed")
        data = b"".join(map(self.item.encode, items))
        missing = self.count - len(items)
        if missing:
            data += self.item.encode(None) * missing
        return data


def _check_fields(value: Any, declared: frozenset[str]) -> dict[str, Any]:
    """Return `value` as a dict of fields. Raises LayoutError if it has one that is not `declared`."""
    if value is None:
        return {}
    if not isinstance(value, dict):
        raise LayoutError(f"{value!r:.60} is given where fields are needed")
    if not declared.issuperset(value):
        wrong = min(map(str, value.keys() - declared))
        raise LayoutError(f"there is no field {wrong!r}", suggest(wrong, sorted(declared)))
    return value
