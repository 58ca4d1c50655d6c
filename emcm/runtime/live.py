"""Running a live fleet in any role, with all that goes on beside it."""

import asyncio
import signal
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from emcm.fleet.config import FleetConfig
from emcm.fleet.fleet import Fleet, open_fleet
from emcm.fleet.role import WHOLE, Role
from emcm.kernel.clock import SECOND
from emcm.kernel.event_loop import wall_time
from emcm.kernel.sqlite_files import LockedError
from emcm.runtime.mdms_service import prepare_mdms
from emcm.runtime.pace import watch_pace
from emcm.runtime.socket_server import check_socket_name, listening

if TYPE_CHECKING:
    from emcm.runtime.backhaul.settings import BrokerSettings

_LOCK_PATIENCE_WHEN_STOPPING_US = SECOND


@dataclass(frozen=True, slots=True)
class LiveOptions:
    speed: float = 1
    log_level: str = "warning"
    role: Role = WHOLE
    broker: "BrokerSettings | None" = None
    metrics: tuple[str, int] | None = None


async def run_live(
    layout: FleetConfig, state: Path, setup: LiveOptions, on_ready: Callable[[dict[str, Any]], None]
) -> None:
    """Until `down`, SIGTERM or SIGINT. `on_ready` is given the status."""
    check_socket_name(state)
    stopping = asyncio.Event()
    try:
        async with open_fleet(
            layout,
            state,
            speed=setup.speed,
            log_level=setup.log_level,
            role=setup.role,
            build=_kind(setup.role),
        ) as fleet:
            await _serve(fleet, state, setup, stopping, on_ready)
    except LockedError as error:
        if not stopping.is_set():
            raise
        # As after `kill -9`, nothing that was acknowledged is lost.
        fleet.log.warning("the fleet has stopped at its last commit", cause=error.cause)


async def _serve(
    fleet: Fleet,
    state: Path,
    setup: LiveOptions,
    stopping: asyncio.Event,
    on_ready: Callable[[dict[str, Any]], None],
) -> None:
    def stop() -> None:
        fleet.store.database.lock_patience_us = _LOCK_PATIENCE_WHEN_STOPPING_US
        stopping.set()

    fleet.store.database.lock_patience_us = None
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop)
    mdms = await prepare_mdms(fleet)
    async with AsyncExitStack() as stack:

        async def serve() -> None:
            with wall_time():
                await _equip(fleet, setup, stack)
                if mdms is not None:
                    fleet.services["mdms"] = await stack.enter_async_context(mdms)
                await stack.enter_async_context(listening(fleet, state, stop))
                on_ready(fleet.status())
                await stopping.wait()

        await fleet.run(serve())


def _kind(role: Role) -> type[Fleet]:
    if not role.on_backhaul:
        return Fleet
    from emcm.runtime.backhaul.controller_node import ControllerNode
    from emcm.runtime.backhaul.shard_node import ShardNode

    return ControllerNode if role.kind == "controller" else ShardNode


async def _equip(fleet: Fleet, setup: LiveOptions, stack: AsyncExitStack) -> None:
    stack.callback(fleet.clock.spawn(watch_pace(fleet), in_wall_time=True).cancel)
    if setup.broker is not None:
        from emcm.runtime.backhaul.node import BackhaulNode

        assert isinstance(fleet, BackhaulNode)
        await stack.enter_async_context(fleet.linked(setup.broker))
    if setup.metrics is not None:
        from emcm.runtime.metrics import exposed

        fleet.services["metrics"] = await stack.enter_async_context(exposed(fleet, *setup.metrics))
