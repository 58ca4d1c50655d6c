"""The invariants. Each module lists its classes in `CHECKERS`."""

from collections.abc import Callable
from dataclasses import dataclass

from emcm.fleet.faults.line import LineObserver
from emcm.fleet.fleet import Fleet
from emcm.scenario.timeline import Timeline


class Violation(Exception):
    """An invariant or an expectation does not hold."""

    def __init__(self, invariant: str, detail: str, address: int | None = None) -> None:
        super().__init__(detail)
        self.invariant, self.detail, self.address = invariant, detail, address


@dataclass(frozen=True, slots=True)
class CheckerContext:
    """Where a checker stands. It reports rather than raises, as it is called from inside the fleet."""

    fleet: Fleet
    timeline: Timeline
    report: Callable[[Violation], None]


class Checker:
    def __init__(self, post: CheckerContext) -> None:
        self.post = post

    def witness(self, address: int) -> LineObserver | None:
        """Who watches that endpoint's serial line."""
        return None

    def on_clock_shifted(self, address: int) -> None:
        """The scenario has moved the clock of that endpoint's meter."""

    async def between_steps(self) -> None:
        """The store may be read here."""

    async def at_end(self) -> None:
        """Everything has been healed, and given time to end."""
