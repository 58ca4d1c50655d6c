"""The answer to a relay command, as it goes on the air, agrees with what the relay did."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from emcm.fleet.faults.line import LineObserver
from emcm.kernel.clock import SECOND
from emcm.meter import relays
from emcm.meter.device import Meter
from emcm.protocols.c1218 import services
from emcm.protocols.c1219.config import CONTROL_STATUS, PROCEDURE
from emcm.protocols.metering import COMMANDS, CONTROL_PLANE, SETTINGS
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.requests import BY_NAME
from emcm.scenario.checkers import Checker, CheckerContext, Violation
from emcm.scenario.checkers.observing import is_procedure_call, meter_of, running_request, whole_payload

TRUE_ANSWER = "relay_answer_is_true"

_ANSWER_STREAM = BY_NAME["disconnect"].answer_stream
_OPEN = "open"
_CLOSED = "closed"
_ARMED = "armed"
# For each action, the states in which the relay is as it was asked to be.
_AS_ASKED = {
    pb.RelayReq.CONNECT: (_CLOSED,),
    pb.RelayReq.DISCONNECT: (_OPEN, _ARMED),
    pb.RelayReq.ARM: (_ARMED, _CLOSED),
}
_DID_NOT_RUN = (pb.FAILED, pb.EXPIRED, pb.REFUSED, pb.REPLACED)


@dataclass(slots=True, eq=False)
class _Command:
    """A relay command that was seen on the radio, and what has come of it."""

    request: pb.Request
    status: int | None = None
    was_as_asked: bool = False
    # The moves of the relay that it could have caused.
    moves: list["_Move"] = field(default_factory=list)

    def asks_for(self, point: int, state: str) -> bool:
        return self.request.relay.relay == point and state in _AS_ASKED[self.request.relay.action]


@dataclass(frozen=True, slots=True)
class _Move:
    """A relay's change of state, and the commands that could have caused it."""

    point: int
    state: str
    commands: list[_Command]


class _RelayObserver(LineObserver):
    """Follows one meter's relays around each procedure, and holds each answer against them."""

    def __init__(self, context: CheckerContext, address: int) -> None:
        self._context = context
        self._address = address
        self._commands: dict[int, _Command] = {}
        self._unanswered: list[_Command] = []
        self._states_before: list[str] = []
        # The level that the endpoint has been told to take for closed.
        self._closed_level = SETTINGS["closed_level"].default

    def on_request(self, request: pb.Request) -> None:
        if request.setting.name == "closed_level" and request.setting.HasField("value"):
            self._closed_level = request.setting.value
        if request.relay.action in _AS_ASKED and request.id not in self._commands:
            self._commands[request.id] = _Command(request)
            self._unanswered.append(self._commands[request.id])

    def on_answer(self, answer: pb.Answer) -> None:
        """Check that an OK had its effect, and that a command which is said not to have run had none."""
        command = self._commands.get(answer.id)
        if command is None or command.status is not None:
            return
        command.status = answer.status
        self._unanswered.remove(command)
        # A user who has told the endpoint the wrong level gets wrong answers, through no fault of ours.
        if self._closed_level != self._meter.profile.relays.closed_level:
            return
        asked = command.request.relay
        what = f"{pb.RelayReq.Action.Name(asked.action).lower()} was answered {pb.Status.Name(answer.status)}"
        if answer.status == pb.OK and not command.was_as_asked:
            self._report(f"{what}, but relay {asked.relay} was never as asked")
        for move in command.moves:
            if all(each.status in _DID_NOT_RUN for each in move.commands):
                self._report(f"{what}, but it left relay {move.point} {move.state}")

    def received(self, request: bytes) -> None:
        if self._unanswered and is_procedure_call(request):
            self._states_before = self._read_states()

    def answered(self, request: bytes, reply: bytes, *, dropped: bool) -> None:
        if not self._unanswered:
            return
        access = services.table_access(request)
        if access is None or access.table not in (PROCEDURE, CONTROL_STATUS):
            return
        states = self._read_states()
        for command in self._unanswered:
            command.was_as_asked |= any(command.asks_for(*entry) for entry in enumerate(states))
        if is_procedure_call(request) and not running_request(self._context.fleet, self._address):
            self._note_moves(states)

    def _note_moves(self, states: list[str]) -> None:
        now_s = self._context.fleet.clock.now_us // SECOND
        in_force = [command for command in self._unanswered if now_s <= command.request.end]
        for point, (before, state) in enumerate(zip(self._states_before, states, strict=False)):
            if state != before:
                move = _Move(point, state, [each for each in in_force if each.asks_for(point, state)])
                for command in move.commands:
                    command.moves.append(move)

    @property
    def _meter(self) -> Meter:
        return meter_of(self._context.fleet, self._address)

    def _read_states(self) -> list[str]:
        meter = self._meter
        meter.run_due_actions(self._context.fleet.clock.now_us)
        states = []
        for point in relays.points(meter):
            if point["OUTPUT_LEVEL"] == meter.profile.relays.closed_level:
                states.append(_CLOSED)
            elif point["STATUS"]["WAITING_TO_BE_TURNED_ON_FLAG"]:
                states.append(_ARMED)
            else:
                states.append(_OPEN)
        return states

    def _report(self, detail: str) -> None:
        self._context.report(Violation(TRUE_ANSWER, detail, self._address))


class RelayChecker(Checker):
    """Reads relay commands and their answers off the radio, and hands each to its endpoint's observer."""

    def __init__(self, context: CheckerContext) -> None:
        super().__init__(context)
        self._observers: dict[int, _RelayObserver] = {}
        if context.fleet.config.metering:
            self._observers = {
                address: _RelayObserver(context, address) for address in context.fleet.radio.specs
            }
            for cell in context.fleet.radio.cells:
                cell.access_point.down.watchers.append(self._on_downlink)
                cell.access_point.up.watchers.append(self._on_uplink)

    def line_observer(self, address: int) -> LineObserver | None:
        return self._observers.get(address)

    def _on_downlink(self, addresses: Sequence[int], raw: bytes) -> None:
        if payload := whole_payload(raw, (CONTROL_PLANE, COMMANDS)):
            request = pb.Request.FromString(payload)
            for address in addresses:
                self._observers[address].on_request(request)

    def _on_uplink(self, addresses: Sequence[int], raw: bytes) -> None:
        if payload := whole_payload(raw, (_ANSWER_STREAM,)):
            report = pb.Report.FromString(payload)
            if report.HasField("answer"):
                self._observers[addresses[0]].on_answer(report.answer)


CHECKERS = (RelayChecker,)
