"""PSEM reads and writes by index and element count, and the default read."""

import re
import struct

from emcm.formats.values import parse_int, quoted
from emcm.kernel.errors import InputError
from emcm.protocols.c1218.services import MAX_COUNT, READ, WRITE, MalformedError

READ_DEFAULT = 0x3E
MAX_INDICES = 9
READS = range(READ + 1, READ + 1 + MAX_INDICES)
WRITES = range(WRITE + 1, WRITE + 1 + MAX_INDICES)

Index = tuple[int, ...]


def parse_index(text: str) -> Index:
    if not re.fullmatch(rf"[0-9]+(\.[0-9]+){{0,{MAX_INDICES - 1}}}", text.strip()):
        raise InputError(f"{quoted(text)} is not an index", f"write 1 to {MAX_INDICES} numbers, like 1.2.0")
    return tuple(parse_int(part, high=MAX_COUNT) for part in text.split("."))


def read(table: int, index: Index, count: int) -> bytes:
    return _head(READ, table, index, count)


def write(table: int, index: Index, count: int, data: bytes) -> bytes:
    return _head(WRITE, table, index, count) + _summed(data)


def read_reply(count: int, data: bytes) -> bytes:
    return count.to_bytes(3) + _summed(data)


def parse_request(request: bytes) -> tuple[int, Index, int, bytes]:
    """The table, index, element count and, of a write, the data."""
    size = 5 + 2 * (request[0] & 0xF)
    if len(request) < size or (len(request) > size) != (request[0] in WRITES):
        raise MalformedError("it has the wrong length for its indices")
    table, *index, count = struct.unpack(f">{size // 2}H", request[1:size])
    return table, tuple(index), count, _checked(request[size:])


def parse_read_reply(reply: bytes) -> tuple[int, bytes]:
    """The count and the data. The count is of elements or, from an old meter, of bytes."""
    if len(reply) < 4:
        raise MalformedError("it is too short")
    return reply[1] << 8 | reply[2], _checked(reply[3:])


def _head(service: int, table: int, index: Index, count: int) -> bytes:
    if not 1 <= len(index) <= MAX_INDICES or not all(0 <= each <= MAX_COUNT for each in (*index, count)):
        cause = f"the index {'.'.join(map(str, index))} with the count {count} can't be sent"
        raise InputError(cause, f"use 1 to {MAX_INDICES} indices, and numbers up to {MAX_COUNT:,}")
    return struct.pack(f">B{len(index) + 2}H", service + len(index), table, *index, count)


def _summed(data: bytes) -> bytes:
    return data + bytes((-sum(data) & 0xFF,))


def _checked(summed: bytes) -> bytes:
    if sum(summed) & 0xFF:
        raise MalformedError("its checksum is wrong")
    return summed[:-1]
