"""A whole fleet in one process. The control socket, `run` and the tests all call this.

`open_fleet` opens the state, and builds and boots a `RunningFleet` on it.
"""

import gc
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar, cast

from emcm.controller import field_names, reports, targets
from emcm.controller.campaigns import CampaignPolicy, Campaigns
from emcm.controller.controller import Controller
from emcm.controller.inventory.roster import RosterEntry
from emcm.controller.inventory.stored import Inventory, InventoryGroup
from emcm.controller.metering.records import RecordStore
from emcm.controller.stored import SUCCESS
from emcm.endpoint import service_port
from emcm.endpoint.endpoint import Endpoint
from emcm.fleet import state as states
from emcm.fleet.config import FleetConfig
from emcm.fleet.controller_host import ControllerHost, build_controller
from emcm.fleet.faults.history import FaultHistory
from emcm.fleet.garbage import LARGE_FLEET, collector_paused, seldom_collected
from emcm.fleet.named_fields import check_named_fields, group_by_layouts, new_meters
from emcm.fleet.network import Network
from emcm.fleet.radio_network import RadioCell, RadioNetwork
from emcm.fleet.results import (
    BusyStatus,
    CampaignCounts,
    EndpointDescription,
    FleetStatus,
    NetworkCounts,
    ServiceUrls,
    without_none,
)
from emcm.fleet.role import WHOLE, Role
from emcm.formats.values import parse_time
from emcm.kernel.clock import SECOND, Clock, system_time_us
from emcm.kernel.errors import EmcmError, InputError
from emcm.kernel.log import Listener, load_renderer, make_logger
from emcm.kernel.notation import format_endpoint, format_time, list_endpoints
from emcm.kernel.sqlite_files import describe_lock
from emcm.kernel.store import Store
from emcm.links.usp.radio_port import RadioPort
from emcm.meter.device import Meter
from emcm.program.named_fields import NamedFields
from emcm.program.plan import plan_message

if TYPE_CHECKING:
    from emcm.fleet.g3.network import G3Network

T = TypeVar("T")

VIRTUAL_START_US = parse_time("2027-01-04T00:00:00Z")
_LAST_TIME_US = 0xFFFF_FFFF * SECOND
# If the system clock was set back no further than this, fleet time waits for it to catch up.
_CLOCK_SLACK_US = 5 * SECOND


@asynccontextmanager
async def open_fleet(
    config: FleetConfig,
    state: Path | None,
    *,
    speed: float | None = None,
    log_level: str = "warning",
    listener: Listener | None = None,
    role: Role = WHOLE,
    build: Callable[[Store, FleetConfig, str, Listener | None, Role], "RunningFleet"] | None = None,
) -> AsyncIterator["RunningFleet"]:
    """Boot a fleet on a state directory, and stop it when the block ends.

    With no `state`, its database is in memory, and is lost when the block ends.
    With no `speed` it is in virtual time, unless it has a real meter or a backhaul.
    `build` makes a subclass of `RunningFleet` in its place.
    """
    why_system_clock = on_system_clock(config, role)
    if why_system_clock and speed not in (None, 1):
        raise InputError(why_system_clock, "leave out --speed")
    is_live = speed is not None or bool(why_system_clock)
    if is_live:
        load_renderer()
    assert state is not None or not config.has_real_meter, "what is sent to a real meter has to be on disk"
    # Fleet time is not known until the state is open.
    opening_log = make_logger(Clock(system_time_us()), log_level, listener)
    async with states.claimed_and_opened(state, fsync=config.has_real_meter, log=opening_log) as store:
        await states.check_role(store, role)
        start_us = _first_instant_us(
            config,
            store.stored_time_us,
            follows_system=bool(why_system_clock),
            is_paced=speed is not None,
        )
        config = await states.reconcile(store, config, role)
        clock = Clock(start_us)
        store.start(clock)
        fleet = (build or RunningFleet)(store, config, log_level, listener, role)
        store.database.log = fleet.log
        try:
            await fleet.boot()
            if why_system_clock:
                clock.follow_system()
            elif speed is not None:
                clock.pace(speed)
            with seldom_collected(len(fleet.specs)):
                yield fleet
        except BaseException:
            # Whoever has interrupted the fleet does not want to wait for another program.
            store.database.lock_patience_us = 0
            raise
        finally:
            await fleet.stop()


def on_system_clock(config: FleetConfig, role: Role) -> str:
    """Return a sentence that says why fleet time has to be the real time. Empty if it need not be."""
    if config.has_real_meter:
        return "a fleet with a real meter runs on the system clock"
    if role.on_backhaul:
        return "a fleet with --nats runs on the system clock"
    return ""


