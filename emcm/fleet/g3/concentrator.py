"""The coordinator on its line, through its restarts."""

from functools import partial

from structlog.typing import FilteringBoundLogger

from emcm.g3.coordinator import Coordinator, CoordinatorListeners
from emcm.g3.settings import PollingSettings
from emcm.g3.stored import CYCLES, NODES, RegisteredNode
from emcm.kernel.store import TICK_US, Journal, Store
from emcm.media.plc.line import PowerLine


class Concentrator:
    # The latest, whose figures stay readable while it is down.
    coordinator: Coordinator

    def __init__(
        self,
        store: Store,
        line: PowerLine,
        polling: PollingSettings,
        listeners: CoordinatorListeners,
        log: FilteringBoundLogger,
    ) -> None:
        self._store, self._line, self._polling = store, line, polling
        self._listeners, self._log = listeners, log
        self.is_up = False

    async def boot(self) -> None:
        store, line = self._store, self._line
        nodes = [RegisteredNode.from_row(row) for row in await store.read(f"{NODES.select} ORDER BY short")]
        [(_, cycles, cycles_us)] = await store.read(CYCLES.select) or [(0, 0, 0)]
        self.coordinator = Coordinator(
            *(store.clock, Journal(store), line.wiring.pan, self._polling, (nodes, cycles, cycles_us)),
            *(partial(line.send, line.mesh.root), self._listeners, self._log),
        )
        line.attach_coordinator(self.coordinator.receive, self.coordinator.registry.admit)
        self.is_up = True

    def restart(self, duration_us: int) -> None:
        """It stops dead, and boots from its stored state. Nothing happens if it is down already."""
        if self.is_up:
            self.is_up, clock = False, self._store.clock
            self.coordinator.halt()
            self._line.detach_coordinator()
            clock.call_later(max(duration_us, TICK_US), lambda: clock.spawn(self.boot()))
