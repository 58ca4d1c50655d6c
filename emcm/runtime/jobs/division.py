"""Deciding whether a fleet runs in one process or in parts, and in how many."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from pathlib import Path

from emcm.controller.queries import has_open_campaign
from emcm.fleet import state as states
from emcm.fleet.config import FleetConfig
from emcm.fleet.job_folder import unmarked_leftover
from emcm.fleet.role import count_access_points
from emcm.kernel.workers import count_cores

# The most endpoints that a part of a queue has, unless a single access point has more.
PART_SIZE = 14_000
# A queue has at least this many parts, if there are the access points for it, so that many jobs have work.
_FEWEST_QUEUED_PARTS = 16


@dataclass(frozen=True, slots=True)
class Division:
    """How a fleet is split."""

    parts: int
    jobs: int
    # Whether the fleet is too large to be held at once. Its parts then don't depend on the number of jobs.
    is_queue: bool = False


def divide(
    config: FleetConfig,
    state: Path,
    wanted_jobs: int | None,
    notify: Callable[[str], None],
    *,
    find_obstacle: Callable[[], str] = lambda: "",
) -> Division | None:
    """Return how to split a fleet, or None if it is to run whole, in this process.

    With None for `wanted_jobs`, there is a job for each core. `find_obstacle` says why the caller's work
    can't be split, if that is so. `notify` is told if the fleet gets fewer jobs than were wanted, or is large
    and can't be a queue.
    """
    jobs = wanted_jobs or count_cores()
    access_points = count_access_points(config)
    is_queue = access_points > 1 and config.count_endpoints() > PART_SIZE
    if jobs == 1 and not is_queue:
        return None
    if leftover := unmarked_leftover(state):
        notify(f"{leftover} is not used; if a killed run of emcm 0.1 left it, you may delete it")

    obstacle = find_obstacle() or _why_not_split(config, state)
    if obstacle:
        parts = 1
    elif is_queue:
        parts = _count_queued_parts(config)
    else:
        parts = min(jobs, access_points)
    jobs = min(jobs, parts)

    if wanted_jobs is not None and jobs < wanted_jobs:
        running = f"{jobs} jobs" if jobs > 1 else "1 job"
        notify(f"running {running}, not {wanted_jobs}: {obstacle or 'a job takes whole access points'}")
    if is_queue and obstacle:
        notify(f"all {config.count_endpoints():,} endpoints are held in memory at once: {obstacle}")
    return Division(parts, jobs, is_queue) if parts > 1 else None


def _why_not_split(config: FleetConfig, state: Path) -> str:
    """Say what keeps a fleet in one process, whatever its work. Empty if nothing does."""
    if config.has_real_meter:
        return "the fleet has a real meter"
    if config.g3 is not None:
        return "a G3 network can't be split"
    # Such a campaign's next wave or abort would need a message number that all parts agree on.
    if count_access_points(config) > 1 and states.read_state(state, has_open_campaign):
        return "the state holds a campaign that is not finished"
    return ""


def _count_queued_parts(config: FleetConfig) -> int:
    access_points = count_access_points(config)
    access_points_in_part = max(1, PART_SIZE // config.endpoints_per_access_point)
    parts_needed = ceil(access_points / access_points_in_part)
    return min(access_points, max(parts_needed, _FEWEST_QUEUED_PARTS))
