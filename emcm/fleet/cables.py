"""The meters of a fleet, and the line from each endpoint to its own."""

from collections.abc import Callable
from datetime import UTC, tzinfo

from emcm.fleet.layout import Batch, RealMeter
from emcm.kernel.store import Store
from emcm.links.line import Line
from emcm.links.ports import line_to
from emcm.media.serial_line import QuickLine
from emcm.meter.device import Meter
from emcm.meter.port import Port
from emcm.meter.storage import MeterStorage


class Cables:
    def __init__(self, store: Store, batches: dict[int, Batch], zone: tzinfo | None, seed: int) -> None:
        self._clock, self._batches, self._zone, self._seed = store.clock, batches, zone or UTC, seed
        self._storage = MeterStorage(store)
        self._meters: dict[int, Meter] = {}
        self._ports: dict[int, Port] = {}
        # For an emulated meter: what stands in for the plain line. For any meter: what listens in.
        self.rerouted: dict[int, Callable[[], Line]] = {}
        self.port_makers: dict[int, Callable[[Meter, str], Port]] = {}
        self.taps: dict[int, Callable[[Line], Line]] = {}

    async def restore(self) -> None:
        await self._storage.restore(self.meter)

    def meter(self, address: int) -> Meter | None:
        """The emulated meter of an endpoint, built when it is first needed."""
        batch = self._batches.get(address)
        if address not in self._meters and batch is not None and not isinstance(batch.meter, RealMeter):
            meter = Meter(batch.meter, address, self._zone, batch.settings.password, seed=self._seed)
            meter.on_change, meter.label = self._storage.save, batch.serial(address)
            self._meters[address] = meter
        return self._meters.get(address)

    def port(self, address: int) -> Port:
        if address not in self._ports:
            meter = self.meter(address)
            assert meter is not None
            self._ports[address] = self.port_makers.get(address, Port)(
                meter, self._batches[address].settings.protocol
            )
        return self._ports[address]

    def discard(self, address: int) -> None:
        """The meter is taken away, with all that it stored."""
        meter = self._meters.pop(address, None)
        for table in () if meter is None else meter.changed:
            self._storage.save(address, table, b"")
        for by_address in (self._ports, self.rerouted, self.port_makers):
            by_address.pop(address, None)

    def reset_port(self, address: int) -> None:
        """The meter forgets its session."""
        self._ports.pop(address, None)

    def connect(self, address: int) -> Line:
        line: Line
        if isinstance(real := self._batches[address].meter, RealMeter):
            line = line_to(real.port, real.baud, rts=real.rts, dtr=real.dtr)
        elif address in self.rerouted:
            line = self.rerouted[address]()
        else:
            line = QuickLine(self._clock, self.port(address))
        return self.taps[address](line) if address in self.taps else line
