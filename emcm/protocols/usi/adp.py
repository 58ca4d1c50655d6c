"""The messages of G3's adaptation layer, as USI protocol 0x25 carries them."""

import struct
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Literal, NamedTuple

from emcm.protocols.usi.framing import ADP, Dialect, UsiError, build_frame

Layer = Literal["adp", "mac", "lbp"]

BANDS = ("cenelec-a", "cenelec-b", "fcc", "arib")


class Serial(IntEnum):
    OK = 0
    NOT_ALLOWED = 1
    UNKNOWN_COMMAND = 2
    INVALID_PARAMETER = 3


class AdpStatus(IntEnum):
    OK = 0
    INVALID_REQUEST = 0xA1
    FAILED = 0xA2
    BAD_IPV6_FRAME = 0xA3
    NOT_PERMITTED = 0xA4
    ROUTE_ERROR = 0xA5
    TIMEOUT = 0xA6
    BAD_INDEX = 0xA7
    BAD_PARAMETER = 0xA8
    NO_BEACON = 0xA9
    READ_ONLY = 0xB0
    UNSUPPORTED_ATTRIBUTE = 0xB1
    INCOMPLETE_PATH = 0xB2
    BUSY = 0xB3
    NO_BUFFERS = 0xB4
    TRICKLE_REDUNDANT = 0xB5
    CHANNEL_ACCESS_FAILURE = 0xE1
    MAC_BAD_PARAMETER = 0xE8
    NO_ACK = 0xE9
    MAC_NO_BEACON = 0xEA
    MAC_UNSUPPORTED_ATTRIBUTE = 0xF4
    MAC_BAD_INDEX = 0xF9
    MAC_READ_ONLY = 0xFB
    INTERNAL = 0xFF


class LbpStatus(IntEnum):
    OK = 0
    FAILED = 1
    UNSUPPORTED = 2
    BAD_INDEX = 3
    BAD_LENGTH = 4
    BAD_VALUE = 5


@dataclass(frozen=True)
class AdpMessage:
    """Fields are in the order of the wire."""


@dataclass(frozen=True)
class Initialize(AdpMessage):
    band: int
    is_coordinator: int = 0


@dataclass(frozen=True)
class DataRequest(AdpMessage):
    handle: int
    discover_route: int
    qos: int
    packet: bytes


@dataclass(frozen=True)
class DiscoveryRequest(AdpMessage):
    seconds: int


@dataclass(frozen=True)
class JoinRequest(AdpMessage):
    pan: int
    agent: int
    media: int = 0


@dataclass(frozen=True)
class LeaveRequest(AdpMessage):
    pass


@dataclass(frozen=True)
class ResetRequest(AdpMessage):
    pass


@dataclass(frozen=True)
class SetRequest(AdpMessage):
    layer: Layer
    attribute: int
    index: int
    value: bytes = field(repr=False)  # it may be the PSK


@dataclass(frozen=True)
class GetRequest(AdpMessage):
    layer: Layer
    attribute: int
    index: int = 0


@dataclass(frozen=True)
class RouteDiscoveryRequest(AdpMessage):
    destination: int
    max_hops: int


@dataclass(frozen=True)
class PathDiscoveryRequest(AdpMessage):
    destination: int
    metric: int


@dataclass(frozen=True)
class SerialStatus(AdpMessage):
    status: int
    command: int


@dataclass(frozen=True)
class DataConfirm(AdpMessage):
    status: int
    handle: int


@dataclass(frozen=True)
class DataIndication(AdpMessage):
    lqi: int
    packet: bytes


@dataclass(frozen=True)
class NetworkStatus(AdpMessage):
    pan: int
    source: bytes
    destination: bytes
    status: int
    security_level: int
    key_index: int
    media: int = 0


@dataclass(frozen=True)
class DiscoveryConfirm(AdpMessage):
    status: int


@dataclass(frozen=True)
class DiscoveryIndication(AdpMessage):
    pan: int
    lqi: int
    agent: int
    cost: int
    media: int = 0


@dataclass(frozen=True)
class JoinConfirm(AdpMessage):
    status: int
    short: int
    pan: int


@dataclass(frozen=True)
class LeaveConfirm(AdpMessage):
    status: int


@dataclass(frozen=True)
class LeaveIndication(AdpMessage):
    pass


@dataclass(frozen=True)
class ResetConfirm(AdpMessage):
    status: int


@dataclass(frozen=True)
class SetConfirm(AdpMessage):
    layer: Layer
    status: int
    attribute: int
    index: int


@dataclass(frozen=True)
class GetConfirm(AdpMessage):
    layer: Layer
    status: int
    attribute: int
    index: int
    value: bytes = b""
    # What the length byte says beyond the truth. A modem overstates a neighbour entry.
    overstated: int = field(default=0, compare=False)


@dataclass(frozen=True)
class RouteDiscoveryConfirm(AdpMessage):
    status: int


@dataclass(frozen=True)
class PathDiscoveryConfirm(AdpMessage):
    status: int


@dataclass(frozen=True)
class BufferIndication(AdpMessage):
    ready: int


@dataclass(frozen=True)
class Other(AdpMessage):
    """A message whose fields we have no use for."""

    command: int
    body: bytes = field(repr=False)


class _Shape(NamedTuple):
    kind: type[AdpMessage]
    fixed: str  # for struct
    layer: Layer | None = None
    length_size: int = 0  # of the length before the bytes that end it
    harmony_byte: bool = False  # Harmony adds one at the end


