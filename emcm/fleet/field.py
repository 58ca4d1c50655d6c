"""Everything out in the field: access points, endpoints and their meters, wired together."""

import asyncio
from collections.abc import Callable
from functools import partial

from structlog.typing import FilteringBoundLogger

from emcm.endpoint.endpoint import Endpoint
from emcm.endpoint.site import MeterSocket, Site
from emcm.endpoint.stored import PAYLOADS, Stored, read_stored
from emcm.fleet.cables import Cables
from emcm.fleet.layout import Layout
from emcm.kernel.chance import derive
from emcm.kernel.clock import Timer
from emcm.kernel.faults import FaultPoints
from emcm.kernel.shelf import Shelf
from emcm.kernel.store import Store
from emcm.links.usp.air import Air
from emcm.links.usp.ledger import Ledger
from emcm.media.radio import AccessPoint
from emcm.meter.device import Meter


class Cell:
    """One access point, as each side sees it."""

    __slots__ = ("down", "index", "radio", "up")

    def __init__(self, store: Store, layout: Layout, index: int) -> None:
        self.index = index
        self.radio = AccessPoint(store.clock, layout.radio, layout.seed)
        timing = layout.radio.timing(layout.transfer_timeout_us)
        self.up = Air(store.clock, self.radio.up.transmit, timing, derive(layout.seed, index, "up"))
        self.down = Air(store.clock, self.radio.down.transmit, timing, derive(layout.seed, index, "down"))


class Field:
    def __init__(
        self,
        store: Store,
        layout: Layout,
        log: FilteringBoundLogger,
        *,
        verbose: bool,
        share: slice = slice(None),
    ) -> None:
        """`share` picks the access points that this process holds, out of all in id order."""
        self._store, self._layout = store, layout
        everyone, size = layout.by_address(), layout.endpoints_per_access_point
        addresses = list(everyone)
        self.cells: list[Cell] = []
        self.cell_of: dict[int, Cell] = {}
        for index in range(-(-len(addresses) // size))[share]:
            self.cells.append(Cell(store, layout, index))
            self.cell_of.update(dict.fromkeys(addresses[index * size : (index + 1) * size], self.cells[-1]))
        self.batches = {address: everyone[address] for address in self.cell_of}
        self.cables = Cables(store, self.batches, layout.zone, layout.seed)
        # Endpoints whose next boot waits longer than usual for network time.
        self.late_time_us: dict[int, int] = {}
        self.endpoints: dict[int, Endpoint] = {}  # those that have power
        self.faults = FaultPoints()
        ledger, shelf = Ledger(store, "endpoint"), Shelf(store, PAYLOADS)
        self._site = Site(store.clock, store, ledger, shelf, self.faults, log, verbose, layout.time_delay_us)
        self._sockets = {batch: MeterSocket(self.cables.connect, batch.settings) for batch in layout.batches}
        self._power_returns: dict[int, Timer] = {}

    async def boot(self, uplink: Callable[[int, bytes], None]) -> None:
        await self.cables.restore()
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
        return self.cables.meter(address)

    def cut_power(self, address: int, duration_us: int) -> None:
        """The mains fail, for the endpoint and its meter."""
        self.cables.reset_port(address)
        self.reset(address, duration_us)

    def reset(self, address: int, duration_us: int = 0) -> None:
        """The endpoint alone stops dead. Overlapping stops last until the later of their ends."""
        clock, back_us = self._store.clock, self._store.clock.now_us + duration_us
        if (endpoint := self.endpoints.pop(address, None)) is not None:
            self.cell_of[address].radio.detach(address)
            endpoint.halt()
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
        endpoint = self.endpoints[address] = Endpoint(
            address, self._site, cell.up, socket, stored, self.late_time_us.pop(address, 0)
        )
        cell.radio.attach(address, endpoint.station.receive)
        return endpoint
