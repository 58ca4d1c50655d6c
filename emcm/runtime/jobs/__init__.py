"""One fleet in virtual time on several cores. A job is a process with some access points and a controller.

    with split(config, state, count_jobs(config, state, wanted, note)) as pool:
        results = pool.each(work, argument)

`work` is an `async def work(fleet, argument)` at the top level of a module, so that it can be pickled. Time
stands still between calls. If the block ends without an error, the jobs' states become `state`, as if one
process had made it. Otherwise `state` stays as it was.

`worker_pool.py` has the processes, `split_state.py` their databases, and `campaign.py` keeps waves in step.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from emcm.controller.queries import has_open_campaign
from emcm.fleet import state as states
from emcm.fleet.config import FleetConfig
from emcm.fleet.job_folder import job_folder, unmarked_leftover
from emcm.fleet.role import WHOLE, Role, count_access_points
from emcm.kernel.clock import Clock, system_time_us
from emcm.kernel.log import make_logger
from emcm.runtime.interruption import Checkpoint, never_stop, run_with_checkpoints

if TYPE_CHECKING:
    from emcm.runtime.jobs.worker_pool import WorkerPool


def count_jobs(config: FleetConfig, state: Path, wanted: int, notify: Callable[[str], None]) -> int:
    """Return how many jobs the fleet can use. If that is fewer than `wanted`, `notify` is told why."""
    if wanted == 1:
        return 1
    count, cause = _most_jobs(config, state)
    count = min(count, wanted)
    if count < wanted:
        jobs = "jobs" if count > 1 else "job"
        notify(f"running {count} {jobs}, not {wanted}: {cause}")
    if leftover := unmarked_leftover(state):
        notify(f"{leftover} is not used; if a killed run of emcm 0.1 left it, you may delete it")
    return count


@contextmanager
def split(
    config: FleetConfig,
    state: Path,
    count: int,
    log_level: str = "warning",
    checkpoint: Checkpoint = never_stop,
) -> Iterator["WorkerPool"]:
    """Fork `count` jobs for the block, and merge their states after it. Call this outside any event loop."""
    from emcm.runtime.jobs import split_state
    from emcm.runtime.jobs.worker_pool import WorkerPool

    whole = state / states.DATABASE
    with states.claimed(state), job_folder(state) as folder:
        roles = {folder / str(number): Role("job", number, count) for number in range(1, count + 1)}
        if whole.exists():
            config = run_with_checkpoints(_reconcile(config, state, log_level), checkpoint)
        with WorkerPool(config, roles, whole, log_level, checkpoint) as pool:
            yield pool
        split_state.merge([job_state / states.DATABASE for job_state in roles], whole, checkpoint)


def _most_jobs(config: FleetConfig, state: Path) -> tuple[int, str]:
    """Return the most jobs that this fleet can be split into, and what sets that limit."""
    if config.has_real_meter:
        return 1, "the fleet has a real meter"
    if config.g3 is not None:
        return 1, "a G3 network can't be split"
    access_points = count_access_points(config)
    # Such a campaign's next wave or abort would need a message number that all jobs agree on.
    if access_points > 1 and states.read_state(state, has_open_campaign):
        return 1, "the state holds a campaign that is not finished"
    return access_points, "a job takes whole access points"


async def _reconcile(config: FleetConfig, state: Path, log_level: str) -> FleetConfig:
    """Bring the stored state in line with the fleet file, once for all jobs."""
    async with states.opened(state, log=make_logger(Clock(system_time_us()), log_level)) as store:
        await states.check_role(store, WHOLE)
        return await states.reconcile(store, config)
