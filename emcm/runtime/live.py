"""Running a live fleet in any role, together with its services: the socket, NATS, metrics and the MDMS."""

import asyncio
import signal
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from emcm.fleet.config import FleetConfig
from emcm.fleet.fleet import RunningFleet, open_fleet
from emcm.fleet.results import FleetStatus
from emcm.fleet.role import WHOLE, Role
from emcm.kernel.clock import MINUTE, SECOND, monotonic_us
from emcm.kernel.event_loop import wall_time
from emcm.kernel.sqlite_files import LockedError
from emcm.rollout.service import running_rollouts
from emcm.runtime.commands import CallContext
from emcm.runtime.exports.service import running_exports
from emcm.runtime.mdms_service import prepare_mdms
from emcm.runtime.results import ScenarioStatus
from emcm.runtime.socket_server import check_socket_name, listening

if TYPE_CHECKING:
    from emcm.runtime.backhaul.settings import BrokerSettings

_LOCK_PATIENCE_WHEN_STOPPING_US = SECOND
# A crowded instant, such as a multicast landing, may put the fleet this far behind without a warning.
_TOLERATED_LAG_US = 2 * SECOND
_CAUGHT_UP_LAG_US = _TOLERATED_LAG_US // 10


class FleetScript(Protocol):
    """What drives a live fleet from within, beside its users' commands. A scenario is one."""

    async def play(self, live: CallContext) -> None:
        """Run in fleet time, from when the fleet is ready. It is cancelled if the fleet stops first."""

    def status(self) -> ScenarioStatus: ...


@dataclass(frozen=True, slots=True)
class LiveOptions:
    """What the flags of `fleetctl up` ask for."""

    speed: float = 1
    log_level: str = "warning"
    role: Role = WHOLE
    broker: "BrokerSettings | None" = None
    metrics: tuple[str, int] | None = None  # the host and port to serve them on
    script: FleetScript | None = None


async def run_live(
    config: FleetConfig, state: Path, options: LiveOptions, on_ready: Callable[[FleetStatus], None]
) -> None:
    """Run a fleet until `down`, SIGTERM or SIGINT. `on_ready` is called once it takes commands."""
    check_socket_name(state)
    stopping = asyncio.Event()
    try:
        async with open_fleet(
            config,
            state,
            speed=options.speed,
            log_level=options.log_level,
            role=options.role,
            build=_fleet_class(options.role),
        ) as fleet:
            await _serve(fleet, state, options, stopping, on_ready)
    except LockedError as error:
        if not stopping.is_set():
            raise
        # As after `kill -9`, nothing that was acknowledged is lost.
        fleet.log.warning("the fleet has stopped at its last commit", cause=error.cause)


def _fleet_class(role: Role) -> type[RunningFleet]:
    if not role.on_backhaul:
        return RunningFleet
    from emcm.runtime.backhaul.controller_node import ControllerNode
    from emcm.runtime.backhaul.shard_node import ShardNode

    return ControllerNode if role.kind == "controller" else ShardNode


async def _serve(
    fleet: RunningFleet,
    state: Path,
    options: LiveOptions,
    stopping: asyncio.Event,
    on_ready: Callable[[FleetStatus], None],
) -> None:
    """Start the fleet's services, and keep its time moving until it is told to stop."""

    def stop() -> None:
        fleet.store.database.lock_patience_us = _LOCK_PATIENCE_WHEN_STOPPING_US
        stopping.set()

    # Until it is stopped, a live fleet waits without limit for another program's lock on its database.
    fleet.store.database.lock_patience_us = None
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop)
    mdms = await prepare_mdms(fleet)
    async with AsyncExitStack() as stack:

        async def serve() -> None:
            with wall_time():
                pace_watcher = fleet.clock.spawn(_watch_pace(fleet), in_wall_time=True)
                stack.callback(pace_watcher.cancel)
                wait_for_exports = await stack.enter_async_context(running_exports(fleet, state))
                await _start_optional_services(fleet, options, stack)
                if mdms is not None:
                    fleet.services["mdms"] = await stack.enter_async_context(mdms.running())
                rollouts = await stack.enter_async_context(running_rollouts(fleet))
                context = CallContext(fleet, rollouts, stop, mdms)
                context.wait_for_exports = wait_for_exports
                if options.script is not None:
                    context.scenario_status = options.script.status
                await stack.enter_async_context(listening(context, state))
                if options.script is not None:
                    stack.push_async_callback(_cancel, fleet.clock.spawn(options.script.play(context)))
                on_ready(fleet.status())
                await stopping.wait()

        await fleet.run(serve())


async def _cancel(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.wait([task])


async def _start_optional_services(fleet: RunningFleet, options: LiveOptions, stack: AsyncExitStack) -> None:
    """Connect to NATS and serve metrics, if the options ask for that. Only then is their code imported."""
    if options.broker is not None:
        from emcm.runtime.backhaul.node import BackhaulNode

        assert isinstance(fleet, BackhaulNode)
        await stack.enter_async_context(fleet.on_backhaul(options.broker))
    if options.metrics is not None:
        from emcm.runtime.metrics import serving_metrics

        fleet.services["metrics"] = await stack.enter_async_context(serving_metrics(fleet, *options.metrics))


async def _watch_pace(fleet: RunningFleet) -> None:
    """Warn, at most once a minute, while the fleet can't keep its speed. Say so when it has caught up."""
    warned_us: int | None = None
    while True:
        await asyncio.sleep(1)
        if fleet.store.database.is_locked:
            continue  # the database has logged that cause
        behind_us = fleet.clock.behind_us
        may_warn = warned_us is None or monotonic_us() - warned_us > MINUTE
        if behind_us > _TOLERATED_LAG_US and may_warn:
            warned_us = monotonic_us()
            fleet.log.warning(
                "the fleet can't keep its speed",
                behind_seconds=round(behind_us / SECOND, 1),
                fix="lower --speed, or use more shards",
            )
        elif warned_us is not None and behind_us < _CAUGHT_UP_LAG_US:
            warned_us = None
            fleet.log.warning("the fleet has caught up")
