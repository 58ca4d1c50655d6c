"""What each request really did to its meter: all of its change, none of it, or some of it.

No result code is used. A write to a table that holds plain bytes is judged by what the meter holds when the
request's last session ends, so that a later program can't hide or mimic it. What leaves no bytes to compare,
such as a procedure or a write to the clock, is judged by what the meter took on its line.

The checker is not in `CHECKERS`: it watches only a scenario that is `strict`, or a soak of a user's program.
"""

from collections import Counter
from collections.abc import MutableMapping
from dataclasses import dataclass
from typing import Any

from emcm.controller import queries, reports
from emcm.fleet.faults.line import LineObserver
from emcm.fleet.fleet import RunningFleet
from emcm.meter.device import Meter
from emcm.program.plan import plan_message
from emcm.program.repeating import harm_of_repeating
from emcm.program.steps import CallStep, SetBitsStep, Step, WriteStep, changing_steps
from emcm.protocols.c1218 import services
from emcm.protocols.c1219.config import PROCEDURE, PROCEDURE_RESPONSE
from emcm.protocols.c1219.procedures import HEAD_SIZE, LOG_IN, ProcedureResult, parse_head
from emcm.protocols.pb import program_pb2 as pb
from emcm.scenario.checkers import Checker, CheckerContext, Violation, model
from emcm.scenario.checkers.attempts import parse_request
from emcm.scenario.checkers.observing import holds_plain_bytes, meter_of, running_request

DONE = "done"
UNTOUCHED = "untouched"
PARTIAL = "partial"

# The names of the invariants of a strict scenario.
NO_PARTIAL = "no_partial_change"
NO_REPEAT = "no_repeated_procedure"

_LOG_OUT = 19
# These change the session, and not the meter.
_SESSION_PROCEDURES = (LOG_IN, _LOG_OUT)


@dataclass(frozen=True, slots=True)
class MemberVerdict:
    """What one campaign reported of one endpoint, and what it really did to the meter."""

    campaign: str  # its name
    result: reports.MemberResult
    verdict: str
    # Whether a procedure that is not safe to repeat ran twice.
    is_repeated: bool


def overall_verdict(verdicts: set[str]) -> str:
    """Sum up several verdicts on one endpoint. A later success does not excuse a partial change."""
    if PARTIAL in verdicts:
        return PARTIAL
    return DONE if DONE in verdicts else UNTOUCHED


class _RequestEffect:
    """What one request has done to one meter, over all its attempts."""

    def __init__(self, request: pb.C1219Req, steps: tuple[Step, ...], meter: Meter) -> None:
        self.verdict = UNTOUCHED
        # In words: what the meter lacks of the change, and what a repeated procedure did.
        self.lacking = ""
        self.repeated = ""
        self._request = request
        self._meter = meter
        self._changes = {index: step for index, step in changing_steps(steps) if not _is_for_session(step)}
        # The tables that can be judged by their bytes, as they were before the first attempt.
        self._before = {table: meter.stored(table) for table in model.predict(request, self._read_plain)}
        self._before_write: dict[int, bytes | None] = {}
        # Those that its own writes have changed. Others may have changed by themselves, as a status does.
        self._tables_changed: set[int] = set()
        # By operation: the bytes that the meter took in this session, and how often it took all of them.
        self._bytes_taken: Counter[int] = Counter()
        self._times_taken: Counter[int] = Counter()
        self._has_written = False
        # Whether the meter took something that leaves no bytes to compare.
        self._has_other_effect = False

    def before_write(self) -> None:
        """Note what the tables hold, as a write or a procedure is about to reach them."""
        self._before_write = {table: self._meter.stored(table) for table in self._before}

    def on_procedure(self, index: int, record: bytes) -> None:
        """Note that the meter has taken `record` into ST7, during that operation."""
        procedure = parse_head(record, self._meter.profile.config.order)[0]
        if index not in self._changes or procedure in _SESSION_PROCEDURES or self._has_refused(record):
            return
        self._has_written = self._has_other_effect = True
        self._times_taken[index] += 1
        harm = harm_of_repeating(procedure, record[HEAD_SIZE:])
        if harm and self._times_taken[index] > 1:
            self.repeated = f"operation {index}, {self._changes[index]}, ran again, which {harm}"
        # What a procedure has changed need no longer hold what was written.
        for table, before in self._before_write.items():
            if self._meter.stored(table) != before:
                del self._before[table]

    def on_write(self, index: int, table: int, size: int) -> None:
        """Note that the meter has taken a write, which may be one part of that operation."""
        step = self._changes.get(index)
        if not isinstance(step, WriteStep | SetBitsStep):
            return
        self._has_written = True
        if table not in self._before:
            self._has_other_effect = True
        elif self._meter.stored(table) != self._before_write[table]:
            self._tables_changed.add(table)
        self._bytes_taken[index] += size
        if isinstance(step, SetBitsStep) or self._bytes_taken[index] >= len(step.data):
            self._times_taken[index] += 1

    def judge(self) -> None:
        """Give the verdict as a session ends. The last one stands."""
        self._bytes_taken.clear()
        self.lacking = self._find_lacking()
        has_other_bytes = any(
            self._meter.stored(table) != self._before.get(table) for table in self._tables_changed
        )
        if not self._has_written:
            self.verdict = UNTOUCHED
        elif not self.lacking:
            self.verdict = DONE
        elif has_other_bytes or self._has_other_effect:
            self.verdict = PARTIAL
        else:
            self.verdict = UNTOUCHED

    def _find_lacking(self) -> str:
        """Name the first operation whose change the meter lacks, or return "" if it has them all."""
        # A table holds all of the change if running the program again would leave it as it is.
        predicted = model.predict(self._request, self._read_plain)
        differing = {
            table
            for table in self._before
            if model.first_difference(predicted[table], self._meter.stored(table) or b"") is not None
        }
        lacking = []
        for index, step in self._changes.items():
            table = step.table if isinstance(step, WriteStep | SetBitsStep) else None
            shows_in_bytes = table in self._before and not self._is_stamped(index)
            was_never_taken = not shows_in_bytes and not self._times_taken[index]
            if table in differing or was_never_taken:
                lacking.append(index)
        if not lacking:
            return ""
        # Of several writes to one table, blame one that the meter never took.
        index = next((index for index in lacking if not self._times_taken[index]), lacking[-1])
        return f"operation {index}, {self._changes[index]}"

    def _is_stamped(self, index: int) -> bool:
        """Whether the operation's data gets a time stamp, which no bytes can be compared with."""
        return index > 0 and self._request.operations[index - 1].action == pb.C1219_PATCH

    def _has_refused(self, record: bytes) -> bool:
        """Whether the meter's own ST8 says that it did not carry out this call."""
        response = self._meter.changed.get(PROCEDURE_RESPONSE, b"")
        return response[:HEAD_SIZE] == record[:HEAD_SIZE] and response[HEAD_SIZE] != ProcedureResult.DONE

    def _read_plain(self, table: int) -> bytes | None:
        """Return a table that holds just what was written to it, or None for any other."""
        return self._meter.stored(table) if holds_plain_bytes(self._meter, table) else None


