"""A job's process: it opens one part of the fleet at a time, and does the parent's tasks on it.

A part that is closed loses all that is not on disk, such as its timers and the frames on the air. To start it
again from its disk would be a power cut. So a part is always opened from the fleet's own state, and is given
all its orders again, each at its time. In virtual time that gives the very same state.
"""

import gc
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from emcm.controller.stored import DOUBTFUL, CampaignMember
from emcm.fleet.config import FleetConfig
from emcm.fleet.fleet import RunningFleet, open_fleet
from emcm.fleet.role import Role
from emcm.formats.values import LAST_TIME_US
from emcm.kernel import event_loop
from emcm.kernel.errors import EmcmError
from emcm.kernel.workers import follow_parent
from emcm.runtime.jobs.split_state import SplitState
from emcm.runtime.progress import await_with_progress


class Part:
    """A part of the fleet, while a job has it open."""

    def __init__(self, fleet: RunningFleet) -> None:
        self.fleet = fleet
        self.orders_done = 0
        # By campaign: when each of its members got its first outcome, in rising order.
        self.outcome_times_us: defaultdict[int, list[int]] = defaultdict(list)
        # When a member first got an outcome that a late answer may replace.
        self.first_doubt_us: int | None = None
        fleet.campaigns.outcome_watchers.append(self._note_outcome)

    def _note_outcome(self, member: CampaignMember) -> None:
        now_us = self.fleet.clock.now_us
        self.outcome_times_us[member.campaign.id].append(now_us)
        if member.outcome in DOUBTFUL and self.first_doubt_us is None:
            self.first_doubt_us = now_us


class Order(NamedTuple):
    """Something that a part has to do, as `action(fleet, *args)`, at the end of an instant."""

    at_us: int
    action: Callable[..., None]
    args: tuple[object, ...]


class Task(NamedTuple):
    """What the parent sends down a job's pipe. None in its place tells the job to close its part and end."""

    part: int
    orders: Sequence[Order]  # all that the part has been given so far
    at_us: int | None  # the time at which to put the question. With None, as soon as the orders are done
    question: Callable[..., Awaitable[Any]]
    args: tuple[object, ...]
    gauge: Callable[[Part], int] | None  # measures the progress


class Reply(Enum):
    """The kinds of message that a job sends back, each with a value."""

    PROGRESS = auto()
    ANSWER = auto()  # with the time that the part has got to
    ERROR = auto()


@dataclass(frozen=True, slots=True)
class PartSetup:
    """What it takes to open any part of one fleet."""

    config: FleetConfig
    state: SplitState
    log_level: str

    def open(self, role: Role) -> AbstractAsyncContextManager[RunningFleet]:
        """Boot a part, or the coordinator, from the fleet's own state."""
        config = self.config
        if role.kind == "part":
            # Only the coordinator deletes campaigns. The merge then leaves out the parts' rows of them.
            config = replace(config, retention_us=LAST_TIME_US)
        return open_fleet(config, self.state.extract(role, config), log_level=self.log_level, role=role)


def run_job(pipe: Connection, inherited_pipes: Sequence[Connection], setup: PartSetup) -> None:
    """Do the parent's tasks until there are no more."""
    for inherited in inherited_pipes:
        inherited.close()
    follow_parent()
    with suppress(EOFError, ConnectionError):
        try:
            task = pipe.recv()
            while task is not None:
                task = event_loop.run(_hold_part(pipe, setup, task))
                if task is not None:
                    gc.collect()  # the part that was closed makes room for the next
            pipe.send((Reply.ANSWER, None))
        except EmcmError as error:
            pipe.send((Reply.ERROR, error))


async def _hold_part(pipe: Connection, setup: PartSetup, task: Task) -> Task | None:
    """Open a task's part, and do that task and those that follow on. Return the first that does not."""
    async with setup.open(setup.state.role_of(task.part)) as fleet:
        part = Part(fleet)
        while True:
            answer = await _do_with_progress(pipe, part, task)
            pipe.send((Reply.ANSWER, (answer, fleet.clock.now_us)))
            next_task: Task | None = pipe.recv()
            if next_task is None or not _follows_on(part, next_task):
                break
            task = next_task
        if part.orders_done:
            fleet.campaigns.save_counts()
            await fleet.committed()
    return next_task


def _follows_on(part: Part, task: Task) -> bool:
    """Return whether a task is for this part, and needs no time that the part has passed."""
    if task.part != part.fleet.role.number:
        return False
    times_us = [order.at_us for order in task.orders[part.orders_done :]]
    if task.at_us is not None:
        times_us.append(task.at_us)
    return all(at_us >= part.fleet.clock.now_us for at_us in times_us)


async def _do_with_progress(pipe: Connection, part: Part, task: Task) -> object:
    def report_progress() -> None:
        pipe.send((Reply.PROGRESS, task.gauge(part) if task.gauge else 0))

    answer = await await_with_progress(_do(part, task), report_progress)
    report_progress()
    return answer


async def _do(part: Part, task: Task) -> object:
    """Carry out the orders that are new to the part, and return its answer to the question."""
    fleet = part.fleet

    async def catch_up() -> None:
        for order in task.orders[part.orders_done :]:
            await run_until(fleet, order.at_us)
            order.action(fleet, *order.args)
            part.orders_done += 1
        if task.at_us is not None:
            await run_until(fleet, task.at_us)

    if task.orders or task.at_us is not None:
        await fleet.run(catch_up())
    return await task.question(part, *task.args)


async def run_until(fleet: RunningFleet, at_us: int) -> None:
    """Run to the end of the instant `at_us`, unless the fleet has got to that time already."""
    if at_us > fleet.clock.now_us:
        await fleet.run(fleet.clock.end_of_instant(at_us))
