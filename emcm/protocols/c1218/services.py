"""PSEM requests and replies. Their fields are big-endian, whatever the tables' byte order."""

import struct
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache
from zlib import adler32

IDENTIFY = 0x20
TERMINATE = 0x21
DISCONNECT = 0x22
READ = 0x30
READ_DEFAULT = 0x3E
READ_OFFSET = 0x3F
WRITE = 0x40
WRITE_OFFSET = 0x4F
LOGON = 0x50
SECURITY = 0x51
LOGOFF = 0x52
AUTHENTICATE = 0x53
NEGOTIATE = 0x60
WAIT = 0x70
TIMING_SETUP = 0x71

OK = b"\x00"
USER_SIZE = 10
PASSWORD_SIZE = 20
MAX_COUNT = 0xFFFF
MAX_OFFSET = 0xFF_FFFF
MOST_BAUD_CODES = 11

# As a reply to identify gives them.
STANDARDS = {"c1218": 0, "c1221": 2}

# What each message holds beside its table data.
READ_OVERHEAD = 4
WRITE_OVERHEAD = 6
WRITE_OFFSET_OVERHEAD = 9

# In the order of their codes, from 1.
BAUDS = (300, 600, 1200, 2400, 4800, 9600, 14400, 19200, 28800, 57600, 38400, 115200, 128000, 256000)

# The features of a reply to identify, and what we know of their fields.
_END, _AUTHENTICATION, _TICKET, _DEVICE_CLASS, _DEVICE_IDENTITY = 0, 1, 2, 6, 7
_FOR_SESSION, _DES, _RELATIVE_ID = 1, 0, 0x0D
# How many bytes of a feature come before its length.
_BEFORE_LENGTH = {_TICKET: 3, _DEVICE_CLASS: 2, _DEVICE_IDENTITY: 1}

_MOST_INDICES = 9
# The low half of Adler-32 is the plain sum, in C, for as long as that stays below 65,521.
_SUMMED = 256
_OFFSET_HEAD = struct.Struct(">BHBHH")
_CHECKSUMS = [bytes((-total & 0xFF,)) for total in range(256)]


class ResponseCode(IntEnum):
    OK = 0
    ERR = 1
    SNS = 2
    ISC = 3
    ONP = 4
    IAR = 5
    BSY = 6
    DNR = 7
    DLK = 8
    RNO = 9
    ISSS = 10


# Each code as a whole reply.
REPLIES = [bytes((code,)) for code in ResponseCode]

_MEANINGS = (
    "accepted",
    "rejected",
    "service not supported",
    "no security clearance",
    "not possible, as with a bad length or offset",
    "inappropriate, as with a missing or read-only table",
    "busy",
    "data not ready",
    "data locked",
    "renegotiate",
    "wrong state for this service",
)


def describe_code(code: int) -> str:
    return (
        f"{ResponseCode(code).name.lower()} ({_MEANINGS[code]})"
        if code < len(ResponseCode)
        else f"unknown code {code}"
    )


class MalformedError(Exception):
    """A message that is not what its service says."""


@dataclass(frozen=True, slots=True)
class Identity:
    standard: int
    version: int
    revision: int
    # What a client encrypts to authenticate its session, and whether it is DES that the meter wants.
    ticket: bytes = field(default=b"", repr=False)
    wants_des: bool = True
    device_class: bytes = b""
    device_identity: bytes = b""


@dataclass(frozen=True, slots=True)
class TableAccess:
    """What the head of any read or write says."""

    is_write: bool
    table: int
    offset: int | None
    indices: tuple[int, ...]
    count: int
    # Up to the end of the count.
    head_size: int


def identify_reply(identity: Identity) -> bytes:
    reply = bytes((0, identity.standard, identity.version, identity.revision))
    if identity.ticket:
        reply += bytes((_TICKET, _FOR_SESSION, _DES, len(identity.ticket))) + identity.ticket
    if identity.device_class:
        reply += bytes((_DEVICE_CLASS, _RELATIVE_ID, len(identity.device_class))) + identity.device_class
    if identity.device_identity:
        reply += bytes((_DEVICE_IDENTITY, len(identity.device_identity))) + identity.device_identity
    return reply + bytes((_END,))


@lru_cache(maxsize=16)
def parse_identify_reply(reply: bytes) -> Identity:
    """Meters in the field get the feature list wrong, so it is read only as far as it makes sense."""
    standard, version, revision = reply[1:4].ljust(3, b"\0")
    found, _ = _features(reply)
    ticket, device_class, identity = (
        found.get(code, b"")[before + 1 :] for code, before in _BEFORE_LENGTH.items()
    )
    wants_des = not ticket or bool(found[_TICKET][1] & _FOR_SESSION and found[_TICKET][2] == _DES)
    return Identity(standard, version, revision, ticket, wants_des, device_class, identity)


def is_whole_identify_reply(reply: bytes) -> bool:
    """Whether its features are all known and whole, and their end is its end."""
    return reply[_features(reply)[1] :] == bytes((_END,))


