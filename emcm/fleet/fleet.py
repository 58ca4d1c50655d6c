"""A whole fleet in one process. The control socket, `run` and the tests all call this."""

import atexit
import gc
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from typing import Any, TypeVar

from emcm.controller import reports, targets
from emcm.controller.campaigns import CampaignPolicy, Campaigns
from emcm.controller.controller import Controller
from emcm.controller.metering.records import RecordStore
from emcm.controller.stored import SUCCESS
from emcm.endpoint import service_port
from emcm.endpoint.endpoint import Endpoint
from emcm.fleet import state as states
from emcm.fleet.config import FleetConfig
from emcm.fleet.controller_host import ControllerHost, build_controller
from emcm.fleet.g3.network import G3Network
from emcm.fleet.named_fields import check_named_fields, new_meters
from emcm.fleet.radio_network import RadioNetwork
from emcm.fleet.role import WHOLE, Role
from emcm.formats.values import parse_time
from emcm.kernel.clock import SECOND, Clock, system_time_us
from emcm.kernel.errors import EmcmError, InputError
from emcm.kernel.log import Listener, make_logger
from emcm.kernel.notation import format_endpoint, format_time, list_endpoints
from emcm.kernel.sqlite_files import describe_lock
from emcm.kernel.store import Store
from emcm.links.usp.radio_port import RadioPort
from emcm.program.named_fields import NamedFields
from emcm.program.plan import plan_request
from emcm.protocols import ota

T = TypeVar("T")

VIRTUAL_START_US = parse_time("2027-01-04T00:00:00Z")
_LAST_TIME_US = 0xFFFF_FFFF * SECOND
# If the system clock was set back no further than this, fleet time waits for it to catch up.
_CLOCK_SLACK_US = 5 * SECOND
_MANY = 1000


@asynccontextmanager
async def open_fleet(
    layout: FleetConfig,
    state: Path,
    *,
    speed: float | None = None,
    log_level: str = "warning",
    listener: Listener | None = None,
    role: Role = WHOLE,
    build: Callable[[Store, FleetConfig, str, Listener | None, Role], "Fleet"] | None = None,
) -> AsyncIterator["Fleet"]:
    """With no `speed` the fleet is in virtual time, unless it has a real meter or a backhaul."""
    if (real := on_system_clock(layout, role)) and speed not in (None, 1):
        raise InputError(real, "leave out --speed")
    # Fleet time is not known until the state is open.
    opening_log = make_logger(Clock(system_time_us()), log_level, listener)
    with states.claimed(state):
        async with states.opened(state, fsync=layout.has_real_meter, log=opening_log) as store:
            await states.check_role(store, role)
            clock = Clock(_first_instant_us(layout, store.stored_time_us, bool(real), live=speed is not None))
            layout = await states.reconcile(store, layout, role)
            store.start(clock)
            fleet = (build or Fleet)(store, layout, log_level, listener, role)
            store.database.log = fleet.log
            try:
                await fleet.boot()
                if real:
                    clock.follow_system()
                elif speed is not None:
                    clock.pace(speed)
                with _seldom_collected(len(fleet.specs)):
                    yield fleet
            except BaseException:
                # Whoever has interrupted the fleet does not want to wait for another program.
                store.database.lock_patience_us = 0
                raise
            finally:
                await fleet.radio.stop()
                if fleet.g3 is not None:
                    await fleet.g3.stop()


@contextmanager
def _seldom_collected(endpoints: int) -> Iterator[None]:
    """A fleet is up to millions of long-lived objects, and Python would go over them again and again."""
    usual = gc.get_threshold()
    gc.set_threshold(max(100_000, 20 * endpoints), 20, 20)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
        if endpoints >= _MANY:
            gc.unfreeze()
            # Or Python would take the fleet apart, object by object, on its way out.
            atexit.register(gc.freeze)


def on_system_clock(layout: FleetConfig, role: Role) -> str:
    """Why fleet time has to be the real time, if it has."""
    cause = "a real meter" if layout.has_real_meter else "--nats" if role.on_backhaul else ""
    return cause and f"a fleet with {cause} runs on the system clock"


def check_time_is_in_range(time_us: int) -> None:
    if time_us > _LAST_TIME_US:
        raise InputError(f"fleet time ends at {format_time(_LAST_TIME_US)}", "advance by less")


