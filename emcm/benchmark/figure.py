"""A published figure, and the bounds that it has to keep."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from emcm.benchmark.harness import BenchmarkHarness


@dataclass(frozen=True, slots=True)
class Figure:
    """One measurement. Missing `must` fails the benchmark, and `aim` is only a goal."""

    name: str
    title: str
    unit: str
    measure: Callable[[BenchmarkHarness], float]
    must: float | None = None
    aim: float | None = None
    more_is_better: bool = False
    slow: bool = False  # takes minutes or gigabytes, so --quick leaves it out

    def take(self, harness: BenchmarkHarness) -> dict[str, Any]:
        """Measure it, and return the result as `--json` prints it."""
        value = round(self.measure(harness), 3)
        bounds = {key: bound for key, bound in (("must", self.must), ("aim", self.aim)) if bound is not None}
        about = {"name": self.name, "title": self.title}
        return {**about, "value": value, "unit": self.unit, **bounds, "passed": self._is_within_bound(value)}

    def _is_within_bound(self, value: float) -> bool:
        if self.must is None:
            return True
        return value >= self.must if self.more_is_better else value <= self.must
