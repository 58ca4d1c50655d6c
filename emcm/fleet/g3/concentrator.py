"""The data concentrator: the device that runs the G3 coordinator, and keeps hold of it through restarts."""

from functools import partial

from emcm.g3.coordinator import Coordinator, CoordinatorListeners
from emcm.g3.settings import PollingSettings
from emcm.g3.stored import read_coordinator
from emcm.kernel.log import Logger
from emcm.kernel.store import TICK_US, Journal, Store
from emcm.media.plc.line import PowerLine


class Concentrator:
    """Holds the `Coordinator` of a power line. Each boot builds a new one from stored state."""

    # The latest, whose figures stay readable while it is down.
    coordinator: Coordinator

    def __init__(
        self,
        store: Store,
        line: PowerLine,
        polling: PollingSettings,
        listeners: CoordinatorListeners,
        log: Logger,
    ) -> None:
        self._store = store
        self._line = line
        self._polling = polling
        self._listeners = listeners
        self._log = log
        self.is_up = False

    async def boot(self) -> None:
        """Build a coordinator from what the last one committed, and attach it to the line."""
        store = self._store
        line = self._line
        stored = await read_coordinator(store)
        send = partial(line.send, line.mesh.root)
        self.coordinator = Coordinator(
            store.clock,
            Journal(store),
            line.line_settings.pan,
            self._polling,
            stored,
            send,
            self._listeners,
            self._log,
        )
        line.attach_coordinator(self.coordinator.receive, self.coordinator.registry.admit)
        self.is_up = True

    def restart(self, duration_us: int) -> None:
        """Stop the coordinator dead, and boot it later from its stored state. Does nothing if it is down."""
        if self.is_up:
            clock = self._store.clock
            self.is_up = False
            self.coordinator.halt()
            self._line.detach_coordinator()
            clock.call_later(max(duration_us, TICK_US), lambda: clock.spawn(self.boot()))
