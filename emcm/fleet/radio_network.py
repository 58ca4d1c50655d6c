"""Everything out in the field: access points, endpoints and their meters, wired together."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from structlog.typing import FilteringBoundLogger

from emcm.client.passwords import PasswordGuard
from emcm.endpoint.endpoint import Endpoint
from emcm.endpoint.services import EndpointServices, MeterSocket
from emcm.endpoint.stored import PAYLOADS, StoredEndpoint, add_metering, read_stored
from emcm.fleet.config import EndpointSpec, FleetConfig, RealMeter
from emcm.fleet.meter_lines import MeterLines
from emcm.kernel.blob_store import BlobStore
from emcm.kernel.chance import derive
from emcm.kernel.clock import Timer
from emcm.kernel.fault_points import FaultPoints
from emcm.kernel.store import Store
from emcm.links.usp.radio_port import RadioPort
from emcm.links.usp.stream_store import SavedStreams, StreamStore
from emcm.media.radio import AccessPoint
from emcm.meter.device import Meter
from emcm.meter.memory import POWER_OFF
from emcm.protocols.pb.metering_pb2 import CRASH

if TYPE_CHECKING:
    from emcm.fleet.mains import Cause, Mains


class RadioCell:
    """One access point, as each side sees it."""

    __slots__ = ("access_point", "down", "index", "up")

    def __init__(self, store: Store, layout: FleetConfig, index: int) -> None:
        self.index = index
        self.access_point = AccessPoint(store.clock, layout.radio, layout.seed)
        timing = layout.radio.timing(layout.transfer_timeout_us)
        self.up = RadioPort(
            store.clock, self.access_point.up.transmit, timing, derive(layout.seed, index, "up")
        )
        self.down = RadioPort(
            store.clock, self.access_point.down.transmit, timing, derive(layout.seed, index, "down")
        )


class RadioNetwork:
    def __init__(
        self,
        store: Store,
        layout: FleetConfig,
        log: FilteringBoundLogger,
        *,
        verbose: bool,
        share: slice = slice(None),
    ) -> None:
        """`share` picks the access points that this process holds, out of all in id order."""
        self._store, self._config = store, layout
        everyone, size = layout.by_address(), layout.endpoints_per_access_point
        addresses = list(everyone)
        self.cells: list[RadioCell] = []
        self.cell_of: dict[int, RadioCell] = {}
        for index in range(-(-len(addresses) // size))[share]:
            self.cells.append(RadioCell(store, layout, index))
            self.cell_of.update(dict.fromkeys(addresses[index * size : (index + 1) * size], self.cells[-1]))
        self.specs = {address: everyone[address] for address in self.cell_of}
        self.meter_lines = MeterLines(store, self.specs, layout.zone, layout.seed)
        # Endpoints whose next boot waits longer than usual for network time.
        self.late_time_us: dict[int, int] = {}
        self.endpoints: dict[int, Endpoint] = {}  # those that have power
        self.on_uplink: Callable[[int, bytes], None] = lambda address, frame: None
        self.faults = FaultPoints()
        ledger, shelf = StreamStore(store, "endpoint"), BlobStore(store, PAYLOADS)
        self._services = EndpointServices(
            store.clock, store, ledger, shelf, self.faults, log, verbose, layout.time_delay_us
        )
        self._sockets = self._make_sockets()
        self._given_passwords: dict[int, bytes] = {}
        self._power_returns: dict[int, Timer] = {}
        self._mains: Mains | None = None
        if layout.metering:
            from emcm.fleet import mains

            self._mains = mains.Mains(store.clock, self, layout.seed, layout.spread_us())

    async def boot(self, uplink: Callable[[int, bytes], None] | None = None) -> None:
        uplink = uplink or self.on_uplink
        await self.meter_lines.restore()
        await self._services.blob_store.load()
        stored = await self._read(await self._services.stream_store.load())
        # An outage does not outlast the process.
        for (address,) in await self._store.read(
            "SELECT serial FROM meter_tables WHERE number = ?", POWER_OFF
        ):
            if (meter := self.meter(address)) is not None:
                meter.power_on(self._store.clock.now_us)
        # A staged firmware image is claimed only while metering is on, and must not be swept away meanwhile.
        has_dormant_metering = self._mains is None and bool(
            await self._store.read("SELECT 1 FROM endpoint_memory LIMIT 1")
        )
        for address, cell in self.cell_of.items():
            cell.access_point.admit(address, partial(uplink, address))
            self._boot(address, stored.get(address) or StoredEndpoint())
        if not has_dormant_metering:
            self._services.blob_store.sweep()

    def remove_endpoint(self, address: int) -> None:
        """Take an endpoint out of the fleet. Its access point remembers it, as one that is off."""
        self.switch_off(address)
        self._store.clock.cancel(self._power_returns.pop(address, None))
        if self._mains is not None:
            self._mains.forget(address)
        self._given_passwords.pop(address, None)
        del self.specs[address]

    def add_endpoints(
        self, layout: FleetConfig, addresses: Sequence[int], uplink: Callable[[int, bytes], None]
    ) -> None:
        """Go over to `layout`, which has these endpoints more. New ones fill up the last access point."""
        self._config, size = layout, layout.endpoints_per_access_point
        self.specs.update(layout.by_address())
        self._sockets = self._make_sockets()
        if dismissed := [address for address in addresses if address in self.cell_of]:
            self._store.clock.spawn(self._readmit(dismissed))
        for address in [address for address in addresses if address not in self.cell_of]:
            if not self.cells or len(self.cells[-1].access_point.up.paths) >= size:
                self.cells.append(RadioCell(self._store, layout, len(self.cells)))
            self.cell_of[address] = self.cells[-1]
            self.cells[-1].access_point.admit(address, partial(uplink, address))
            self._boot(address, StoredEndpoint())

    def _make_sockets(self) -> dict[EndpointSpec, MeterSocket]:
        return {
            batch: MeterSocket(self.meter_lines.connect, batch.settings, isinstance(batch.meter, RealMeter))
            for batch in self._config.specs
        }

    async def _readmit(self, addresses: Sequence[int]) -> None:
        await self._store.settled()
        where = f"WHERE endpoint IN ({', '.join(map(str, addresses))})"
        stored = await self._read(await self._services.stream_store.read(where), where)
        for address in addresses:
            if address in self.specs and not (address in self.endpoints or address in self._power_returns):
                self._boot(address, stored.get(address) or StoredEndpoint()).station.sync()

    async def stop(self) -> None:
        """End every task. Unlike a power cut, this leaves what was written to be committed."""
        tasks = [endpoint.meter_queue.task for endpoint in self.endpoints.values()]
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks)

    def meter(self, address: int) -> Meter | None:
        return self.meter_lines.meter(address)

    def uplink(self, address: int) -> RadioPort:
        return self.cell_of[address].up

    def cut_power(self, address: int, duration_us: int) -> None:
        """The mains fail. Without metering the endpoint stops dead; with it, it lives on its capacitor."""
        if address not in self.specs:
            return
        self.meter_lines.reset_port(address)
        if self._mains is None:
            self.reset(address, duration_us)
        else:
            self._mains.cut(address, duration_us)

    def reset(self, address: int, duration_us: int = 0) -> None:
        """The endpoint alone stops dead. Overlapping stops last until the later of their ends."""
        if address in self.specs:
            self.switch_off(address)
            self.switch_on(address, (CRASH, self._store.clock.now_us), duration_us)

    def reset_meter(self, address: int) -> None:
        """The meter alone restarts."""
        self.meter_lines.reset_port(address)
        if self._mains is not None:
            self._mains.on_meter_reset(address)

    def swap_meter(self, address: int, outage_us: int) -> None:
        """Pull an emulated meter from its socket, which cuts the power, and put a new one in."""
        self.cut_power(address, outage_us)
        meter = self.meter_lines.swap(address)
        if self._mains is not None:
            meter.power_off(self._store.clock.now_us)

    def swap_meter_back(self, address: int, outage_us: int) -> None:
        """Undo `swap_meter`, with another power cut."""
        if self.meter_lines.is_swapped(address):
            self.cut_power(address, outage_us)
            self.meter_lines.swap_back(address)

    def give_password(self, address: int, password: bytes) -> None:
        """Have an endpoint with no password send this one, from its next session until the fleet stops."""
        if self.specs[address].settings.password is not None or address in self._given_passwords:
            return
        self._given_passwords[address] = password
        if (endpoint := self.endpoints.get(address)) is not None:
            queue = endpoint.meter_queue
            queue.settings = replace(queue.settings, password=password, password_guard=PasswordGuard())

    def press_button(self, address: int) -> None:
        """A customer closes the relays that are armed."""
        if address in self.specs and (meter := self.meter(address)) is not None:
            meter.press_button(self._store.clock.now_us)

    def switch_off(self, address: int) -> None:
        self.cell_of[address].access_point.detach(address)
        if (endpoint := self.endpoints.pop(address, None)) is not None:
            endpoint.halt()

    def switch_on(self, address: int, cause: "Cause", delay_us: int = 0) -> None:
        clock, back_us = self._store.clock, self._store.clock.now_us + delay_us
        if (earlier := self._power_returns.get(address)) is not None:
            back_us = max(back_us, earlier[0])
            clock.cancel(earlier)
        self._power_returns[address] = clock.call_at(
            back_us, lambda: clock.spawn(self._reboot(address, cause))
        )

    async def _read(self, links: dict[int, SavedStreams], where: str = "") -> dict[int, StoredEndpoint]:
        stored = await read_stored(self._store, links, where)
        if self._mains is not None:
            await add_metering(self._store, stored, where)
        return stored

    async def _reboot(self, address: int, cause: "Cause") -> None:
        timer, where = self._power_returns.get(address), f"WHERE endpoint = {address}"
        stored = await self._read(await self._services.stream_store.read(where), where)
        if timer is not None and timer[2] is None and self._power_returns.get(address) is timer:
            del self._power_returns[address]
            if self._mains is None or self._mains.may_boot(address):
                self._boot(address, stored.get(address) or StoredEndpoint(), cause).station.sync()

    def _boot(self, address: int, stored: StoredEndpoint, cause: "Cause | None" = None) -> Endpoint:
        cell, socket = self.cell_of[address], self._sockets[self.specs[address]]
        if address in self._given_passwords:
            settings = replace(socket.settings, password=self._given_passwords[address])
            socket = replace(socket, settings=settings)
        late_us = self.late_time_us.pop(address, 0)
        boot_info = None if self._mains is None else self._mains.boot_info(address, cause)
        endpoint = Endpoint(address, self._services, cell.up, socket, stored, late_us, metering=boot_info)
        cell.access_point.attach(address, endpoint.receive)
        self.endpoints[address] = endpoint
        return endpoint
