"""Starts and stops the scheduled exports of a live fleet."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from datetime import UTC
from pathlib import Path

from emcm.controller.metering import export_progress
from emcm.controller.metering.export_progress import ExportProgress
from emcm.fleet.export_form import ScheduledExport
from emcm.fleet.fleet import RunningFleet
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_time
from emcm.kernel.store import Journal
from emcm.runtime.exports.exporter import Exporter
from emcm.runtime.exports.periods import period_start_us


@asynccontextmanager
async def running_exports(fleet: RunningFleet, state: Path) -> AsyncIterator[Callable[[], Awaitable[None]]]:
    """Run the fleet file's exports. Yields a function that waits for the files that are due by then.

    Enter it in wall time, as soon as the fleet's clock runs. Raises InputError if a `to` names nothing.
    """
    exports = () if fleet.role.kind == "shard" else fleet.config.exports
    progress = await _reconcile(fleet, exports)
    exporters = [Exporter(fleet, state, export, progress[export.name]) for export in exports]

    async def wait_for_due_files() -> None:
        now_us = fleet.clock.now_us
        for each in exporters:
            await each.wait_for_files_due_by(now_us)

    tasks = [fleet.clock.spawn(each.run(), in_wall_time=True) for each in exporters]
    try:
        yield wait_for_due_files
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _reconcile(fleet: RunningFleet, exports: Sequence[ScheduledExport]) -> dict[str, ExportProgress]:
    """Bring the stored exports in line with the fleet file, and return their progress by name."""
    for export in exports:
        try:
            fleet.resolve_on_all_networks(export.selection.to)
        except InputError as error:
            raise error.at(*export.to_place) from None
    stored = {each.name: each for each in await export_progress.read_progress(fleet.store)}
    progress = {export.name: stored.get(export.name) or _first_progress(fleet, export) for export in exports}
    if progress == stored:
        return progress
    journal = Journal(fleet.store)
    for each in progress.values():
        export_progress.save_progress(journal, each)
        fleet.controller.records.late.close_until(each.closed_us)
    for name in sorted(stored.keys() - progress.keys()):
        export_progress.delete_progress(journal, name)
        written_until = format_time(stored[name].written_us)
        fleet.log.warning(
            "an export has left the fleet file, and ends", export=name, written_until=written_until
        )
    await fleet.committed()
    await export_progress.forget_exported(fleet.store)
    return progress


def _first_progress(fleet: RunningFleet, export: ScheduledExport) -> ExportProgress:
    """Return the progress of a new export, which begins with the period in which the fleet has started.

    An earlier reading that has yet to arrive, such as a G3 meter's history, will be a late one.
    """
    start_us = period_start_us(fleet.clock.start_us, export.every_us, fleet.config.zone or UTC)
    return ExportProgress(
        export.name,
        first_us=start_us,
        written_us=start_us,
        closed_us=start_us,
        late_received_us=fleet.clock.start_us - 1,
    )
