"""C12.18 packets, and the timers that go with them.

| Byte   | Field                                                          |
| ------ | -------------------------------------------------------------- |
| 0      | `START`                                                        |
| 1      | identity: which device on a shared line, or 0 for any          |
| 2      | control: `MULTI_PACKET`, `FIRST_PACKET` and `TOGGLE`           |
| 3      | how many packets of this message follow                        |
| 4, 5   | the length of the data, big-endian                             |
| then   | the data, and a CRC-16/X-25 of all the above, low byte first   |
"""

import struct
from dataclasses import dataclass

from fastcrc.crc16 import ibm_sdlc as crc

from emcm.kernel.clock import MILLISECOND, SECOND

START = 0xEE
ACK = b"\x06"
NAK = b"\x15"

MULTI_PACKET = 0x80
FIRST_PACKET = 0x40
TOGGLE = 0x20

HEADER_SIZE = 6
CRC_SIZE = 2
OVERHEAD = HEADER_SIZE + CRC_SIZE
HEADER_FIELDS = slice(HEADER_SIZE)
DATA_FIELD = slice(HEADER_SIZE, -CRC_SIZE)
# These sizes are of a whole packet, with its overhead.
DEFAULT_PACKET_SIZE = 64
MAX_PACKET_SIZE = 8192
DEFAULT_BAUD = 9600
# The least time between the last byte received and the first byte sent.
TURNAROUND_US = 175

# What the CRC of a good packet comes to, taken over its own CRC too.
GOOD_RESIDUE = 0x0F47

pack_header = struct.Struct(">BBBBH").pack
pack_crc = struct.Struct("<H").pack


@dataclass(frozen=True, slots=True)
class LinkTiming:
    """The timers of a link, and how often it sends a packet before it gives up."""

    character_us: int  # the longest gap inside a packet
    ack_us: int  # the wait for an ACK
    traffic_us: int  # the silence that ends a session
    sends_on_nak: int = 4  # which is also the most for any mix of NAKs and silence
    sends_on_silence: int = 3


TIMINGS = {
    "c1218": LinkTiming(500 * MILLISECOND, 2 * SECOND, 6 * SECOND),
    "c1221": LinkTiming(1 * SECOND, 4 * SECOND, 30 * SECOND),
}


def build_packet(data: bytes, control: int = 0, following: int = 0, identity: int = 0) -> bytes:
    body = pack_header(START, identity, control, following, len(data)) + data
    return body + pack_crc(crc(body))


class PreparedMessage(bytes):
    """A message that is framed once, so that `Link.send` can take its packet from here.

    It is a request that many meters are sent, or a reply that all the meters of a profile give. Never make
    one of a password, since whoever prepares a message keeps it.
    """

    def __init__(self, message: bytes) -> None:
        # For any device on the line, by the toggle bit.
        self.packets = {toggle: build_packet(message, toggle) for toggle in (0, TOGGLE)}


def frame_size(data: bytes) -> int | None:
    """Return the size of the packet or lone byte that `data` starts with, or None if more is to come."""
    is_packet = data[:1] == bytes((START,))
    size = OVERHEAD + int.from_bytes(data[4:HEADER_SIZE]) if is_packet else 1
    return size if size <= len(data) else None


def is_good_packet(frame: bytes) -> bool:
    return len(frame) >= OVERHEAD and frame_size(frame) == len(frame) and crc(frame) == GOOD_RESIDUE


def byte_time_us(baud: int) -> int:
    """Return how long a byte takes, rounded up: a start bit, eight data bits and a stop bit."""
    return -(-10 * SECOND // baud)
