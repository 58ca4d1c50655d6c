"""What each metering feature is handed: the endpoint's memory, its order, and its post."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol, TypeVar

from google.protobuf.message import Message

from emcm.client.errors import MeterError
from emcm.client.meter_config import MeterConfig
from emcm.client.settings import ClientSettings
from emcm.endpoint.feature import Parts
from emcm.endpoint.meter_queue import Job
from emcm.endpoint.metering.report_queue import ReportQueue
from emcm.endpoint.stored import MEMORY, StoredEndpoint
from emcm.kernel.chance import draw
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.protocols.metering import ANSWERS, BILLING, EVENTS, PROFILE, SETTINGS, is_command
from emcm.protocols.pb import metering_pb2 as pb

M = TypeVar("M", bound=Message)

NEVER = 1 << 62
# Names in the endpoint's memory that more than one feature uses.
AUTHORITY, DEVICE, OVERRIDES = "authority", "device", "settings"
MOMENTARIES, FIRMWARE = "momentaries", "firmware"
FIRST_FIRMWARE = "1.0"

# Long enough for a meter whose clock is a little slow to have closed its interval.
_POLL_DELAY_S = 5
_STREAMS = {
    **dict.fromkeys(("relay", "flagsRead", "flagsClear"), BILLING),
    **dict.fromkeys(("loadProfile", "powerQuality"), PROFILE),
    **dict.fromkeys(("tableRead", "tableWrite", "crashRecord"), EVENTS),
}


class EndpointHardware(Protocol):
    """The hardware around the firmware."""

    def restart(self, address: int) -> None:
        """A planned reboot."""

    def shut_down(self, address: int, failed_s: int) -> None:
        """Stop everything but the radio, and spend what the capacitor has left on last gasps."""


@dataclass(frozen=True, slots=True)
class BootInfo:
    """Why the endpoint has booted, as its hardware tells it."""

    board: EndpointHardware
    reason: "pb.BootReason"
    # When power came back, or the crash happened.
    at_us: int
    # How long to wait before joining the network.
    delay_us: int = 0


class FeatureContext:
    __slots__ = (
        "_memory",
        "authority",
        "board",
        "dark",
        "marriage_fault",
        "offset_s",
        "parts",
        "post",
        "replan",
        "settings",
        "status",
        "status_in_doubt",
        "survey",
    )

    def __init__(
        self,
        parts: Parts,
        settings: ClientSettings,
        stored: StoredEndpoint,
        board: EndpointHardware,
        replan: Callable[[], None],
    ) -> None:
        self.parts, self.settings, self.board = parts, settings, board
        # To be called after changing a duty's `due_s` outside a visit.
        self.replan = replan
        self.post = ReportQueue(parts, stored.letters or [])
        self._memory = stored.memory or {}
        self.survey: MeterConfig | None = None
        self.status: bytes | None = None  # the tables behind the flags that were last reported
        # Whether a command may have changed a relay or a flag since then.
        self.status_in_doubt = False
        # Why the controller has refused this meter, if it has.
        self.marriage_fault = ""
        self.dark = False  # the meter has no power
        self.set_authority(self.load(AUTHORITY, pb.Authority), save=False)

    @property
    def now_s(self) -> int:
        return self.parts.site.clock.now_us // SECOND

    @property
    def order(self) -> pb.DataOrder:
        return self.authority.order

    @property
    def meter_serial(self) -> str:
        return self.load(DEVICE, pb.EndDeviceInfoRsp).serial

    def submit(self, job: Job) -> None:
        """Queue a job that needs the meter. None begins before the endpoint has network time."""
        parts = self.parts
        if parts.site.clock.now_us >= parts.time_at_us:
            parts.meter.submit(job)
        else:
            parts.site.clock.call_at(parts.time_at_us, parts.meter.submit, job)

    def set_authority(self, authority: pb.Authority, *, save: bool = True) -> None:
        if save:
            self.save(AUTHORITY, authority)
        # Never changed in place, so endpoints with equal ones share it.
        self.authority = _shared(self._memory.get(AUTHORITY, b""))
        self.offset_s = int(draw(self.parts.station.air.key, -self.parts.address) * authority.order.spread)

    def load(self, name: str, kind: type[M]) -> M:
        """Memory holds bytes: a message that lives long and keeps changing never frees what it held."""
        return kind.FromString(self._memory.get(name, b""))

    def has(self, name: str) -> bool:
        return bool(self._memory.get(name))

    def save(self, name: str, state: Message) -> None:
        content = state.SerializeToString(deterministic=True)
        if content != self._memory.get(name, b""):
            self._memory[name] = content
            self.parts.station.journal.put(MEMORY, (self.parts.address, name, content))

    def setting(self, name: str) -> int:
        default = SETTINGS[name].default
        return (
            self.load(OVERRIDES, pb.Values).values.get(name, default)
            if OVERRIDES in self._memory
            else default
        )

    def next_poll_s(self, period_s: int, after_s: int) -> int:
        """All polls share one offset, so that those which fall due together share a session."""
        if not period_s:
            return NEVER
        return after_s + period_s - (after_s - _POLL_DELAY_S - self.offset_s) % period_s

    def answer(self, request: pb.Request, answer: pb.Answer) -> None:
        """What a command did is kept until the controller has it."""
        kind = request.WhichOneof("kind") or ""
        answer.id, answer.time = request.id, self.now_s
        if is_command(request):
            answer.command = kind
            self.post.keep(_STREAMS.get(kind, ANSWERS), pb.Report(answer=answer))
        else:
            self.post.send(_STREAMS.get(kind, ANSWERS), pb.Report(answer=answer))

    def doubt_status(self) -> None:
        """Have the flags and relays read and reported as soon as the meter can be reached."""
        self.status, self.status_in_doubt = None, True
        self.replan()

    def tell(self, event: str, detail: str) -> None:
        self.post.keep(
            EVENTS, pb.Report(appEvents=pb.AppEventsInd(time=self.now_s, event=event, detail=detail))
        )

    def require_marriage(self) -> None:
        if self.marriage_fault:
            raise MeterError(self.marriage_fault, "if the meter was exchanged, run `fleetctl config marry`")

    def require_order(self) -> None:
        self.require_marriage()
        if not self.authority.authorised:
            raise MeterError("the meter's configuration is not authorised yet")

    def require_writes(self) -> None:
        if not self.settings.allow_writes:
            raise InputError("writes to this meter are not allowed")


_shared = lru_cache(maxsize=1024)(pb.Authority.FromString)