def time_reached_us(config: FleetConfig, state: Path) -> int:
    """Return the fleet time at which a run in virtual time would begin. Call it outside any event loop."""
    stored_us = states.stored_time_us(state)
    if stored_us is not None:
        return stored_us
    return VIRTUAL_START_US if config.start_us is None else config.start_us


def check_time_is_in_range(time_us: int) -> None:
    if time_us > _LAST_TIME_US:
        raise InputError(f"fleet time ends at {format_time(_LAST_TIME_US)}", "advance by less")


def check_writes(config: FleetConfig, message: bytes, addresses: Sequence[int]) -> None:
    """Refuse a program that would change a meter for which the fleet file does not allow writes."""
    read_only_specs = [spec for spec in config.specs if not spec.settings.allow_writes]
    if not read_only_specs:
        return
    plan = plan_message(message)
    if plan.first_write is None:
        return
    read_only = {address for spec in read_only_specs for address in spec.addresses}
    if refused := [address for address in addresses if address in read_only]:
        raise InputError(
            f"operation {plan.first_write} ({plan.steps[plan.first_write]}) would change the meter of "
            + list_endpoints(refused),
            "set `allow_writes: true` for it in the fleet file, or leave it out with --to",
        )


def _first_instant_us(
    config: FleetConfig, stored_us: int | None, *, follows_system: bool, is_paced: bool
) -> int:
    """Return the fleet time to start at. It never goes back from `stored_us`, where the state has got to."""
    now_us = system_time_us()
    if follows_system and stored_us is not None and stored_us > now_us + _CLOCK_SLACK_US:
        raise InputError(
            f"this state has got to {format_time(stored_us)}, a time that no real meter may be given",
            "use another --state",
        )
    if follows_system or (is_paced and config.start_us is None):
        return max(stored_us or 0, now_us)
    if stored_us is not None:
        return stored_us
    return VIRTUAL_START_US if config.start_us is None else config.start_us


