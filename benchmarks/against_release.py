"""Compare the working tree's CPU and peak memory with a release's: `python -m benchmarks.against_release`.

Both do the same work at the same time, on one core. A shared machine's speed drifts by the second, and
this way the drift hits both alike. The release is taken from git, and uses this Python's packages.
"""

import argparse
import compileall
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from benchmarks import same_soak

ROOT = Path(__file__).parents[1]
RELEASE_0_1 = "35675ca"
HIGHEST_RATIO = 1.05


@dataclass(frozen=True)
class Workload:
    size: int
    fleet: str  # with %d for the size
    arguments: tuple[str, ...]


@dataclass(frozen=True)
class Cost:
    cpu_s: float
    peak_mib: float


WORKLOADS = {
    "campaign": Workload(
        14_000,
        "radio: {loss: 10%%}\nendpoints: [{count: %d, meter: {profile: generic}}]\n",
        ("run", str(ROOT / "examples/reference-80.txtpb"), "--state", "state"),
    ),
    "metering-day": Workload(
        1_400,
        "metering: true\nendpoints: [{count: %d, meter: {profile: i210c}}]\n",
        ("simulate", "--for", "1d"),
    ),
    # Its size counts seeds, which draw their own fleets. `same_soak` gives its commands.
    "soak": Workload(100, "", ()),
}


def export_package(commit: str | None, folder: Path) -> Path:
    """Put a compiled copy of `emcm` in a new folder: a commit's, or with None the working tree's."""
    tree = Path(mkdtemp(dir=folder))
    pack = ["git", "archive", commit, "emcm"] if commit else ["tar", "-c", "emcm"]
    archive = subprocess.run(pack, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(["tar", "-x"], cwd=tree, check=True, input=archive)
    compileall.compile_dir(tree, quiet=1)
    return tree


def start_both(trees: tuple[Path, Path], name: str, size: int, folder: Path) -> list[subprocess.Popen[bytes]]:
    """Start a workload with the release, and with the working tree."""
    workload = WORKLOADS[name]
    if name == "soak":
        commands = same_soak.prepare(trees[0], size, folder)
        return [start(tree, command, "", folder) for tree, command in zip(trees, commands, strict=True)]
    return [start(tree, ["-m", "emcm", *workload.arguments], workload.fleet % size, folder) for tree in trees]


def start(tree: Path, arguments: list[str], fleet: str, folder: Path) -> subprocess.Popen[bytes]:
    home = Path(mkdtemp(dir=folder))
    (home / "fleet.yaml").write_text(fleet)
    command = [sys.executable, "-P", *arguments, "--json"]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    return subprocess.Popen(command, cwd=home, env=environment, stdout=subprocess.DEVNULL)


def wait_for_cost(process: subprocess.Popen[bytes]) -> Cost:
    _, status, used = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{' '.join(process.args)} ended with status {process.returncode}")
    return Cost(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)


def report(name: str, unit: str, release: float, now: float) -> bool:
    """Print one comparison, and return whether it is within the bound."""
    ratio = now / release
    is_within = ratio <= HIGHEST_RATIO
    verdict = "ok" if is_within else f"over {HIGHEST_RATIO}"
    print(f"{name:32} release {release:7.1f} {unit:3}  now {now:7.1f} {unit:3}  {ratio:.3f} x  {verdict}")
    return is_within


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=WORKLOADS, help="by default, every workload")
    parser.add_argument("--commit", default=RELEASE_0_1, help="the release; by default 0.1")
    parser.add_argument("--scale", type=float, default=1, help="shrinks the fleets, for a quick look")
    parser.add_argument("--core", type=int, default=min(os.sched_getaffinity(0)), help="the core to share")
    options = parser.parse_args()
    os.sched_setaffinity(0, {options.core})

    verdicts = []
    with TemporaryDirectory(prefix="emcm-") as folder_name:
        folder = Path(folder_name)
        trees = export_package(options.commit, folder), export_package(None, folder)
        for name in [options.only] if options.only else WORKLOADS:
            size = max(1, round(WORKLOADS[name].size * options.scale))
            processes = start_both(trees, name, size, folder)
            release, now = map(wait_for_cost, processes)
            verdicts.append(report(f"{name} of {size:,}, CPU", "s", release.cpu_s, now.cpu_s))
            verdicts.append(report(f"{name} of {size:,}, memory", "MiB", release.peak_mib, now.peak_mib))
    sys.exit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()
