"""USI frames: putting a payload into one, and finding them in a stream of bytes.

A frame is the flag 7E, a header of two bytes, the payload, a check, and the flag again. Between the flags, 7E
is escaped as 7D 5E, and 7D as 7D 5D. Frames have no acknowledgement and no sequence number.

The header's upper 10 bits are the payload's length, and its lower 6 bits are a protocol id. The protocol
decides the size of the check. Some protocols allow an extended length, whose eleventh bit is the top bit of
the payload's first byte.
"""

from binascii import crc_hqx
from functools import reduce
from operator import xor
from typing import Literal, NamedTuple

from fastcrc import crc32

from emcm.kernel.errors import EmcmError

Dialect = Literal["asf", "harmony"]
DIALECTS = ("asf", "harmony")

BAUD = 230_400
ADP = 0x25  # the protocol id of the messages in `adp.py`
LONGEST_PAYLOAD = 0x7FF

_FLAG = b"\x7e"
_ESCAPE = b"\x7d"
# The longest payload whose length fits in the header alone.
_SHORT_LENGTH = 0x3FF
# By protocol id: the bytes in a frame's check.
_CHECK_SIZES = (
    dict.fromkeys(range(8), 4)
    | dict.fromkeys((0x13, 0x1F, 0x22, 0x23, 0x24, ADP, 0x26, 0x28), 2)
    | dict.fromkeys((0x30, 0x31), 1)
)
# By dialect: the protocols that allow an extended length.
_EXTENDED = {"asf": (ADP, 0x26, 0x30), "harmony": (ADP, 0x26, 0x30, 0x31)}
# Header, payload and check, with every byte escaped.
_LONGEST_ESCAPED = 2 * (2 + LONGEST_PAYLOAD + 4)


class UsiError(EmcmError):
    """Bytes that are not a frame or a message, or a message that fits no frame."""


class UsiFrame(NamedTuple):
    """What a good frame holds: its protocol id, and its payload with the escapes undone."""

    protocol: int
    payload: bytes


def check(protocol: int, message: bytes) -> bytes:
    """Compute the check of a header and payload: a CRC of 16 or 32 bits, or the XOR of the bytes."""
    size = _CHECK_SIZES.get(protocol)
    if size == 2:
        # The plain remainder: XMODEM would append 16 zero bits first.
        return (crc_hqx(message[:-2], 0) ^ int.from_bytes(message[-2:])).to_bytes(2)
    if size == 4:
        return (crc32.cksum(message) ^ 0xFFFF_FFFF).to_bytes(4)
    if size == 1:
        return bytes([reduce(xor, message, 0)])
    raise UsiError(f"0x{protocol:02x} is not a USI protocol")


def build_frame(protocol: int, payload: bytes, dialect: Dialect = "harmony") -> bytes:
    """Return the bytes of a frame, with both of its flags. Raises UsiError if the payload fits none."""
    allows_extended = protocol in _EXTENDED[dialect]
    longest = LONGEST_PAYLOAD if allows_extended else _SHORT_LENGTH
    if len(payload) > longest:
        raise UsiError(f"a payload of {len(payload):,} bytes is longer than the {longest:,} of a frame")
    if allows_extended and payload and payload[0] & 0x80:
        raise UsiError(f"command {payload[0]} would be read as a length bit")
    header = ((len(payload) & _SHORT_LENGTH) << 6 | protocol).to_bytes(2)
    if len(payload) > _SHORT_LENGTH:
        payload = bytes([payload[0] | 0x80]) + payload[1:]
    body = header + payload
    body += check(protocol, body)
    return _FLAG + body.replace(_ESCAPE, b"\x7d\x5d").replace(_FLAG, b"\x7d\x5e") + _FLAG


def parse_frame(escaped: bytes, dialect: Dialect = "harmony") -> UsiFrame:
    """Decode the bytes that lay between two flags. Raises UsiError if they are not a good frame."""
    if len(escaped) > _LONGEST_ESCAPED:
        raise UsiError("the frame is longer than any can be")
    body = _unescape(escaped) if _ESCAPE in escaped else escaped
    if len(body) < 3:
        raise UsiError("the frame is too short for a header and a check")
    length, protocol = divmod(int.from_bytes(body[:2]), 64)
    size = _CHECK_SIZES.get(protocol, 0)
    if check(protocol, body[:-size]) != body[-size:] or len(body) < 2 + size:
        raise UsiError("the frame's check is wrong")
    payload = body[2:-size]
    if payload and payload[0] & 0x80 and protocol in _EXTENDED[dialect]:
        # The top bit belongs to an extended length.
        length += _SHORT_LENGTH + 1
        payload = bytes([payload[0] & 0x7F]) + payload[1:]
    if length != len(payload):
        raise UsiError(f"the header promises {length:,} bytes, and the frame has {len(payload):,}")
    return UsiFrame(protocol, payload)


def _unescape(escaped: bytes) -> bytes:
    first, *rest = escaped.split(_ESCAPE)
    if not all(rest):
        raise UsiError("an escape is followed by another, or by the flag")
    return first + b"".join(bytes([part[0] ^ 0x20]) + part[1:] for part in rest)


class Deframer:
    """Finds frames in a stream of bytes. USI can't report a bad frame, so those are counted and dropped."""

    __slots__ = ("_dialect", "_partial", "dropped", "last_error")

    def __init__(self, dialect: Dialect = "harmony") -> None:
        self._dialect = dialect
        self._partial: bytes | None = None  # None until a flag is seen
        self.dropped = 0
        self.last_error = ""

    def feed(self, data: bytes) -> list[UsiFrame]:
        """Take the next bytes from the line, and return the good frames that they complete."""
        pieces = data.split(_FLAG)
        if self._partial is not None:
            pieces[0] = self._partial + pieces[0]
        elif len(pieces) == 1:
            return []
        else:
            pieces[0] = b""  # what comes before the first flag is noise
        # Keep the unfinished frame. If it is too long, one byte over is enough to get it refused later.
        self._partial = pieces.pop()[: _LONGEST_ESCAPED + 1]
        frames = []
        for piece in filter(None, pieces):
            try:
                frames.append(parse_frame(piece, self._dialect))
            except UsiError as error:
                self.dropped += 1
                self.last_error = error.cause
        return frames