class RunningFleet:
    """A controller and its networks of endpoints, on one clock and one store. `emcm.Fleet` wraps one.

    On the backhaul a process holds only part of that, and a subclass stands in for the rest.
    """

    def __init__(
        self, store: Store, config: FleetConfig, log_level: str, listener: Listener | None, role: Role = WHOLE
    ) -> None:
        self.store = store
        self.clock = store.clock
        self.config = config
        self.role = role
        self.log = make_logger(self.clock, log_level, listener)
        self._groups: dict[str, list[int]] | None = None
        self.services: ServiceUrls = {}
        self.fault_history = FaultHistory(store, config.keep_readings_us)
        self.export_problems: dict[str, str] = {}  # why each scheduled export is failing, by its name
        self.controller_host = ControllerHost(
            store, lambda: build_controller(store, config, self._downlink_to, self.log)
        )

        self.radio = RadioNetwork(store, config, self.log, verbose=log_level == "debug", share=role.share)
        self.radio.on_uplink = self.controller_host.receive
        self.radio.on_new_cell = self._count_traffic_of
        for cell in self.radio.cells:
            self._count_traffic_of(cell)
        self.specs = self.radio.specs  # the ANSI endpoints that this process answers for

        self.networks: list[Network] = [self.radio]
        self.g3: G3Network | None = None
        if config.g3 is not None and role.runs_g3:
            # A fleet with no G3 endpoints is spared the memory that their code takes.
            from emcm.fleet.g3 import network as g3_network

            self.g3 = g3_network.G3Network(
                store,
                config.g3,
                config.seed,
                config.zone,
                self._record_store,
                self.log,
                has_varied_loads=config.has_varied_loads,
            )
            self.networks.append(self.g3)

    @property
    def groups(self) -> dict[str, list[int]]:
        """The members of each group in the whole fleet. A part of a large one seldom needs them."""
        if self._groups is None:
            self._groups = self.config.groups()
        return self._groups

    @property
    def controller(self) -> Controller:
        """The controller. Raises UnreachableError while it is restarting."""
        return self.controller_host.controller

    @property
    def campaigns(self) -> Campaigns:
        return self.controller.campaigns

    # Running

    async def boot(self) -> None:
        """Start the radio and the controller, and then the other networks, which report to it."""
        await self.fault_history.restore()
        with collector_paused():
            await self._boot()
            for network in self.networks:
                if network is not self.radio:
                    await network.boot()
            if len(self.specs) >= LARGE_FLEET:
                gc.freeze()

    async def stop(self) -> None:
        for network in self.networks:
            await network.stop()

    async def run(self, work: Awaitable[T]) -> T:
        """Keep time moving until `work` is done."""
        return await self.clock.run(work)

    async def advance(self, duration_us: int) -> None:
        """Let fleet time pass as fast as it can, and write out what has been committed."""
        if why_system_clock := on_system_clock(self.config, self.role):
            raise InputError(f"{why_system_clock}, which can't be advanced")
        check_time_is_in_range(self.clock.now_us + duration_us)
        await self.clock.advance(duration_us)
        await self.store.flush()

    async def committed(self) -> None:
        """Return once all that was done so far is on disk."""
        await self.run(self.store.settled())
        await self.store.flush()

    # Endpoints

    def resolve(self, to: str) -> list[int]:
        """Return the ANSI endpoints that a `--to` list names."""
        return self.config.resolve(to, self.groups)

    def resolve_on_all_networks(self, to: str) -> list[int]:
        """Return the endpoints that a `--to` list names, on the radio and on this process's power line."""
        if self.g3 is None:
            return targets.resolve(to, self.groups)
        return self.config.resolve(to, self.groups, with_g3=True)

    def endpoint(self, text: str) -> Endpoint:
        """Return the ANSI endpoint with the id that a user has typed. Raises EmcmError if it is off."""
        address = targets.find_endpoint(text, self.radio.specs)
        if not self.radio.is_powered(address):
            raise EmcmError(f"endpoint {format_endpoint(address)} has no power")
        return self.radio.endpoints[address]

    async def upload(self, text: str, message: bytes, names: NamedFields | None = None) -> None:
        """Give an endpoint a program through its service port, as a technician does."""
        endpoint = self.endpoint(text)
        self.check_program(message, names, [endpoint.address])
        endpoint.programs.upload(message)
        await self.committed()

    async def busy_endpoints(self) -> set[int]:
        """Return the endpoints that are in a campaign, or that have a program waiting or running."""
        # The store knows of those that have no power, and memory of what is not committed yet.
        busy = await states.read_busy_endpoints(self.store)
        for campaign in self.campaigns.known.values():
            busy.update(address for address in campaign.members if self.controller.busy_with(address))
        busy.update(
            address for address, endpoint in self.radio.endpoints.items() if endpoint.programs.is_busy
        )
        return busy

    # Campaigns

    async def start_campaign(
        self,
        name: str,
        message: bytes,
        to: str = targets.ALL,
        policy: CampaignPolicy | None = None,
        names: NamedFields | None = None,
    ) -> int:
        """Start sending a program to the endpoints in `to`. Returns the campaign's id, once it is on disk."""
        addresses = self.resolve(to)
        self.check_program(message, names, addresses)
        campaign = self.campaigns.start(
            name, message, addresses, policy or CampaignPolicy(), groups=self.groups
        )
        self.keep_names(campaign.id, names, addresses)
        await self.committed()
        return campaign.id

    def check_program(self, message: bytes, names: NamedFields | None, addresses: Sequence[int]) -> None:
        """Refuse a program that may not be written to those endpoints' meters, or that does not fit them."""
        check_writes(self.config, message, addresses)
        if names is not None:
            check_named_fields(names, message, addresses, self._meter_lookup(), self.clock.now_us)

    def keep_names(self, id_: int, names: NamedFields | None, addresses: Sequence[int]) -> None:
        """Store with a campaign that has just started what its results need to name fields."""
        if names is not None:
            members = group_by_layouts(names, addresses, self._meter_lookup()) if names.reads else {}
            field_names.save_names(self.controller.journal, id_, names, members)

    def _meter_lookup(self) -> Callable[[int], Meter | None]:
        """Return a function that gives an endpoint's emulated meter. A controller's are in its shards."""
        return new_meters(self.config) if self.role.kind == "controller" else self.radio.meter

    async def retry_campaign(
        self, id_: int, policy: CampaignPolicy | None = None, outcomes: Collection[str] = ()
    ) -> int:
        """Start a new campaign for the members of a finished one that did not succeed. Returns its id.

        With `outcomes`, it is only for the members that have one of those.
        """
        campaign, message = await reports.load_campaign(self.store, id_)
        if campaign.state != "done":
            raise InputError(f"campaign {id_} is {campaign.state}", "wait until it is done, or abort it")
        failures = await reports.results(self.store, id_, failures_only=True)
        failed = [result for result in failures if result.address in self.specs]
        if not failed:
            raise EmcmError(f"every endpoint of campaign {id_} that is in the fleet has {SUCCESS}")
        chosen = [result for result in failed if not outcomes or result.outcome in outcomes]
        if not chosen:
            present = ", ".join(sorted({str(result.outcome) for result in failed}))
            cause = f"no endpoint of campaign {id_} that is in the fleet has {' or '.join(outcomes)}"
            raise EmcmError(cause, f"its failures are {present}")
        to = ",".join(format_endpoint(result.address) for result in chosen)
        names = await field_names.read_names(self.store, id_)
        return await self.start_campaign(campaign.name, message, to, policy, names)

    async def cancel_campaign(self, id_: int, to: str, *, abort: bool) -> int:
        """Cancel or abort a campaign for the endpoints in `to`. Returns how many that affects."""
        addresses = [address for address in self.resolve(to) if address in self.specs]
        count = self.campaigns.cancel(id_, addresses, abort=abort)
        await self.committed()
        return count

    async def wait(self, id_: int) -> reports.CampaignReport:
        """Keep time moving until a campaign is done or halted, and return its report."""
        await self.run(self.controller_host.wait(id_))
        return await self.report(id_)

    async def report(self, id_: int) -> reports.CampaignReport:
        return await reports.campaign_report(self.store, id_, self.clock.now_us)

    def progress(self, id_: int) -> CampaignCounts:
        campaign = self.campaigns.find(id_)
        ended = sum(member.outcome is not None for member in campaign.members.values())
        return {"state": campaign.state, "ended": ended, "endpoints": len(campaign.members)}

    # The inventory

    @property
    def inventory(self) -> Inventory:
        return self.config.inventory

    def own_group_names(self) -> set[str]:
        """Return the names of the groups that ANSI endpoints are in by themselves, with no import."""
        return {spec.group for spec in self.config.specs}

    def g3_roster(self) -> dict[int, RosterEntry]:
        return self.config.g3_roster()

    def set_imported_groups(self, groups: Mapping[str, InventoryGroup]) -> None:
        inventory = replace(self.config.inventory, groups=groups)
        self.reconfigure(replace(self.config, inventory=inventory))

    def reconfigure(self, config: FleetConfig) -> None:
        """Go over to a configuration that an import has changed. This plugs no device in or out."""
        self.config = config
        self._groups = None

    # Status

    def describe(self, address: int, *, fully: bool = False) -> EndpointDescription:
        """Return an ANSI endpoint's group, meter and state. `fully` adds what its service port shows."""
        spec = self.specs[address]
        endpoint = self.radio.endpoints.get(address)
        description = {
            "endpoint": format_endpoint(address),
            "group": spec.group,
            "meter": spec.meter_name,
            "state": "off" if endpoint is None else service_port.phase(endpoint),
            **self._busy_status(address),
        }
        if fully and endpoint is not None:
            description.update(service_port.inspect(endpoint))
        return cast(EndpointDescription, description)

    def status(self) -> FleetStatus:
        """Return the fleet's time and counts, in the order in which `fleetctl status` shows them."""
        network_counts: NetworkCounts = {}
        for network in self.networks:
            network_counts.update(network.status())
        database = self.store.database
        fields = {
            "time": format_time(self.clock.now_us),
            "timezone": str(self.config.zone) if self.config.zone else None,
            "endpoints": len(self.specs),
            **network_counts,
            "access_points": len(self.radio.cells),
            "campaigns_running": self._count_running_campaigns(),
            "behind_seconds": round(self.clock.behind_us / SECOND, 1),
            "waiting_because": describe_lock(database.path) if database.is_locked else None,
            "failing_exports": "; ".join(map(": ".join, self.export_problems.items())) or None,
            **self.services,
        }
        return cast(FleetStatus, without_none(fields))

    def senders(self) -> dict[str, list[RadioPort]]:
        """Return the radio ports that this process sends on, in each direction."""
        cells = self.radio.cells
        return {"down": [cell.down for cell in cells], "up": [cell.up for cell in cells]}

    def _count_running_campaigns(self) -> int | None:
        if not self.controller_host.is_up:
            return None
        return sum(campaign.state == "running" for campaign in self.campaigns.known.values())

    def _record_store(self) -> RecordStore | None:
        return self.controller.records if self.controller_host.is_up else None

    def _count_traffic_of(self, cell: RadioCell) -> None:
        cell.access_point.down.watchers.append(self.controller_host.count_downlink)
        cell.access_point.up.watchers.append(self.controller_host.count_uplink)

    # The processes of the backhaul override these.

    async def _boot(self) -> None:
        await self.radio.boot()
        await self.controller_host.boot()

    def _busy_status(self, address: int) -> BusyStatus:
        """Return whether an endpoint is busy, and with which campaign."""
        members = self.controller.busy_with(address)
        return {"busy": True, "campaign": members[-1].campaign.id} if members else {"busy": False}

    def _downlink_to(self, address: int) -> RadioPort | None:
        """Return the port on which the controller sends to an endpoint. None if there is no such one."""
        cell = self.radio.cell_of.get(address)
        return None if cell is None else cell.down