_SHAPES = {
    0: _Shape(SerialStatus, ">BB"),
    10: _Shape(Initialize, ">B", harmony_byte=True),
    11: _Shape(DataRequest, ">BBB", length_size=2),
    12: _Shape(DiscoveryRequest, ">B"),
    14: _Shape(JoinRequest, ">HH", harmony_byte=True),
    15: _Shape(LeaveRequest, ">"),
    16: _Shape(ResetRequest, ">"),
    17: _Shape(SetRequest, ">IH", "adp", length_size=1),
    18: _Shape(GetRequest, ">IH", "adp"),
    20: _Shape(RouteDiscoveryRequest, ">HB"),
    21: _Shape(PathDiscoveryRequest, ">HB"),
    22: _Shape(SetRequest, ">IH", "mac", length_size=1),
    23: _Shape(GetRequest, ">IH", "mac"),
    30: _Shape(DataConfirm, ">BB"),
    31: _Shape(DataIndication, ">B", length_size=2),
    32: _Shape(NetworkStatus, ">H"),
    33: _Shape(DiscoveryConfirm, ">B"),
    35: _Shape(JoinConfirm, ">BHH"),
    36: _Shape(LeaveConfirm, ">B"),
    37: _Shape(LeaveIndication, ">"),
    38: _Shape(ResetConfirm, ">B"),
    39: _Shape(SetConfirm, ">BIH", "adp"),
    40: _Shape(GetConfirm, ">BIH", "adp"),
    43: _Shape(RouteDiscoveryConfirm, ">B"),
    44: _Shape(PathDiscoveryConfirm, ">B"),
    45: _Shape(SetConfirm, ">BIH", "mac"),
    46: _Shape(GetConfirm, ">BIH", "mac"),
    47: _Shape(BufferIndication, ">B"),
    48: _Shape(DiscoveryIndication, ">HBHH", harmony_byte=True),
    60: _Shape(SetRequest, ">IH", "lbp", length_size=1),
    70: _Shape(SetConfirm, ">BIH", "lbp"),
}
_COMMANDS = {(shape.kind, shape.layer): command for command, shape in _SHAPES.items()}


def command_of(message: AdpMessage) -> int:
    if isinstance(message, Other):
        return message.command
    if (command := _COMMANDS.get((type(message), getattr(message, "layer", None)))) is None:
        raise UsiError(f"USI has no {message}")
    return command


def frame(message: AdpMessage, dialect: Dialect) -> bytes:
    return build_frame(ADP, encode(message, dialect), dialect)


def encode(message: AdpMessage, dialect: Dialect) -> bytes:
    command = command_of(message)
    try:
        if isinstance(message, Other):
            return bytes([command]) + message.body
        shape, values = _SHAPES[command], list(vars(message).values())
        if shape.layer == "lbp" and dialect == "asf":
            raise UsiError("ASF has no LBP attributes")
        fixed = values[bool(shape.layer) :][: len(shape.fixed) - 1]
        return (
            bytes([command])
            + struct.pack(shape.fixed, *fixed)
            + _ending(message, shape, values[-1:], dialect)
        )
    except (struct.error, OverflowError, ValueError):
        raise UsiError(f"a field of {type(message).__name__} is too large") from None


def _ending(message: AdpMessage, shape: _Shape, last: list[Any], dialect: Dialect) -> bytes:
    if shape.length_size:
        return len(last[0]).to_bytes(shape.length_size) + bytes(last[0])
    if isinstance(message, GetConfirm):
        return bytes([(len(message.value) + message.overstated) & 0xFF]) + message.value
    if isinstance(message, NetworkStatus):
        addresses = (len(message.source), *message.source, len(message.destination), *message.destination)
        return bytes([*addresses, message.status, message.security_level, message.key_index, message.media])
    return bytes(last) if shape.harmony_byte and dialect == "harmony" else b""


def decode(payload: bytes, dialect: Dialect) -> AdpMessage:
    """Like the modems, this lets a message be longer than it need be, and Harmony's last byte be missing."""
    if not payload:
        raise UsiError("the message is empty")
    command = payload[0] & (0x3F if dialect == "asf" else 0x7F)
    shape = _SHAPES.get(command)
    if shape is None or (shape.layer == "lbp" and dialect == "asf"):
        return Other(command, payload[1:])
    end = 1 + struct.calcsize(shape.fixed)
    values: list[Any] = [shape.layer] if shape.layer else []
    values += struct.unpack(shape.fixed, _take(payload, 1, end - 1, shape))
    if shape.length_size:
        length = int.from_bytes(_take(payload, end, shape.length_size, shape))
        values.append(_take(payload, end + shape.length_size, length, shape))
    elif shape.kind is GetConfirm:
        value = payload[end + 1 :]
        values += [value, payload[end] - len(value) if value else 0]
    elif shape.kind is NetworkStatus:
        for _ in ("source", "destination"):
            values.append(_take(payload, end + 1, _take(payload, end, 1, shape)[0], shape))
            end += 1 + len(values[-1])
        values += _take(payload, end, 3, shape) + payload[end + 3 : end + 4]
    elif shape.harmony_byte and dialect == "harmony":
        values += payload[end : end + 1]
    return shape.kind(*values)


def _take(payload: bytes, at: int, size: int, shape: _Shape) -> bytes:
    if at + size > len(payload):
        raise UsiError(f"{shape.kind.__name__} is cut short")
    return payload[at : at + size]
