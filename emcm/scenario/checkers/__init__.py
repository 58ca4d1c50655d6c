"""The invariants: what has to hold in every scenario, whatever its steps and faults.

A checker keeps its own record of what crossed the radio and the serial lines, and compares that with what the
fleet says. Each module lists its classes in `CHECKERS`. docs/reference/invariants.md names them for users.
`verdicts` judges the programs, and not emcm, so it watches only when it is asked to. The checker of
rollouts is in `../rollouts/`, and watches only a scenario that has one. `observing`, `radio_observer`,
`model` and `limits` serve the checkers.
"""

from collections.abc import Callable
from dataclasses import dataclass

from emcm.fleet.faults.line import LineObserver
from emcm.fleet.fleet import RunningFleet
from emcm.kernel.notation import format_endpoint
from emcm.scenario.timeline import Timeline


class Violation(Exception):
    """An invariant or an expectation does not hold."""

    def __init__(self, invariant: str, detail: str, address: int | None = None) -> None:
        super().__init__(detail)
        self.invariant = invariant
        self.detail = detail
        self.address = address

    def describe(self) -> str:
        """Return the detail, after the id of the endpoint that it concerns, if any."""
        if self.address is None:
            return self.detail
        return f"{format_endpoint(self.address)}: {self.detail}"


@dataclass(frozen=True, slots=True)
class CheckerContext:
    """What a checker is given. It calls `report` and does not raise, as it runs inside the fleet."""

    fleet: RunningFleet
    timeline: Timeline
    report: Callable[[Violation], None]


class Checker:
    """Watches one scenario for violations of some invariants. Subclasses override the hooks they need."""

    def __init__(self, context: CheckerContext) -> None:
        self.context = context

    def line_observer(self, address: int) -> LineObserver | None:
        """Return an observer for that endpoint's serial line, if this checker needs one."""
        return None

    def on_clock_shifted(self, address: int) -> None:
        """Note that the scenario has moved the clock of that endpoint's meter."""

    def on_campaign_sent(self, id_: int) -> None:
        """Note that a `send` step has started this campaign."""

    def on_rollout_command(self, id_: int) -> None:
        """Note that the audit or rollout with this id has been started, checked, resumed or aborted."""

    async def between_steps(self) -> None:
        """Check what can be checked after a step. The store may be read here."""

    async def at_end(self) -> None:
        """Make the last checks, once everything has been healed and given time to end."""
