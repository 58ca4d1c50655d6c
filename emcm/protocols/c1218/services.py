"""The requests and replies of the PSEM services, which are the messages that a link carries.

A request starts with its service's code, and a reply with a `ResponseCode`. A function named for a service
builds its request, as `logon` does. The fields are big-endian, whatever the tables' byte order.
The caches are there because a fleet sends the same requests to every meter.
"""

import struct
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache
from zlib import adler32

from emcm.protocols.c1218.packet import PreparedMessage

# Request codes. NEGOTIATE has its number of baud codes added, and READ and WRITE their number of indices.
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
# The table data in the reply to a read, which follows the code and the count, and has a checksum behind it.
READ_DATA = slice(3, -1)

# In the order of their codes, from 1.
BAUDS = (300, 600, 1200, 2400, 4800, 9600, 14400, 19200, 28800, 57600, 38400, 115200, 128000, 256000)

# The features of a reply to identify, and what we know of their fields.
_END = 0
_AUTHENTICATION = 1
_TICKET = 2
_DEVICE_CLASS = 6
_DEVICE_IDENTITY = 7
_FOR_SESSION = 1  # a bit of a ticket's type
_DES = 0  # a ticket's algorithm
_RELATIVE_ID = 0x0D  # the tag of a device class
_AUTHENTICATION_SIZE = 3
# The response code, standard, version and revision come before the features.
IDENTIFY_HEAD_SIZE = 4
# How many bytes of a feature come before its length.
_BEFORE_LENGTH = {_TICKET: 3, _DEVICE_CLASS: 2, _DEVICE_IDENTITY: 1}

MAX_INDICES = 9
# The low half of Adler-32 is the plain sum while that stays below 65,521, and is faster than `sum`.
# So it serves as the checksum of data with fewer bytes than this.
_ADLER_SUM_LIMIT = 256
# The service, the table, the offset's high byte and low word, and the count.
_OFFSET_HEAD = struct.Struct(">BHBHH")
_OFFSET_DATA = slice(_OFFSET_HEAD.size, -1)
_CHECKSUMS = [bytes((-total & 0xFF,)) for total in range(256)]
# What comes before the data in the reply to a short read, by the data's size: `ok` and the count.
_SHORT_READ_HEADS = [OK + size.to_bytes(2) for size in range(_ADLER_SUM_LIMIT)]


class ResponseCode(IntEnum):
    """The first byte of a reply, by the standard's abbreviation. `_MEANINGS` explains each."""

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
    """Name and explain a response code, like "bsy (busy)"."""
    if code >= len(ResponseCode):
        return f"unknown code {code}"
    return f"{ResponseCode(code).name.lower()} ({_MEANINGS[code]})"


class MalformedError(Exception):
    """A message that is not what its service says."""


@dataclass(frozen=True, slots=True)
class Identity:
    """What a meter says of itself in its reply to identify."""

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
    # The request's bytes up to the end of the count. A write's data follows.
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
    """Parse the reply as far as it makes sense, as meters in the field get the feature list wrong."""
    standard, version, revision = reply[1:IDENTIFY_HEAD_SIZE].ljust(3, b"\0")
    features, _ = _split_features(reply)

    def content(code: int) -> bytes:
        return features.get(code, b"")[_BEFORE_LENGTH[code] + 1 :]

    ticket = content(_TICKET)
    wants_des = True
    if ticket:
        kind, algorithm = features[_TICKET][1:3]
        wants_des = bool(kind & _FOR_SESSION) and algorithm == _DES
    return Identity(
        standard, version, revision, ticket, wants_des, content(_DEVICE_CLASS), content(_DEVICE_IDENTITY)
    )


def is_whole_identify_reply(reply: bytes) -> bool:
    """Return whether the reply's features are all known and whole, with only their end mark after them."""
    _, end = _split_features(reply)
    return reply[end:] == bytes((_END,))


def _split_features(reply: bytes) -> tuple[dict[int, bytes], int]:
    """Return the bytes of each feature by its code, and where the last good one ends."""
    features = {}
    at = IDENTIFY_HEAD_SIZE
    while at < len(reply):
        code = reply[at]
        if code == _AUTHENTICATION:
            end = at + _AUTHENTICATION_SIZE
        elif code in _BEFORE_LENGTH and at + _BEFORE_LENGTH[code] < len(reply):
            length_at = at + _BEFORE_LENGTH[code]
            end = length_at + 1 + reply[length_at]
        else:
            break
        if end > len(reply):
            break
        features[code] = reply[at:end]
        at = end
    return features, at


def baud_code(baud: int) -> int:
    """Return the code of a baud rate, or 0, which stands for one that is defined elsewhere."""
    return BAUDS.index(baud) + 1 if baud in BAUDS else 0


def baud_of(code: int) -> int | None:
    """Return the baud rate of a code, or None if the standard gives it none."""
    return BAUDS[code - 1] if 1 <= code <= len(BAUDS) else None


def negotiate(packet_size: int, packets: int, baud_codes: bytes = b"") -> bytes:
    return struct.pack(">BHB", NEGOTIATE + len(baud_codes), packet_size, packets) + baud_codes


@lru_cache(maxsize=16)
def negotiate_reply(packet_size: int, packets: int, baud: int) -> bytes:
    """Build the reply that grants these sizes. `baud` is a baud code."""
    return struct.pack(">BHBB", 0, packet_size, packets, baud)


