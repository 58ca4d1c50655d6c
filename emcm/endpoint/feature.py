"""What a feature of an endpoint is handed, and what it may react to."""

from dataclasses import dataclass

from emcm.endpoint.meter_queue import MeterQueue
from emcm.endpoint.services import EndpointServices
from emcm.endpoint.uplink import Uplink
from emcm.links.usp.station import Station


@dataclass(frozen=True, slots=True)
class Parts:
    address: int
    site: EndpointServices
    station: Station
    uplink: Uplink
    meter: MeterQueue
    # When network time arrives, after this boot.
    time_at_us: int


class Feature:
    __slots__ = ()

    def on_room(self) -> None:
        """An uplink buffer has come free."""

    def on_sync(self) -> None:
        """The non-resumable streams have started afresh."""

    def on_unlock(self) -> None:
        """The meter may be sent its password again, so work that was put off for that can go on."""

    def halt(self) -> None:
        """Power is gone: cancel timers, and save nothing."""
