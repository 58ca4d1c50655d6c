"""The messages of G3's adaptation layer (ADP), as USI protocol 0x25 carries them.

The host sends requests. The modem answers one with a confirm, and reports what it was not asked with an
indication. On the wire, a message is a command byte and then its fields, big-endian. Each message has a class
here and a row in `_FORMATS`, from which `encode` and `decode` both work.
"""

import struct
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from emcm.protocols.usi.framing import ADP, Dialect, UsiError, build_frame

# Where an attribute lives: the adaptation layer, medium access control, or the LoWPAN bootstrap protocol.
Layer = Literal["adp", "mac", "lbp"]

# The frequency bands, in the order of their numbers in `Initialize`.
BANDS = ("cenelec-a", "cenelec-b", "fcc", "arib")


class Serial(IntEnum):
    """The status in a `SerialStatus`: whether the modem's serial interface accepted a command."""

    OK = 0
    NOT_ALLOWED = 1
    UNKNOWN_COMMAND = 2
    INVALID_PARAMETER = 3


class AdpStatus(IntEnum):
    """The status in a confirm. The codes from 0xE1 to 0xFB come from the MAC layer."""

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
    """The status in a `SetConfirm` of the bootstrap layer, which only Harmony has."""

    OK = 0
    FAILED = 1
    UNSUPPORTED = 2
    BAD_INDEX = 3
    BAD_LENGTH = 4
    BAD_VALUE = 5


@dataclass(frozen=True)
class AdpMessage:
    """The base of every message. The codec relies on a subclass's fields being in the order of the wire."""


@dataclass(frozen=True)
class Initialize(AdpMessage):
    """Start the modem's stack in a band. The answer is a `SerialStatus`."""

    band: int
    is_coordinator: int = 0


@dataclass(frozen=True)
class DataRequest(AdpMessage):
    """Send a whole IPv6 packet. The `DataConfirm` repeats `handle`."""

    handle: int
    discover_route: int
    qos: int
    packet: bytes


@dataclass(frozen=True)
class DiscoveryRequest(AdpMessage):
    """Scan for networks. Each beacon gives a `DiscoveryIndication`, and a `DiscoveryConfirm` comes last."""

    seconds: int


@dataclass(frozen=True)
class JoinRequest(AdpMessage):
    """Join a network through `agent`, the short address of a member that relays the bootstrap."""

    pan: int
    agent: int
    media: int = 0


@dataclass(frozen=True)
class LeaveRequest(AdpMessage):
    """Leave the network."""


@dataclass(frozen=True)
class ResetRequest(AdpMessage):
    """Reset the modem's stack."""


@dataclass(frozen=True)
class SetRequest(AdpMessage):
    """Write one of the attributes that `pib.py` names."""

    layer: Layer
    attribute: int
    index: int
    value: bytes = field(repr=False)  # it may be the PSK


@dataclass(frozen=True)
class GetRequest(AdpMessage):
    """Read one of the attributes that `pib.py` names. `index` chooses an entry of a table."""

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
    """The modem has refused `command`, or has accepted an `Initialize`. `status` is one of `Serial`."""

    status: int
    command: int


@dataclass(frozen=True)
class DataConfirm(AdpMessage):
    status: int
    handle: int


@dataclass(frozen=True)
class DataIndication(AdpMessage):
    """An IPv6 packet has arrived, over a link whose link quality indicator was `lqi`."""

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
    """A scan has found `agent`, a member of network `pan` whose route to the coordinator has `cost`."""

    pan: int
    lqi: int
    agent: int
    cost: int
    media: int = 0


@dataclass(frozen=True)
class JoinConfirm(AdpMessage):
    """A join has ended. If it succeeded, `short_address` is the short address that the node was given."""

    status: int
    short_address: int
    pan: int


@dataclass(frozen=True)
class LeaveConfirm(AdpMessage):
    status: int


@dataclass(frozen=True)
class LeaveIndication(AdpMessage):
    """The node has been put out of the network."""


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
    # By how much the length byte exceeds the value's length. A modem overstates a neighbour entry.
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


class _Format(NamedTuple):
    """How one message is laid out after its command byte."""

    kind: type[AdpMessage]
    fixed: str  # the `struct` format of the fields that come first
    layer: Layer | None = None  # the command byte implies it, so it takes no bytes
    length_size: int = 0  # if the last field is bytes: the size of the length before them
    harmony_byte: bool = False  # the last field is a byte that only Harmony sends