def _features(reply: bytes) -> tuple[dict[int, bytes], int]:
    """Each feature by its code, and where the last good one ends."""
    found, at = {}, 4
    while at < len(reply):
        if (code := reply[at]) == _AUTHENTICATION:
            end = at + 3
        elif (before := _BEFORE_LENGTH.get(code)) and at + before < len(reply):
            end = at + before + 1 + reply[at + before]
        else:
            break
        if end > len(reply):
            break
        found[code], at = reply[at:end], end
    return found, at


def baud_code(baud: int) -> int:
    return BAUDS.index(baud) + 1 if baud in BAUDS else 0


def baud_of(code: int) -> int | None:
    return BAUDS[code - 1] if 1 <= code <= len(BAUDS) else None


def negotiate(packet_size: int, packets: int, baud_codes: bytes = b"") -> bytes:
    return struct.pack(">BHB", NEGOTIATE + len(baud_codes), packet_size, packets) + baud_codes


def negotiate_reply(packet_size: int, packets: int, baud: int) -> bytes:
    return struct.pack(">BHBB", 0, packet_size, packets, baud)


def parse_negotiation(message: bytes) -> tuple[int, int, bytes]:
    """The packet size, number of packets and baud codes of a request or a reply."""
    if len(message) < 4:
        raise MalformedError("it is too short for a negotiation")
    return message[1] << 8 | message[2], message[3], message[4:]


@lru_cache(maxsize=16)
def logon(user_id: int, user: str) -> bytes:
    return struct.pack(">BH", LOGON, user_id) + user.encode("ascii").ljust(USER_SIZE)


def security(password: bytes) -> bytes:
    return bytes((SECURITY,)) + password


def wait(seconds: int) -> bytes:
    return bytes((WAIT, seconds))


@lru_cache(maxsize=256)
def read(table: int) -> bytes:
    return struct.pack(">BH", READ, table)


@lru_cache(maxsize=256)
def read_offset(table: int, offset: int, count: int) -> bytes:
    return _OFFSET_HEAD.pack(READ_OFFSET, table, offset >> 16, offset & 0xFFFF, count)


@lru_cache(maxsize=256)
def parse_read(request: bytes) -> tuple[int, int | None, int]:
    """The table, offset and count."""
    if request[0] == READ and len(request) == 3:
        return request[1] << 8 | request[2], None, 0
    if request[0] != READ_OFFSET or len(request) != _OFFSET_HEAD.size:
        raise MalformedError("it has the wrong length for a read")
    _, table, high, low, count = _OFFSET_HEAD.unpack(request)
    return table, high << 16 | low, count


def read_reply(data: bytes) -> bytes:
    return len(data).to_bytes(3) + data + _checksum(data)


def write(table: int, data: bytes) -> bytes:
    return struct.pack(">BHH", WRITE, table, len(data)) + data + _checksum(data)


@lru_cache(maxsize=256)
def write_offset(table: int, offset: int, data: bytes) -> bytes:
    head = _OFFSET_HEAD.pack(WRITE_OFFSET, table, offset >> 16, offset & 0xFFFF, len(data))
    return head + data + _checksum(data)


def parse_write(request: bytes) -> tuple[int, int | None, bytes]:
    """The table, offset and data."""
    if request[0] != WRITE_OFFSET:
        data = table_data(request, 3)
        return request[1] << 8 | request[2], None, data
    data = table_data(request, 6)
    _, table, high, low, _ = _OFFSET_HEAD.unpack_from(request)
    return table, high << 16 | low, data


def table_access(request: bytes) -> TableAccess | None:
    """For whoever watches the line. None if it is no read or write of a named table, or is cut short."""
    if not request or request[0] & 0xF0 not in (READ, WRITE):
        return None
    is_write, form = request[0] & 0xF0 == WRITE, request[0] & 0x0F
    by_offset = form == READ_OFFSET - READ
    start_end = 6 if by_offset else 3 + 2 * form
    size = start_end + (2 if form or is_write else 0)
    if len(request) < size or (len(request) > size and not is_write):
        return None
    if form > _MOST_INDICES and not by_offset:
        return None
    offset = int.from_bytes(request[3:6]) if by_offset else None
    indices = () if by_offset else struct.unpack_from(f">{form}H", request, 3)
    count = int.from_bytes(request[start_end:size])
    return TableAccess(is_write, int.from_bytes(request[1:3]), offset, indices, count, size)


def table_data(message: bytes, at: int = 1) -> bytes:
    """The data of a count, data and checksum that run from `at` to the message's end."""
    data, size = message[at + 2 : -1], len(message) - at - 3
    if size < 0 or message[at] * 256 + message[at + 1] != size:
        raise MalformedError("its count is not the length of its data")
    if (adler32(data, message[-1]) if size < _SUMMED else sum(data, message[-1])) & 0xFF:
        raise MalformedError("its checksum is wrong")
    return data


def _checksum(data: bytes) -> bytes:
    return _CHECKSUMS[(adler32(data, 0) if len(data) < _SUMMED else sum(data)) & 0xFF]
