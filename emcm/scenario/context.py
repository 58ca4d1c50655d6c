"""What a scenario's steps act on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from emcm.fleet.faults.injector import FaultInjector, Injection
from emcm.fleet.faults.line import LineObserver
from emcm.fleet.fleet import Fleet
from emcm.kernel.errors import InputError
from emcm.scenario.checkers import Checker, CheckerContext, Violation, model
from emcm.scenario.discovery import gather
from emcm.scenario.timeline import Timeline

EXPECTATION = "expectation"
_BYTES_SHOWN = 32

C = TypeVar("C", bound=Checker)


@dataclass(frozen=True, slots=True)
class SentCampaign:
    id: int
    at_us: int
    addresses: Sequence[int]


class _LineObservers(LineObserver):
    def __init__(self, witnesses: Sequence[LineObserver]) -> None:
        self._all = witnesses

    def opened(self) -> None:
        for witness in self._all:
            witness.opened()

    def closed(self) -> None:
        for witness in self._all:
            witness.closed()

    def sent(self, data: bytes) -> None:
        for witness in self._all:
            witness.sent(data)

    def received(self, request: bytes) -> None:
        for witness in self._all:
            witness.received(request)

    def answered(self, request: bytes, reply: bytes, *, dropped: bool) -> None:
        for witness in self._all:
            witness.answered(request, reply, dropped=dropped)

    def unlocked(self) -> None:
        for witness in self._all:
            witness.unlocked()


class ScenarioContext:
    def __init__(self, fleet: Fleet, timeline: Timeline, *, checked: bool = True) -> None:
        """Checking watches every frame and packet, which a large simulation may not want to pay for."""
        self.fleet, self.timeline = fleet, timeline
        self.breaches: list[Violation] = []
        self.campaigns: dict[str, SentCampaign] = {}  # by name, and the latest under ""
        self.injections: list[tuple[int, Injection]] = []  # with their lines

        post = CheckerContext(fleet, timeline, self._report)
        kinds = gather("emcm.scenario.checkers", "CHECKERS") if checked else ()
        self.checkers: list[Checker] = [kind(post) for kind in kinds]
        self.injector = FaultInjector(fleet, self._witness)
        timeline.start(fleet.clock)
        for address in fleet.radio.specs if checked else ():
            self.injector.watch(address)

    def checker(self, kind: type[C]) -> C:
        for checker in self.checkers:
            if isinstance(checker, kind):
                return checker
        raise InputError("this expectation needs `fleetctl scenario run`", "remove it here")

    def campaign(self, name: str | None) -> SentCampaign:
        if (name or "") not in self.campaigns:
            raise InputError("no such campaign has been sent yet", "put a `send` step above, named with `as`")
        return self.campaigns[name or ""]

    def expect(self, what: str, wanted: object, found: object, address: int | None = None) -> None:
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
        wanted_hex, found_hex = (
            data[start:][:_BYTES_SHOWN].hex(" ") or "no bytes" for data in (wanted, found)
        )
        raise Violation(EXPECTATION, f"{what}: expected {wanted_hex}, found {found_hex}", address)

    def _witness(self, address: int) -> LineObserver:
        return _LineObservers([w for checker in self.checkers if (w := checker.witness(address)) is not None])

    def _report(self, breach: Violation) -> None:
        if not self.breaches:
            self.timeline.note(breach.address, f"BREACH of {breach.invariant}: {breach.detail}")
            self.breaches.append(breach)
