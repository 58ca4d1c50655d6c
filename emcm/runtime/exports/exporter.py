"""Writes the files of one export, each of them once, wherever the process is stopped.

An export goes round three stages for each period, and commits each step before it takes the next.

| Stage       | Does                                                                  | Then        |
| ----------- | --------------------------------------------------------------------- | ----------- |
| WAITING     | Sleeps until the period has ended and `wait` is over. Closes it       | LATE_FILE   |
| LATE_FILE   | Writes the late readings of earlier periods, if there are any         | PERIOD_FILE |
| PERIOD_FILE | Writes the period's own readings                                      | WAITING     |

A consumer may take a file away as soon as it appears, so its absence proves nothing. Its draft does:

1. Write the whole draft. After a crash here, the stage starts again.
2. Commit the draft's path.
3. Rename the draft. After a crash, a committed draft that is still there was not renamed, and the stage
   starts again. One that is gone was renamed.
4. Commit the next stage.

After a failure the stage is tried again, in wall time, since it waits for the world outside.
"""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from datetime import UTC
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from emcm.controller.metering import export_progress
from emcm.controller.metering.export_progress import LATE_FILE, PERIOD_FILE, WAITING, ExportProgress
from emcm.controller.metering.scaling import Reading
from emcm.fleet.export_form import ScheduledExport
from emcm.fleet.fleet import RunningFleet
from emcm.fleet.state import opened_to_read
from emcm.kernel.clock import SECOND, monotonic_us
from emcm.kernel.errors import EmcmError
from emcm.kernel.store import Journal
from emcm.runtime.exports import contents, drafts, periods

T = TypeVar("T")

_FIRST_PAUSE_S = 0.2
_LONGEST_PAUSE_S = 30.0
_LOOK_AT_CLOCK_EVERY_S = 0.05
# An export works for this long at a time, and then leaves the process to the fleet for as long.
_TURN_US = 20_000


