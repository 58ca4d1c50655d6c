"""What came of a request to one endpoint, and its form in JSON."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import Any, NotRequired, TypedDict, cast

from emcm.client.dialects import DIAGNOSTICS
from emcm.client.flags import bit_names, flag_names
from emcm.controller.metering.scaling import Reading, ReadingJson, local_time
from emcm.kernel.clock import SECOND
from emcm.kernel.notation import format_endpoint
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.pb.plain import to_plain

# The fields of `pb.Answer` that hold readings. Each is also the name of a kind of report.
READING_FIELDS = ("billing", "loadProfile", "powerQuality")
# The fields that `RequestReply.to_json` knows. It puts any other under "details".
_KNOWN_FIELDS = (
    *("id", "status", "reason", "command", "time"),
    *("flags", "alsoCovered", "alsoCleared", "deviceInfo", "crashRecord", "data", "values"),
    *READING_FIELDS,
)


class RelayJson(TypedDict):
    relay: int
    state: str  # closed, open or armed
    requested: int
    output: int
    sensed: NotRequired[int]


class CrashJson(TypedDict):
    time: str
    cause: str


class ReplyJson(TypedDict):
    """A `RequestReply` as JSON. Which of the optional keys it has depends on the request."""

    endpoint: str
    status: str
    reason: NotRequired[str]
    seconds: float
    readings: NotRequired[list[ReadingJson]]
    diagnostics: NotRequired[list[str]]
    flags: NotRequired[list[str]]
    # Of a clear of named flags: the others that go with them, and those of them that were set and are gone.
    also_covered: NotRequired[list[str]]
    also_cleared: NotRequired[list[str]]
    relays: NotRequired[list[RelayJson]]
    device: NotRequired[dict[str, str]]
    crash: NotRequired[CrashJson]
    hex: NotRequired[str]
    values: NotRequired[dict[str, int]]
    # The answer's other fields, by their protobuf names. So a new request needs no code here.
    details: NotRequired[dict[str, Any]]


@dataclass(frozen=True, slots=True)
class RequestReply:
    """An endpoint's answer, or if none came, a status and a reason from the controller."""

    endpoint: int
    answer: pb.Answer
    readings: Sequence[Reading] = ()
    took_us: int = 0

    @property
    def status(self) -> str:
        return pb.Status.Name(self.answer.status)

    @property
    def ok(self) -> bool:
        """Whether the request was carried out, or is stored for later."""
        return self.answer.status in (pb.OK, pb.SCHEDULED)

    def to_json(self, zone: tzinfo = UTC) -> ReplyJson:
        """Return the reply as JSON has it, with times in `zone`."""
        answer = self.answer
        head = {"endpoint": format_endpoint(self.endpoint), "status": self.status}
        if answer.reason:
            head["reason"] = answer.reason
        found = cast(ReplyJson, {**head, "seconds": round(self.took_us / SECOND, 3)})
        present = {field.name for field, _ in answer.ListFields()}
        if present.intersection(READING_FIELDS):
            found["readings"] = [reading.to_json(zone) for reading in self.readings]
        if answer.powerQuality.HasField("diagnostics"):
            found["diagnostics"] = list(bit_names(answer.powerQuality.diagnostics, DIAGNOSTICS, "bit"))
        if "flags" in present:
            found["flags"] = flag_names(answer.flags)
            found["relays"] = [_describe_relay(*numbered) for numbered in enumerate(answer.flags.relays)]
        if "alsoCovered" in present:
            found["also_covered"] = flag_names(answer.alsoCovered)
            found["also_cleared"] = flag_names(answer.alsoCleared)
        if "deviceInfo" in present:
            found["device"] = to_plain(answer.deviceInfo)
        if "crashRecord" in present:
            crash = answer.crashRecord
            found["crash"] = {"time": local_time(crash.time * SECOND, zone), "cause": crash.cause}
        if "data" in present:
            found["hex"] = answer.data.hex()
        if answer.values:
            found["values"] = dict(sorted(answer.values.items()))
        if others := present.difference(_KNOWN_FIELDS):
            found["details"] = {name: value for name, value in to_plain(answer).items() if name in others}
        return found


ReplyListener = Callable[[RequestReply], object]


def _describe_relay(number: int, relay: pb.Relay) -> RelayJson:
    state = "open" if relay.open else "closed"
    if relay.armed:
        state = "armed"
    found = RelayJson(relay=number, state=state, requested=relay.requested, output=relay.output)
    if relay.HasField("sensed"):
        found["sensed"] = relay.sensed
    return found
