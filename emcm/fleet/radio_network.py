"""The radio network: access points, ANSI endpoints and their meters, wired together."""

import asyncio
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from emcm.client.passwords import PasswordGuard
from emcm.endpoint.endpoint import Endpoint
from emcm.endpoint.services import EndpointServices, MeterSocket
from emcm.endpoint.stored import PAYLOADS, StoredEndpoint, has_metering_state, load_endpoints, read_endpoints
from emcm.fleet.config import EndpointSpec, FleetConfig
from emcm.fleet.meter_lines import MeterLines
from emcm.fleet.network import RADIO_NETWORK
from emcm.fleet.results import NetworkCounts
from emcm.fleet.role import count_access_points
from emcm.kernel.blob_store import BlobStore
from emcm.kernel.chance import derive
from emcm.kernel.clock import Timer
from emcm.kernel.event_loop import timers_on
from emcm.kernel.fault_points import FaultPoints
from emcm.kernel.log import Logger
from emcm.kernel.store import Store
from emcm.links.usp.radio_port import RadioPort
from emcm.links.usp.stream_store import StreamStore
from emcm.media.radio import AccessPoint
from emcm.meter.device import Meter
from emcm.meter.storage import serials_without_power
from emcm.protocols.pb.metering_pb2 import CRASH

if TYPE_CHECKING:
    from emcm.fleet.mains import Cause, Mains


class RadioCell:
    """One access point, with the port on which its endpoints send `up` and the controller sends `down`."""

    __slots__ = ("access_point", "down", "index", "up")

    def __init__(self, store: Store, config: FleetConfig, index: int) -> None:
        clock = store.clock
        timing = config.radio_timing()
        self.index = index
        self.access_point = AccessPoint(clock, config.radio, config.seed)
        self.up = RadioPort(clock, self.access_point.up.transmit, timing, derive(config.seed, index, "up"))
        self.down = config.downlink_port(clock, self.access_point.down.transmit, index)