class Exporter:
    """One export of a live fleet. `run` it in wall time."""

    def __init__(
        self, fleet: RunningFleet, state: Path, export: ScheduledExport, progress: ExportProgress
    ) -> None:
        self._fleet = fleet
        self._state = state
        self._export = export
        self._progress = progress
        self._zone = fleet.config.zone or UTC
        self._journal = Journal(fleet.store)
        self._log = fleet.log.bind(export=export.name)
        self._step_ended = asyncio.Event()

    async def wait_for_files_due_by(self, time_us: int) -> None:
        """Return once each file that is due by this time is written, or the export is failing."""
        while self._due_us() <= time_us and self._export.name not in self._fleet.export_problems:
            self._step_ended.clear()
            await self._step_ended.wait()

    async def run(self) -> None:
        """Write each file as it comes due, until the task is cancelled."""
        pause_s = _FIRST_PAUSE_S
        while True:
            try:
                await self._take_step()
            except OSError as error:
                self._report(f"{self._export.folder}: {error.strerror}")
            except EmcmError as error:
                self._report(str(error))
            else:
                pause_s = _FIRST_PAUSE_S
                continue
            finally:
                self._step_ended.set()
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    async def _take_step(self) -> None:
        progress = self._progress
        if progress.stage == WAITING:
            await self._close_period()
        elif progress.draft is None:
            await self._write_file()
        elif await self._outside(drafts.was_published(Path(progress.draft))):
            await self._end_stage(progress.draft_received_us or 0)
        else:
            await self._withdraw(Path(progress.draft))

    # WAITING

    def _period_end_us(self) -> int:
        return periods.period_end_us(self._progress.written_us, self._export.every_us, self._zone)

    def _due_us(self) -> int:
        """Return when to close the next period."""
        end_us = self._period_end_us()
        stopped_us = self._fleet.store.resumed_from_us
        started_us = self._fleet.clock.start_us
        # If it ended while the fleet was stopped, its readings only began to arrive at the start.
        if stopped_us is not None and stopped_us < end_us < started_us:
            return started_us + self._export.wait_us
        return end_us + self._export.wait_us

    async def _close_period(self) -> None:
        clock = self._fleet.clock
        await clock.sleep(max(0, self._due_us() - clock.now_us))
        end_us = self._period_end_us()
        controller = await self._fleet.controller_host.up()
        controller.records.late.close_until(end_us)
        await self._commit(self._progress._replace(stage=LATE_FILE, closed_us=end_us))

    # LATE_FILE and PERIOD_FILE

    async def _write_file(self) -> None:
        progress = self._progress
        is_late = progress.stage == LATE_FILE
        name = periods.file_name(
            self._export, progress.written_us, progress.closed_us, self._zone, late=is_late
        )
        draft = drafts.draft_of(self._export.folder / name)
        count, received_us = await self._outside(self._write_draft(draft))
        if is_late and not count:
            await self._outside(drafts.discard(draft))
            await self._end_stage(received_us)
            return
        await self._commit(progress._replace(draft=str(draft), draft_received_us=received_us))
        try:
            await self._outside(drafts.publish(draft))
        except OSError:
            await self._withdraw(draft)
            raise
        await self._end_stage(received_us)
        if is_late:
            self._log.warning("readings arrived after their period's file", file=name, readings=count)
        else:
            self._log.info("exported", file=name, readings=count)

    async def _write_draft(self, draft: Path) -> tuple[int, int]:
        """Write the stage's draft. Returns its number of readings, and the next `late_received_us`."""
        progress = self._progress
        selection = self._export.selection
        received_us = progress.late_received_us
        # A connection of its own sees one moment of the state, and keeps none of the fleet's writes waiting.
        async with opened_to_read(self._state) as store:
            if progress.stage == LATE_FILE:
                received_us = max(received_us, await export_progress.last_late_arrival_us(store))
                batches = contents.late_readings(store, selection.to, progress)
            else:
                batches = contents.period_readings(store, selection.to, progress)
            selected = selection.filter(self._in_turns(batches))
            return await drafts.write_draft(draft, selected, self._export, self._zone), received_us

    async def _withdraw(self, draft: Path) -> None:
        """Start the stage again. The draft goes only once the state no longer names it."""
        await self._commit(self._progress._replace(draft=None, draft_received_us=None))
        await self._outside(drafts.discard(draft))

    async def _end_stage(self, received_us: int) -> None:
        done = self._progress._replace(late_received_us=received_us, draft=None, draft_received_us=None)
        if done.stage == LATE_FILE:
            await self._commit(done._replace(stage=PERIOD_FILE))
            await export_progress.forget_exported(self._fleet.store)
            return
        if self._fleet.export_problems.pop(self._export.name, None):
            self._log.warning("the export works again")
        await self._commit(done._replace(stage=WAITING, written_us=done.closed_us))

    async def _commit(self, progress: ExportProgress) -> None:
        export_progress.save_progress(self._journal, progress)
        await self._fleet.committed()
        self._progress = progress

    def _report(self, cause: str) -> None:
        """Show a failure in the fleet's status, and log it unless it is the same as the last."""
        problems = self._fleet.export_problems
        if problems.get(self._export.name) != cause:
            problems[self._export.name] = cause
            self._log.warning("an export has failed, and will be tried again", cause=cause)

    # Sharing the process with the fleet

    async def _outside(self, work: Coroutine[Any, Any, T]) -> T:
        """Do work on files. A fleet that keeps pace runs on beside it, and `clock advance` waits for it."""
        clock = self._fleet.clock
        task = asyncio.ensure_future(work)
        wait_a_moment = partial(asyncio.wait, [task], timeout=_LOOK_AT_CLOCK_EVERY_S)
        try:
            while not task.done():
                await (wait_a_moment() if clock.paced else clock.run_io(wait_a_moment))
        finally:
            task.cancel()
            await asyncio.wait([task])
        return task.result()

    async def _in_turns(self, batches: AsyncIterator[list[Reading]]) -> AsyncIterator[list[Reading]]:
        """Pass batches on, and pause so that a fleet that keeps pace has half of the process's time."""
        began_us = monotonic_us()
        async for readings in batches:
            yield readings
            worked_us = monotonic_us() - began_us
            if worked_us > _TURN_US:
                await asyncio.sleep(worked_us / SECOND if self._fleet.clock.paced else 0)
                began_us = monotonic_us()
