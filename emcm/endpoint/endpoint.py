"""One endpoint, from a boot to the next loss of power."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from emcm.endpoint.feature import Feature, FeatureContext
from emcm.endpoint.meter_queue import MeterQueue
from emcm.endpoint.programs import Programs
from emcm.endpoint.services import BootInfo, EndpointServices, MeterSocket
from emcm.endpoint.stored import StoredEndpoint
from emcm.endpoint.uplink import Uplink
from emcm.kernel.store import Journal
from emcm.links.usp.radio_port import RadioPort
from emcm.links.usp.station import Station
from emcm.protocols.usp.frames import DOWNLINKS, PROGRAM, UspFrame

if TYPE_CHECKING:
    from emcm.endpoint.metering.scheduler import Scheduler


class Endpoint:
    """Joins an endpoint's features to its radio, its disk and its meter. Making one boots it."""

    __slots__ = ("context", "programs", "scheduler", "station")

    def __init__(
        self,
        address: int,
        services: EndpointServices,
        radio: RadioPort,
        socket: MeterSocket,
        stored: StoredEndpoint,
        late_us: int = 0,
        metering: BootInfo | None = None,
    ) -> None:
        """Boot from `stored`. Network time arrives `late_us` later than usual.

        To turn metering on, give `metering`: the facts of this boot, which the metering features report.
        """
        services.blob_store.on_boot(address)
        self.station = Station(
            address,
            radio,
            self,
            streams=DOWNLINKS,
            stream_store=services.stream_store,
            journal=Journal(services.store),
            saved=stored.link,
        )
        self.context = FeatureContext(
            address,
            services,
            self.station,
            Uplink(self.station, self._on_uplink_room),
            MeterQueue(services.clock, address, socket),
            network_time_at_us=services.clock.now_us + services.time_delay_us + late_us,
        )
        self.programs = Programs(self.context, stored)
        self.scheduler: Scheduler | None = None
        if metering is not None:
            # Imported here, so that a fleet without metering never loads it.
            from emcm.endpoint.metering import scheduler

            self.scheduler = scheduler.Scheduler(self.context, socket.settings, stored, metering)

    @property
    def address(self) -> int:
        return self.station.address

    @property
    def meter_queue(self) -> MeterQueue:
        return self.context.meter_queue

    @property
    def features(self) -> tuple[Feature, ...]:
        """Programs, followed by the metering features if metering is on."""
        if self.scheduler is None:
            return (self.programs,)
        return (self.programs, *self.scheduler.features)

    @property
    def receive(self) -> Callable[[bytes], None]:
        """The function that the radio calls with each frame for this endpoint.

        Without metering every frame is USP's, and goes straight to the station.
        """
        return self.station.receive if self.scheduler is None else self.scheduler.receive

    def halt(self) -> None:
        """Lose power, and with it whatever is not committed. Throw the object away afterwards."""
        self.station.journal.abandon()
        self.station.close()
        self.meter_queue.stop()
        if self.scheduler is not None:
            self.scheduler.halt()
        for feature in self.features:
            feature.halt()

    def unlock(self) -> bool:
        """Let the meter be sent its password again. Returns whether the endpoint had stopped sending it."""
        was_locked = self.meter_queue.unlock()
        if self.scheduler is not None:
            self.scheduler.on_unlock()
        for feature in self.features:
            feature.on_unlock()
        return was_locked

    # What the station calls (`links.usp.station.Application`)

    def on_fragment(self, address: int, fragment: UspFrame) -> None:
        if fragment.stream == PROGRAM:
            self.programs.on_fragment(fragment)

    def on_message(self, address: int, stream: int, number: int, mark: int, message: bytes) -> bool:
        """Hand a whole message to the feature that it is for. Returns False to leave it unread for now."""
        if stream == PROGRAM:
            self.programs.on_message(number, message, about=mark)
            return True
        if self.scheduler is not None:
            return self.scheduler.on_message(stream, message)
        self.context.services.log.warning("no feature takes this message", endpoint=address, stream=stream)
        return True

    def on_sync(self, address: int) -> None:
        self.programs.outbox.send_waiting()
        if self.scheduler is not None:
            self.scheduler.on_sync()

    def _on_uplink_room(self) -> None:
        self.programs.outbox.send_waiting()
        if self.scheduler is not None:
            self.scheduler.on_uplink_room()
