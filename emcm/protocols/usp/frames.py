"""USP frames, version 1. The radio carries the address; docs/internals/wire-formats.md has the layout."""

from enum import IntEnum
from struct import Struct
from typing import NamedTuple
from zlib import crc32

VERSION = 1
FRAGMENT_SIZE = 458
# A STATUS frame's bitmap has to fit where a fragment would.
MAX_FRAGMENTS = FRAGMENT_SIZE * 8
# A repair fragment is made from one block of a message, as decoding takes time by the square of the size.
BLOCK_FRAGMENTS = 128
# What a repair fragment starts with: its block, its seed, and the size of the message's last fragment.
REPAIR_LABEL = Struct(">BQH")

# Stream numbers. CONTROL carries only SYNC and SYNC_ACK. `emcm.links.usp` says what the others are for.
CONTROL = 0
PROGRAM = 10
FIRMWARE = 11
RESUMABLE = (PROGRAM, FIRMWARE)
UPLINKS = (3, 5, 7, 8, PROGRAM)
DOWNLINKS = (3, 5, PROGRAM, FIRMWARE)
# On a non-resumable stream, this bit of the mark says that the frame is for every epoch up to the one given.
MULTICAST = 1 << 31


class FrameKind(IntEnum):
    DATA = 1  # carries a fragment
    POLL = 2  # asks for a STATUS
    STATUS = 3  # says how far the receiver has got with a message
    FLUSH = 4  # cancels a message
    SYNC = 5  # asks the other end to move to a higher epoch
    SYNC_ACK = 6
    REPAIR = 7  # carries a repair fragment, which `repair.py` explains


class ReceiveStatus(IntEnum):
    """What a receiver says of one message. `receiver.py` has the table of these states."""

    RECEIVING = 0
    PAUSED = 1
    ARRIVED = 2
    DELIVERED = 3
    FLUSHED = 4


# As plain integers. Looking a member up on its class costs as much as a call, and each frame takes a dozen.
DATA, POLL, STATUS, FLUSH, SYNC, SYNC_ACK, REPAIR = map(int, FrameKind)
RECEIVING, PAUSED, ARRIVED, DELIVERED, FLUSHED = map(int, ReceiveStatus)


class UspFrame(NamedTuple):
    """One frame, of any kind."""

    kind: int
    stream: int
    number: int  # of the message
    mark: int = 0  # resumable streams: the request that this answers; the others: the sync epoch
    token: int = 0  # not 0: asks for a STATUS, which repeats it
    index: int = 0  # type: ignore[assignment]  # of the fragment; in a STATUS, a ReceiveStatus
    total: int = 0  # fragments in the message
    spread_ms: int = 0  # the answer comes at a random time within this
    body: bytes = b""  # the fragment; in a STATUS, a bitmap of those held


_HEADER = Struct(">BBIIBHHI")
_CRC_SIZE = 4
OVERHEAD = _HEADER.size + _CRC_SIZE
# The first byte has the version in its high half, and the kind in its low half.
_KIND_MASK = 0x0F
_FRAGMENT_KINDS = (DATA, REPAIR)
# This makes a named tuple without the Python call that its class would make.
_new_tuple = tuple.__new__


def encode(frame: UspFrame) -> bytes:
    return build(*frame)


def build(
    kind: int,
    stream: int,
    number: int,
    mark: int,
    token: int,
    index: int,
    total: int,
    spread_ms: int,
    body: bytes,
) -> bytes:
    """Encode a frame from its fields, which saves a sender making a `UspFrame` for each fragment."""
    packed = _HEADER.pack(VERSION << 4 | kind, stream, number, mark, token, index, total, spread_ms) + body
    return packed + crc32(packed).to_bytes(_CRC_SIZE)


def decode(raw: bytes) -> UspFrame | None:
    """Parse a frame. Returns None if it fails its CRC, is of another version, or contradicts itself."""
    if len(raw) < OVERHEAD or crc32(raw[:-_CRC_SIZE]).to_bytes(_CRC_SIZE) != raw[-_CRC_SIZE:]:
        return None
    first, stream, number, mark, token, index, total, spread_ms = _HEADER.unpack_from(raw)
    kind = first & _KIND_MASK
    body = raw[_HEADER.size : -_CRC_SIZE]
    if first >> 4 != VERSION:
        return None
    if kind == REPAIR:
        if index or not _is_repair_fragment(body, total):
            return None
    elif not DATA <= kind <= SYNC_ACK or len(body) > FRAGMENT_SIZE:
        return None
    if kind == DATA and not index < total <= MAX_FRAGMENTS:
        return None
    if kind == STATUS and index > FLUSHED:
        return None
    return _new_tuple(UspFrame, (kind, stream, number, mark, token, index, total, spread_ms, body))


def _is_repair_fragment(body: bytes, total: int) -> bool:
    """Return whether `body` can be a repair fragment of a message with `total` fragments."""
    if len(body) != REPAIR_LABEL.size + FRAGMENT_SIZE:
        return False
    block, _, last_size = REPAIR_LABEL.unpack_from(body)
    has_that_block: bool = block * BLOCK_FRAGMENTS < total <= MAX_FRAGMENTS
    return has_that_block and 0 < last_size <= FRAGMENT_SIZE


def is_fragment(raw: bytes) -> bool:
    """Return whether a frame carries a fragment, plain or for repair."""
    return raw[0] & _KIND_MASK in _FRAGMENT_KINDS


def peek(raw: bytes) -> tuple[int, int, int]:
    """Return the stream, number and mark of a frame that is known to be sound, without checking it."""
    return _HEADER.unpack_from(raw)[1:4]


def count_fragments(size: int) -> int:
    """Return how many fragments a message of `size` bytes takes. An empty one takes one."""
    return max(1, -(-size // FRAGMENT_SIZE))


def cut(message: bytes, index: int) -> bytes:
    """Return the fragment of `message` with this index."""
    return message[index * FRAGMENT_SIZE : (index + 1) * FRAGMENT_SIZE]


def to_bitmap(held: int) -> bytes:
    """Encode a set of fragments, in which bit n of `held` stands for fragment n."""
    return held.to_bytes((held.bit_length() + 7) // 8, "little")


def from_bitmap(bitmap: bytes) -> int:
    return int.from_bytes(bitmap, "little")
