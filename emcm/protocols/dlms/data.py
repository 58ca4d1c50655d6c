"""COSEM's typed values, and their encoding, A-XDR (adapted external data representation).

An encoded value is a tag that gives its type, and then its content. Calling a type makes a value of it, as in
`structure(DataType.INTEGER(-1), DataType.ENUM(30))`.
"""

import struct
from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple

from emcm.protocols.dlms.reader import ApduReader, DlmsError, counted, length

# How deeply arrays and structures may be nested.
DEEPEST = 16
# A compact array's description can promise many values for each byte of its contents.
MOST_COMPACT_VALUES = 4_000_000

# The tag of a compact array. That is only a way of writing an array, and is decoded as one.
_COMPACT_ARRAY = 19


class DataType(IntEnum):
    """The types of value, by their tags. An INTEGER has 8 bits, a LONG 16, and a DOUBLE_LONG 32."""

    NULL = 0
    ARRAY = 1
    STRUCTURE = 2
    BOOLEAN = 3
    BIT_STRING = 4
    DOUBLE_LONG = 5
    DOUBLE_LONG_UNSIGNED = 6
    OCTET_STRING = 9
    VISIBLE_STRING = 10
    UTF8_STRING = 12
    BCD = 13
    INTEGER = 15
    LONG = 16
    UNSIGNED = 17
    LONG_UNSIGNED = 18
    LONG64 = 20
    LONG64_UNSIGNED = 21
    ENUM = 22
    FLOAT32 = 23
    FLOAT64 = 24
    DATE_TIME = 25
    DATE = 26
    TIME = 27
    DELTA_INTEGER = 28
    DELTA_LONG = 29
    DELTA_DOUBLE_LONG = 30
    DELTA_UNSIGNED = 31
    DELTA_LONG_UNSIGNED = 32
    DELTA_DOUBLE_LONG_UNSIGNED = 33
    DONT_CARE = 255

    def __call__(self, value: Any) -> "Data":
        return Data(self, value)


class Data(NamedTuple):
    """A value with its type.

    An array or a structure holds a tuple of `Data`, a bit string holds its 0s and 1s as text, and the other
    strings hold bytes.
    """

    type: DataType
    value: Any

    def expect(self, type_: DataType) -> Any:
        """Return the value, which must be of that type. Raises DlmsError if it is not."""
        if self.type != type_:
            raise DlmsError(f"expected {type_.name.lower()}, and got {self.type.name.lower()}")
        return self.value

    def fields(self, *types: DataType) -> list[Any]:
        """Return the values of a structure, which must have exactly these types, or raise DlmsError."""
        items = self.expect(DataType.STRUCTURE)
        if len(items) != len(types):
            raise DlmsError(f"expected a structure of {len(types)}, and got one of {len(items)}")
        return [item.expect(type_) for item, type_ in zip(items, types, strict=True)]


NULL = Data(DataType.NULL, None)
# Each of these is a difference from an earlier value, in the layout that has this `struct` code.
DELTAS = {
    DataType.DELTA_INTEGER: "b",
    DataType.DELTA_LONG: "h",
    DataType.DELTA_DOUBLE_LONG: "i",
    DataType.DELTA_UNSIGNED: "B",
    DataType.DELTA_LONG_UNSIGNED: "H",
    DataType.DELTA_DOUBLE_LONG_UNSIGNED: "I",
}

_TYPES = {type_.value: type_ for type_ in DataType}
# The types whose content has a fixed size.
_FIXED = {
    type_: struct.Struct(">" + code)
    for type_, code in {
        DataType.BOOLEAN: "?",
        DataType.DOUBLE_LONG: "i",
        DataType.DOUBLE_LONG_UNSIGNED: "I",
        DataType.BCD: "B",
        DataType.INTEGER: "b",
        DataType.LONG: "h",
        DataType.UNSIGNED: "B",
        DataType.LONG_UNSIGNED: "H",
        DataType.LONG64: "q",
        DataType.LONG64_UNSIGNED: "Q",
        DataType.ENUM: "B",
        DataType.FLOAT32: "f",
        DataType.FLOAT64: "d",
        DataType.DATE_TIME: "12s",
        DataType.DATE: "5s",
        DataType.TIME: "4s",
        **DELTAS,
    }.items()
}
_CONTAINERS = (DataType.ARRAY, DataType.STRUCTURE)
_EMPTY = (DataType.NULL, DataType.DONT_CARE)


