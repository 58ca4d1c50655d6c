"""A published figure, and the bounds that it has to keep."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from emcm.benchmark.harness import BenchmarkHarness


@dataclass(frozen=True, slots=True)
class Figure:
    name: str
    title: str
    unit: str
    measure: Callable[[BenchmarkHarness], float]
    must: float | None = None
    aim: float | None = None
    more_is_better: bool = False
    slow: bool = False  # takes minutes or gigabytes, so --quick leaves it out

    def take(self, rig: BenchmarkHarness) -> dict[str, Any]:
        value = round(self.measure(rig), 3)
        bounds = {key: bound for key, bound in (("must", self.must), ("aim", self.aim)) if bound is not None}
        passed = self.must is None or (value >= self.must if self.more_is_better else value <= self.must)
        about = {"name": self.name, "title": self.title}
        return {**about, "value": value, "unit": self.unit, **bounds, "passed": passed}
