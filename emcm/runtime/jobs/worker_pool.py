"""The processes of the jobs, and calling them in step."""

import asyncio
import multiprocessing
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, Self, TypeVar

from emcm.fleet.config import FleetConfig
from emcm.fleet.fleet import Fleet, open_fleet
from emcm.fleet.role import Role
from emcm.fleet.state import DATABASE
from emcm.kernel import event_loop
from emcm.kernel.errors import EmcmError
from emcm.kernel.workers import follow_parent
from emcm.runtime.interruption import CHECK_EVERY_S, Checkpoint
from emcm.runtime.jobs import split_state

T = TypeVar("T")

# Asked of each job now and then, while it works.
Gauge = Callable[[Fleet], int]

_READING, _ANSWER, _ERROR = range(3)
_READ_EVERY_S = 0.5


class WorkerPool:
    def __init__(
        self,
        layout: FleetConfig,
        roles: dict[Path, Role],
        whole: Path,
        log_level: str,
        checkpoint: Checkpoint,
    ) -> None:
        self._checkpoint = checkpoint
        self._pipes: list[Connection] = []
        self._processes: list[BaseProcess] = []
        # Forking spares each job the imports and the fleet file.
        context = multiprocessing.get_context("fork")
        for home, role in roles.items():
            near, far = context.Pipe()
            self._pipes.append(near)
            arguments = far, self._pipes, layout, home, role, whole, log_level
            self._processes.append(context.Process(target=_job, args=arguments, daemon=True))
            self._processes[-1].start()
            far.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                self._call(None, None, lambda _: None)
        finally:
            for pipe, process in zip(self._pipes, self._processes, strict=True):
                process.kill()
                process.join()
                pipe.close()

    def each(
        self,
        work: Callable[..., Awaitable[T]],
        *args: object,
        gauge: Gauge | None = None,
        show: Callable[[Sequence[int]], None] = lambda _: None,
    ) -> list[T]:
        """Await `work(fleet, *args)` in every job. Meanwhile `show` is given the readings of `gauge`."""
        return self._call((work, args), gauge, show)

    def _call(self, task: object, gauge: Gauge | None, show: Callable[[Sequence[int]], None]) -> list[Any]:
        answers: dict[Connection, Any] = {}
        readings = dict.fromkeys(self._pipes, 0)
        for pipe in self._pipes:
            # A job that has failed has left its reason in the pipe.
            with suppress(ConnectionError):
                pipe.send((task, gauge))
        while waiting := [pipe for pipe in self._pipes if pipe not in answers]:
            ready = wait(waiting, CHECK_EVERY_S)
            self._checkpoint()
            for pipe in (pipe for pipe in waiting if pipe in ready):
                kind, value = self._hear(pipe)
                if kind == _ERROR:
                    raise value
                (answers if kind == _ANSWER else readings)[pipe] = value
                show(list(readings.values()))
        return [answers[pipe] for pipe in self._pipes]

    def _hear(self, pipe: Connection) -> Any:
        try:
            return pipe.recv()
        except (EOFError, ConnectionError):
            number = self._pipes.index(pipe)
            self._processes[number].join()
            code = self._processes[number].exitcode or 0
            how = f"by signal {-code}" if code < 0 else f"with status {code}"
            raise EmcmError(f"job {number + 1} ended {how}", "nothing of this run was kept") from None


def _job(
    pipe: Connection,
    others: list[Connection],
    layout: FleetConfig,
    home: Path,
    role: Role,
    whole: Path,
    level: str,
) -> None:
    for other in others:
        other.close()
    follow_parent()
    with suppress(EOFError, ConnectionError):
        try:
            if whole.exists():
                split_state.extract(whole, home / DATABASE, role.roster(layout), with_strays=role.number == 1)
            event_loop.run(_serve(pipe, layout, home, role, level))
            pipe.send((_ANSWER, None))
        except EmcmError as error:
            pipe.send((_ERROR, error))


async def _serve(pipe: Connection, layout: FleetConfig, home: Path, role: Role, log_level: str) -> None:
    async with open_fleet(layout, home, log_level=log_level, role=role) as fleet:
        while (call := pipe.recv())[0] is not None:
            (work, args), gauge = call
            working = asyncio.ensure_future(work(fleet, *args))
            try:
                while not working.done():
                    await asyncio.wait([working], timeout=_READ_EVERY_S)
                    pipe.send((_READING, gauge(fleet) if gauge else 0))
            finally:
                working.cancel()
                await asyncio.wait([working])
            pipe.send((_ANSWER, working.result()))