# By command byte.
_FORMATS = {
    0: _Format(SerialStatus, ">BB"),
    10: _Format(Initialize, ">B", harmony_byte=True),
    11: _Format(DataRequest, ">BBB", length_size=2),
    12: _Format(DiscoveryRequest, ">B"),
    14: _Format(JoinRequest, ">HH", harmony_byte=True),
    15: _Format(LeaveRequest, ">"),
    16: _Format(ResetRequest, ">"),
    17: _Format(SetRequest, ">IH", "adp", length_size=1),
    18: _Format(GetRequest, ">IH", "adp"),
    20: _Format(RouteDiscoveryRequest, ">HB"),
    21: _Format(PathDiscoveryRequest, ">HB"),
    22: _Format(SetRequest, ">IH", "mac", length_size=1),
    23: _Format(GetRequest, ">IH", "mac"),
    30: _Format(DataConfirm, ">BB"),
    31: _Format(DataIndication, ">B", length_size=2),
    32: _Format(NetworkStatus, ">H"),
    33: _Format(DiscoveryConfirm, ">B"),
    35: _Format(JoinConfirm, ">BHH"),
    36: _Format(LeaveConfirm, ">B"),
    37: _Format(LeaveIndication, ">"),
    38: _Format(ResetConfirm, ">B"),
    39: _Format(SetConfirm, ">BIH", "adp"),
    40: _Format(GetConfirm, ">BIH", "adp"),
    43: _Format(RouteDiscoveryConfirm, ">B"),
    44: _Format(PathDiscoveryConfirm, ">B"),
    45: _Format(SetConfirm, ">BIH", "mac"),
    46: _Format(GetConfirm, ">BIH", "mac"),
    47: _Format(BufferIndication, ">B"),
    48: _Format(DiscoveryIndication, ">HBHH", harmony_byte=True),
    60: _Format(SetRequest, ">IH", "lbp", length_size=1),
    70: _Format(SetConfirm, ">BIH", "lbp"),
}
_COMMANDS = {(form.kind, form.layer): command for command, form in _FORMATS.items()}


def command_of(message: AdpMessage) -> int:
    """Return a message's command byte. Raises UsiError if it has none, as for a get of the LBP layer."""
    if isinstance(message, Other):
        return message.command
    command = _COMMANDS.get((type(message), getattr(message, "layer", None)))
    if command is None:
        raise UsiError(f"USI has no {message}")
    return command


def frame(message: AdpMessage, dialect: Dialect) -> bytes:
    """Encode a message and put it in a USI frame, ready for the serial line."""
    return build_frame(ADP, encode(message, dialect), dialect)


def encode(message: AdpMessage, dialect: Dialect) -> bytes:
    """Encode a message as a frame's payload. Raises UsiError if the dialect can't carry it."""
    command = command_of(message)
    try:
        if isinstance(message, Other):
            return bytes([command]) + message.body
        form = _FORMATS[command]
        if form.layer == "lbp" and dialect == "asf":
            raise UsiError("ASF has no LBP attributes")
        values = list(vars(message).values())
        if form.layer:
            del values[0]
        fixed_count = len(form.fixed) - 1  # one for each letter after the ">"
        fixed = struct.pack(form.fixed, *values[:fixed_count])
        return bytes([command]) + fixed + _encode_ending(message, form, values, dialect)
    except (struct.error, OverflowError, ValueError):
        raise UsiError(f"a field of {type(message).__name__} is too large") from None


def _encode_ending(message: AdpMessage, form: _Format, values: list[Any], dialect: Dialect) -> bytes:
    """Encode what follows the fixed fields, if anything does."""
    if form.length_size:
        return len(values[-1]).to_bytes(form.length_size) + bytes(values[-1])
    if isinstance(message, GetConfirm):
        return bytes([(len(message.value) + message.overstated) & 0xFF]) + message.value
    if isinstance(message, NetworkStatus):
        addresses = (len(message.source), *message.source, len(message.destination), *message.destination)
        return bytes([*addresses, message.status, message.security_level, message.key_index, message.media])
    if form.harmony_byte and dialect == "harmony":
        return bytes([values[-1]])
    return b""


# A host and its modem repeat a few messages over and over, and a decoded one can't be changed.
@lru_cache(maxsize=256)
def decode(payload: bytes, dialect: Dialect) -> AdpMessage:
    """Decode a frame's payload. An unknown command gives `Other`, and a message cut short raises UsiError.

    Like the modems, this lets a message be longer than it need be, and Harmony's last byte be missing.
    """
    if not payload:
        raise UsiError("the message is empty")
    command = payload[0] & (0x3F if dialect == "asf" else 0x7F)
    form = _FORMATS.get(command)
    if form is None or (form.layer == "lbp" and dialect == "asf"):
        return Other(command, payload[1:])
    end = 1 + struct.calcsize(form.fixed)
    values: list[Any] = [form.layer] if form.layer else []
    values += struct.unpack(form.fixed, _take(payload, 1, end - 1, form))
    if form.length_size:
        length = int.from_bytes(_take(payload, end, form.length_size, form))
        values.append(_take(payload, end + form.length_size, length, form))
    elif form.kind is GetConfirm:
        value = payload[end + 1 :]
        overstated = payload[end] - len(value) if value else 0
        values += [value, overstated]
    elif form.kind is NetworkStatus:
        for _ in ("source", "destination"):
            address_size = _take(payload, end, 1, form)[0]
            values.append(_take(payload, end + 1, address_size, form))
            end += 1 + address_size
        # The status, security level and key index, and then the media type if it is there.
        values += _take(payload, end, 3, form) + payload[end + 3 : end + 4]
    elif form.harmony_byte and dialect == "harmony":
        values += payload[end : end + 1]
    return form.kind(*values)


def _take(payload: bytes, at: int, size: int, form: _Format) -> bytes:
    if at + size > len(payload):
        raise UsiError(f"{form.kind.__name__} is cut short")
    return payload[at : at + size]
