"""One EMCM, from a boot to the next loss of power."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from emcm.endpoint.feature import Feature, Parts
from emcm.endpoint.meter_queue import MeterQueue
from emcm.endpoint.programs import Programs
from emcm.endpoint.services import EndpointServices, MeterSocket
from emcm.endpoint.stored import StoredEndpoint
from emcm.endpoint.uplink import Uplink
from emcm.kernel.store import Journal
from emcm.links.usp.radio_port import RadioPort
from emcm.links.usp.station import Station
from emcm.protocols.usp.frames import DOWNLINKS, PROGRAM, UspFrame

if TYPE_CHECKING:
    from emcm.endpoint.metering.context import BootInfo


class Endpoint:
    __slots__ = ("_features", "metering", "parts", "programs", "station")

    def __init__(
        self,
        address: int,
        site: EndpointServices,
        air: RadioPort,
        socket: MeterSocket,
        stored: StoredEndpoint,
        late_us: int = 0,
        metering: "BootInfo | None" = None,
    ) -> None:
        site.blob_store.on_boot(address)
        journal = Journal(site.store)
        self.station = Station(
            address,
            air,
            self,
            streams=DOWNLINKS,
            ledger=site.stream_store,
            journal=journal,
            saved=stored.link,
        )
        uplink, meter = Uplink(self.station, self._on_room), MeterQueue(site.clock, address, socket)
        self.parts = Parts(
            address, site, self.station, uplink, meter, site.clock.now_us + site.time_delay_us + late_us
        )
        self.programs = Programs(self.parts, stored)
        self._features: tuple[Feature, ...] = (self.programs,)
        if metering is not None:
            from emcm.endpoint.metering.scheduler import Scheduler

            self.metering = Scheduler(self.parts, socket.settings, stored, metering)
            self._features = (self.programs, self.metering)

    @property
    def address(self) -> int:
        return self.station.address

    @property
    def meter_queue(self) -> MeterQueue:
        return self.parts.meter

    @property
    def receive(self) -> Callable[[bytes], None]:
        return self.metering.receive if len(self._features) > 1 else self.station.receive

    def halt(self) -> None:
        """Lose power, and with it whatever is not committed. Throw the object away afterwards."""
        self.station.journal.abandon()
        self.station.close()
        self.parts.meter.stop()
        for feature in self._features:
            feature.halt()

    def unlock(self) -> bool:
        """Let the meter be sent its password again. Returns whether the endpoint had stopped sending it."""
        was_locked = self.parts.meter.unlock()
        for feature in self._features:
            feature.on_unlock()
        return was_locked

    def on_fragment(self, address: int, fragment: UspFrame) -> None:
        if fragment.stream == PROGRAM:
            self.programs.on_fragment(fragment)

    def on_message(self, address: int, stream: int, number: int, mark: int, message: bytes) -> bool:
        if stream == PROGRAM:
            self.programs.on_message(number, message, about=mark)
        elif len(self._features) > 1:
            return self.metering.on_message(stream, message)
        else:
            self.parts.site.log.warning("no feature takes this message", endpoint=address, stream=stream)
        return True

    def on_sync(self, address: int) -> None:
        for feature in self._features:
            feature.on_sync()

    def _on_room(self) -> None:
        for feature in self._features:
            feature.on_room()
