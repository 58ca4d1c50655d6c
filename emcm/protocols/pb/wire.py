"""Just enough of protobuf's wire format to take a message one field at a time, as firmware does."""

from collections.abc import Iterator

from google.protobuf.message import DecodeError

# The wire types, which say how a field's content is laid out.
VARINT = 0
FIXED64 = 1
LENGTH_DELIMITED = 2
FIXED32 = 5


def varint(value: int) -> bytes:
    """Encode a number of 0 or more, seven bits to a byte, with the lowest bits first."""
    out = bytearray()
    while value > 0x7F:
        out.append(value & 0x7F | 0x80)
        value >>= 7
    out.append(value)
    return bytes(out)


def delimited(number: int, data: bytes) -> bytes:
    """Encode `data` as the length-delimited field with that number."""
    return varint(number << 3 | LENGTH_DELIMITED) + varint(len(data)) + data


def fields(message: bytes) -> Iterator[tuple[int, int, bytes, bytes]]:
    """Yield each field of an encoded message, as (number, wire type, content, whole encoding).

    Raises DecodeError on reaching a malformed field, after yielding those before it. The tuples are plain
    ones, because this runs for every operation of a program.
    """
    end = 0
    while end < len(message):
        start = end
        tag, content_at = _read_varint(message, start)
        number = tag >> 3
        wire_type = tag & 7
        if wire_type == VARINT:
            end = _read_varint(message, content_at)[1]
        elif wire_type == LENGTH_DELIMITED:
            size, content_at = _read_varint(message, content_at)
            end = content_at + size
        elif wire_type in (FIXED32, FIXED64):
            end = content_at + (4 if wire_type == FIXED32 else 8)
        else:
            raise DecodeError(f"byte {start} starts no field")
        if number == 0:
            raise DecodeError(f"byte {start} starts no field")
        if end > len(message):
            raise DecodeError(f"the field at byte {start} runs past the end")
        yield number, wire_type, message[content_at:end], message[start:end]


def _read_varint(data: bytes, start: int) -> tuple[int, int]:
    """Return the number that begins at `start`, and the offset of the byte after it."""
    value = 0
    for index, byte in enumerate(data[start : start + 10]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return value, start + index + 1
    raise DecodeError(f"the number at byte {start} has no end")
