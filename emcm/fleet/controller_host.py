"""The controller, through its restarts."""

import asyncio
from collections.abc import Callable, Sequence

from structlog.typing import FilteringBoundLogger

from emcm.controller.controller import Controller
from emcm.controller.metering.meter_registry import MeteringConfig, RequestPolicy
from emcm.controller.metering.records import Subscriber
from emcm.controller.stored import RUNNING
from emcm.fleet.config import FleetConfig
from emcm.kernel.errors import UnreachableError
from emcm.kernel.store import TICK_US, Store
from emcm.links.usp.radio_port import RadioPort


def build_controller(
    store: Store, layout: FleetConfig, air_to: Callable[[int], RadioPort | None], log: FilteringBoundLogger
) -> Controller:
    policy = RequestPolicy(layout.relay_deadline_us, layout.hold_requests_us)
    plan = MeteringConfig(policy, layout.order_of, layout.meter_name_of, layout.spread_us())
    keeping = layout.retention_us, layout.keep_readings_us
    return Controller(store, air_to, log, *keeping, plan if layout.metering else None)


class ControllerHost:
    def __init__(self, store: Store, build: Callable[[], Controller]) -> None:
        self._store, self._build = store, build
        self._controller: Controller | None = None
        # Told of each reading and event, by this controller and by those after it.
        self.subscribers: list[Subscriber] = []
        self._waiters: list[asyncio.Future[None]] = []

    @property
    def is_up(self) -> bool:
        return self._controller is not None

    @property
    def controller(self) -> Controller:
        if self._controller is None:
            raise UnreachableError("the controller is restarting")
        return self._controller

    async def boot(self) -> None:
        controller = self._build()
        controller.records.subscribers = self.subscribers
        await controller.restore()
        self._controller = controller
        while self._waiters:
            self._store.clock.wake(self._waiters.pop(0))

    def restart(self, duration_us: int) -> None:
        """It stops dead, and boots from its stored state. Nothing happens if it is down already."""
        if self._controller is not None:
            self._controller.halt()
            self._controller, clock = None, self._store.clock
            # At least a tick, so that the boot sees all that others had written for it.
            clock.call_later(max(duration_us, TICK_US), lambda: clock.spawn(self.boot()))

    async def up(self) -> Controller:
        while self._controller is None:
            self._waiters.append(asyncio.get_running_loop().create_future())
            await self._waiters[-1]
        return self._controller

    async def wait(self, campaign: int) -> None:
        """Return once the campaign is done or halted, and that is committed."""
        while True:
            controller = await self.up()
            await controller.campaigns.wait(campaign)
            await self._store.settled()
            if controller is self._controller and controller.campaigns.find(campaign).state != RUNNING:
                return

    def receive(self, address: int, raw: bytes) -> None:
        if self._controller is not None:
            self._controller.receive(address, raw)

    def count_downlink(self, addresses: Sequence[int], raw: bytes) -> None:
        if self._controller is not None:
            self._controller.count_downlink(addresses, raw)

    def count_uplink(self, addresses: Sequence[int], raw: bytes) -> None:
        if self._controller is not None:
            self._controller.count_uplink(addresses, raw)
