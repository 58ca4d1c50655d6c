"""What an MDMS asks of meters, in either dialect, and how it ended."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

from emcm.controller.metering.records import EventRecord
from emcm.controller.metering.reply import RequestReply
from emcm.controller.metering.scaling import Reading
from emcm.kernel.errors import InputError
from emcm.mdms.outbox import OutgoingMessage
from emcm.protocols.pb import metering_pb2 as pb

# The names of the requests that change nothing in a meter. The others are in `codes.COMMANDS`.
READ = "read"
PING = "ping"
RELAY_STATE = "relay_state"

RELAY_ACTIONS = {"connect": pb.RelayReq.CONNECT, "disconnect": pb.RelayReq.DISCONNECT, "arm": pb.RelayReq.ARM}

NO_ANSWER_STATUSES = ("UNDELIVERED", "NO_RESPONSE")
# With these statuses a command may have run.
UNCERTAIN_STATUSES = (*NO_ANSWER_STATUSES, "UNKNOWN")


@dataclass(frozen=True, slots=True)
class MdmsRequest:
    """What has to be kept of a request in order to encode its results, even after a restart."""

    dialect: str
    name: str  # READ, or a control of the mapping file
    number: int = 0  # the control's relay, season or price signal, or the read's load profile set
    correlation_id: str | None = None  # CIM's CorrelationID, or MultiSpeak's transactionID
    tracking_id: str | None = None  # CIM's issuerTrackingID
    reading_types: Sequence[str] = ()  # those that a CIM get asked for
    namespace_style: Sequence[bool] = (False, False)  # the fields of a CIM caller's `NamespaceStyle`
    until_us: int = 0  # when waiting for an answer ends; 0 leaves that to the controller

    def to_json(self) -> str:
        """Return the text that is stored. Keys may be added, and never renamed."""
        return json.dumps(
            {
                "dialect": self.dialect,
                "name": self.name,
                "number": self.number,
                "token": self.correlation_id,
                "tracking": self.tracking_id,
                "types": list(self.reading_types),
                "bare": list(self.namespace_style),
                "until_us": self.until_us,
            }
        )

    @classmethod
    def from_json(cls, text: str) -> Self:
        stored = json.loads(text)
        return cls(
            dialect=stored["dialect"],
            name=stored["name"],
            number=stored["number"],
            correlation_id=stored["token"],
            tracking_id=stored["tracking"],
            reading_types=tuple(stored["types"]),
            namespace_style=tuple(stored["bare"]),
            until_us=stored["until_us"],
        )


@dataclass(frozen=True, slots=True)
class RequestOutcome:
    """How a request ended at one endpoint."""

    endpoint: int
    time_us: int
    status: str  # the name of a `pb.Status`
    reason: str = ""
    readings: Sequence[Reading] = ()
    relays: Sequence[str] = ()  # each one's state: closed, open or armed

    @classmethod
    def from_reply(cls, reply: RequestReply, now_us: int) -> Self:
        relays = [_relay_state(relay) for relay in reply.answer.flags.relays]
        return cls(reply.endpoint, now_us, reply.status, reply.answer.reason, reply.readings, relays)

    @property
    def ok(self) -> bool:
        return self.status == "OK"

    @property
    def explanation(self) -> str:
        return f"{self.status}: {self.reason}" if self.reason else self.status


def _relay_state(relay: pb.Relay) -> str:
    if relay.armed:
        return "armed"
    return "open" if relay.open else "closed"


class MessageEncoder(Protocol):
    """Makes one dialect's messages for the outbox. A method returns None if the dialect has no message."""

    def encode_readings(self, readings: Sequence[Reading]) -> OutgoingMessage | None: ...

    def encode_event(self, event: EventRecord, serial: str) -> OutgoingMessage | None:
        """`serial` is that of the meter which the endpoint had at the time."""

    def encode_outcome(self, request: MdmsRequest, outcome: RequestOutcome) -> list[OutgoingMessage]: ...


def control_request(name: str, number: int = 0) -> pb.Request:
    """Return the controller's request for a control of the mapping file. Raises InputError."""
    if name in RELAY_ACTIONS:
        return pb.Request(relay=pb.RelayReq(action=RELAY_ACTIONS[name], relay=number))
    if name == RELAY_STATE:
        return pb.Request(relay=pb.RelayReq(action=pb.RelayReq.STATE, relay=number))
    if name == "season":
        return pb.Request(season=pb.SeasonReq(season=number))
    if name == "price_signal":
        if number > 1:
            raise InputError(f"there is no price signal {number}", "use 0 for off, or 1 for on")
        return pb.Request(priceSignal=pb.PriceSignalReq(on=bool(number)))
    if name == PING:
        return pb.Request(ping={})
    return pb.Request(demandReset={})


class RelayCondition(NamedTuple):
    relay: int
    condition: str  # open or armed


def relay_condition(event: EventRecord) -> RelayCondition | None:
    """Return what an event like `relay_0_open` sets or clears, or None if it is not about a relay's state."""
    kind, *rest = event.name.split("_")
    if kind == "relay" and len(rest) == 2 and rest[0].isdigit():
        return RelayCondition(int(rest[0]), rest[1])
    return None
