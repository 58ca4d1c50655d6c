"""COSEM's typed values, in A-XDR."""

import struct
from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple

from emcm.protocols.dlms.reader import DlmsError, Reader, counted, length

DEEPEST = 16


class Type(IntEnum):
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

    def __call__(self, value: Any) -> "Data":
        return Data(self, value)


class Data(NamedTuple):
    """Arrays and structures hold a tuple of these, a bit string its 0s and 1s as text, and strings bytes."""

    type: Type
    value: Any

    def expect(self, type_: Type) -> Any:
        if self.type != type_:
            raise DlmsError(f"expected {type_.name.lower()}, and got {self.type.name.lower()}")
        return self.value

    def fields(self, *types: Type) -> list[Any]:
        """The values of a structure that must have exactly these types."""
        if len(items := self.expect(Type.STRUCTURE)) != len(types):
            raise DlmsError(f"expected a structure of {len(types)}, and got one of {len(items)}")
        return [item.expect(type_) for item, type_ in zip(items, types, strict=True)]


NULL = Data(Type.NULL, None)

_TYPES = {type_.value: type_ for type_ in Type}
_FIXED = {
    type_: struct.Struct(">" + code)
    for type_, code in {
        Type.BOOLEAN: "?",
        Type.DOUBLE_LONG: "i",
        Type.DOUBLE_LONG_UNSIGNED: "I",
        Type.BCD: "B",
        Type.INTEGER: "b",
        Type.LONG: "h",
        Type.UNSIGNED: "B",
        Type.LONG_UNSIGNED: "H",
        Type.LONG64: "q",
        Type.LONG64_UNSIGNED: "Q",
        Type.ENUM: "B",
        Type.FLOAT32: "f",
        Type.FLOAT64: "d",
        Type.DATE_TIME: "12s",
        Type.DATE: "5s",
        Type.TIME: "4s",
    }.items()
}
_CONTAINERS = (Type.ARRAY, Type.STRUCTURE)


def structure(*items: Data) -> Data:
    return Data(Type.STRUCTURE, items)


def array(items: Iterable[Data]) -> Data:
    return Data(Type.ARRAY, tuple(items))


def encode(data: Data) -> bytes:
    type_, value = data
    tag = type_.to_bytes()
    if (fixed := _FIXED.get(type_)) is not None:
        return tag + fixed.pack(value)
    if type_ in _CONTAINERS:
        return tag + length(len(value)) + b"".join(map(encode, value))
    if type_ == Type.BIT_STRING:
        size = -(-len(value) // 8)
        return tag + length(len(value)) + int("0" + value.ljust(8 * size, "0"), 2).to_bytes(size)
    return tag if type_ == Type.NULL else tag + counted(value)


def decode(encoded: bytes) -> Data:
    data = read_data(reader := Reader(encoded))
    reader.end()
    return data


def read_data(reader: Reader, depth: int = 0) -> Data:
    if (type_ := _TYPES.get(tag := reader.number())) is None:
        raise DlmsError(f"data of type {tag} is not supported")
    if (fixed := _FIXED.get(type_)) is not None:
        return Data(type_, fixed.unpack(reader.take(fixed.size))[0])
    if type_ in _CONTAINERS:
        if depth == DEEPEST:
            raise DlmsError(f"the data is nested more than {DEEPEST} deep")
        # Each item takes a byte at least, so a false count ends with the data.
        return Data(type_, tuple([read_data(reader, depth + 1) for _ in range(reader.length())]))
    if type_ == Type.BIT_STRING:
        size = reader.length()
        return Data(type_, bits(reader.take(-(-size // 8)), size))
    return NULL if type_ == Type.NULL else Data(type_, reader.counted())


def bits(packed: bytes, size: int) -> str:
    """The first `size` bits, as text."""
    return f"{int.from_bytes(packed):0{8 * len(packed)}b}"[:size]
