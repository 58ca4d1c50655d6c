"""A feature is one thing that an endpoint does, such as running programs or reading the load profile.

Each is a subclass of `Feature`, which overrides the hooks that it needs. All the features of an endpoint
share one `FeatureContext`. To take a request, a feature names its field of the protobuf `Request`:

    def handlers(self) -> dict[str, RequestHandler]:
        return {"flagsRead": WithMeter(self._read_flags)}

Every endpoint has `Programs`. The table `metering.features.METERING_FEATURES` lists the others.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from emcm.endpoint.meter_queue import Job, MeterQueue
from emcm.endpoint.services import BootInfo, EndpointServices
from emcm.endpoint.uplink import Uplink
from emcm.links.usp.station import Station

if TYPE_CHECKING:
    from emcm.endpoint.metering.meter_session import MeterSession
    from emcm.endpoint.metering.state import MeteringState
    from emcm.protocols.pb import metering_pb2 as pb

# The due time of a feature that has nothing to do.
NEVER = 1 << 62
# Long enough for a meter whose clock is a little slow to have closed its interval.
_POLL_DELAY_S = 5


@dataclass(slots=True)
class FeatureContext:
    """The parts of one endpoint that its features work with."""

    address: int
    services: EndpointServices
    station: Station
    uplink: Uplink
    meter_queue: MeterQueue
    # When network time arrives, after this boot. No work on the meter begins before then.
    network_time_at_us: int
    # None unless metering is on.
    metering: "MeteringState | None" = None

    def submit(self, job: Job) -> None:
        """Queue a job that needs the meter: at once, or else when network time arrives."""
        clock = self.services.clock
        if clock.now_us >= self.network_time_at_us:
            self.meter_queue.submit(job)
        else:
            clock.call_at(self.network_time_at_us, self.meter_queue.submit, job)


@dataclass(frozen=True, slots=True)
class WithoutMeter:
    """Handles a request as it arrives. `take` sends the answer itself, at once or later."""

    take: "Callable[[pb.Request], None]"


@dataclass(frozen=True, slots=True)
class WithMeter:
    """Handles a request in a session with the meter, once the requests before it are done.

    `serve` returns the answer, or raises InputError to refuse the request.

    A request that writes to the meter also needs `confirm`, which is called if `serve` was cut short after a
    write. It reads from the meter what came of the command, and writes nothing.
    """

    serve: "Callable[[pb.Request, MeterSession], Awaitable[pb.Answer]]"
    confirm: "Callable[[pb.Request, MeterSession], Awaitable[pb.Answer]] | None" = None


RequestHandler = WithoutMeter | WithMeter


class Feature:
    """The base of every feature. Each hook does nothing until it is overridden."""

    __slots__ = ("context", "due_s", "metering")

    def __init__(self, context: FeatureContext) -> None:
        self.context = context
        # When the scheduler will next call `run_scheduled`.
        self.due_s = NEVER
        if context.metering is not None:
            self.metering = context.metering

    def halt(self) -> None:
        """Cancel timers, and save nothing, because power is gone."""

    def on_unlock(self) -> None:
        """Take up work that was put off because the meter could not be sent its password."""

    # The metering scheduler calls the hooks below.

    def start(self, boot: BootInfo) -> None:
        """Pick up from what is on disk, once every feature has been made."""

    def handlers(self) -> dict[str, RequestHandler]:
        """Return the handler of each request that this feature takes, by the name of its protobuf field."""
        return {}

    def next_due_s(self, after_s: int) -> int:
        """Return when this feature next needs the meter, or NEVER.

        The scheduler asks when a data order arrives, and after each `run_scheduled`, even one that failed.
        """
        return NEVER

    async def run_scheduled(self, session: "MeterSession") -> None:
        """Do this feature's periodic work on the meter. The scheduler calls it when `due_s` arrives."""

    async def add_to_boot_indication(self, indication: "pb.BootInd", session: "MeterSession | None") -> None:
        """Add this feature's part to a boot indication. There is no session if the meter can't be read."""

    def on_boot_delivered(self, indication: "pb.BootInd") -> None:
        """Forget what was kept for a boot indication, now that the controller has it."""

    def on_meter_swapped(self) -> None:
        """Forget what was known of the old meter, because the endpoint reads another serial number."""

    def on_not_married(self) -> None:
        """Give up commands that are due, because the controller has refused the meter."""

    def next_poll_s(self, period_s: int, after_s: int) -> int:
        """Return the first poll after `after_s`, for use in `next_due_s`. A period of 0 gives NEVER.

        All of an endpoint's polls have one offset, so that those which fall due together share a session.
        """
        if not period_s:
            return NEVER
        since_last_poll_s = (after_s - _POLL_DELAY_S - self.metering.offset_s) % period_s
        return after_s - since_last_poll_s + period_s
