"""What the metering features of one endpoint share: its stored memory, its data order and its reports."""

from functools import lru_cache
from typing import Protocol, TypeVar

from google.protobuf.message import Message

from emcm.client.errors import MeterError
from emcm.client.meter_config import MeterConfig
from emcm.client.settings import ClientSettings
from emcm.endpoint.metering.report_queue import ReportQueue
from emcm.endpoint.services import EndpointHardware
from emcm.endpoint.stored import MEMORY
from emcm.kernel.chance import draw
from emcm.kernel.clock import SECOND, Clock
from emcm.kernel.errors import InputError
from emcm.links.usp.station import Station
from emcm.protocols.metering import EVENTS, SETTINGS
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.requests import is_command, kind_of

M = TypeVar("M", bound=Message)

# Names in the endpoint's memory that more than one feature uses.
AUTHORITY = "authority"
DEVICE = "device"
OVERRIDES = "settings"
MOMENTARIES = "momentaries"
FIRMWARE = "firmware"


@lru_cache(maxsize=1024)
def _parse_authority(content: bytes) -> tuple[pb.Authority, pb.DataOrder, tuple[int, ...]]:
    """Return an authority, its data order, and that order's period for each load profile set.

    None of them is ever changed in place, so endpoints with equal ones share them. Every poll needs the last
    two, and protobuf would build them anew each time.
    """
    authority = pb.Authority.FromString(content)
    return authority, authority.order, tuple(authority.order.loadProfilePeriods)


class SchedulerEvents(Protocol):
    """What a feature can tell the scheduler."""

    def reschedule(self) -> None:
        """Set the timer again, because a feature is due earlier than it was."""

    def on_handshake_change(self) -> None:
        """Act on a boot handshake that has ended, one way or the other, or that has to begin again."""

    def on_meter_swapped(self) -> None:
        """Tell every feature that the endpoint reads another serial number."""


class MeteringState:
    """The state of an endpoint that has metering on.

    Its memory is a set of named protobuf messages, which `save` stores and a boot reads back. One of them is
    the `authority`: the hash of the meter's configuration, whether the controller has authorised that, and
    the data order that says what to read and when. The other attributes start afresh at each boot.
    """

    __slots__ = (
        "_clock",
        "_memory",
        "authority",
        "client_settings",
        "hardware",
        "is_meter_off",
        "is_status_in_doubt",
        "marriage_fault",
        "meter",
        "offset_s",
        "order",
        "profile_periods_s",
        "reported_status",
        "reports",
        "scheduler",
        "station",
    )

    def __init__(
        self,
        clock: Clock,
        station: Station,
        memory: dict[str, bytes],
        reports: ReportQueue,
        client_settings: ClientSettings,
        hardware: EndpointHardware,
        scheduler: SchedulerEvents,
    ) -> None:
        self._clock = clock
        self._memory = memory
        self.station = station
        self.reports = reports
        self.client_settings = client_settings
        self.hardware = hardware
        self.scheduler = scheduler

        # How the meter is programmed. None until it has been read.
        self.meter: MeterConfig | None = None
        self.is_meter_off = False
        # Why the controller has refused this meter, if it has.
        self.marriage_fault = ""
        # The tables behind the flags that were last reported, or None to have the next poll report them.
        self.reported_status: tuple[bytes, ...] | None = None
        # Whether a command may have changed a relay or a flag since then.
        self.is_status_in_doubt = False
        self._load_authority()

    @property
    def now_s(self) -> int:
        return self._clock.now_us // SECOND

    @property
    def meter_serial(self) -> str:
        """The serial number of the meter that was read last."""
        return self.load(DEVICE, pb.EndDeviceInfoRsp).serial

    # Memory

    def load(self, name: str, kind: type[M]) -> M:
        """Return a copy of what was saved under `name`, or an empty message.

        Memory holds bytes, because a message that lives long and keeps changing never frees what it held.
        """
        return kind.FromString(self._memory.get(name, b""))

    def has(self, name: str) -> bool:
        """Return whether a message that is not empty is saved under `name`."""
        return bool(self._memory.get(name))

    def save(self, name: str, state: Message) -> None:
        """Store a message, if it has changed. It commits with whatever else is written at this instant."""
        content = state.SerializeToString(deterministic=True)
        if content != self._memory.get(name, b""):
            self._memory[name] = content
            self.station.journal.put(MEMORY, (self.station.address, name, content))

    def set_authority(self, authority: pb.Authority) -> None:
        """Store a new authority, and put its data order in force."""
        self.save(AUTHORITY, authority)
        self._load_authority()

    def _load_authority(self) -> None:
        self.authority, self.order, self.profile_periods_s = _parse_authority(
            self._memory.get(AUTHORITY, b"")
        )
        # This endpoint's place within the order's spread, which keeps a fleet from reporting all at once.
        self.offset_s = int(draw(self.station.radio.key, -self.station.address) * self.order.spread)

    def setting(self, name: str) -> int:
        """Return one of `SETTINGS`: the value that this endpoint was given, or else the default."""
        default = SETTINGS[name].default
        if OVERRIDES not in self._memory:
            return default
        return self.load(OVERRIDES, pb.Values).values.get(name, default)

    # Reporting

    def answer(self, request: pb.Request, answer: pb.Answer) -> None:
        """Send the answer to a request. That of a command is kept until it arrives; others are tried once."""
        kind = kind_of(request)
        stream = kind.answer_stream
        answer.id = request.id
        answer.time = self.now_s
        if is_command(request):
            answer.command = kind.field
            self.reports.send_until_delivered(stream, pb.Report(answer=answer))
        else:
            self.reports.send_once(stream, pb.Report(answer=answer))

    def report_event(self, event: str, detail: str) -> None:
        """Send the controller an event of the endpoint's own, such as `clock_set`."""
        indication = pb.AppEventsInd(time=self.now_s, event=event, detail=detail)
        self.reports.send_until_delivered(EVENTS, pb.Report(appEvents=indication))

    def doubt_status(self) -> None:
        """Have the flags and relays read and reported as soon as the meter can be reached."""
        self.reported_status = None
        self.is_status_in_doubt = True
        self.scheduler.reschedule()

    # Conditions of requests

    def require_marriage(self) -> None:
        """Raise MeterError if the controller has refused this meter."""
        if self.marriage_fault:
            raise MeterError(self.marriage_fault, "if the meter was exchanged, run `fleetctl config marry`")

    def require_order(self) -> None:
        """Raise MeterError unless the controller has accepted this meter and authorised its configuration."""
        self.require_marriage()
        if not self.authority.authorised:
            raise MeterError("the meter's configuration is not authorised yet")

    def require_writes(self) -> None:
        """Raise InputError if this meter may only be read."""
        if not self.client_settings.allow_writes:
            raise InputError("writes to this meter are not allowed")
