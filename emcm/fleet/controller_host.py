"""Building the controller, and keeping hold of it through its restarts."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial

from emcm.controller.controller import Controller
from emcm.controller.metering.meter_registry import MeteringConfig, RequestPolicy
from emcm.controller.metering.records import Subscriber
from emcm.controller.stored import RUNNING
from emcm.fleet.config import FleetConfig
from emcm.fleet.meter_lines import serial_in_file
from emcm.kernel.errors import UnreachableError
from emcm.kernel.log import Logger
from emcm.kernel.store import TICK_US, Store
from emcm.links.usp.radio_port import RadioPort


def build_controller(
    store: Store,
    config: FleetConfig,
    downlink_to: Callable[[int], RadioPort | None],
    log: Logger,
) -> Controller:
    metering = None
    if config.metering:
        policy = RequestPolicy(config.relay_deadline_us, config.hold_requests_us)
        serial_of = partial(serial_in_file, config)
        metering = MeteringConfig(
            policy, config.order_of, config.meter_name_of, serial_of, config.spread_us()
        )
    return Controller(store, downlink_to, log, config.retention_us, config.keep_readings_us, metering)


class ControllerHost:
    """Holds whichever `Controller` is running. A restart throws that away, and builds another.

    The radio is wired to this, and not to the controller. Frames that arrive during a restart are lost.
    """

    def __init__(self, store: Store, build: Callable[[], Controller]) -> None:
        self._store = store
        self._build = build
        self._controller: Controller | None = None
        # Called with each reading and event, by this controller and by those after it.
        self.subscribers: list[Subscriber] = []
        # Called each time that the controller has been stopped dead.
        self.on_halt: Callable[[], None] = lambda: None
        self._waiting_for_boot: list[asyncio.Future[None]] = []

    @property
    def is_up(self) -> bool:
        return self._controller is not None

    @property
    def controller(self) -> Controller:
        """The running controller. Raises UnreachableError while there is none."""
        if self._controller is None:
            raise UnreachableError("the controller is restarting")
        return self._controller

    async def boot(self) -> None:
        controller = self._build()
        controller.records.subscribers = self.subscribers
        await controller.restore()
        self._controller = controller
        while self._waiting_for_boot:
            self._store.clock.wake(self._waiting_for_boot.pop(0))

    def restart(self, duration_us: int) -> None:
        """Stop the controller dead, and boot it later from its stored state. Does nothing if it is down."""
        if self._controller is None:
            return
        self._controller.halt()
        self._controller = None
        clock = self._store.clock
        # At least a tick, so that the boot sees all that others had written for it.
        clock.call_later(max(duration_us, TICK_US), lambda: clock.spawn(self.boot()))
        self.on_halt()

    async def up(self) -> Controller:
        """Return the controller, once it is running."""
        while self._controller is None:
            booted = asyncio.get_running_loop().create_future()
            self._waiting_for_boot.append(booted)
            await booted
        return self._controller

    async def wait(self, campaign: int) -> None:
        """Return once the campaign is done or halted, and that is committed."""
        while True:
            controller = await self.up()
            await controller.campaigns.wait(campaign)
            await self._store.settled()
            has_restarted = controller is not self._controller
            if not has_restarted and controller.campaigns.find(campaign).state != RUNNING:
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
