"""What a scenario's steps act on: the fleet, its faults, its checkers and its timeline."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from emcm.fleet.faults.injector import FaultInjector
from emcm.fleet.faults.line import LineObserver
from emcm.fleet.faults.schedule import Injection
from emcm.fleet.fleet import RunningFleet
from emcm.kernel.errors import InputError
from emcm.scenario.checkers import Checker, CheckerContext, Violation, model
from emcm.scenario.discovery import gather
from emcm.scenario.timeline import Timeline

if TYPE_CHECKING:
    from emcm.runtime.commands import CallContext
    from emcm.scenario.rollouts.driver import RolloutDriver

EXPECTATION = "expectation"
# The name under which the latest campaign is kept, beside any that its step gave it.
LATEST = ""
_BYTES_SHOWN = 32

C = TypeVar("C", bound=Checker)


@dataclass(frozen=True, slots=True)
class SentCampaign:
    """A campaign that a `send` step has started."""

    id: int
    at_us: int
    addresses: Sequence[int]


class _LineObservers(LineObserver):
    """Passes what happens on one serial line to several observers."""

    def __init__(self, observers: Sequence[LineObserver]) -> None:
        self._all = observers

    def opened(self) -> None:
        for observer in self._all:
            observer.opened()

    def closed(self) -> None:
        for observer in self._all:
            observer.closed()

    def sent(self, data: bytes) -> None:
        for observer in self._all:
            observer.sent(data)

    def heard(self, data: bytes) -> None:
        for observer in self._all:
            observer.heard(data)

    def received(self, request: bytes) -> None:
        for observer in self._all:
            observer.received(request)

    def answered(self, request: bytes, reply: bytes, *, dropped: bool) -> None:
        for observer in self._all:
            observer.answered(request, reply, dropped=dropped)

    def unlocked(self) -> None:
        for observer in self._all:
            observer.unlocked()


class ScenarioContext:
    """One run of a scenario. Each step is handed this."""

    def __init__(
        self,
        fleet: RunningFleet,
        timeline: Timeline,
        *,
        checked: bool = True,
        extra: Sequence[type[Checker]] = (),
        live: "CallContext | None" = None,
    ) -> None:
        """`checked` adds the checkers. They watch every frame and packet, which is slow for a large fleet.

        `extra` are checkers beside those that every scenario has. `live` is given for a live fleet,
        whose faults and rollouts the scenario shares with the users' commands.
        """
        self.fleet = fleet
        self.timeline = timeline
        self.violations: list[Violation] = []
        self.campaigns: dict[str, SentCampaign] = {}  # by name
        self.injections: list[tuple[int, Injection]] = []  # each with the line of its step
        self._live = live
        self._rollouts: RolloutDriver | None = None

        context = CheckerContext(fleet, timeline, self._report)
        kinds = (*gather("emcm.scenario.checkers", "CHECKERS"), *extra) if checked else ()
        self.checkers: list[Checker] = [kind(context) for kind in kinds]
        self.injector = FaultInjector(fleet, self._observer_for) if live is None else live.injector
        timeline.start(fleet.clock)
        if checked:
            for address in fleet.radio.specs:
                self.injector.watch(address)

    def checker(self, kind: type[C]) -> C:
        """Return the checker of that class. Raises InputError in a run that has none."""
        for checker in self.checkers:
            if isinstance(checker, kind):
                return checker
        raise InputError("this expectation needs `fleetctl scenario run`", "remove it here")

    def campaign(self, name: str | None) -> SentCampaign:
        """Return the campaign that was sent under that name, or with None the latest."""
        sent = self.campaigns.get(name or LATEST)
        if sent is None:
            raise InputError("no such campaign has been sent yet", "put a `send` step above, named with `as`")
        return sent

    def rollouts(self) -> "RolloutDriver":
        """Return what starts and steers this scenario's audits and rollouts."""
        from emcm.scenario.rollouts.driver import RolloutDriver

        if self._rollouts is None:
            service = None if self._live is None else self._live.rollouts
            self._rollouts = RolloutDriver(self.fleet, self.checkers, service)
        return self._rollouts

    async def let_time_pass(self, duration_us: int) -> None:
        """Wait for a span of fleet time. A live fleet keeps its own speed meanwhile."""
        if self._live is None:
            await self.fleet.advance(duration_us)
        else:
            await self.fleet.clock.sleep(duration_us)

    async def close(self) -> None:
        """Stop any rollout that is still running. Call it before the fleet is closed."""
        if self._rollouts is not None:
            await self._rollouts.close()

    def expect(self, what: str, wanted: object, found: object, address: int | None = None) -> None:
        """Fail the scenario unless `found` equals `wanted`."""
        if wanted != found:
            raise Violation(EXPECTATION, f"{what}: expected {wanted}, found {found}", address)

    def expect_bytes(self, what: str, wanted: bytes, found: bytes, address: int, *, is_secret: bool) -> None:
        """Like `expect`, but of long data it shows only the place where the two first differ."""
        if wanted == found:
            return
        if is_secret:
            raise Violation(
                EXPECTATION, f"{what}: found other bytes than expected, which are secret", address
            )
        start = 0
        if max(len(wanted), len(found)) > _BYTES_SHOWN:
            start = model.first_difference(list(wanted), found) or 0
            what = f"{what}, from byte {start:,} of {len(wanted):,}"
        wanted_hex = _excerpt(wanted, start)
        found_hex = _excerpt(found, start)
        raise Violation(EXPECTATION, f"{what}: expected {wanted_hex}, found {found_hex}", address)

    def _observer_for(self, address: int) -> LineObserver:
        observers = [checker.line_observer(address) for checker in self.checkers]
        return _LineObservers([observer for observer in observers if observer is not None])

    def _report(self, violation: Violation) -> None:
        """Keep the first violation. Later ones are mostly its consequences."""
        if not self.violations:
            self.timeline.note(violation.address, f"BREACH of {violation.invariant}: {violation.detail}")
            self.violations.append(violation)


def _excerpt(data: bytes, start: int) -> str:
    return data[start : start + _BYTES_SHOWN].hex(" ") or "no bytes"
