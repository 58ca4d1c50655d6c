"""What the controller and the endpoint agree on for metering: opcodes, streams, numbers and settings.

The messages are in protos/metering.proto, and `requests.py` has the table of requests.
"""

import struct
from collections.abc import Iterable, Sequence
from decimal import Context, Decimal
from enum import IntEnum
from typing import NamedTuple
from zlib import crc32

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError, suggest

# Opcodes of the over-the-air envelope, for a `pb.Request` and a `pb.Report`.
REQUEST = 0x1A01
REPORT = 0x1A02

# USP streams to the endpoint.
CONTROL_PLANE = 3  # the questions and the data order that follow a boot
COMMANDS = 5  # users' reads and commands
# Not a USP stream: see `MeteringDatagram`.
DATAGRAMS = 0
# USP streams to the controller, named for what they mostly carry. A lower one gets the radio first.
ANSWERS = 3
BILLING = 5
PROFILE = 7
EVENTS = 8

# How many of the newest load profile intervals an endpoint keeps track of by itself.
MAP_BITS = 96
# The exponent that marks a value as missing. See `pack`.
MISSING = 999
# The most bytes in a firmware image. It has to fit one USP message.
LARGEST_IMAGE = 1_600_000

# A meter's raw value, or None if it is missing.
Number = int | Decimal | None

# 18 digits always fit the 64 bits that a report has for them.
_DIGITS = Context(prec=18)
_FRACTIONS = (float, Decimal)


def pack(values: Iterable[object]) -> tuple[list[int], list[int]]:
    """Turn raw values into the digits and the powers of ten that carry them exactly in a report.

    The exponents are left out if all are 0. What is not a number counts as missing, like the rubbish that a
    meter may hold.
    """
    digits = []
    exponents = []
    for value in values:
        exponent = 0
        if isinstance(value, _FRACTIONS):
            number = _DIGITS.create_decimal(str(value)).normalize(_DIGITS)
            exponent = int(number.as_tuple().exponent)
            value = int(number.scaleb(-exponent)) if abs(exponent) < MISSING else None
        if not isinstance(value, int):
            value = 0
            exponent = MISSING
        digits.append(value)
        exponents.append(exponent)
    if not any(exponents):
        return digits, []
    return digits, exponents


def unpack(digits: Sequence[int], exponents: Sequence[int]) -> list[Number]:
    """Return the values that `pack` was given, with None for each that is missing."""
    if not exponents:
        return list(digits)
    pairs = zip(digits, exponents, strict=False)
    return [None if power == MISSING else Decimal(each).scaleb(power) for each, power in pairs]


class MeteringDatagram(IntEnum):
    """The kinds of frame outside USP. Each is a first byte that no USP frame has, and their stream is 0."""

    PING = 0xD2
    PONG = 0xD3
    GASP = 0xD4


# A frame whose first byte is lower is USP's.
FIRST_DATAGRAM = 0xD0
# The kind, a zero byte for the stream, and a number. A CRC-32 follows.
_DATAGRAM = struct.Struct(">BxI")


def encode_datagram(kind: MeteringDatagram, number: int) -> bytes:
    """Return a datagram's frame. `number` is a ping's id, or the time at which power failed."""
    packed = _DATAGRAM.pack(kind, number)
    return packed + crc32(packed).to_bytes(4)


def decode_datagram(raw: bytes) -> tuple[int, int] | None:
    """Return a datagram's kind and number, or None if the frame's length or CRC is wrong."""
    if len(raw) != _DATAGRAM.size + 4 or crc32(raw[:-4]).to_bytes(4) != raw[-4:]:
        return None
    kind, number = _DATAGRAM.unpack_from(raw)
    return kind, number


class EndpointSetting(NamedTuple):
    """The default and the range of a value that the `setting` request reads and changes."""

    default: int
    low: int
    high: int
    is_duration: bool = True  # then its values are milliseconds


SETTINGS = {
    "outage_interruption": EndpointSetting(15_000, 1_000, 120_000),
    "outage_limit": EndpointSetting(60_000, 0, 120_000),
    "outage_settle": EndpointSetting(3_000, 100, 60_000),
    "clock_tolerance": EndpointSetting(60_000, 0, 86_400_000),
    "profile_read_limit": EndpointSetting(16, 1, MAP_BITS, is_duration=False),
    "closed_level": EndpointSetting(100, 0, 100, is_duration=False),
}
# A counter that is shown with the settings, and can't be set.
DROPPED = "dropped_messages"


def check_setting(name: str, value: int | None) -> None:
    """Raise InputError unless the setting can take this value, or with None, unless it can be read."""
    reads_counter = name == DROPPED and value is None
    if name not in SETTINGS and not reads_counter:
        raise InputError(f"there is no setting {quoted(name)}", suggest(name, SETTINGS))
    if value is None:
        return
    setting = SETTINGS[name]
    if not setting.low <= value <= setting.high:
        unit = "ms" if setting.is_duration else ""
        raise InputError(f"{name} is out of range", f"use {setting.low}{unit} to {setting.high}{unit}")
    if name == "closed_level" and value not in (0, 100):
        raise InputError("a relay is either open or closed", "use 0 or 100")
