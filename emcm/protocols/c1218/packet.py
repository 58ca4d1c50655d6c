"""C12.18 packets, and the timers that go with them."""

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
OVERHEAD = 8
DEFAULT_PACKET_SIZE = 64
MAX_PACKET_SIZE = 8192
DEFAULT_BAUD = 9600
TURNAROUND_US = 175

# What the CRC of a good packet comes to, taken over its own CRC too.
GOOD_RESIDUE = 0x0F47

pack_header = struct.Struct(">BBBBH").pack
pack_crc = struct.Struct("<H").pack


@dataclass(frozen=True, slots=True)
class LinkTiming:
    character_us: int
    ack_us: int
    traffic_us: int
    sends_on_nak: int = 4
    sends_on_silence: int = 3


TIMINGS = {
    "c1218": LinkTiming(500 * MILLISECOND, 2 * SECOND, 6 * SECOND),
    "c1221": LinkTiming(1 * SECOND, 4 * SECOND, 30 * SECOND),
}


def build_packet(data: bytes, control: int = 0, following: int = 0, identity: int = 0) -> bytes:
    body = pack_header(START, identity, control, following, len(data)) + data
    return body + pack_crc(crc(body))


def frame_size(data: bytes) -> int | None:
    """How many bytes make the packet or the lone byte that `data` starts with. None if some are to come."""
    size = OVERHEAD + int.from_bytes(data[4:HEADER_SIZE]) if data[:1] == bytes((START,)) else 1
    return size if size <= len(data) else None


def is_good_packet(frame: bytes) -> bool:
    return len(frame) >= OVERHEAD and frame_size(frame) == len(frame) and crc(frame) == GOOD_RESIDUE


def byte_time_us(baud: int) -> int:
    """A start bit, eight data bits and a stop bit."""
    return -(-10 * SECOND // baud)
