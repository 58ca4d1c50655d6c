"""An endpoint that has metering on."""

from emcm.endpoint.endpoint import Endpoint
from emcm.endpoint.metering.context import BootInfo
from emcm.endpoint.metering.scheduler import Scheduler
from emcm.endpoint.services import EndpointServices, MeterSocket
from emcm.endpoint.stored import StoredEndpoint
from emcm.links.usp.radio_port import RadioPort
from emcm.protocols.usp.frames import PROGRAM


class MeteringEndpoint(Endpoint):
    __slots__ = ("metering",)

    def __init__(
        self,
        address: int,
        site: EndpointServices,
        air: RadioPort,
        socket: MeterSocket,
        stored: StoredEndpoint,
        late_us: int,
        awakening: BootInfo,
    ) -> None:
        super().__init__(address, site, air, socket, stored, late_us)
        self.metering = Scheduler(self.parts, socket.settings, stored, awakening)
        self._features = (*self._features, self.metering)

    def on_message(self, address: int, stream: int, number: int, mark: int, message: bytes) -> bool:
        if stream == PROGRAM:
            return super().on_message(address, stream, number, mark, message)
        return self.metering.on_message(stream, message)
