"""What an endpoint is given from outside: the services of its process, its meter and its hardware."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from emcm.client.settings import ClientSettings
from emcm.kernel.blob_store import BlobStore
from emcm.kernel.clock import Clock
from emcm.kernel.fault_points import FaultPoints
from emcm.kernel.log import Logger
from emcm.kernel.store import Store
from emcm.links.line import Line
from emcm.links.usp.stream_store import StreamStore

if TYPE_CHECKING:
    from emcm.protocols.pb.metering_pb2 import BootReason


@dataclass(frozen=True, slots=True)
class EndpointServices:
    """What all the endpoints of one process share."""

    clock: Clock
    store: Store
    stream_store: StreamStore
    blob_store: BlobStore
    faults: FaultPoints
    log: Logger
    # Whether to spend time on log lines for each fragment and operation.
    verbose: bool
    # How long after a boot an endpoint gets network time.
    time_delay_us: int


@dataclass(frozen=True, slots=True)
class MeterSocket:
    """How endpoints reach their meters. Those of one entry of the fleet file share one."""

    # Returns the line to the meter of the endpoint with that address.
    connect: Callable[[int], Line]
    settings: ClientSettings
    # Whether the meter is a real one, so that someone could move the line to another.
    is_real: bool = False


class EndpointHardware(Protocol):
    """What an endpoint's firmware can ask of the hardware around it."""

    def restart(self, address: int) -> None:
        """Reboot, to activate new firmware."""

    def shut_down(self, address: int, failed_s: int) -> None:
        """Stop everything but the radio, and spend what the capacitor has left on last gasps."""


@dataclass(frozen=True, slots=True)
class BootInfo:
    """Why an endpoint with metering has booted, as its hardware reports it."""

    hardware: EndpointHardware
    reason: "BootReason"
    # When power came back, or the crash happened.
    at_us: int
    # How long to wait before joining the network.
    delay_us: int = 0