@lru_cache(maxsize=16)
def parse_negotiation(message: bytes) -> tuple[int, int, bytes]:
    """Return the packet size, number of packets and baud codes of a request or a reply."""
    if len(message) < 4:
        raise MalformedError("it is too short for a negotiation")
    return message[1] << 8 | message[2], message[3], message[4:]


@lru_cache(maxsize=16)
def logon(user_id: int, user: str) -> bytes:
    return PreparedMessage(struct.pack(">BH", LOGON, user_id) + user.encode("ascii").ljust(USER_SIZE))


def security(password: bytes) -> bytes:
    return bytes((SECURITY,)) + password


def wait(seconds: int) -> bytes:
    return bytes((WAIT, seconds))


@lru_cache(maxsize=256)
def read(table: int) -> bytes:
    return PreparedMessage(struct.pack(">BH", READ, table))


@lru_cache(maxsize=256)
def read_offset(table: int, offset: int, count: int) -> bytes:
    return PreparedMessage(_OFFSET_HEAD.pack(READ_OFFSET, table, offset >> 16, offset & 0xFFFF, count))


@lru_cache(maxsize=256)
def parse_read(request: bytes) -> tuple[int, int | None, int]:
    """Return the table, offset and count of a read. A full read has None and 0. Raises MalformedError."""
    if request[0] == READ_OFFSET:
        return parse_read_offset(request)
    if request[0] != READ or len(request) != 3:
        raise MalformedError("it has the wrong length for a read")
    return request[1] * 256 + request[2], None, 0


def parse_read_offset(request: bytes) -> tuple[int, int, int]:
    """Return the table, offset and count of a read by offset. Raises MalformedError."""
    try:
        _, table, high, low, count = _OFFSET_HEAD.unpack(request)
    except struct.error:
        raise MalformedError("it has the wrong length for a read") from None
    return table, high * 0x10000 + low, count


def read_reply(data: bytes) -> bytes:
    size = len(data)
    if size < _ADLER_SUM_LIMIT:
        return _SHORT_READ_HEADS[size] + data + _CHECKSUMS[adler32(data, 0) & 0xFF]
    return OK + size.to_bytes(2) + data + _checksum(data)


def write(table: int, data: bytes) -> bytes:
    return struct.pack(">BHH", WRITE, table, len(data)) + data + _checksum(data)


def write_offset(table: int, offset: int, data: bytes) -> bytes:
    head = _OFFSET_HEAD.pack(WRITE_OFFSET, table, offset >> 16, offset & 0xFFFF, len(data))
    return head + data + _checksum(data)


def parse_write(request: bytes) -> tuple[int, int | None, bytes]:
    """Return the table, offset and data of a write. A full write has None. Raises MalformedError."""
    if request[0] == WRITE_OFFSET:
        return parse_write_offset(request)
    data = table_data(request, 3)
    return request[1] * 256 + request[2], None, data


def parse_write_offset(request: bytes) -> tuple[int, int, bytes]:
    """Return the table, offset and data of a write by offset. Raises MalformedError."""
    try:
        _, table, high, low, count = _OFFSET_HEAD.unpack_from(request)
    except struct.error:
        raise MalformedError("its count is not the length of its data") from None
    data = request[_OFFSET_DATA]
    # `table_data` does these checks for any message. It is called only if they don't pass here.
    if not 0 < count < _ADLER_SUM_LIMIT or len(data) != count or adler32(data, request[-1]) & 0xFF:
        data = table_data(request, 6)
    return table, high * 0x10000 + low, data


@lru_cache(maxsize=256)
def table_access(request: bytes) -> TableAccess | None:
    """Parse the head of any read or write, for whoever watches the line.

    Returns None if the request is no read or write of a named table, or has the wrong length.
    """
    if not request or request[0] & 0xF0 not in (READ, WRITE):
        return None
    is_write = request[0] & 0xF0 == WRITE
    # The low half of the code is 0 for a whole table, 0xF for an offset, and else the number of indices.
    form = request[0] & 0x0F
    by_offset = form == READ_OFFSET - READ
    if form > MAX_INDICES and not by_offset:
        return None
    count_at = 6 if by_offset else 3 + 2 * form
    is_full_read = not form and not is_write
    head_size = count_at if is_full_read else count_at + 2
    if len(request) < head_size or (len(request) > head_size and not is_write):
        return None
    table = int.from_bytes(request[1:3])
    offset = int.from_bytes(request[3:6]) if by_offset else None
    indices = () if by_offset else struct.unpack_from(f">{form}H", request, 3)
    count = int.from_bytes(request[count_at:head_size])
    return TableAccess(is_write, table, offset, indices, count, head_size)


def table_data(message: bytes, at: int = 1) -> bytes:
    """Check the count, data and checksum that run from `at` to the message's end, and return the data.

    By default the message is the reply to a read. Raises MalformedError.
    """
    data = message[at + 2 : -1]
    size = len(message) - at - 3
    if size < 0 or message[at] * 256 + message[at + 1] != size:
        raise MalformedError("its count is not the length of its data")
    checksum = message[-1]
    total = adler32(data, checksum) if size < _ADLER_SUM_LIMIT else sum(data, checksum)
    if total & 0xFF:
        raise MalformedError("its checksum is wrong")
    return data


def _checksum(data: bytes) -> bytes:
    """Return the byte that brings the sum of `data` to 0."""
    total = adler32(data, 0) if len(data) < _ADLER_SUM_LIMIT else sum(data)
    return _CHECKSUMS[total & 0xFF]
