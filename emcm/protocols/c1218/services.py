"""PSEM requests and replies. Their fields are big-endian, whatever the tables' byte order."""

import struct
from dataclasses import dataclass
from enum import IntEnum

IDENTIFY = 0x20
TERMINATE = 0x21
READ = 0x30
READ_OFFSET = 0x3F
WRITE = 0x40
WRITE_OFFSET = 0x4F
LOGON = 0x50
SECURITY = 0x51
LOGOFF = 0x52
NEGOTIATE = 0x60
WAIT = 0x70

OK = b"\x00"
USER_SIZE = 10
PASSWORD_SIZE = 20
MAX_COUNT = 0xFFFF
MAX_OFFSET = 0xFF_FFFF

# What each message holds beside its table data.
READ_OVERHEAD = 4
WRITE_OVERHEAD = 6
WRITE_OFFSET_OVERHEAD = 9

# In the order of their codes, from 1.
BAUDS = (300, 600, 1200, 2400, 4800, 9600, 14400, 19200, 28800, 57600, 38400, 115200, 128000, 256000)

_OFFSET_HEAD = struct.Struct(">BHBHH")
_CHECKSUMS = [bytes((-total & 0xFF,)) for total in range(256)]


class Code(IntEnum):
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
REPLIES = [bytes((code,)) for code in Code]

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
    return f"{Code(code).name.lower()} ({_MEANINGS[code]})" if code < len(Code) else f"unknown code {code}"


class MalformedError(Exception):
    """A message that is not what its service says."""


@dataclass(frozen=True, slots=True)
class Identity:
    standard: int
    version: int
    revision: int


def identify_reply(identity: Identity) -> bytes:
    return bytes((0, identity.standard, identity.version, identity.revision, 0))


def parse_identify_reply(reply: bytes) -> Identity:
    """The feature list is left alone: meters in the field get it wrong."""
    return Identity(*reply[1:4].ljust(3, b"\0"))


def baud_code(baud: int) -> int:
    return BAUDS.index(baud) + 1 if baud in BAUDS else 0


def negotiate(packet_size: int, packets: int, baud_codes: bytes = b"") -> bytes:
    return struct.pack(">BHB", NEGOTIATE + len(baud_codes), packet_size, packets) + baud_codes


def negotiate_reply(packet_size: int, packets: int, baud: int) -> bytes:
    return struct.pack(">BHBB", 0, packet_size, packets, baud)


def parse_negotiation(message: bytes) -> tuple[int, int, bytes]:
    """The packet size, number of packets and baud codes of a request or a reply."""
    if len(message) < 4:
        raise MalformedError("it is too short for a negotiation")
    return message[1] << 8 | message[2], message[3], message[4:]


def logon(user_id: int, user: str) -> bytes:
    return struct.pack(">BH", LOGON, user_id) + user.encode("ascii").ljust(USER_SIZE)


def security(password: bytes) -> bytes:
    return bytes((SECURITY,)) + password


def wait(seconds: int) -> bytes:
    return bytes((WAIT, seconds))


def read(table: int) -> bytes:
    return struct.pack(">BH", READ, table)


def read_offset(table: int, offset: int, count: int) -> bytes:
    return _OFFSET_HEAD.pack(READ_OFFSET, table, offset >> 16, offset & 0xFFFF, count)


def parse_read(request: bytes) -> tuple[int, int | None, int]:
    """The table, offset and count."""
    if request[0] == READ and len(request) == 3:
        return request[1] << 8 | request[2], None, 0
    if request[0] != READ_OFFSET or len(request) != _OFFSET_HEAD.size:
        raise MalformedError("it has the wrong length for a read")
    _, table, high, low, count = _OFFSET_HEAD.unpack(request)
    return table, high << 16 | low, count


def read_reply(data: bytes) -> bytes:
    return len(data).to_bytes(3) + data + _CHECKSUMS[sum(data) & 0xFF]


def write(table: int, data: bytes) -> bytes:
    return struct.pack(">BHH", WRITE, table, len(data)) + data + _CHECKSUMS[sum(data) & 0xFF]


def write_offset(table: int, offset: int, data: bytes) -> bytes:
    head = _OFFSET_HEAD.pack(WRITE_OFFSET, table, offset >> 16, offset & 0xFFFF, len(data))
    return head + data + _CHECKSUMS[sum(data) & 0xFF]


def parse_write(request: bytes) -> tuple[int, int | None, bytes]:
    """The table, offset and data."""
    partial = request[0] == WRITE_OFFSET
    data = table_data(request, 6 if partial else 3)
    return request[1] << 8 | request[2], int.from_bytes(request[3:6]) if partial else None, data


def table_data(message: bytes, at: int = 1) -> bytes:
    """The data of a count, data and checksum that run from `at` to the message's end."""
    data = message[at + 2 : -1]
    if len(message) < at + 3 or message[at] << 8 | message[at + 1] != len(data):
        raise MalformedError("its count is not the length of its data")
    if sum(data, message[-1]) & 0xFF:
        raise MalformedError("its checksum is wrong")
    return data
