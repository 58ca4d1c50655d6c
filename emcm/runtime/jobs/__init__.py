"""One fleet in virtual time, in parts: on several cores, and in bounded memory.

A *part* is some of the fleet's access points, with a controller and a state of their own. A *job* is a
process that holds one part at a time. With more parts than jobs, the parts form a queue.

    if division := divide(config, state, wanted_jobs, note):
        with split(config, state, division) as pool:
            answers = pool.ask(pool.parts, question, argument)

If the block ends without an error, the parts' states are merged into `state`. Otherwise it stays as it was.

| For                                                     | Read             |
| ------------------------------------------------------- | ---------------- |
| How many parts and jobs a fleet gets                    | `division.py`    |
| Giving the parts orders, and asking them questions      | `worker_pool.py` |
| What happens in a job's process                         | `job.py`         |
| The parts' databases                                    | `split_state.py` |
| Keeping the waves of a campaign in step                 | `campaign.py`    |
| Sending the programs of an audit or a rollout           | `sender.py`      |
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from emcm.fleet import state as states
from emcm.fleet.config import FleetConfig
from emcm.fleet.job_folder import job_folder
from emcm.fleet.role import WHOLE
from emcm.kernel.clock import Clock, system_time_us
from emcm.kernel.log import make_logger
from emcm.runtime.interruption import Checkpoint, never_stop, run_with_checkpoints
from emcm.runtime.jobs.division import Division as Division
from emcm.runtime.jobs.division import divide as divide

if TYPE_CHECKING:
    from emcm.runtime.jobs.worker_pool import WorkerPool


@contextmanager
def split(
    config: FleetConfig,
    state: Path,
    division: Division,
    log_level: str = "warning",
    checkpoint: Checkpoint = never_stop,
) -> Iterator["WorkerPool"]:
    """Fork the jobs for the block, and merge the parts' states after it. Call this outside any event loop."""
    from emcm.runtime.jobs.job import PartSetup
    from emcm.runtime.jobs.split_state import SplitState
    from emcm.runtime.jobs.worker_pool import WorkerPool

    whole = state / states.DATABASE
    with states.claimed(state), job_folder(state) as folder:
        if whole.exists():
            config = run_with_checkpoints(_reconcile(config, state, log_level), checkpoint)
        split_state = SplitState(whole, folder, division.parts)
        with WorkerPool(PartSetup(config, split_state, log_level), division, checkpoint) as pool:
            yield pool
        split_state.merge(checkpoint)


async def _reconcile(config: FleetConfig, state: Path, log_level: str) -> FleetConfig:
    """Bring the stored state in line with the fleet file, once for all parts."""
    async with states.opened(state, log=make_logger(Clock(system_time_us()), log_level)) as store:
        await states.check_role(store, WHOLE)
        return await states.reconcile(store, config)
