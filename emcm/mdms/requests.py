"""What a caller asks of meters, in either dialect, and how it ended."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

from emcm.controller.metering.records import EventRecord
from emcm.controller.metering.requests import RequestReply
from emcm.controller.metering.scaling import Reading
from emcm.kernel.errors import InputError
from emcm.mdms.outbox import OutgoingMessage
from emcm.protocols.pb import metering_pb2 as pb

READ, PING, RELAY_STATE = "read", "ping", "relay_state"
RELAY_ACTIONS = {"connect": pb.RelayReq.CONNECT, "disconnect": pb.RelayReq.DISCONNECT, "arm": pb.RelayReq.ARM}
SILENCE = ("UNDELIVERED", "NO_RESPONSE")
# With these statuses a command may have run.
IN_DOUBT = (*SILENCE, "UNKNOWN")


@dataclass(frozen=True, slots=True)
class MdmsRequest:
    """Enough to word a result, even after a restart."""

    dialect: str
    name: str  # READ, or a control of the mapping file
    number: int = 0
    token: str | None = None  # the caller's correlation or transaction id
    tracking: str | None = None
    types: Sequence[str] = ()  # of a read, those that were asked for
    bare: Sequence[bool] = (False, False)  # which of the caller's namespaces lack "www."
    until_us: int = 0  # when waiting for an answer ends

    def to_json(self) -> str:
        """The text that is stored. Keys may be added, and never renamed."""
        return json.dumps(
            {
                "dialect": self.dialect,
                "name": self.name,
                "number": self.number,
                "token": self.token,
                "tracking": self.tracking,
                "types": list(self.types),
                "bare": list(self.bare),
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
            token=stored["token"],
            tracking=stored["tracking"],
            types=tuple(stored["types"]),
            bare=tuple(stored["bare"]),
            until_us=stored["until_us"],
        )


@dataclass(frozen=True, slots=True)
class RequestOutcome:
    endpoint: int
    time_us: int
    status: str
    reason: str = ""
    readings: Sequence[Reading] = ()
    relays: Sequence[str] = ()  # closed, open or armed

    @classmethod
    def of(cls, reply: RequestReply, now_us: int) -> "RequestOutcome":
        relays = [
            "armed" if relay.armed else "open" if relay.open else "closed"
            for relay in reply.answer.flags.relays
        ]
        return cls(reply.endpoint, now_us, reply.status, reply.answer.reason, reply.readings, relays)

    @property
    def ok(self) -> bool:
        return self.status == "OK"

    @property
    def explanation(self) -> str:
        return f"{self.status}: {self.reason}" if self.reason else self.status


class MessageEncoder(Protocol):
    """A dialect's messages. None is no message."""

    def of_readings(self, readings: Sequence[Reading]) -> OutgoingMessage | None: ...

    def of_event(self, event: EventRecord) -> OutgoingMessage | None: ...

    def of_outcome(self, errand: MdmsRequest, outcome: RequestOutcome) -> OutgoingMessage | None: ...


def control_request(name: str, number: int = 0) -> pb.Request:
    if name in RELAY_ACTIONS or name == RELAY_STATE:
        return pb.Request(relay=pb.RelayReq(action=RELAY_ACTIONS.get(name, pb.RelayReq.STATE), relay=number))
    if name == "season":
        return pb.Request(season=pb.SeasonReq(season=number))
    if name == "price_signal":
        if number > 1:
            raise InputError(f"there is no price signal {number}", "use 0 for off, or 1 for on")
        return pb.Request(priceSignal=pb.PriceSignalReq(on=bool(number)))
    return pb.Request(ping={}) if name == PING else pb.Request(demandReset={})


def relay_event(event: EventRecord) -> tuple[int, str] | None:
    """The relay and `open` or `armed`, if the event is about one's state."""
    kind, *rest = event.name.split("_")
    return (int(rest[0]), rest[1]) if kind == "relay" and len(rest) == 2 and rest[0].isdigit() else None
