"""What it costs to plan and apply a rate change on a full access point of mixed meters."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from emcm.benchmark.figure import Figure
from emcm.benchmark.harness import BenchmarkHarness, ProcessUsage
from emcm.benchmark.scale import FULL_ACCESS_POINT, reference_usage
from emcm.kernel.errors import EmcmError

TARGET = Path(__file__).with_name("rate-change.yaml")
_VARIANTS = (
    "{profile: generic}",
    "{profile: kv2c}",
    "{profile: kv2c, byte_order: big, firmware_version: 5}",
    "{profile: i210c}",
    "{profile: sgm3000}",
)


@dataclass(frozen=True, slots=True)
class _RolloutCost:
    endpoints: int
    exchanges: float  # its CPU, as a number of bare exchanges
    peak_kib: int


def _in_exchanges(usage: ProcessUsage) -> float:
    """Return how many bare exchanges a command's CPU would have made. The machine's drift cancels out."""
    return usage.cpu_s * 1e6 / usage.floor_us


def _measure_rollout(harness: BenchmarkHarness, endpoints: int) -> _RolloutCost:
    """Plan the rate change and then apply it, as two commands on one state."""
    count = harness.size(endpoints // len(_VARIANTS))
    total = count * len(_VARIANTS)
    entries = "".join(f"  - {{count: {count}, meter: {meter}}}\n" for meter in _VARIANTS)
    folder = harness.home(f"radio: {{loss: 10%}}\nendpoints:\n{entries}")
    arguments = TARGET, "-f", "fleet.yaml", "--state", "state"
    plan = harness.fleetctl(folder, "rollout", "plan", *arguments, with_floor=True)
    apply = harness.fleetctl(folder, "rollout", "apply", *arguments, with_floor=True)
    shutil.rmtree(folder)

    variants = len(plan.answer["variants"])
    done = apply.answer["meters"]["done"]
    if (variants, done) != (len(_VARIANTS), total):
        raise EmcmError(
            f"the rollout changed {done:,} meters of {variants} variants, not {total:,} of {len(_VARIANTS)}"
        )
    return _RolloutCost(total, _in_exchanges(plan) + _in_exchanges(apply), max(plan.peak_kib, apply.peak_kib))


def _cpu_against_campaign(harness: BenchmarkHarness) -> float:
    rollout = harness.once(_measure_rollout, FULL_ACCESS_POINT)
    return rollout.exchanges / _in_exchanges(reference_usage(harness, FULL_ACCESS_POINT))


def _memory_kib(harness: BenchmarkHarness) -> float:
    small = harness.once(_measure_rollout, FULL_ACCESS_POINT // 10)
    large = harness.once(_measure_rollout, FULL_ACCESS_POINT)
    return (large.peak_kib - small.peak_kib) / max(1, large.endpoints - small.endpoints)


FIGURES = (
    Figure(
        "rollout-cpu",
        "CPU to plan and apply on 14,000, against the campaign",
        "x",
        _cpu_against_campaign,
        must=4,
    ),
    Figure("rollout-memory", "Peak memory of that for each added endpoint", "KiB", _memory_kib, must=25),
)
