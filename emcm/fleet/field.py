"""Everything out in the field: access points, endpoints and their meters, wired together."""

import asyncio
from collections.abc import Callable
from datetime import UTC
from functools import partial

from structlog.typing import FilteringBoundLogger

from emcm.endpoint.endpoint import Endpoint
from emcm.endpoint.site import MeterSocket, Site
from emcm.endpoint.stored import PAYLOADS, Stored, read_stored
from emcm.fleet.layout import Batch, Layout, RealMeter
from emcm.kernel.chance import derive
from emcm.kernel.clock import Timer
from emcm.kernel.faults import FaultPoints
from emcm.kernel.shelf import Shelf
from emcm.kernel.store import Store
from emcm.links.line import Line
from emcm.links.ports import line_to
from emcm.links.usp.air import Air
from emcm.links.usp.ledger import Ledger
from emcm.media.radio import AccessPoint
from emcm.media.serial_line import MemoryLine
from emcm.meter.device import Meter
from emcm.meter.port import Port
from emcm.meter.storage import MeterStorage


class Cell:
    """One access point, as each side sees it."""

    __slots__ = ("down", "radio", "up")

    def __init__(self, store: Store, layout: Layout, index: int) -> None:
        self.radio = AccessPoint(store.clock, layout.radio, layout.seed)
        timing = layout.radio.timing(layout.transfer_timeout_us)
        self.up = Air(store.clock, self.radio.up.transmit, timing, derive(layout.seed, index, "up"))
        self.down = Air(store.clock, self.radio.down.transmit, timing, derive(layout.seed, index, "down"))


class Field:
    def __init__(self, store: Store, layout: Layout, log: FilteringBoundLogger, *, verbose: bool) -> None:
        self._store, self._layout = store, layout
        self.batches = layout.by_address()
        size = layout.endpoints_per_access_point
        self.cells = [Cell(store, layout, index) for index in range(-(-len(self.batches) // size))]
        self.cell_of = {address: self.cells[rank // size] for rank, address in enumerate(self.batches)}
        self.endpoints: dict[int, Endpoint] = {}  # those that have power
        self.faults = FaultPoints()
        ledger, shelf = Ledger(store, "endpoint"), Shelf(store, PAYLOADS)
        self._site = Site(store.clock, store, ledger, shelf, self.faults, log, verbose, layout.time_delay_us)
        self._sockets = {batch: MeterSocket(self._connect, batch.settings) for batch in layout.batches}
        self._meter_storage = MeterStorage(store)
        self._meters: dict[int, Meter] = {}
        self._ports: dict[int, Port] = {}
        self._power_returns: dict[int, Timer] = {}

    async def boot(self, uplink: Callable[[int, bytes], None]) -> None:
        await self._meter_storage.restore(self.meter)
        await self._site.shelf.load()
        stored = await read_stored(self._store, await self._site.ledger.load())
        for address, cell in self.cell_of.items():
            cell.radio.admit(address, partial(uplink, address))
            self._boot(address, stored.get(address) or Stored())
        self._site.shelf.sweep()

    async def stop(self) -> None:
        """End every task. Unlike a power cut, this leaves what was written to be committed."""
        tasks = [endpoint.parts.meter.task for endpoint in self.endpoints.values()]
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks)

    def meter(self, address: int) -> Meter | None:
        """The emulated meter of an endpoint, built when it is first needed."""
        batch = self.batches.get(address)
        if address not in self._meters and batch is not None and not isinstance(batch.meter, RealMeter):
            meter = Meter(batch.meter, address, self._layout.zone or UTC, batch.settings.password)
            meter.on_change = self._meter_storage.save
            self._meters[address] = meter
        return self._meters.get(address)

    def cut_power(self, address: int, duration_us: int) -> None:
        """Overlapping cuts last until the later of their ends."""
        clock, back_us = self._store.clock, self._store.clock.now_us + duration_us
        if (endpoint := self.endpoints.pop(address, None)) is not None:
            self.cell_of[address].radio.detach(address)
            endpoint.halt()
            self._ports.pop(address, None)
        if (earlier := self._power_returns.get(address)) is not None:
            back_us = max(back_us, earlier[0])
            clock.cancel(earlier)
        self._power_returns[address] = clock.call_at(back_us, lambda: clock.spawn(self._reboot(address)))

    async def _reboot(self, address: int) -> None:
        timer, where = self._power_returns.get(address), f"WHERE endpoint = {address}"
        stored = await read_stored(self._store, await self._site.ledger.read(where), where)
        if timer is not None and timer[2] is None and self._power_returns.get(address) is timer:
            del self._power_returns[address]
            self._boot(address, stored.get(address) or Stored()).station.sync()

    def _boot(self, address: int, stored: Stored) -> Endpoint:
        cell, socket = self.cell_of[address], self._sockets[self.batches[address]]
        endpoint = self.endpoints[address] = Endpoint(address, self._site, cell.up, socket, stored)
        cell.radio.attach(address, endpoint.station.receive)
        return endpoint

    def _connect(self, address: int) -> Line:
        batch: Batch = self.batches[address]
        if isinstance(real := batch.meter, RealMeter):
            return line_to(real.port, real.baud, rts=real.rts, dtr=real.dtr)
        if address not in self._ports:
            meter = self.meter(address)
            assert meter is not None
            self._ports[address] = Port(meter, batch.settings.protocol)
        return MemoryLine(self._store.clock, self._ports[address])
