"""What both ends of everyday metering agree on: envelopes, streams, raw numbers and settings."""

import struct
from collections.abc import Iterable, Sequence
from decimal import Context, Decimal
from enum import IntEnum
from typing import NamedTuple
from zlib import crc32

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError, suggest
from emcm.protocols.pb import metering_pb2 as pb

# Opcodes of the over-the-air envelope.
REQUEST, REPORT = 0x1A01, 0x1A02

CONTROL_PLANE, COMMANDS = 3, 5
DATAGRAMS = 0
ANSWERS, BILLING, PROFILE, EVENTS = 3, 5, 7, 8

# How many intervals an endpoint keeps track of by itself.
MAP_BITS = 96
MISSING = 999
# Of firmware. It has to fit one USP message.
LARGEST_IMAGE = 1_600_000

# The requests that wait in a slot on the endpoint's disk.
TIMED = ("demandReset", "season", "priceSignal")
_WRITING = (*TIMED, "flagsClear", "tableWrite")

Number = int | Decimal | None

_DIGITS = Context(prec=18)


def writes(request: pb.Request) -> bool:
    """Whether it writes to the meter, or runs a procedure on it."""
    return request.WhichOneof("kind") in _WRITING or request.relay.action != pb.RelayReq.STATE


def is_command(request: pb.Request) -> bool:
    """Whether it changes the meter or the endpoint."""
    return writes(request) or request.HasField("firmware") or request.setting.HasField("value")


def pack(values: Iterable[object]) -> tuple[list[int], list[int]]:
    """Digits and exponents. What is no number, as a meter's rubbish is not, counts as missing."""
    digits, exponents = [], []
    for value in values:
        exponent = 0
        if isinstance(value, float | Decimal):
            number = _DIGITS.create_decimal(str(value)).normalize(_DIGITS)
            exponent = int(number.as_tuple().exponent)
            value = int(number.scaleb(-exponent)) if abs(exponent) < MISSING else None
        if not isinstance(value, int):
            value, exponent = 0, MISSING
        digits.append(value)
        exponents.append(exponent)
    return digits, exponents if any(exponents) else []


def unpack(digits: Sequence[int], exponents: Sequence[int]) -> list[Number]:
    if not exponents:
        return list(digits)
    pairs = zip(digits, exponents, strict=False)
    return [None if power == MISSING else Decimal(each).scaleb(power) for each, power in pairs]


class MeteringDatagram(IntEnum):
    """A frame outside USP. Its first byte is one that no USP frame has, and its stream is 0."""

    PING = 0xD2
    PONG = 0xD3
    GASP = 0xD4


FIRST_DATAGRAM = 0xD0
_DATAGRAM = struct.Struct(">BxI")


def encode_datagram(kind: MeteringDatagram, number: int) -> bytes:
    """`number` is a ping's id, or the time at which power failed."""
    packed = _DATAGRAM.pack(kind, number)
    return packed + crc32(packed).to_bytes(4)


def decode_datagram(raw: bytes) -> tuple[int, int] | None:
    if len(raw) != _DATAGRAM.size + 4 or crc32(raw[:-4]).to_bytes(4) != raw[-4:]:
        return None
    kind, number = _DATAGRAM.unpack_from(raw)
    return kind, number


class EndpointSetting(NamedTuple):
    default: int
    low: int
    high: int
    # Such a one is in milliseconds.
    is_duration: bool = True


SETTINGS = {
    "outage_interruption": EndpointSetting(15_000, 1_000, 120_000),
    "outage_limit": EndpointSetting(60_000, 0, 120_000),
    "outage_settle": EndpointSetting(3_000, 100, 60_000),
    "clock_tolerance": EndpointSetting(60_000, 0, 86_400_000),
    "profile_read_limit": EndpointSetting(16, 1, MAP_BITS, is_duration=False),
    "closed_level": EndpointSetting(100, 0, 100, is_duration=False),
}
# Shown with the settings, and never set.
DROPPED = "dropped_messages"


def check_setting(name: str, value: int | None) -> None:
    if name not in SETTINGS and (name != DROPPED or value is not None):
        raise InputError(f"there is no setting {quoted(name)}", suggest(name, SETTINGS))
    if value is not None and not (setting := SETTINGS[name]).low <= value <= setting.high:
        unit = "ms" if setting.is_duration else ""
        raise InputError(f"{name} is out of range", f"use {setting.low}{unit} to {setting.high}{unit}")
    if name == "closed_level" and value not in (None, 0, 100):
        raise InputError("a relay is either open or closed", "use 0 or 100")
