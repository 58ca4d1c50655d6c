"""A published figure, and the bounds that it has to keep."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypedDict

from emcm.benchmark.harness import BenchmarkHarness


class _Bounds(TypedDict, total=False):
    must: float
    aim: float


class FigureResult(_Bounds):
    """One measured figure, as `bench --json` prints it."""

    name: str
    title: str
    value: float
    unit: str
    passed: bool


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

    def take(self, harness: BenchmarkHarness) -> FigureResult:
        """Measure it, and compare the value with its bound."""
        value = round(self.measure(harness), 3)
        bounds = _Bounds()
        if self.must is not None:
            bounds["must"] = self.must
        if self.aim is not None:
            bounds["aim"] = self.aim
        return {
            "name": self.name,
            "title": self.title,
            "value": value,
            "unit": self.unit,
            **bounds,
            "passed": self._is_within_bound(value),
        }

    def _is_within_bound(self, value: float) -> bool:
        if self.must is None:
            return True
        return value >= self.must if self.more_is_better else value <= self.must
