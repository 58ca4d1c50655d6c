"""Starting and steering a scenario's audits and rollouts, through the service that a live fleet uses."""

import asyncio
from collections import Counter
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress

from emcm.fleet.fleet import RunningFleet
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.rollout import stored
from emcm.rollout.change import Verdict
from emcm.rollout.request import Request
from emcm.rollout.service import Rollouts, running_rollouts
from emcm.rollout.stored import Rollout, RolloutRecord, Stage
from emcm.scenario.checkers import Checker

_LATEST = ""


class RolloutDriver:
    """The audits and rollouts of one scenario. Use it while the fleet's clock runs, and `close` it."""

    def __init__(
        self, fleet: RunningFleet, checkers: Sequence[Checker], service: Rollouts | None = None
    ) -> None:
        """`service` is the fleet's own, if it has one running."""
        self._fleet = fleet
        self._checkers = checkers
        self._stack = AsyncExitStack()
        self._service = service
        # By the name that a step gave. None stands for one that was refused.
        self._named: dict[str, Rollout | None] = {}

    async def close(self) -> None:
        await self._stack.aclose()

    async def start(self, request: Request, name: str | None) -> None:
        """Start an audit, a plan, a rollout or a rollback, and return once it is on disk."""
        rollout = await (await self._running_service()).start(request)
        self._named[_LATEST] = rollout
        self._named[name or _LATEST] = rollout
        self._announce(rollout)

    def note_refused(self, name: str | None) -> None:
        """Keep later steps from taking an earlier rollout for one that did not start."""
        self._named[_LATEST] = None
        self._named[name or _LATEST] = None

    def find(self, name: str | None, *, must_write: bool = False) -> Rollout:
        """Return what was started under that name, or with None the latest. Raises InputError."""
        rollout = self._named.get(name or _LATEST)
        if rollout is None:
            raise InputError("no such rollout has been started", "put an `apply` step above, named with `as`")
        if must_write and not rollout.kind.writes:
            raise InputError("that is an audit or a plan, and no rollout", "name a rollout with `of`")
        return rollout

    async def resume(self, rollout: Rollout) -> None:
        service = await self._before_command()
        self._announce(await service.resume(rollout.number))

    async def abort(self, rollout: Rollout) -> None:
        service = await self._before_command()
        self._announce(await service.abort(rollout.number))

    async def check(self, rollout: Rollout, *, every_meter: bool = False) -> None:
        service = await self._before_command()
        self._announce(await service.check(rollout.number, every_meter=every_meter))

    async def wait(self, rollout: Rollout, patience_us: int) -> RolloutRecord:
        """Return a rollout's record once it has stopped, or else after that much fleet time."""
        service = await self._running_service()
        with suppress(TimeoutError):
            async with asyncio.timeout(patience_us / SECOND):
                await service.wait(rollout.id)
        if all(each.id != rollout.id for each in await stored.read_rollouts(self._fleet.store)):
            raise InputError(f"{rollout.title} is no longer kept", "put this step nearer to its start")
        return await stored.load_record(self._fleet.store, rollout.id, with_snapshots=False)

    async def let_all_stop(self, patience_us: int) -> bool:
        """Wait for each rollout that is running. Return whether all have stopped."""
        for rollout in await stored.read_rollouts(self._fleet.store):
            if rollout.is_running and (await self.wait(rollout, patience_us)).rollout.is_running:
                return False
        return True

    async def resume_all(self, patience_us: int) -> None:
        """Take each halted rollout to its end, one after the other. None may be running."""
        for rollout in await stored.read_rollouts(self._fleet.store):
            while rollout.stage == Stage.HALTED and not rollout.is_running:
                await self.resume(rollout)
                rollout = (await self.wait(rollout, patience_us)).rollout

    async def check_all(self, patience_us: int) -> None:
        """Check each rollout that has a meter which is `unknown`. None may be running."""
        for rollout in await stored.read_rollouts(self._fleet.store):
            record = await self.wait(rollout, patience_us)
            if rollout.kind.writes and count_verdicts(record)[Verdict.UNKNOWN]:
                await self.check(rollout)
                await self.wait(rollout, patience_us)

    async def _running_service(self) -> Rollouts:
        if self._service is None:
            self._service = await self._stack.enter_async_context(running_rollouts(self._fleet))
        return self._service

    async def _before_command(self) -> Rollouts:
        """Let the checkers see the verdicts that a command is about to replace."""
        for checker in self._checkers:
            await checker.between_steps()
        return await self._running_service()

    def _announce(self, rollout: Rollout) -> None:
        for checker in self._checkers:
            checker.on_rollout_command(rollout.id)


def count_verdicts(record: RolloutRecord) -> Counter[str]:
    return Counter(str(meter.verdict) for meter in record.meters.values())