def _first_instant_us(layout: FleetConfig, stored_us: int | None, real: bool, *, live: bool) -> int:
    now_us = system_time_us()
    if real and (stored_us or 0) > now_us + _CLOCK_SLACK_US:
        raise InputError(
            f"this state has got to {format_time(stored_us or 0)}, a time that no real meter may be given",
            "use another --state",
        )
    if real or (live and layout.start_us is None):
        return max(stored_us or 0, now_us)
    if stored_us is not None:
        return stored_us
    return VIRTUAL_START_US if layout.start_us is None else layout.start_us


class Fleet:
    def __init__(
        self, store: Store, layout: FleetConfig, log_level: str, listener: Listener | None, role: Role = WHOLE
    ) -> None:
        self.store, self.clock, self.config, self.role = store, store.clock, layout, role
        self.log = make_logger(self.clock, log_level, listener)
        self.radio = RadioNetwork(store, layout, self.log, verbose=log_level == "debug", share=role.share)
        self.specs = self.radio.specs  # the endpoints that this process answers for
        self.controller_host = ControllerHost(
            store, lambda: build_controller(store, layout, self._air_to, self.log)
        )
        self.radio.on_uplink = self.controller_host.receive
        self.groups = layout.groups()
        self.g3: G3Network | None = None
        if layout.g3 is not None and role.runs_g3:
            self.g3 = G3Network(store, layout.g3, layout.seed, layout.zone, self._records, self.log)
        self.services: dict[str, str] = {}  # the URLs that it listens on
        for cell in self.radio.cells:
            cell.access_point.down.watchers.append(self.controller_host.count_downlink)
            cell.access_point.up.watchers.append(self.controller_host.count_uplink)

    @property
    def controller(self) -> Controller:
        return self.controller_host.controller

    @property
    def campaigns(self) -> Campaigns:
        return self.controller.campaigns

    async def boot(self) -> None:
        # Nothing built here is garbage, so collecting meanwhile would only cost time.
        collecting = gc.isenabled()
        gc.disable()
        try:
            await self._boot()
            if self.g3 is not None:
                await self.g3.boot()
            if len(self.specs) >= _MANY:
                gc.freeze()
        finally:
            if collecting:
                gc.enable()

    async def run(self, work: Awaitable[T]) -> T:
        """Keep time moving until `work` is done."""
        return await self.clock.run(work)

    async def advance(self, duration_us: int) -> None:
        if real := on_system_clock(self.config, self.role):
            raise InputError(f"{real}, which can't be advanced")
        check_time_is_in_range(self.clock.now_us + duration_us)
        await self.clock.advance(duration_us)
        await self.store.flush()

    def resolve(self, to: str) -> list[int]:
        if self.config.g3 is not None:
            return self.config.g3.resolve_ansi(to, self.groups)
        return targets.resolve(to, self.groups)

    async def start_campaign(
        self,
        name: str,
        message: bytes,
        to: str = targets.ALL,
        policy: CampaignPolicy | None = None,
        names: NamedFields | None = None,
    ) -> int:
        addresses = self.resolve(to)
        self.check_program(message, names, addresses)
        campaign = self.campaigns.start(name, message, addresses, policy or CampaignPolicy())
        await self.committed()
        return campaign.id

    def check_program(self, message: bytes, names: NamedFields | None, addresses: Sequence[int]) -> None:
        """Refuse a program that may not be written to those endpoints' meters, or that does not fit them."""
        check_writes(self.config, message, addresses)
        if names is not None:
            # A controller's meters are in its shards.
            meter_of = new_meters(self.config) if self.role.kind == "controller" else self.radio.meter
            check_named_fields(names, message, addresses, meter_of, self.clock.now_us)

    async def retry_campaign(self, id_: int, policy: CampaignPolicy | None = None) -> int:
        """A new campaign, for the members of a finished one that did not succeed."""
        campaign, message = await reports.program_of(self.store, id_)
        if campaign.state != "done":
            raise InputError(f"campaign {id_} is {campaign.state}", "wait until it is done, or abort it")
        results = await reports.results(self.store, id_, failures_only=True)
        failed = [format_endpoint(r.address) for r in results if r.address in self.specs]
        if not failed:
            raise EmcmError(f"every endpoint of campaign {id_} that is in the fleet has {SUCCESS}")
        return await self.start_campaign(campaign.name, message, ",".join(failed), policy)

    async def cancel_campaign(self, id_: int, to: str, *, abort: bool) -> int:
        addresses = [address for address in self.resolve(to) if address in self.specs]
        count = self.campaigns.cancel(id_, addresses, abort=abort)
        await self.committed()
        return count

    async def wait(self, id_: int) -> dict[str, Any]:
        await self.run(self.controller_host.wait(id_))
        return await self.report(id_)

    def progress(self, id_: int) -> dict[str, Any]:
        campaign = self.campaigns.find(id_)
        ended = sum(member.outcome is not None for member in campaign.members.values())
        return {"state": campaign.state, "ended": ended, "endpoints": len(campaign.members)}

    async def report(self, id_: int) -> dict[str, Any]:
        return await reports.report(self.store, id_, self.clock.now_us)

    async def committed(self) -> None:
        """Return once all that was done so far is on disk."""
        await self.run(self.store.settled())
        await self.store.flush()

    def endpoint(self, text: str) -> Endpoint:
        address = targets.find_endpoint(text, self.radio.specs)
        if address not in self.radio.endpoints:
            raise EmcmError(f"endpoint {format_endpoint(address)} has no power")
        return self.radio.endpoints[address]

    async def upload(self, text: str, message: bytes, names: NamedFields | None = None) -> None:
        endpoint = self.endpoint(text)
        self.check_program(message, names, [endpoint.context.address])
        endpoint.programs.upload(message)
        await self.committed()

    def describe(self, address: int, *, fully: bool = False) -> dict[str, Any] | Any:
        batch, endpoint = self.specs[address], self.radio.endpoints.get(address)
        seen: dict[str, Any] = {
            "endpoint": format_endpoint(address),
            "group": batch.group,
            "meter": batch.meter_name,
            "state": "off" if endpoint is None else service_port.phase(endpoint),
            **self._business(address),
        }
        return seen | service_port.inspect(endpoint) if fully and endpoint is not None else seen

    def status(self) -> dict[str, Any] | Any:
        database = self.store.database
        return {
            "time": format_time(self.clock.now_us),
            **({"timezone": str(self.config.zone)} if self.config.zone else {}),
            "endpoints": len(self.specs),
            "powered": len(self.radio.endpoints),
            **(self.g3.summary() if self.g3 else {}),
            "access_points": len(self.radio.cells),
            **({"campaigns_running": self._count_running()} if self.controller_host.is_up else {}),
            "behind_seconds": round(self.clock.behind_us / SECOND, 1),
            **({"waiting_because": describe_lock(database.path)} if database.is_locked else {}),
            **self.services,
        }

    def senders(self) -> dict[str, list[RadioPort]]:
        """What this process sends on, in each direction."""
        cells = self.radio.cells
        return {"down": [cell.down for cell in cells], "up": [cell.up for cell in cells]}

    def _count_running(self) -> int:
        return sum(campaign.state == "running" for campaign in self.campaigns.known.values())

    async def _boot(self) -> None:
        await self.radio.boot()
        await self.controller_host.boot()

    def _records(self) -> RecordStore | None:
        return self.controller.records if self.controller_host.is_up else None

    def _business(self, address: int) -> dict[str, Any] | Any:
        busy = self.controller.busy_with(address)
        return {"busy": True, "campaign": busy[-1].campaign.id} if busy else {"busy": False}

    def _air_to(self, address: int) -> RadioPort | None:
        cell = self.radio.cell_of.get(address)
        return None if cell is None else cell.down


def check_writes(layout: FleetConfig, message: bytes, addresses: Sequence[int]) -> None:
    plan = plan_request(message[ota.HEADER_SIZE :])
    if plan.first_write is None:
        return
    guarded_batches = [batch for batch in layout.specs if not batch.settings.allow_writes]
    guarded = {address for batch in guarded_batches for address in batch.addresses}
    if refused := [address for address in addresses if address in guarded]:
        raise InputError(
            f"operation {plan.first_write} ({plan.steps[plan.first_write]}) would change the meter of "
            + list_endpoints(refused),
            "set `allow_writes: true` for it in the fleet file, or leave it out with --to",
        )
