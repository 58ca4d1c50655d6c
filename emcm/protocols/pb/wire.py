"""Just enough of protobuf's wire format to take a message one field at a time, as firmware does."""

from collections.abc import Iterator

from google.protobuf.message import DecodeError

VARINT, FIXED64, LENGTH_DELIMITED, FIXED32 = 0, 1, 2, 5


def varint(value: int) -> bytes:
    out = bytearray()
    while value > 0x7F:
        out.append(value & 0x7F | 0x80)
        value >>= 7
    out.append(value)
    return bytes(out)


def delimited(number: int, data: bytes) -> bytes:
    return varint(number << 3 | LENGTH_DELIMITED) + varint(len(data)) + data


def fields(message: bytes) -> Iterator[tuple[int, int, bytes, bytes]]:
    """Each field's number, wire type, content and whole encoding, up to a DecodeError."""
    end = 0
    while end < len(message):
        start = end
        tag, content = _read_varint(message, start)
        number, kind = tag >> 3, tag & 7
        if kind == VARINT:
            end = _read_varint(message, content)[1]
        elif kind == LENGTH_DELIMITED:
            size, content = _read_varint(message, content)
            end = content + size
        elif kind in (FIXED32, FIXED64):
            end = content + (4 if kind == FIXED32 else 8)
        else:
            raise DecodeError(f"byte {start} starts no field")
        if number == 0:
            raise DecodeError(f"byte {start} starts no field")
        if end > len(message):
            raise DecodeError(f"the field at byte {start} runs past the end")
        yield number, kind, message[content:end], message[start:end]


def _read_varint(data: bytes, start: int) -> tuple[int, int]:
    value = 0
    for index, byte in enumerate(data[start : start + 10]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return value, start + index + 1
    raise DecodeError(f"the number at byte {start} has no end")
