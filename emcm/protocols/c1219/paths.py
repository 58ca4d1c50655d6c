"""Field paths, such as ST1.FW_VERSION_NUMBER or ST23.TOT_DATA_BLOCK.SUMMATIONS[0], and where they lead."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from emcm.formats.values import parse_bool, parse_hex, parse_int, quoted
from emcm.kernel.errors import InputError, suggest
from emcm.protocols.c1219.config import LayoutError, MisfitError
from emcm.protocols.c1219.ids import parse_table, table_name
from emcm.protocols.c1219.layouts import Layouts
from emcm.protocols.c1219.shapes import Array, Bit, BitField, Record, Scalar, Set, Shape

_STEP = re.compile(r"\.([A-Z][A-Z0-9_]*)|\[ *([0-9]{1,9}) *\]")
_EXAMPLE = "write it like ST1.FW_VERSION_NUMBER or ST23.TOT_DATA_BLOCK.SUMMATIONS[0]"


class AbsentFieldError(InputError):
    """A path is sound, but this meter's configuration has no room for what it names."""


@dataclass(frozen=True, slots=True)
class FieldLocation:
    """A part of a table: its path, its shape, and where it is, by offset and by element index.

    For a member of a bit field or a set, `bit` is set, and `shape` and `offset` are its container's.
    """

    path: str
    shape: Shape
    offset: int = 0
    index: tuple[int, ...] = ()
    bit: Bit | None = None

    @property
    def size(self) -> int:
        return self.shape.size

    @property
    def labels(self) -> Mapping[int, str]:
        return self.bit.labels if self.bit else getattr(self.shape, "labels", {})

    @property
    def mask(self) -> bytes:
        """Which bits of its `size` bytes are its own."""
        return self.shape.encode(self.bit.mask) if self.bit else b"\xff" * self.size

    def decode(self, data: bytes, start: int = 0) -> Any:
        """Return its value, from bytes of the table that begin at offset `start`."""
        value = self.shape.decode(data, self._offset_in(data, start))
        return value[self.bit.name] if self.bit else value

    def encode(self, value: Any) -> bytes:
        """Return its `size` bytes for a value, of which only the bits in `mask` count."""
        try:
            return self.shape.encode({self.bit.name: value} if self.bit else value)
        except LayoutError as error:
            raise InputError(f"{self.path}: {error.cause}", error.fix) from None

    def put(self, data: bytes, value: Any, start: int = 0) -> bytes:
        """Return `data`, which begins at offset `start`, with this part changed to `value`."""
        new = self.encode(value)
        at = self._offset_in(data, start)
        if self.bit:
            parts = zip(data[at : at + self.size], self.mask, new, strict=True)
            new = bytes(old & ~mask | bits for old, mask, bits in parts)
        return data[:at] + new + data[at + self.size :]

    def parse(self, text: str) -> Any:
        """Parse a typed value: a number, a label, text, a time, a set's members, or `hex:` bytes."""
        shape = self.shape
        if text.startswith("hex:") and not self.bit:
            return parse_hex(text[4:])
        if isinstance(shape, Set):
            return [self._parse_number(each, 8 * shape.size - 1) for each in text.split(",") if each.strip()]
        is_flag = self.bit is not None and self.bit.width == 1 and not self.labels
        if is_flag and text.strip().isalpha():
            return int(parse_bool(text))
        if self.bit or isinstance(shape, BitField) or self.labels:
            width = self.bit.width if self.bit else 8 * shape.size
            return self._parse_number(text, (1 << width) - 1)
        if isinstance(shape, Scalar):
            return shape.parse(text)
        raise InputError(f"{self.path} has parts", "name one of them, or give its bytes like hex:0A0B")

    def parts(self) -> Iterator["FieldLocation"]:
        """Yield what lies one level down: the members of a record or a bit field, or an array's items."""
        shape = self.shape
        if isinstance(shape, Record):
            for name, number, offset, inner in shape.members.values():
                yield FieldLocation(self._join(name), inner, self.offset + offset, (*self.index, number))
        elif isinstance(shape, Array):
            yield from map(self._item, range(shape.count))
        elif isinstance(shape, BitField) and not self.bit:
            yield from (replace(self, path=self._join(name), bit=bit) for name, bit in shape.members.items())

    def find(self, steps: str) -> "FieldLocation":
        """Follow a path from here. It may skip records and bit fields where that leaves no doubt.

        Raises InputError if it leads nowhere.
        """
        text = steps.strip().upper()
        if text and not text.startswith((".", "[")):
            text = f".{text}"
        place = self
        at = 0
        while at < len(text):
            step = _STEP.match(text, at)
            if not step:
                raise InputError(f"{quoted(steps)} is not a field path", _EXAMPLE)
            name, number = step.groups()
            place = place._named(name) if name else place._item(int(number))
            at = step.end()
        return place

    def _offset_in(self, data: bytes, start: int) -> int:
        if not start <= self.offset <= start + len(data) - self.size:
            raise MisfitError(f"the bytes end before {self.path} does", data)
        return self.offset - start

    def _parse_number(self, text: str, high: int) -> int:
        """Parse a number up to `high`, or one of this field's labels."""
        by_label = {label.lower(): value for value, label in self.labels.items()}
        if not by_label or re.fullmatch(r"[0-9]+|0[xb]\w+", text.strip()):
            return parse_int(text, high=high)
        if text.strip().lower() not in by_label:
            raise InputError(
                f"{quoted(text)} is not a value of {self.path}", suggest(text, self.labels.values())
            )
        return by_label[text.strip().lower()]

    def _join(self, name: str) -> str:
        return f"{self.path}.{name}" if self.path else name

    def _item(self, number: int) -> "FieldLocation":
        """Return an item of this array, or a member of this set."""
        shape = self.shape
        if not isinstance(shape, Array | Set):
            raise InputError(f"{self.path} is not an array or a set", f"remove [{number}]")
        count = shape.count if isinstance(shape, Array) else 8 * shape.size
        if number >= count:
            raise AbsentFieldError(f"{self.path} has {count} elements", "count them from 0")
        path = f"{self.path}[{number}]"
        index = (*self.index, number)
        if isinstance(shape, Array):
            return FieldLocation(path, shape.item, self.offset + number * shape.item.size, index)
        # A set's member is treated as the one member of a bit field of one byte.
        bit = Bit("MEMBER", number % 8, 1, {})
        byte = BitField(1, "little", {bit.name: bit}, frozenset((bit.name, "FILLER")))
        return FieldLocation(path, byte, self.offset + number // 8, index, bit)

    def _named(self, name: str) -> "FieldLocation":
        """Return the field with this name at the nearest level below, without entering an array."""
        if isinstance(self.shape, Array):
            raise InputError(f"{self.path} is an array", f"choose an element, like {self.path}[0].{name}")
        level = [self]
        names = []
        while level:
            level = [part for each in level if not isinstance(each.shape, Array) for part in each.parts()]
            names += [each.path.rpartition(".")[2] for each in level]
            found = [each for each in level if each.path.rpartition(".")[2] == name]
            if len(found) > 1:
                raise InputError(
                    f"{name} is ambiguous", "write " + " or ".join(each.path for each in found[:4])
                )
            if found:
                return found[0]
        if name in getattr(self.shape, "declared", ()):
            raise AbsentFieldError(f"this meter leaves {name} out of {self.path}", "check its configuration")
        raise InputError(f"{self.path} has no field {name}", suggest(name, names) if names else "remove it")


def split_path(path: str) -> tuple[int, str]:
    """Return the table that a path starts with, and the rest of the path."""
    name = re.split(r"[.\[]", path, maxsplit=1)[0]
    return parse_table(name), path[len(name) :]


def root(layouts: Layouts, table: int, data: bytes | None = None) -> FieldLocation:
    """Return the location of a whole table. `data` is its content, for a table that is sized by that."""
    return FieldLocation(table_name(table), layouts.shape(table, data))


def locate(layouts: Layouts, path: str) -> tuple[int, FieldLocation]:
    """Return the table and the place that a whole path names. Raises InputError."""
    table, steps = split_path(path)
    try:
        return table, root(layouts, table).find(steps)
    except LayoutError as error:
        raise InputError(f"{quoted(path)} can't be found: {error.cause}", error.fix) from None
