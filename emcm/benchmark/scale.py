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
FULL_ACCESS_POINT = 14_000
_MILLION = 1_000_000
_IDLE_S = 5


@dataclass(frozen=True, slots=True)
class _CampaignCost:
    usage: ProcessUsage
    floors: float  # its CPU, over that of its bare exchanges
    disk_mb: float


@dataclass(frozen=True, slots=True)
class _LiveFleetCost:
    new_s: float
    restarted_s: float
    idle_percent: float
    status_s: float


def _fleet_folder(harness: BenchmarkHarness, endpoints: int) -> Path:
    return harness.home(
        f"radio: {{loss: 10%, endpoints_per_access_point: {harness.size(FULL_ACCESS_POINT)}}}\n"
        f"endpoints: [{{count: {harness.size(endpoints)}, meter: {{profile: generic}}}}]\n"
    )


def _measure_campaign(harness: BenchmarkHarness, endpoints: int) -> _CampaignCost:
    folder = _fleet_folder(harness, endpoints)
    usage = harness.fleetctl(folder, "run", REFERENCE, "--state", "state", with_floor=True)
    floor_s = harness.size(endpoints) * EXCHANGES * usage.floor_us / 1e6
    disk_mb = sum(path.stat().st_size for path in (folder / "state").rglob("*")) / 1e6
    shutil.rmtree(folder)
    return _CampaignCost(usage, usage.cpu_s / floor_s, disk_mb)


def reference_usage(harness: BenchmarkHarness, endpoints: int) -> ProcessUsage:
    """Return what the reference campaign cost in this run, for other figures to compare with."""
    return harness.once(_measure_campaign, endpoints).usage


def _growth(harness: BenchmarkHarness, small: int, large: int) -> float:
    """Return how much more CPU the larger campaign takes. In floors, the machine's drift cancels out."""
    more = harness.size(large) / harness.size(small)
    return (
        more * harness.once(_measure_campaign, large).floors / harness.once(_measure_campaign, small).floors
    )


def _memory_kib(harness: BenchmarkHarness) -> float:
    small, large = (
        harness.once(_measure_campaign, size).usage.peak_kib
        for size in (FULL_ACCESS_POINT // 10, FULL_ACCESS_POINT)
    )
    return (large - small) / max(1, harness.size(FULL_ACCESS_POINT) - harness.size(FULL_ACCESS_POINT // 10))


def _measure_live_fleet(harness: BenchmarkHarness) -> _LiveFleetCost:
    """Start a fleet, let it idle, ask its status during a campaign, and start it again."""
    folder = _fleet_folder(harness, FULL_ACCESS_POINT)
    with harness.live(folder) as new:
        idle_s = harness.size(_IDLE_S * 1000) / 1000
        before_s = new.cpu_s()
        time.sleep(idle_s)
        idle_percent = (new.cpu_s() - before_s) / idle_s * 100
        harness.fleetctl(folder, "campaign", "start", REFERENCE)
        asked = [harness.fleetctl(folder, "status")]
        while asked[-1].answer["campaigns_running"]:
            time.sleep(0.2)
            asked.append(harness.fleetctl(folder, "status"))
        harness.fleetctl(folder, "campaign", "wait", 1)
    with harness.live(folder) as restarted:
        return _LiveFleetCost(
            new.ready_s, restarted.ready_s, idle_percent, max(each.wall_s for each in asked)
        )


def _million(harness: BenchmarkHarness) -> tuple[float, float]:
    """Return the seconds until a million endpoints are up, and their peak memory in MiB."""
    with harness.live(_fleet_folder(harness, _MILLION)) as fleet:
        return fleet.ready_s, fleet.peak_kib() / 1024


def _speed_up(harness: BenchmarkHarness) -> float:
    command = "run", REFERENCE, "--state", "state", "--jobs"
    one, two = (
        harness.fleetctl(_fleet_folder(harness, 4 * FULL_ACCESS_POINT), *command, jobs) for jobs in (1, 2)
    )
    if one.answer != two.answer:
        raise EmcmError("--jobs 2 gave another report than one job")
    return one.wall_s / two.wall_s


FIGURES = (
    Figure(
        "cpu-1400",
        "CPU for 1,400 endpoints",
        "x floor",
        lambda harness: harness.once(_measure_campaign, FULL_ACCESS_POINT // 10).floors,
        must=8,
    ),
    Figure(
        "cpu-14000",
        "CPU for 14,000 endpoints",
        "x floor",
        lambda harness: harness.once(_measure_campaign, FULL_ACCESS_POINT).floors,
        must=5,
        aim=2,
    ),
    Figure(
        "growth-14000",
        "CPU for 14,000 against 1,400",
        "x",
        lambda harness: _growth(harness, FULL_ACCESS_POINT // 10, FULL_ACCESS_POINT),
        must=12,
        aim=10,
    ),
    Figure(
        "growth-140000",
        "CPU for 140,000 against 14,000",
        "x",
        lambda harness: _growth(harness, FULL_ACCESS_POINT, 10 * FULL_ACCESS_POINT),
        must=12,
        aim=10,
        slow=True,
    ),
    Figure("memory", "Peak memory for each added endpoint", "KiB", _memory_kib, must=20, aim=8),
    Figure(
        "disk",
        "State on disk after the campaign on 14,000",
        "MB",
        lambda harness: harness.once(_measure_campaign, FULL_ACCESS_POINT).disk_mb,
        must=100,
        aim=50,
    ),
    Figure(
        "up-new",
        "`up` to ready with 14,000, new",
        "s",
        lambda harness: harness.once(_measure_live_fleet).new_s,
        must=5,
        aim=1,
    ),
    Figure(
        "up-restarted",
        "`up` to ready with 14,000, restarted",
        "s",
        lambda harness: harness.once(_measure_live_fleet).restarted_s,
        must=5,
        aim=1,
    ),
    Figure(
        "idle",
        "An idle live fleet of 14,000",
        "% of a core",
        lambda harness: harness.once(_measure_live_fleet).idle_percent,
        must=2,
        aim=0,
    ),
    Figure(
        "status",
        "The slowest `status` during that campaign",
        "s",
        lambda harness: harness.once(_measure_live_fleet).status_s,
        must=1,
        aim=0.3,
    ),
    Figure(
        "jobs",
        "`--jobs 2` on four access points, against one job",
        "x faster",
        _speed_up,
        must=1.6,
        aim=1.9,
        more_is_better=True,
        slow=True,
    ),
    Figure(
        "million-campaign-memory",
        "Peak memory for the campaign on 1,000,000, with one job",
        "MiB",
        lambda harness: reference_usage(harness, _MILLION).peak_kib / 1024,
        must=2048,
        aim=1024,
        slow=True,
    ),
    Figure(
        "million-campaign-cpu",
        "CPU for that campaign",
        "minutes",
        lambda harness: reference_usage(harness, _MILLION).cpu_s / 60,
        slow=True,
    ),
    Figure(
        "million-campaign-disk",
        "State on disk after that campaign",
        "MB",
        lambda harness: harness.once(_measure_campaign, _MILLION).disk_mb,
        slow=True,
    ),
    Figure(
        "million-up",
        "`up` to ready with 1,000,000",
        "s",
        lambda harness: harness.once(_million)[0],
        slow=True,
    ),
    Figure(
        "million-memory",
        "Peak memory of 1,000,000 idle endpoints",
        "MiB",
        lambda harness: harness.once(_million)[1],
        slow=True,
    ),
)
