"""An endpoint that has metering on."""

from emcm.endpoint.endpoint import Endpoint
from emcm.endpoint.metering.kit import Awakening
from emcm.endpoint.metering.work import Metering
from emcm.endpoint.site import MeterSocket, Site
from emcm.endpoint.stored import Stored
from emcm.links.usp.air import Air
from emcm.protocols.usp.frames import PROGRAM


class MeteringEndpoint(Endpoint):
    __slots__ = ("metering",)

    def __init__(
        self,
        address: int,
        site: Site,
        air: Air,
        socket: MeterSocket,
        stored: Stored,
        late_us: int,
        awakening: Awakening,
    ) -> None:
        super().__init__(address, site, air, socket, stored, late_us)
        self.metering = Metering(self.parts, socket.settings, stored, awakening)
        self._features = (*self._features, self.metering)

    def on_message(self, address: int, stream: int, number: int, mark: int, message: bytes) -> bool:
        if stream == PROGRAM:
            return super().on_message(address, stream, number, mark, message)
        return self.metering.on_message(stream, message)
