"""The audits and rollouts of a running fleet: starting and steering them, and keeping them going.

Each that is running has one task, which builds a `Runner` from the store. A command changes the stored rows,
and then starts that task afresh. So does a restart of the controller, or of the whole process.
"""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace

from emcm.client.snapshot import PRIVATE_TABLES
from emcm.controller.targets import ALL
from emcm.fleet.fleet import RunningFleet
from emcm.kernel.errors import EmcmError, InputError, StorageError, where_raised
from emcm.kernel.notation import list_endpoints
from emcm.kernel.store import Journal
from emcm.protocols.c1219.ids import table_name
from emcm.rollout import stored
from emcm.rollout.auditing import group_name
from emcm.rollout.change import Verdict
from emcm.rollout.request import Request
from emcm.rollout.run_context import Progress, RunContext
from emcm.rollout.runner import Runner
from emcm.rollout.sender import Sender
from emcm.rollout.stored import MeterRecord, MeterStep, Rollout, RolloutRecord, Stage

# This many of the latest audits are kept, and as many rollouts, however old they are.
ALWAYS_KEPT = 10


@asynccontextmanager
async def running_rollouts(fleet: RunningFleet, sender: Sender | None = None) -> AsyncIterator["Rollouts"]:
    """Go on with a fleet's stored audits and rollouts within the block, and take new ones."""
    rollouts = Rollouts(fleet, sender)
    try:
        await rollouts.restore()
        yield rollouts
    finally:
        await rollouts.stop()