class RadioNetwork:
    """The ANSI endpoints of one process. It is a `Network`, which documents the methods that they share.

    An `Endpoint` object lasts from a boot to the next loss of power. Each boot builds one from stored state.
    """

    name = RADIO_NETWORK

    def __init__(
        self,
        store: Store,
        config: FleetConfig,
        log: Logger,
        *,
        verbose: bool,
        share: slice = slice(None),
    ) -> None:
        """`share` picks the access points that this process holds, out of all in id order."""
        self._store = store
        self._clock = store.clock
        self._config = config
        # Set these before `boot`. One takes each frame that an endpoint gets through to its access point.
        # The other is called with each cell that an import of devices adds later.
        self.on_uplink: Callable[[int, bytes], None] = lambda address, frame: None
        self.on_new_cell: Callable[[RadioCell], None] = lambda cell: None
        # Called with each endpoint that has just booted.
        self.on_boot: Callable[[Endpoint], None] = lambda endpoint: None

        all_specs = config.by_address()
        all_addresses = list(all_specs)
        size = config.endpoints_per_access_point
        self.cells = [RadioCell(store, config, index) for index in range(count_access_points(config))[share]]
        self.cell_of: dict[int, RadioCell] = {}
        for cell in self.cells:
            first = cell.index * size
            self.cell_of.update(dict.fromkeys(all_addresses[first : first + size], cell))
        self.specs = {address: all_specs[address] for address in self.cell_of}
        self.meter_lines = MeterLines(store, self.specs, config)
        self.endpoints: dict[int, Endpoint] = {}  # those that have power

        # Endpoints whose next boot waits longer than usual for network time.
        self.late_time_us: dict[int, int] = {}
        self.faults = FaultPoints()
        self._services = EndpointServices(
            store.clock,
            store,
            StreamStore(store, "endpoint"),
            BlobStore(store, PAYLOADS),
            self.faults,
            log,
            verbose,
            config.time_delay_us,
        )
        self._sockets = self._make_sockets()
        self._given_passwords: dict[int, bytes] = {}
        self._boot_timers: dict[int, Timer] = {}
        # Only with metering does an endpoint notice an outage, and outlive it for a while.
        self._mains: Mains | None = None
        if config.metering:
            from emcm.fleet import mains

            self._mains = mains.Mains(store.clock, self, config.seed, config.spread_us())

    @property
    def addresses(self) -> Collection[int]:
        return self.specs

    async def boot(self) -> None:
        """Restore the meters, and then boot every endpoint from what it has stored."""
        has_metering = self._mains is not None
        await self.meter_lines.restore()
        await self._services.blob_store.load()
        stored = await load_endpoints(self._store, self._services.stream_store, with_metering=has_metering)
        # An outage does not outlast the process.
        for address in await serials_without_power(self._store):
            if (meter := self.meter(address)) is not None:
                meter.power_on(self._clock.now_us)
        # A staged firmware image is claimed only while metering is on, and must not be swept away meanwhile.
        has_dormant_metering = not has_metering and await has_metering_state(self._store)
        # Set once for all, so that the endpoints' tasks share their context variables' storage.
        with timers_on(self._clock):
            for address, cell in self.cell_of.items():
                self._add_to_cell(cell, address)
                self._boot(address, stored.get(address) or StoredEndpoint())
        if not has_dormant_metering:
            self._services.blob_store.sweep()

    async def stop(self) -> None:
        tasks = [endpoint.meter_queue.task for endpoint in self.endpoints.values()]
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks)

    def status(self) -> NetworkCounts:
        return {"powered": len(self.endpoints)}

    def meter(self, address: int) -> Meter | None:
        """Return an endpoint's emulated meter. None if the meter is real, or is not in this process."""
        return self.meter_lines.meter(address)

    def uplink(self, address: int) -> RadioPort:
        return self.cell_of[address].up

    # Power

    def is_powered(self, address: int) -> bool:
        return address in self.endpoints

    def cut_power(self, address: int, duration_us: int) -> None:
        """Let the mains fail. With metering the endpoint lives on its capacitor; without, it stops dead."""
        if address not in self.specs:
            return
        self.meter_lines.reset_port(address)
        if self._mains is None:
            self.reset(address, duration_us)
        else:
            self._mains.cut(address, duration_us)

    def reset(self, address: int, duration_us: int = 0) -> None:
        if address in self.specs:
            self.switch_off(address)
            self.switch_on(address, (CRASH, self._clock.now_us), duration_us)

    def switch_off(self, address: int) -> None:
        """Stop an endpoint dead, with whatever it has not committed, until `switch_on`."""
        self.cell_of[address].access_point.detach(address)
        if (endpoint := self.endpoints.pop(address, None)) is not None:
            endpoint.halt()

    def switch_on(self, address: int, cause: "Cause", delay_us: int = 0) -> None:
        """Boot an endpoint after `delay_us`. If it is due to boot already, the later time holds."""
        clock = self._clock
        boot_at_us = clock.now_us + delay_us
        if (earlier := self._boot_timers.get(address)) is not None:
            boot_at_us = max(boot_at_us, earlier[0])
            clock.cancel(earlier)
        self._boot_timers[address] = clock.call_at(
            boot_at_us, lambda: clock.spawn(self._reboot(address, cause))
        )

    # Meters

    def reset_meter(self, address: int) -> None:
        """Restart the meter alone."""
        self.meter_lines.reset_port(address)
        if self._mains is not None:
            self._mains.on_meter_reset(address)

    def swap_meter(self, address: int, outage_us: int) -> None:
        """Pull an emulated meter from its socket, which cuts the power, and put a new one in."""
        self.cut_power(address, outage_us)
        meter = self.meter_lines.swap(address)
        if self._mains is not None:
            meter.power_off(self._clock.now_us)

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
        """Press the meter's button, as a customer does to close the relays that are armed."""
        if address in self.specs and (meter := self.meter(address)) is not None:
            meter.press_button(self._clock.now_us)

    # Imported devices

    def remove_endpoint(self, address: int) -> None:
        """Take an endpoint and its meter away. Its access point remembers it, as one that is off."""
        self.switch_off(address)
        self._clock.cancel(self._boot_timers.pop(address, None))
        if self._mains is not None:
            self._mains.forget(address)
        self._given_passwords.pop(address, None)
        del self.specs[address]
        self.meter_lines.discard(address)

    def add_endpoints(self, config: FleetConfig, addresses: Sequence[int]) -> None:
        """Go over to `config`, which has these endpoints more. New ones fill up the last access point."""
        self._config = config
        self.specs.update(config.by_address())
        self._sockets = self._make_sockets()
        if returning := [address for address in addresses if address in self.cell_of]:
            self._clock.spawn(self._boot_returning(returning))
        for address in addresses:
            if address not in self.cell_of:
                cell = self.cell_of[address] = self._cell_with_space()
                self._add_to_cell(cell, address)
                self._boot(address, StoredEndpoint())

    def _cell_with_space(self) -> RadioCell:
        """Return the last cell, or a new one if that is full."""
        size = self._config.endpoints_per_access_point
        if not self.cells or len(self.cells[-1].access_point.up.paths) >= size:
            self.cells.append(RadioCell(self._store, self._config, len(self.cells)))
            self.on_new_cell(self.cells[-1])
        return self.cells[-1]

    # Booting

    def _add_to_cell(self, cell: RadioCell, address: int) -> None:
        cell.access_point.add_endpoint(address, partial(self.on_uplink, address), self.specs[address].radio)

    def _make_sockets(self) -> dict[EndpointSpec, MeterSocket]:
        return {
            spec: MeterSocket(self.meter_lines.connect, spec.settings, spec.has_real_meter)
            for spec in self._config.specs
        }

    async def _read_stored(self, addresses: Sequence[int]) -> dict[int, StoredEndpoint]:
        stream_store = self._services.stream_store
        return await read_endpoints(
            self._store, stream_store, addresses, with_metering=self._mains is not None
        )

    async def _boot_returning(self, addresses: Sequence[int]) -> None:
        """Boot endpoints that were removed since the fleet started, and so may still have stored state."""
        await self._store.settled()
        stored = await self._read_stored(addresses)
        for address in addresses:
            is_on_or_due = address in self.endpoints or address in self._boot_timers
            if address in self.specs and not is_on_or_due:
                self._boot(address, stored[address]).station.sync()

    async def _reboot(self, address: int, cause: "Cause") -> None:
        """Boot an endpoint whose timer has fired, unless it is stopped again while its state is read."""
        timer = self._boot_timers.get(address)
        stored = await self._read_stored([address])
        has_fired = timer is not None and timer[2] is None
        if not has_fired or self._boot_timers.get(address) is not timer:
            return
        del self._boot_timers[address]
        if self._mains is None or self._mains.may_boot(address):
            self._boot(address, stored[address], cause).station.sync()

    def _boot(self, address: int, stored: StoredEndpoint, cause: "Cause | None" = None) -> Endpoint:
        """Build an endpoint and attach it to its access point. With no `cause`, it is starting afresh."""
        cell = self.cell_of[address]
        socket = self._sockets[self.specs[address]]
        if address in self._given_passwords:
            settings = replace(socket.settings, password=self._given_passwords[address])
            socket = replace(socket, settings=settings)
        late_us = self.late_time_us.pop(address, 0)
        boot_info = None if self._mains is None else self._mains.boot_info(address, cause)
        endpoint = Endpoint(address, self._services, cell.up, socket, stored, late_us, metering=boot_info)
        cell.access_point.attach(address, endpoint.receive)
        self.endpoints[address] = endpoint
        self.on_boot(endpoint)
        return endpoint
