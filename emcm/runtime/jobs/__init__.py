"""One fleet in virtual time on several cores. Each job has some access points and its own controller.

    with split(layout, state, count_jobs(layout, state, wanted, note)) as crew:
        answers = crew.each(work, argument)

`work` is a module's own `async def work(fleet, argument)`. Time stands still between calls. When the
block ends well, the jobs' states become `state`, as if one process had made it. Otherwise it stays as it was.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from emcm.controller.stored import AbortState
from emcm.fleet import state as states
from emcm.fleet.config import FleetConfig
from emcm.fleet.job_folder import job_folder, unmarked_leftover
from emcm.fleet.role import WHOLE, Role, count_access_points
from emcm.kernel.clock import Clock, system_time_us
from emcm.kernel.log import make_logger
from emcm.runtime.interruption import Checkpoint, never_stop, run_with_checkpoints

if TYPE_CHECKING:
    from emcm.runtime.jobs.worker_pool import WorkerPool


def count_jobs(layout: FleetConfig, state: Path, wanted: int, tell: Callable[[str], None]) -> int:
    """How many jobs there is work for. `tell` hears why, if that is fewer than wanted."""
    if wanted == 1:
        return 1
    count, cause = min(wanted, count_access_points(layout)), "a job takes whole access points"
    if layout.g3 is not None:
        count, cause = 1, "a G3 network can't be split"
    if layout.has_real_meter:
        count, cause = 1, "the fleet has a real meter"
    elif count > 1 and _has_open_campaign(state):
        count, cause = 1, "the state holds a campaign that is not finished"
    if count < wanted:
        tell(f"running {count} job{'s' * (count > 1)}, not {wanted}: {cause}")
    if leftover := unmarked_leftover(state):
        tell(f"{leftover} is not used; if a killed run of emcm 0.1 left it, you may delete it")
    return count


@contextmanager
def split(
    layout: FleetConfig,
    state: Path,
    count: int,
    log_level: str = "warning",
    checkpoint: Checkpoint = never_stop,
) -> Iterator["WorkerPool"]:
    """Call this outside any event loop: it forks."""
    from emcm.runtime.jobs import split_state
    from emcm.runtime.jobs.worker_pool import WorkerPool

    whole = state / states.DATABASE
    with states.claimed(state), job_folder(state) as folder:
        roles = {folder / str(number): Role("job", number, count) for number in range(1, count + 1)}
        if whole.exists():
            layout = run_with_checkpoints(_reconcile(layout, state, log_level), checkpoint)
        with WorkerPool(layout, roles, whole, log_level, checkpoint) as crew:
            yield crew
        split_state.merge([home / states.DATABASE for home in roles], whole, checkpoint)


def _has_open_campaign(state: Path) -> bool:
    """Its next wave or abort would need a message number that all jobs agree on."""
    sql = "SELECT 1 FROM members WHERE outcome IS NULL OR abort = ? LIMIT 1"
    return bool(states.stored_rows(state, sql, int(AbortState.WANTED)))


async def _reconcile(layout: FleetConfig, state: Path, log_level: str) -> FleetConfig:
    async with states.opened(state, log=make_logger(Clock(system_time_us()), log_level)) as store:
        await states.check_role(store, WHOLE)
        return await states.reconcile(store, layout)
