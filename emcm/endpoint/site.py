"""What the endpoints of one process share, and what each is plugged into."""

from collections.abc import Callable
from dataclasses import dataclass

from structlog.typing import FilteringBoundLogger

from emcm.access.settings import Settings
from emcm.kernel.clock import Clock
from emcm.kernel.faults import FaultPoints
from emcm.kernel.shelf import Shelf
from emcm.kernel.store import Store
from emcm.links.line import Line
from emcm.links.usp.ledger import Ledger


@dataclass(frozen=True, slots=True)
class Site:
    clock: Clock
    store: Store
    ledger: Ledger
    shelf: Shelf
    faults: FaultPoints
    log: FilteringBoundLogger
    # Whether to spend time on log lines for each fragment and operation.
    verbose: bool
    time_delay_us: int


@dataclass(frozen=True, slots=True)
class MeterSocket:
    """`connect` gives the line to the meter of the endpoint with that address."""

    connect: Callable[[int], Line]
    settings: Settings
    # Whether someone could move the line to another meter.
    is_real: bool = False