def structure(*items: Data) -> Data:
    return Data(DataType.STRUCTURE, items)


def array(items: Iterable[Data]) -> Data:
    return Data(DataType.ARRAY, tuple(items))


def encode(data: Data) -> bytes:
    type_, value = data
    tag = type_.to_bytes()
    if (fixed := _FIXED.get(type_)) is not None:
        return tag + fixed.pack(value)
    if type_ in _CONTAINERS:
        return tag + length(len(value)) + b"".join(map(encode, value))
    if type_ == DataType.BIT_STRING:
        byte_count = (len(value) + 7) // 8
        padded = value.ljust(8 * byte_count, "0")
        return tag + length(len(value)) + int(padded or "0", 2).to_bytes(byte_count)
    return tag if type_ in _EMPTY else tag + counted(value)


def decode(encoded: bytes) -> Data:
    """Decode bytes that hold exactly one value. Raises DlmsError if they don't."""
    reader = ApduReader(encoded)
    data = read_data(reader)
    reader.end()
    return data


def read_data(reader: ApduReader, depth: int = 0) -> Data:
    """Read the next value. `depth` counts the arrays and structures that it is inside."""
    tag = reader.number()
    if tag == _COMPACT_ARRAY:
        return _read_compact_array(reader, depth)
    type_ = _type_of(tag, depth)
    if type_ in _CONTAINERS:
        # Each item takes a byte at least, so a false count ends with the data.
        return Data(type_, tuple([read_data(reader, depth + 1) for _ in range(reader.length())]))
    return _read_simple(reader, type_)


def _type_of(tag: int, depth: int) -> DataType:
    if (type_ := _TYPES.get(tag)) is None:
        raise DlmsError(f"{tag} is not the tag of a data type")
    if depth >= DEEPEST and type_ in _CONTAINERS:
        raise DlmsError(f"the data is nested more than {DEEPEST} deep")
    return type_


def _read_simple(reader: ApduReader, type_: DataType) -> Data:
    """Read what follows the tag of a value that is not an array or a structure."""
    if (fixed := _FIXED.get(type_)) is not None:
        return Data(type_, fixed.unpack(reader.take(fixed.size))[0])
    if type_ == DataType.BIT_STRING:
        bit_count = reader.length()
        return Data(type_, bits(reader.take((bit_count + 7) // 8), bit_count))
    return Data(type_, None if type_ in _EMPTY else reader.counted())


class _Description(NamedTuple):
    """The type of a compact array's elements, which are written with no tags."""

    type: DataType
    members: tuple["_Description", ...] = ()
    repeats: int = 1  # of its members: an array's length
    value_count: int = 1  # itself, and all that it holds


def _read_compact_array(reader: ApduReader, depth: int) -> Data:
    """Read a compact array: one description of an element's type, and then the untagged elements."""
    description = _read_description(reader, depth + 1)
    contents = ApduReader(reader.counted())
    elements: list[Data] = []
    while bytes_left := contents.left:
        reader.compact_values += description.value_count
        if reader.compact_values > MOST_COMPACT_VALUES:
            raise DlmsError(f"a compact array holds more than {MOST_COMPACT_VALUES:,} values")
        elements.append(_read_described(contents, description))
        if contents.left == bytes_left:
            raise DlmsError("a compact array has contents, and its elements take no bytes")
    return array(elements)


def _read_description(reader: ApduReader, depth: int) -> _Description:
    type_ = _type_of(reader.number(), depth)
    if type_ == DataType.ARRAY:
        repeats = reader.number(2)
        member_count = 1
    elif type_ == DataType.STRUCTURE:
        repeats = 1
        member_count = reader.length()
    else:
        return _Description(type_)
    members = tuple([_read_description(reader, depth + 1) for _ in range(member_count)])
    value_count = 1 + repeats * sum(each.value_count for each in members)
    return _Description(type_, members, repeats, value_count)


def _read_described(contents: ApduReader, description: _Description) -> Data:
    """Read one untagged value, whose type `description` gives."""
    if description.type not in _CONTAINERS:
        return _read_simple(contents, description.type)
    members = description.members * description.repeats
    return Data(description.type, tuple([_read_described(contents, each) for each in members]))


def bits(packed: bytes, size: int) -> str:
    """Return the first `size` bits of `packed`, as the 0s and 1s that a bit string holds."""
    return f"{int.from_bytes(packed):0{8 * len(packed)}b}"[:size]
