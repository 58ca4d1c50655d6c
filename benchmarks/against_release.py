"""Compare the working tree's CPU and peak memory with a release's: `python -m benchmarks.against_release`.

Both do the same work at the same time, on one core. A shared machine's speed drifts by the second, and
this way the drift hits both alike. The release is taken from git, and uses this Python's packages.
"""

import argparse
import compileall
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory, mkdtemp

from benchmarks import same_soak

ROOT = Path(__file__).parents[1]
RELEASE_0_1 = "35675ca"
HIGHEST_MEMORY_RATIO = 1.05
REFERENCE = str(ROOT / "examples/reference-80.txtpb")
FAST_DAYS = 365

# Python's arguments: for the release, and for the working tree.
Commands = tuple[Sequence[str], Sequence[str]]


def fleetctl(*arguments: str) -> list[str]:
    return ["-m", "emcm", *arguments]


def in_both(*arguments: str) -> Callable[[Path, int, Path], Commands]:
    return lambda *_: (fleetctl(*arguments), fleetctl(*arguments))


def full_and_fast(*_: object) -> Commands:
    return fleetctl("simulate", "--for", "5d"), fleetctl("simulate", "--for", f"{FAST_DAYS}d", "--fast")


@dataclass(frozen=True)
class Workload:
    # Is given the release's tree, the size, and a folder for any files that it makes.
    prepare: Callable[[Path, int, Path], Commands]
    highest_cpu_ratio: float
    size: int = 1
    fleet: str = ""  # with %d for the size
    rounds: int = 1  # a short command's cost is the median of several
    # How many times the release's work the working tree does. Memory is compared only if that is 1.
    work_ratio: float = 1


@dataclass(frozen=True)
class Cost:
    cpu_s: float
    peak_mib: float


GENERIC_FLEET = "endpoints: [{count: %d, meter: {profile: generic}}]\n"
METERING_FLEET = "metering: true\nendpoints: [{count: %d, meter: {profile: i210c}}]\n"
WORKLOADS = {
    "campaign": Workload(
        in_both("run", REFERENCE, "--state", "state"), 0.8, 14_000, "radio: {loss: 10%%}\n" + GENERIC_FLEET
    ),
    "metering-day": Workload(in_both("simulate", "--for", "1d"), 0.9, 1_400, METERING_FLEET),
    "fast": Workload(full_and_fast, 0.05, 100, METERING_FLEET, work_ratio=FAST_DAYS / 5),
    # Its size counts seeds, which draw their own fleets.
    "soak": Workload(same_soak.prepare, 0.65, 100),
    "version": Workload(in_both("--version"), 0.5, rounds=9),
    "run-one": Workload(in_both("run", REFERENCE), 0.85, 1, GENERIC_FLEET, rounds=9),
}


def export_package(commit: str | None, folder: Path) -> Path:
    """Put a compiled copy of `emcm` in a new folder: a commit's, or with None the working tree's."""
    tree = Path(mkdtemp(dir=folder))
    pack = ["git", "archive", commit, "emcm"] if commit else ["tar", "-c", "emcm"]
    archive = subprocess.run(pack, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(["tar", "-x"], cwd=tree, check=True, input=archive)
    compileall.compile_dir(tree, quiet=1)
    return tree


def measure(trees: tuple[Path, Path], workload: Workload, size: int, folder: Path) -> list[Cost]:
    """Return what a workload costs with the release, and with the working tree."""
    commands = workload.prepare(trees[0], size, folder)
    fleet = workload.fleet % size if workload.fleet else ""
    rounds = []
    for _ in range(workload.rounds):
        processes = [
            start(tree, command, fleet, folder) for tree, command in zip(trees, commands, strict=True)
        ]
        rounds.append([wait_for_cost(process) for process in processes])
    return [median_cost(costs) for costs in zip(*rounds, strict=True)]


def median_cost(costs: Sequence[Cost]) -> Cost:
    return Cost(median(cost.cpu_s for cost in costs), median(cost.peak_mib for cost in costs))


def start(tree: Path, arguments: Sequence[str], fleet: str, folder: Path) -> subprocess.Popen[bytes]:
    home = Path(mkdtemp(dir=folder))
    (home / "fleet.yaml").write_text(fleet)
    command = [sys.executable, "-P", *arguments]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    return subprocess.Popen(command, cwd=home, env=environment, stdout=subprocess.DEVNULL)


def wait_for_cost(process: subprocess.Popen[bytes]) -> Cost:
    _, status, used = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{' '.join(process.args)} ended with status {process.returncode}")
    return Cost(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)


def report(name: str, unit: str, release: float, now: float, highest_ratio: float) -> bool:
    """Print one comparison, and return whether it is within the bound."""
    ratio = now / release
    is_within = ratio <= highest_ratio
    verdict = "ok" if is_within else f"over {highest_ratio}"
    print(f"{name:32} release {release:7.2f} {unit:3}  now {now:7.2f} {unit:3}  {ratio:.3f} x  {verdict}")
    return is_within


def compare(trees: tuple[Path, Path], name: str, scale: float, folder: Path) -> bool:
    """Measure and print one workload. Return whether it is within its bounds."""
    workload = WORKLOADS[name]
    size = max(1, round(workload.size * scale))
    release, now = measure(trees, workload, size, folder)
    title = f"{name} of {size:,}" if size > 1 else name
    cpu_s = now.cpu_s / workload.work_ratio
    verdicts = [report(f"{title}, CPU", "s", release.cpu_s, cpu_s, workload.highest_cpu_ratio)]
    if workload.work_ratio == 1:
        verdicts.append(
            report(f"{title}, memory", "MiB", release.peak_mib, now.peak_mib, HIGHEST_MEMORY_RATIO)
        )
    return all(verdicts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=WORKLOADS, help="by default, every workload")
    parser.add_argument("--commit", default=RELEASE_0_1, help="the release; by default 0.1")
    parser.add_argument("--scale", type=float, default=1, help="shrinks the fleets, for a quick look")
    parser.add_argument("--core", type=int, default=min(os.sched_getaffinity(0)), help="the core to share")
    options = parser.parse_args()
    os.sched_setaffinity(0, {options.core})

    with TemporaryDirectory(prefix="emcm-") as folder_name:
        folder = Path(folder_name)
        trees = export_package(options.commit, folder), export_package(None, folder)
        names = [options.only] if options.only else WORKLOADS
        verdicts = [compare(trees, name, options.scale, folder) for name in names]
    sys.exit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()
