"""The envelope of the over-the-air messages about programs: opcode, CRC-32, payload."""

import struct
from enum import IntEnum
from zlib import crc32

HEADER_SIZE = 6
MAX_MESSAGE_SIZE = 51_200

_HEADER = struct.Struct(">HI")


class Opcode(IntEnum):
    REQUEST = 0x1901
    RESPONSE = 0x1902
    ABORT = 0x1903
    ERROR_INDICATION = 0x1904


class IntegrityError(Exception):
    """The message is shorter than its header, or its CRC is wrong."""


def seal(opcode: int, payload: bytes) -> bytes:
    """Put a payload in its envelope. The CRC covers the opcode too."""
    return _HEADER.pack(opcode, crc32(payload, crc32(opcode.to_bytes(2)))) + payload


def unseal(message: bytes) -> tuple[int, bytes]:
    """Return a message's opcode, known or not, and its payload. Raises IntegrityError."""
    if len(message) < HEADER_SIZE:
        raise IntegrityError(f"{len(message)} bytes are too few for a header")
    opcode, stated = _HEADER.unpack_from(message)
    payload = message[HEADER_SIZE:]
    actual = crc32(payload, crc32(message[:2]))
    if actual != stated:
        raise IntegrityError(f"the header says CRC {stated:08x}, but the bytes give {actual:08x}")
    return opcode, payload
