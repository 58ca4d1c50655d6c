"""What the endpoints of one process share, and what each is plugged into."""

from collections.abc import Callable
from dataclasses import dataclass

from structlog.typing import FilteringBoundLogger

from emcm.client.settings import ClientSettings
from emcm.kernel.blob_store import BlobStore
from emcm.kernel.clock import Clock
from emcm.kernel.fault_points import FaultPoints
from emcm.kernel.store import Store
from emcm.links.line import Line
from emcm.links.usp.stream_store import StreamStore


@dataclass(frozen=True, slots=True)
class EndpointServices:
    clock: Clock
    store: Store
    stream_store: StreamStore
    blob_store: BlobStore
    faults: FaultPoints
    log: FilteringBoundLogger
    # Whether to spend time on log lines for each fragment and operation.
    verbose: bool
    time_delay_us: int


@dataclass(frozen=True, slots=True)
class MeterSocket:
    """`connect` gives the line to the meter of the endpoint with that address."""

    connect: Callable[[int], Line]
    settings: ClientSettings
    # Whether someone could move the line to another meter.
    is_real: bool = False
