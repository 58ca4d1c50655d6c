"""The parent's side of the jobs. It gives the parts *orders*, and asks them *questions*.

An order, such as to start a campaign, is only noted. A part carries its orders out when it is next asked a
question. A question may let time pass, and so look ahead. If an order then falls in the time that the part
has passed, or its job has gone on to another part, the part is run again from the start (see `job.py`).

Orders and questions are functions at the top level of a module, so that they can be pickled.
"""

import multiprocessing
from collections import deque
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, Self, TypeVar

from emcm.fleet.fleet import RunningFleet
from emcm.fleet.role import COORDINATOR, assign_parts
from emcm.kernel.clock import MINUTE
from emcm.kernel.errors import EmcmError
from emcm.runtime.interruption import CHECK_EVERY_S, Checkpoint
from emcm.runtime.jobs.division import Division
from emcm.runtime.jobs.job import Order, Part, PartSetup, Reply, Task, run_job

T = TypeVar("T")

# Is given the latest value of a gauge, for each part that has reported one.
ShowGauges = Callable[[Mapping[int, int]], None]

# With metering, a part of a queue may stop this long before the fleet does. That is one poll.
_LONGEST_LAG_US = 15 * MINUTE


@dataclass(slots=True, eq=False)
class _Job:
    number: int  # from 1
    process: BaseProcess
    pipe: Connection
    open_part: int | None = None


class WorkerPool:
    """One forked process for each job. A part always goes to the same job. Use it in a `with` block."""

    def __init__(self, setup: PartSetup, division: Division, checkpoint: Checkpoint) -> None:
        self.parts = range(1, division.parts + 1)
        self._setup = setup
        self._is_queue = division.is_queue
        self._checkpoint = checkpoint
        self._orders: dict[int, list[Order]] = {part: [] for part in self.parts}
        self._reached_us: dict[int, int] = {}  # by part: its time after its latest answer
        self._jobs: list[_Job] = []
        for number in range(1, division.jobs + 1):
            self._fork_job(number)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        try:
            if error_type is None:
                self._run_tasks({job: deque([None]) for job in self._jobs}, lambda _: None)
        finally:
            for job in self._jobs:
                job.process.kill()
                job.process.join()
                job.pipe.close()

    def open_coordinator(self) -> AbstractAsyncContextManager[RunningFleet]:
        """Boot a fleet with no access points in this process. It holds what belongs to no single part.

        The merged state takes its campaigns and its time from this, so it has to run to the end of the work.
        """
        return self._setup.open(COORDINATOR)

    def state_of(self, part: int) -> Path:
        """Return the state directory of a part, as it was left by the part's latest answer."""
        state = self._setup.state
        return state.state_of(state.role_of(part))

    def assign_parts(self) -> dict[int, int]:
        """Return the part that each endpoint is in."""
        return assign_parts(self._setup.config, len(self.parts))

    def order(self, part: int, at_us: int, action: Callable[..., None], *args: object) -> None:
        """Have a part do `action(fleet, *args)` at the end of the instant `at_us`."""
        self._orders[part].append(Order(at_us, action, args))

    def ask(
        self,
        parts: Iterable[int],
        question: Callable[..., Awaitable[T]],
        *args: object,
        at_us: int | None = None,
        gauge: Callable[[Part], int] | None = None,
        show: ShowGauges = lambda _: None,
    ) -> dict[int, T]:
        """Return each of these parts' answer to `question(part, *args)`. An error in a part is raised here.

        The question is put at the end of the instant `at_us`, or else once the part has done its orders.
        """
        queues: dict[_Job, deque[Task | None]] = {}
        for part in parts:
            job = self._jobs[(part - 1) % len(self._jobs)]
            queue = queues.setdefault(job, deque())
            task = Task(part, self._orders[part], at_us, question, args, gauge)
            if part == job.open_part:
                queue.appendleft(task)
            else:
                queue.append(task)
        return self._run_tasks(queues, show)

    def finish(self, end_us: int, unsettled: Collection[int]) -> None:
        """Bring the parts' states to the end of the work. The `unsettled` parts still have some of it to do.

        A part of a queue that has done its work stays where it stopped, as to go on would mean running it
        again. To that part, it is as if the fleet had been stopped a little earlier.
        """
        late = [part for part in self.parts if part in unsettled or not self._may_stay(part, end_us)]
        self.ask(late, answer_nothing, at_us=end_us)

    def _may_stay(self, part: int, end_us: int) -> bool:
        if not self._is_queue or part not in self._reached_us:
            return False
        lag_us = end_us - self._reached_us[part]
        would_miss_polls = self._setup.config.metering and lag_us > _LONGEST_LAG_US
        return lag_us >= 0 and not would_miss_polls

    def _fork_job(self, number: int) -> None:
        # Forking spares each job the imports and the fleet file.
        context = multiprocessing.get_context("fork")
        parent_end, job_end = context.Pipe()
        parents_pipes = [parent_end, *(job.pipe for job in self._jobs)]
        process = context.Process(target=run_job, args=(job_end, parents_pipes, self._setup), daemon=True)
        self._jobs.append(_Job(number, process, parent_end))
        process.start()
        job_end.close()

    def _run_tasks(self, queues: Mapping[_Job, deque[Task | None]], show: ShowGauges) -> dict[int, Any]:
        """Send each job its tasks, one after another. Return the answers by part, in the parts' order."""
        answers: dict[int, Any] = {}
        gauges: dict[int, int] = {}
        for job, queue in queues.items():
            _send(job, queue[0])
        while busy := [job for job, queue in queues.items() if queue]:
            ready = wait([job.pipe for job in busy], CHECK_EVERY_S)
            self._checkpoint()
            for job in busy:
                if job.pipe not in ready:
                    continue
                queue = queues[job]
                task = queue[0]
                kind, value = _receive(job)
                if task is not None and kind is Reply.PROGRESS:
                    gauges[task.part] = value
                    show(gauges)
                    continue
                if task is not None:
                    answers[task.part], self._reached_us[task.part] = value
                queue.popleft()
                if queue:
                    _send(job, queue[0])
        return dict(sorted(answers.items()))


async def answer_nothing(_part: Part) -> None:
    """Do nothing. Asking this makes a part carry out its orders."""


def _send(job: _Job, task: Task | None) -> None:
    job.open_part = None if task is None else task.part
    # A job that has failed has left its reason in the pipe.
    with suppress(ConnectionError):
        job.pipe.send(task)


def _receive(job: _Job) -> tuple[Reply, Any]:
    """Return a job's next message. Raises the job's error, or EmcmError if it has died."""
    try:
        kind, value = job.pipe.recv()
    except (EOFError, ConnectionError):
        job.process.join()
        code = job.process.exitcode or 0
        how = f"by signal {-code}" if code < 0 else f"with status {code}"
        raise EmcmError(f"job {job.number} ended {how}", "nothing of this run was kept") from None
    if kind is Reply.ERROR:
        raise value
    return kind, value
