"""PSEM reads and writes by index and element count, and the default read.

An index, such as 1.2.0, names an element of a table by its place at each level of the table's layout.
`emcm.protocols.c1219.elements` works out which bytes that is.
"""

import re
import struct

from emcm.formats.values import parse_int, quoted
from emcm.kernel.errors import InputError
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.services import MAX_COUNT, READ, WRITE, MalformedError

READ_DEFAULT = services.READ_DEFAULT
MAX_INDICES = services.MAX_INDICES
# The request codes, whose low half is the number of indices.
READS = range(READ + 1, READ + 1 + MAX_INDICES)
WRITES = range(WRITE + 1, WRITE + 1 + MAX_INDICES)

Index = tuple[int, ...]


def parse_index(text: str) -> Index:
    """Parse an index as a person writes it, like 1.2.0. Raises InputError."""
    if not re.fullmatch(rf"[0-9]+(\.[0-9]+){{0,{MAX_INDICES - 1}}}", text.strip()):
        raise InputError(f"{quoted(text)} is not an index", f"write 1 to {MAX_INDICES} numbers, like 1.2.0")
    return tuple(parse_int(part, high=MAX_COUNT) for part in text.split("."))


def read(table: int, index: Index, count: int) -> bytes:
    return _head(READ, table, index, count)


def write(table: int, index: Index, count: int, data: bytes) -> bytes:
    return _head(WRITE, table, index, count) + _with_checksum(data)


def read_reply(count: int, data: bytes) -> bytes:
    return count.to_bytes(3) + _with_checksum(data)


def parse_request(request: bytes) -> tuple[int, Index, int, bytes]:
    """Return the table, index, element count and, of a write, the data. Raises MalformedError."""
    # After the code come the table, the indices and the count, each of two bytes.
    words = (request[0] & 0xF) + 2
    head_size = 1 + 2 * words
    has_data = len(request) > head_size
    if len(request) < head_size or has_data != (request[0] in WRITES):
        raise MalformedError("it has the wrong length for its indices")
    table, *index, count = struct.unpack(f">{words}H", request[1:head_size])
    return table, tuple(index), count, _without_checksum(request[head_size:])


def parse_read_reply(reply: bytes) -> tuple[int, bytes]:
    """Return the count and the data. The count is of elements or, from an old meter, of bytes."""
    if len(reply) < 4:
        raise MalformedError("it is too short")
    return reply[1] << 8 | reply[2], _without_checksum(reply[3:])


def _head(service: int, table: int, index: Index, count: int) -> bytes:
    if not 1 <= len(index) <= MAX_INDICES or not all(0 <= each <= MAX_COUNT for each in (*index, count)):
        cause = f"the index {'.'.join(map(str, index))} with the count {count} can't be sent"
        raise InputError(cause, f"use 1 to {MAX_INDICES} indices, and numbers up to {MAX_COUNT:,}")
    return struct.pack(f">B{len(index) + 2}H", service + len(index), table, *index, count)


def _with_checksum(data: bytes) -> bytes:
    return data + bytes((-sum(data) & 0xFF,))


def _without_checksum(summed: bytes) -> bytes:
    if sum(summed) & 0xFF:
        raise MalformedError("its checksum is wrong")
    return summed[:-1]
