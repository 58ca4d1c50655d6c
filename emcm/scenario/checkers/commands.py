"""The invariants of commands: what reached a meter, against the requests that were on the air."""

from collections.abc import Sequence

from emcm.client.dialects import BY_NAME
from emcm.fleet.faults.line import LineObserver
from emcm.kernel.clock import MINUTE, SECOND
from emcm.protocols.c1218 import services
from emcm.protocols.c1219.procedures import HEAD_SIZE, parse_head
from emcm.protocols.metering import COMMANDS, CONTROL_PLANE
from emcm.protocols.pb import metering_pb2 as pb
from emcm.scenario.checkers import Checker, CheckerContext, Violation
from emcm.scenario.checkers.observing import is_procedure_call, meter_of, running_request, whole_payload

DEADLINE = "no_late_relay"
RESET_ONCE = "demand_reset_once"

_REMOTE_RESET = 9
_LOAD_CONTROL = 21
# In seconds, and later than any command's end.
_NO_END = 1 << 40
_ARMING = {dialect.arm for dialect in BY_NAME.values()}


class _CommandObserver(LineObserver):
    """Checks that each relay move and demand reset in one meter has a command of its own that is in force."""

    def __init__(self, context: CheckerContext, address: int) -> None:
        self._context = context
        self._address = address
        self._unserved: dict[int, pb.Request] = {}
        self.has_scheduled_resets = False
        self._served: set[int] = set()
        self._scheduled_us = 0

    def on_request(self, request: pb.Request) -> None:
        if request.id not in self._served:
            self._unserved[request.id] = request

    def answered(self, request: bytes, reply: bytes, *, dropped: bool) -> None:
        """Check a procedure that the meter has just accepted."""
        if not is_procedure_call(request) or reply != services.OK or dropped:
            return
        fleet = self._context.fleet
        if self._address not in fleet.radio.endpoints:
            return  # it has lost its power, so it is unknown what it was doing
        if running_request(fleet, self._address):
            return  # a program may do as it likes
        meter = meter_of(fleet, self._address)
        record = services.parse_write(request)[2]
        procedure = parse_head(record, meter.profile.config.order)[0]
        resets_demand = procedure == _REMOTE_RESET and int.from_bytes(record[HEAD_SIZE:]) & 1
        if procedure == _LOAD_CONTROL or procedure in _ARMING:
            if not self._use_up_command("relay"):
                self._report_violation(DEADLINE, "a relay was moved with no command in force")
        elif resets_demand and not self._use_up_command("demandReset"):
            if not self.has_scheduled_resets or fleet.clock.now_us < self._scheduled_us:
                self._report_violation(RESET_ONCE, "demand was reset again, or with no command in force")
            # A read that was owed may come a quarter of an hour before the next day's.
            self._scheduled_us = fleet.clock.now_us + 10 * MINUTE

    def _use_up_command(self, kind: str) -> bool:
        """Use up the command in force that ends soonest, as each allows one action. False if none is."""
        now_us = self._context.fleet.clock.now_us
        in_force = [
            (command.end or _NO_END, id_)
            for id_, command in self._unserved.items()
            if command.WhichOneof("kind") == kind and _is_in_force(command, now_us)
        ]
        if in_force:
            _, id_ = min(in_force)
            self._served.add(id_)
            del self._unserved[id_]
        return bool(in_force)

    def _report_violation(self, invariant: str, detail: str) -> None:
        self._context.report(Violation(invariant, detail, self._address))


def _is_in_force(command: pb.Request, now_us: int) -> bool:
    """Whether a command may be carried out now. One for a relay is never in force without an end."""
    if now_us < command.start * SECOND:
        return False
    if command.HasField("end"):
        return now_us <= command.end * SECOND
    return not command.HasField("relay")


class CommandChecker(Checker):
    """Reads commands off the radio, and hands each to the observers of its endpoints."""

    def __init__(self, context: CheckerContext) -> None:
        super().__init__(context)
        self._observers: dict[int, _CommandObserver] = {}
        if context.fleet.config.metering:
            for cell in context.fleet.radio.cells:
                cell.access_point.down.watchers.append(self._on_frame)

    def line_observer(self, address: int) -> _CommandObserver | None:
        if self.context.fleet.config.metering and address not in self._observers:
            self._observers[address] = _CommandObserver(self.context, address)
        return self._observers.get(address)

    def _on_frame(self, addresses: Sequence[int], raw: bytes) -> None:
        payload = whole_payload(raw, (CONTROL_PLANE, COMMANDS))
        if not payload:
            return
        request = pb.Request.FromString(payload)
        for address in addresses:
            observer = self.line_observer(address)
            assert observer is not None
            observer.has_scheduled_resets |= bool(request.setDataOrder.order.demandReset)
            if request.relay.action or request.HasField("demandReset"):
                observer.on_request(request)


CHECKERS = (CommandChecker,)
