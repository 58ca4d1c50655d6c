"""What figures are measured with: a scratch folder, the floor, and `fleetctl` as a child process."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import mean, median
from tempfile import TemporaryFile, mkdtemp
from typing import Any, TypeVar

from emcm.benchmark.floor import exchange_us
from emcm.kernel.clock import SECOND, monotonic_us
from emcm.kernel.errors import EmcmError

T = TypeVar("T")

_FLEETCTL = (sys.executable, "-P", "-m", "emcm")
_SAMPLE = 5000  # exchanges
_SAMPLE_EVERY_S = 0.25


@dataclass(frozen=True, slots=True)
class ProcessUsage:
    """What a command cost, from its interpreter's start and with its children. `answer` is its JSON.

    `peak_kib` is the peak of its largest process. If the floor was sampled, the others' peaks are added.
    """

    answer: Any
    wall_s: float
    cpu_s: float
    peak_kib: int
    floor_us: float


@dataclass(frozen=True, slots=True)
class ServerUsage:
    """A running fleet or meter, how long it took to get ready, and what it has used since."""

    pid: int
    ready_s: float
    # The first line that it printed.
    greeting: str

    def cpu_s(self) -> float:
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def peak_kib(self) -> int:
        return _peak_kib(self.pid)


class BenchmarkHarness:
    """Runs `fleetctl` in scratch folders, and measures it beside the floor."""

    def __init__(self, folder: Path, scale: float = 1) -> None:
        """`scale` shrinks every fleet, to try the bench itself."""
        self._folder = folder
        self._scale = scale
        self._known: dict[Hashable, Any] = {}
        self._floors_us: list[float] = []

    def size(self, endpoints: int) -> int:
        """Return the size of a fleet at the scale of this run."""
        return max(1, round(endpoints * self._scale))

    def floor_us(self) -> float:
        """Measure the floor now. A busy machine drifts, so do this next to what it is compared with."""
        self._floors_us.append(exchange_us(self.size(20_000)))
        return self._floors_us[-1]

    def typical_floor_us(self) -> float:
        return median(self._floors_us or [self.floor_us()])

    def once(self, measure: Callable[..., T], *args: Hashable) -> T:
        """Return `measure(harness, *args)`, measuring only the first time, for figures that share a run."""
        if (measure, args) not in self._known:
            self._known[measure, args] = measure(self, *args)
        found: T = self._known[measure, args]
        return found

    def home(self, fleet: str) -> Path:
        """Make a new folder with that text as its fleet.yaml."""
        folder = Path(mkdtemp(dir=self._folder))
        (folder / "fleet.yaml").write_text(fleet)
        return folder

    def fleetctl(self, folder: Path, *arguments: object, with_floor: bool = False) -> ProcessUsage:
        """Run a command to its end, and measure it. Raises EmcmError if it fails.

        `with_floor` pauses the command to sample the floor, which spoils its wall time.
        """
        with TemporaryFile() as out, TemporaryFile() as err, _one_core() if with_floor else nullcontext():
            began_us = monotonic_us()
            child = _start(folder, arguments, out, err)
            peaks_kib: dict[int, int] = {}
            try:
                floor_us = self._floor_during(child, peaks_kib) if with_floor else 0
                _, status, used = os.wait4(child.pid, 0)
            except BaseException:
                child.kill()
                child.wait()
                raise
            wall_s = (monotonic_us() - began_us) / SECOND
            child.returncode = os.waitstatus_to_exitcode(status)
            out.seek(0)
            if child.returncode:
                raise _failure(arguments[0], err)
            # The system knows the largest peak exactly, but of the others only the samples tell.
            peak_kib = used.ru_maxrss + sum(sorted(peaks_kib.values())[:-1])
            return ProcessUsage(json.load(out), wall_s, used.ru_utime + used.ru_stime, peak_kib, floor_us)

    def _floor_during(self, child: "subprocess.Popen[bytes]", peaks_kib: dict[int, int]) -> float:
        """Return the mean floor while the child runs, and note the peak memory of each of its processes.

        A shared machine's speed changes by the second, so they are often paused for a sample.
        """
        samples_us = [exchange_us(_SAMPLE, 1)]
        while os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT) is None:
            with _paused(child.pid) as pids:
                samples_us.append(exchange_us(_SAMPLE, 1))
                for pid in pids:
                    peaks_kib[pid] = max(peaks_kib.get(pid, 0), _peak_kib(pid))
            time.sleep(_SAMPLE_EVERY_S)
        self._floors_us.append(mean(samples_us))
        return self._floors_us[-1]

    def live(self, folder: Path, *arguments: object) -> AbstractContextManager[ServerUsage]:
        """Start a live fleet, and yield it once it is ready."""
        return self.serving(folder, "up", *arguments)

    @contextmanager
    def serving(self, folder: Path, *arguments: object) -> Iterator[ServerUsage]:
        """Start a command that runs until it is stopped, and yield it once it has printed a line."""
        with TemporaryFile() as err:
            began_us = monotonic_us()
            with _start(folder, arguments, subprocess.PIPE, err) as child:
                try:
                    assert child.stdout is not None
                    if not (greeting := child.stdout.readline()):
                        raise _failure(arguments[0], err)
                    yield ServerUsage(child.pid, (monotonic_us() - began_us) / SECOND, greeting.decode())
                finally:
                    child.terminate()


@contextmanager
def _paused(pid: int) -> Iterator[list[int]]:
    """Stop a child process and its own children for the block, and yield their ids."""
    os.kill(pid, signal.SIGSTOP)
    pids = [pid]
    try:
        pids += map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
        _signal_all(pids, signal.SIGSTOP)
        yield pids
    finally:
        _signal_all(pids, signal.SIGCONT)


def _signal_all(pids: list[int], number: int) -> None:
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, number)


def _peak_kib(pid: int) -> int:
    """Return the most memory that a process has had so far, or 0 if it has ended."""
    try:
        status = Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return 0
    peak = re.search(r"VmHWM:\s*(\d+)", status)
    return int(peak[1]) if peak else 0


@contextmanager
def _one_core() -> Iterator[None]:
    """Keep this process and its children on one core. One that has just woken would raise the floor."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _start(folder: Path, arguments: tuple[object, ...], out: Any, err: Any) -> "subprocess.Popen[bytes]":
    environment = {name: value for name, value in os.environ.items() if not name.startswith("EMCM_")}
    command = [*_FLEETCTL, *map(str, arguments), "--json"]
    return subprocess.Popen(
        command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=out, stderr=err
    )


def _failure(command: object, err: Any) -> EmcmError:
    err.seek(0)
    return EmcmError(
        f"`fleetctl {command}` failed in the bench: {err.read().decode(errors='replace')[-2000:]}"
    )
