"""What a campaign and a live fleet cost, from a tenth of an access point up to a million endpoints."""

import shutil
import time
from dataclasses import dataclass
from pathlib import Path

from emcm.benchmark.figure import Figure
from emcm.benchmark.harness import BenchmarkHarness, ProcessUsage
from emcm.kernel.errors import EmcmError

REFERENCE = Path(__file__).with_name("reference-80.txtpb")
EXCHANGES = 86  # its 80 operations, and the session around them
CELL = 14_000
_IDLE_S = 5


@dataclass(frozen=True, slots=True)
class _Campaign:
    usage: ProcessUsage
    floors: float  # its CPU, over that of its bare exchanges
    disk_mb: float


@dataclass(frozen=True, slots=True)
class _Life:
    new_s: float
    restarted_s: float
    idle_percent: float
    status_s: float


def _home(rig: BenchmarkHarness, endpoints: int) -> Path:
    return rig.home(
        f"radio: {{loss: 10%, endpoints_per_access_point: {rig.size(CELL)}}}\n"
        f"endpoints: [{{count: {rig.size(endpoints)}, meter: {{profile: generic}}}}]\n"
    )


def _campaign(rig: BenchmarkHarness, endpoints: int) -> _Campaign:
    home = _home(rig, endpoints)
    usage = rig.fleetctl(home, "run", REFERENCE, "--state", "state", with_floor=True)
    floor_s = rig.size(endpoints) * EXCHANGES * usage.floor_us / 1e6
    disk_mb = sum(path.stat().st_size for path in (home / "state").rglob("*")) / 1e6
    shutil.rmtree(home)
    return _Campaign(usage, usage.cpu_s / floor_s, disk_mb)


def _growth(rig: BenchmarkHarness, small: int, large: int) -> float:
    """Compared in floors, so that a drift of the machine between the two runs cancels out."""
    more = rig.size(large) / rig.size(small)
    return more * rig.once(_campaign, large).floors / rig.once(_campaign, small).floors


def _memory_kib(rig: BenchmarkHarness) -> float:
    small, large = (rig.once(_campaign, size).usage.peak_kib for size in (CELL // 10, CELL))
    return (large - small) / max(1, rig.size(CELL) - rig.size(CELL // 10))


def _life(rig: BenchmarkHarness) -> _Life:
    home = _home(rig, CELL)
    with rig.live(home) as new:
        idle_s, before_s = rig.size(_IDLE_S * 1000) / 1000, new.cpu_s()
        time.sleep(idle_s)
        idle_percent = (new.cpu_s() - before_s) / idle_s * 100
        rig.fleetctl(home, "campaign", "start", REFERENCE)
        asked = [rig.fleetctl(home, "status")]
        while asked[-1].answer["campaigns_running"]:
            time.sleep(0.2)
            asked.append(rig.fleetctl(home, "status"))
        rig.fleetctl(home, "campaign", "wait", 1)
    with rig.live(home) as restarted:
        return _Life(new.ready_s, restarted.ready_s, idle_percent, max(each.wall_s for each in asked))


def _million(rig: BenchmarkHarness) -> tuple[float, float]:
    with rig.live(_home(rig, 1_000_000)) as fleet:
        return fleet.ready_s, fleet.peak_kib() / 1024


def _speed_up(rig: BenchmarkHarness) -> float:
    command = "run", REFERENCE, "--state", "state", "--jobs"
    one, two = (rig.fleetctl(_home(rig, 4 * CELL), *command, jobs) for jobs in (1, 2))
    if one.answer != two.answer:
        raise EmcmError("--jobs 2 gave another report than one process")
    return one.wall_s / two.wall_s


# fmt: off
FIGURES = (
    Figure("cpu-1400", "CPU for 1,400 endpoints", "x floor",
           lambda rig: rig.once(_campaign, CELL // 10).floors, must=8),
    Figure("cpu-14000", "CPU for 14,000 endpoints", "x floor",
           lambda rig: rig.once(_campaign, CELL).floors, must=5, aim=2),
    Figure("growth-14000", "CPU for 14,000 against 1,400", "x",
           lambda rig: _growth(rig, CELL // 10, CELL), must=12, aim=10),
    Figure("growth-140000", "CPU for 140,000 against 14,000", "x",
           lambda rig: _growth(rig, CELL, 10 * CELL), must=12, aim=10, slow=True),
    Figure("memory", "Peak memory for each added endpoint", "KiB", _memory_kib, must=20, aim=8),
    Figure("disk", "State on disk after the campaign on 14,000", "MB",
           lambda rig: rig.once(_campaign, CELL).disk_mb, must=100, aim=50),
    Figure("up-new", "`up` to ready with 14,000, new", "s", lambda rig: rig.once(_life).new_s, must=5, aim=1),
    Figure("up-restarted", "`up` to ready with 14,000, restarted", "s",
           lambda rig: rig.once(_life).restarted_s, must=5, aim=1),
    Figure("idle", "An idle live fleet of 14,000", "% of a core",
           lambda rig: rig.once(_life).idle_percent, must=2, aim=0),
    Figure("status", "The slowest `status` during that campaign", "s",
           lambda rig: rig.once(_life).status_s, must=1, aim=0.3),
    Figure("jobs", "`--jobs 2` on four access points, against one process", "x faster",
           _speed_up, must=1.6, aim=1.9, more_is_better=True, slow=True),
    Figure("million-up", "`up` to ready with 1,000,000", "s", lambda rig: rig.once(_million)[0], slow=True),
    Figure("million-memory", "Peak memory of 1,000,000 idle endpoints", "MiB",
           lambda rig: rig.once(_million)[1], slow=True),
)
# fmt: on
