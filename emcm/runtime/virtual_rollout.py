"""What `audit` and `rollout` do with `-f`: build the fleet, make one call on it, and wait in virtual time."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from emcm.fleet.config import FleetConfig
from emcm.fleet.fleet import RunningFleet, open_fleet
from emcm.fleet.state import read_state
from emcm.kernel.store import Store
from emcm.protocols.pb import rollout_pb2 as pb
from emcm.rollout import stored
from emcm.rollout.run_context import Progress
from emcm.rollout.service import Rollouts, running_rollouts
from emcm.runtime.interruption import Checkpoint, run_with_checkpoints
from emcm.runtime.jobs import Division, divide, split
from emcm.runtime.progress import SHOW_EVERY_S
from emcm.runtime.rollout_commands import Accepted, steer

if TYPE_CHECKING:
    from emcm.runtime.jobs.sender import PartSender
    from emcm.runtime.jobs.worker_pool import WorkerPool

# A queue runs each part again for each of a rollout's rounds, so only a fleet of more endpoints becomes one.
MOST_HELD_AT_ONCE = 56_000


def divide_for_call(
    config: FleetConfig, state: Path, call: pb.Call, wanted_jobs: int | None, notify: Callable[[str], None]
) -> Division | None:
    """Return how to split a fleet for a call, or None if it is to run whole. See `divide`.

    Only a queue is split, so that the result never depends on the number of jobs.
    """

    def find_obstacle() -> str:
        return read_state(state, partial(_why_not_split, call=call)) or ""

    if config.count_endpoints() > MOST_HELD_AT_ONCE:
        return divide(config, state, wanted_jobs, notify, find_obstacle=find_obstacle)
    if wanted_jobs not in (None, 1):
        cause = f"audits and rollouts are split only for more than {MOST_HELD_AT_ONCE:,} endpoints"
        notify(f"running 1 job, not {wanted_jobs}: {cause}")
    return None


async def _why_not_split(store: Store, call: pb.Call) -> str:
    """Say why the parts could not go on from the stored rollouts, if that is so. See `PartSender`."""
    if await stored.has_programs_under_way(store):
        return "the state holds a rollout that still waits for answers"
    running = [rollout for rollout in await stored.read_rollouts(store) if rollout.is_running]
    may_launch_one = call.WhichOneof("kind") != "find"
    if len(running) + may_launch_one > 1:
        return "the state holds an audit or a rollout that is not finished"
    return ""


@dataclass(frozen=True, slots=True)
class VirtualCall:
    """One call on an audit or a rollout, and the fleet to make it on."""

    config: FleetConfig
    call: pb.Call
    on_accepted: Callable[[Accepted], None]
    # With this, the fleet is kept running until the audit or the rollout has stopped.
    on_progress: Callable[[Progress], None] | None

    def run(self, state: Path, division: Division | None, checkpoint: Checkpoint) -> Accepted:
        """Make the call. Call this outside any event loop."""
        if division is None:
            return run_with_checkpoints(self._run_whole(state), checkpoint)
        with split(self.config, state, division, checkpoint=checkpoint) as pool:
            return run_with_checkpoints(self._run_in_parts(pool), checkpoint)

    async def _run_whole(self, state: Path) -> Accepted:
        async with open_fleet(self.config, state) as fleet:
            return await fleet.run(self._make_call(fleet, None))

    async def _run_in_parts(self, pool: "WorkerPool") -> Accepted:
        from emcm.runtime.jobs.sender import PartSender

        async with pool.open_coordinator() as coordinator:
            # It has no access points, but the rollout asks it about every endpoint.
            coordinator.specs = coordinator.config.by_address()
            sender = PartSender(coordinator, pool)
            accepted = await coordinator.run(self._make_call(coordinator, sender))
            sender.finish()
            return accepted

    async def _make_call(self, fleet: RunningFleet, sender: "PartSender | None") -> Accepted:
        async with running_rollouts(fleet, sender) as rollouts:
            if fleet.store.resumed_from_us is not None:
                # A call would wait for what the boot has written, and that differs once a fleet is split.
                await fleet.store.next_tick()
            accepted = await steer(rollouts, self.call)
            self.on_accepted(accepted)
            if self.on_progress is not None:
                show = partial(self._show_progress, rollouts, accepted)
                if sender is not None:
                    sender.on_progress = show
                showing = fleet.clock.spawn(_call_now_and_then(show), in_wall_time=True)
                try:
                    await rollouts.wait(accepted["id"])
                finally:
                    showing.cancel()
            await fleet.committed()
            return accepted

    def _show_progress(self, rollouts: Rollouts, accepted: Accepted) -> None:
        progress = rollouts.progress(accepted["id"])
        if progress is not None and self.on_progress is not None:
            self.on_progress(progress)


async def _call_now_and_then(callback: Callable[[], None]) -> None:
    while True:
        callback()
        await asyncio.sleep(SHOW_EVERY_S)