def _is_for_session(step: Step) -> bool:
    return isinstance(step, CallStep) and step.procedure in _SESSION_PROCEDURES


class _EffectObserver(LineObserver):
    """Watches one endpoint's line, and credits each write to the request whose session it is in."""

    def __init__(self, fleet: RunningFleet, address: int) -> None:
        self._fleet = fleet
        self._address = address
        # By the request's number, then by serial number: after a swap, a retry meets another meter.
        self.effects: dict[int, dict[int, _RequestEffect]] = {}
        self.operation = -1
        self._effect: _RequestEffect | None = None

    def opened(self) -> None:
        self.operation = -1
        self._effect = None
        running = running_request(self._fleet, self._address)
        if running is None:
            return
        number, message = running
        request = parse_request(message)
        if request is None:
            return
        meter = meter_of(self._fleet, self._address)
        by_serial = self.effects.setdefault(number, {})
        if meter.serial not in by_serial:
            by_serial[meter.serial] = _RequestEffect(request, plan_message(message).steps, meter)
        self._effect = by_serial[meter.serial]

    def received(self, request: bytes) -> None:
        access = services.table_access(request)
        if self._effect is not None and access is not None and access.is_write:
            self._effect.before_write()

    def answered(self, request: bytes, reply: bytes, *, dropped: bool) -> None:
        access = services.table_access(request)
        is_write_made = access is not None and access.is_write and reply == services.OK and not dropped
        if self._effect is None or not is_write_made:
            return
        table, _, data = services.parse_write(request)
        if table == PROCEDURE:
            self._effect.on_procedure(self.operation, data)
        else:
            self._effect.on_write(self.operation, table, len(data))

    def closed(self) -> None:
        if self._effect is not None:
            self._effect.judge()
        self._effect = None


class VerdictChecker(Checker):
    """Keeps a verdict on each request at each meter."""

    def __init__(self, context: CheckerContext) -> None:
        super().__init__(context)
        self._observers: dict[int, _EffectObserver] = {}
        context.timeline.listeners.append(self._on_event)

    def line_observer(self, address: int) -> _EffectObserver:
        if address not in self._observers:
            self._observers[address] = _EffectObserver(self.context.fleet, address)
        return self._observers[address]

    async def member_verdicts(self) -> list[MemberVerdict]:
        """Return a verdict for each member of each campaign."""
        store = self.context.fleet.store
        numbers = {
            (each.campaign, each.address): each.number for each in await queries.members_from(store, 0)
        }
        verdicts = []
        for listing in await reports.list_campaigns(store):
            for result in await reports.results(store, listing["campaign"]):
                number = numbers[listing["campaign"], result.address]
                effects = self.line_observer(result.address).effects.get(number, {}).values()
                verdict = overall_verdict({effect.verdict for effect in effects})
                is_repeated = any(effect.repeated for effect in effects)
                verdicts.append(MemberVerdict(listing["program"], result, verdict, is_repeated))
        return verdicts

    def demand_whole_changes(self) -> None:
        """Raise Violation if a request repeated a procedure that it must not, or made part of its change."""
        effects = [
            (address, effect)
            for address, observer in self._observers.items()
            for by_serial in observer.effects.values()
            for effect in by_serial.values()
        ]
        for address, effect in effects:
            if effect.repeated:
                raise Violation(NO_REPEAT, effect.repeated, address)
        for address, effect in effects:
            if effect.verdict == PARTIAL:
                raise Violation(
                    NO_PARTIAL, f"the meter is half programmed: it lacks {effect.lacking}", address
                )

    def _on_event(self, event: MutableMapping[str, Any]) -> None:
        if event["event"] == "operation":
            self.line_observer(event["endpoint"]).operation = event["index"]