class Rollouts:
    """The commands on audits and rollouts. Call them while the fleet's time is running."""

    def __init__(self, fleet: RunningFleet, sender: Sender | None = None) -> None:
        """`sender` is the way to the meters, if that is not through the fleet's own controller."""
        self._fleet = fleet
        self._sender = sender
        self._store = fleet.store
        self._journal = Journal(fleet.store)
        self._one_command = asyncio.Lock()
        # These two are by id.
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._runners: dict[int, Runner] = {}
        fleet.controller_host.on_halt = self._restart_tasks

    async def restore(self) -> None:
        for rollout in await stored.read_rollouts(self._store):
            if rollout.is_running:
                self._launch(rollout.id)

    async def stop(self) -> None:
        """Stop every task. What they have committed is where the next start goes on from."""
        self._fleet.controller_host.on_halt = lambda: None
        tasks = list(self._tasks.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    # What operators ask for

    async def start(self, request: Request) -> Rollout:
        """Start an audit, a plan, a rollout or a rollback. Returns it once it is on disk.

        If the very same rollout is running already, that one is returned. Raises InputError.
        """
        async with self._one_command:
            await self._store.migrate(stored.SCHEMA)
            request.policy.check(self._fleet.clock.now_us)
            if secret := sorted(PRIVATE_TABLES.intersection(request.tables)):
                raise InputError(
                    f"{table_name(secret[0])} may hold a secret, so it is never read", "leave it out"
                )
            if request.group_prefix is not None:
                group_name(request.group_prefix, 1)
            addresses = self._fleet.resolve(request.to)
            undone = None
            if request.undoes is not None:
                undone = await self._load(request.undoes)
                request = replace(request, name=undone.rollout.name, change=undone.request.change)
                addresses = _meters_to_roll_back(undone, addresses, request.to)
            if request.kind.writes:
                self._check_writes_allowed(addresses, undone)
                for other in await self._load_running():
                    if _is_same_request(other, request, addresses):
                        return other.rollout
                    _check_no_overlap(other, addresses)
            await self._delete_old_rollouts()
            return await self._create(request, addresses, undone)

    async def resume(self, number: int) -> Rollout:
        """Send the next wave of a halted rollout. One that is running or done is returned as it is."""
        async with self._one_command:
            record = await self._load(number)
            rollout = record.rollout
            if rollout.stage in (Stage.BLOCKED, Stage.ABORTED, Stage.FAILED):
                raise InputError(
                    f"rollout {number} is {rollout.stage}, and can't go on", "apply its file again"
                )
            if rollout.stage != Stage.HALTED:
                return rollout
            if rollout.checking:
                raise InputError(f"rollout {number} is being checked", "wait for that")
            held = [meter.address for meter in record.meters_at(MeterStep.HELD)]
            for other in await self._load_running():
                _check_no_overlap(other, held)
            rollout.stage = Stage.WRITING
            rollout.approved_wave = rollout.wave
            rollout.note = ""
            rollout.ended_us = None
            return await self._commit_and_launch(rollout)

    async def abort(self, number: int) -> Rollout:
        """Send nothing more, withdraw what has not run, and read back the meters that were sent to."""
        async with self._one_command:
            id_ = (await self.find(number)).id
            await self._stop_task(id_)
            record = await stored.load_record(self._store, id_, with_snapshots=False)
            rollout = record.rollout
            if not rollout.is_running and not record.meters_at(MeterStep.HELD, MeterStep.SENT):
                raise InputError(f"rollout {number} is {rollout.state}, and has nothing left to withdraw")
            self._mark_aborted(record)
            rollout.checking = True
            return await self._commit_and_launch(rollout)

    async def check(self, number: int, *, every_meter: bool = False) -> Rollout:
        """Read again the meters that are not known to be done, or with `every_meter` those too."""
        async with self._one_command:
            record = await self._load(number)
            rollout = record.rollout
            if rollout.checking:
                return rollout
            if rollout.is_running:
                raise InputError(f"rollout {number} is still running", "wait for it, or abort it")
            for meter in record.meters_at(MeterStep.ENDED):
                was_to_change = meter.variant and record.variants[meter.variant].verdict == Verdict.TO_CHANGE
                if meter.verdict == Verdict.UNKNOWN and not meter.variant:
                    meter.step = MeterStep.UNREAD
                elif was_to_change and (every_meter or meter.verdict != Verdict.DONE):
                    meter.step = MeterStep.ANSWERED
                else:
                    continue
                meter.save(self._journal)
            rollout.checking = True
            return await self._commit_and_launch(rollout)

    async def find(self, number: int, *, is_audit: bool = False) -> Rollout:
        """Return the rollout, or the audit or plan, that users know by a number. Raises InputError."""
        await self._store.settled()
        return await stored.find_rollout(self._store, number, is_audit=is_audit)

    async def wait(self, id_: int) -> None:
        """Return once a rollout has stopped, and that is committed."""
        while task := self._tasks.get(id_):
            await asyncio.wait([task])

    def progress(self, id_: int) -> Progress | None:
        """Say what a rollout is doing. None if it is not running."""
        if id_ not in self._tasks:
            return None
        if id_ not in self._runners:
            return Progress(doing="starting", done=0, total=0, unit="meters")
        return self._runners[id_].context.progress()

    # Making a new one

    def _check_writes_allowed(self, addresses: Sequence[int], undone: RolloutRecord | None) -> None:
        specs = self._fleet.specs
        if undone is not None:
            addresses = [each for each in addresses if undone.meters[each].campaign and each in specs]
        if refused := [address for address in addresses if not specs[address].settings.allow_writes]:
            raise InputError(
                f"a rollout may change the meter of {list_endpoints(refused)}",
                "set `allow_writes: true` for it in the fleet file, or leave it out with --to",
            )

    async def _load_running(self) -> list[RolloutRecord]:
        """Return each rollout or rollback that is running."""
        rollouts = await stored.read_rollouts(self._store)
        running = [each for each in rollouts if each.kind.writes and each.is_running]
        return [await stored.load_record(self._store, each.id, with_snapshots=False) for each in running]

    async def _create(
        self, request: Request, addresses: Sequence[int], undone: RolloutRecord | None
    ) -> Rollout:
        earlier = await stored.read_rollouts(self._store)
        numbers = [each.number for each in earlier if each.kind.writes == request.kind.writes]
        rollout = Rollout(
            id=max((each.id for each in earlier), default=0) + 1,
            number=max(numbers, default=0) + 1,
            kind=request.kind,
            name=request.name,
            undoes=request.undoes,
            started_us=self._fleet.clock.now_us,
        )
        if undone is not None and not any(undone.meters[address].campaign for address in addresses):
            rollout.note = (
                f"rollout {undone.rollout.number} wrote to none of these meters, so nothing is undone"
            )
        RolloutRecord(rollout, request.to_json(), {}, {}, {}).save_request(self._journal)
        for address in addresses:
            group = self._fleet.specs[address].group if undone is None else undone.meters[address].group
            meter = MeterRecord(rollout.id, address, group)
            if undone is not None and not undone.meters[address].campaign:
                meter.step = MeterStep.ENDED
                meter.verdict = Verdict.LEFT_ALONE
                meter.reason = f"rollout {undone.rollout.number} sent it nothing"
                meter.serial = undone.meters[address].serial
            meter.save(self._journal)
        if undone is not None and _is_all_of_halted(undone, addresses):
            # Nobody should resume it by mistake, now that all of it is being undone.
            self._mark_aborted(undone)
            undone.rollout.save(self._journal)
        return await self._commit_and_launch(rollout)

    async def _delete_old_rollouts(self) -> None:
        """Delete all but the latest few audits and rollouts. A rollout stays as long as a campaign does."""
        if self._tasks:
            return
        kept_since_us = self._fleet.clock.now_us - self._fleet.config.retention_us
        stopped = await stored.read_rollouts(self._store)
        audits = [each for each in stopped if not each.kind.writes]
        rollouts = [each for each in stopped if each.kind.writes]
        old = [each for each in rollouts[:-ALWAYS_KEPT] if (each.ended_us or 0) < kept_since_us]
        still_undone = {each.undoes for each in rollouts if each not in old}
        old = [each for each in old if each.number not in still_undone and each.stage != Stage.HALTED]
        if ids := [each.id for each in (*audits[:-ALWAYS_KEPT], *old)]:
            await stored.delete_rollouts(self._store, ids)
            await self._store.settled()

    def _mark_aborted(self, record: RolloutRecord) -> None:
        record.rollout.stage = Stage.ABORTED
        record.rollout.note = ""
        for meter in record.meters_at(MeterStep.UNREAD, MeterStep.READ, MeterStep.HELD):
            meter.step = MeterStep.ENDED
            meter.reason = meter.failure = "the rollout was aborted before it was sent anything"
            meter.save(self._journal)

    # Tasks

    async def _load(self, number: int) -> RolloutRecord:
        return await stored.load_record(self._store, (await self.find(number)).id, with_snapshots=False)

    async def _commit_and_launch(self, rollout: Rollout) -> Rollout:
        rollout.save(self._journal)
        self._launch(rollout.id)
        await self._fleet.committed()
        return rollout

    def _launch(self, id_: int) -> None:
        if id_ in self._tasks:
            self._tasks[id_].cancel()
        self._runners.pop(id_, None)
        self._tasks[id_] = self._fleet.clock.spawn(self._run(id_))

    def _restart_tasks(self) -> None:
        for id_ in list(self._tasks):
            self._launch(id_)

    async def _stop_task(self, id_: int) -> None:
        """Stop a rollout's task, and return once all that it wrote is committed."""
        if task := self._tasks.pop(id_, None):
            self._runners.pop(id_, None)
            task.cancel()
        await self._store.settled()

    async def _run(self, id_: int) -> None:
        try:
            controller = await self._fleet.controller_host.up()
            await self._store.settled()
            record = await stored.load_record(self._store, id_)
            if record.rollout.is_running:
                sender = self._sender or Sender(self._fleet, controller)
                self._runners[id_] = Runner(RunContext(self._fleet, controller, record, sender))
                await self._runners[id_].run()
        except StorageError:
            raise
        except Exception as error:
            await self._note_failure(id_, error)
        finally:
            if self._tasks.get(id_) is asyncio.current_task():
                del self._tasks[id_]
                self._runners.pop(id_, None)

    async def _note_failure(self, id_: int, error: Exception) -> None:
        """End a rollout that has met an error. Raised, the error would stop the fleet at every start."""
        await self._store.settled()
        rollout = next(each for each in await stored.read_rollouts(self._store) if each.id == id_)
        # The text of an error that we did not foresee may quote a program's data.
        rollout.note = (
            str(error) if isinstance(error, EmcmError) else f"an internal error: {type(error).__name__}"
        )
        rollout.stage = Stage.FAILED
        rollout.checking = False
        rollout.ended_us = self._fleet.clock.now_us
        rollout.save(self._journal)
        self._fleet.log.error(
            "a rollout has failed", rollout=rollout.title, cause=rollout.note, exc=where_raised(error)
        )
        await self._journal.committed()


def _is_same_request(running: RolloutRecord, request: Request, addresses: Sequence[int]) -> bool:
    """Whether a running rollout is carrying out this very request, on the same endpoints."""
    if running.rollout.checking:
        return False
    return request.to_json() == running.request_json and list(running.meters) == list(addresses)


def _check_no_overlap(running: RolloutRecord, addresses: Sequence[int]) -> None:
    """Raise InputError if a running rollout has any of these endpoints."""
    if shared := [address for address in addresses if address in running.meters]:
        cause = f"rollout {running.rollout.number} is running on {list_endpoints(shared, 3)}"
        raise InputError(cause, "wait for it with `fleetctl rollout wait`, or abort it")


def _is_all_of_halted(record: RolloutRecord, addresses: Sequence[int]) -> bool:
    """Whether a rollout is halted, and these of its endpoints are all that it has."""
    return record.rollout.stage == Stage.HALTED and len(addresses) == len(record.meters)


def _meters_to_roll_back(undone: RolloutRecord, addresses: Sequence[int], to: str) -> list[int]:
    """Return those of `addresses` that are in a rollout. Raises InputError if there are none.

    All means those that have left the fleet too, so that the report does not pass over them.
    """
    if to.strip().lower() == ALL:
        return list(undone.meters)
    chosen = [address for address in addresses if address in undone.meters]
    if not chosen:
        raise InputError(f"none of those endpoints is in rollout {undone.rollout.number}", "correct --to")
    return chosen
