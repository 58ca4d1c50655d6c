"""The invariants of one endpoint's attempts at programs, as its serial line shows them."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from google.protobuf.message import DecodeError

from emcm.fleet.faults.line import LineObserver
from emcm.kernel.clock import SECOND
from emcm.kernel.store import TICK_US
from emcm.meter.device import Meter
from emcm.protocols import ota
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.packet import ACK, NAK
from emcm.protocols.c1219.ids import table_name
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.usp.frames import ReceiveStatus
from emcm.scenario.checkers import CheckerContext, Violation, model
from emcm.scenario.checkers.observing import holds_plain_bytes, meter_of, running_request
from emcm.scenario.checkers.radio_observer import RadioObserver

# The names of the invariants.
ACKNOWLEDGED = "acknowledged_is_kept"
MODEL = "success_matches_model"
FORBIDDEN = "no_forbidden_write"
ATTEMPTS = "attempts_are_bounded"
ONE_CONVERSATION = "one_conversation"


@dataclass(slots=True)
class ObservedRequest:
    """What has been seen of one request on one endpoint, over all its attempts."""

    attempts: int = 0
    logons: int = 0
    has_written: bool = False
    # The compatibility reads that have passed: the serial number of the meter, and the operation's index.
    passed: set[tuple[int, int]] = field(default_factory=set)
    stopped_by: str = ""
    answers: list[bytes] = field(default_factory=list)
    # How the meter differed from the model, when the latest attempt ended.
    mismatch: str = "no attempt reached its end"


@dataclass(slots=True)
class _Attempt:
    """The attempt whose session is open, and what the model predicts of it."""

    number: int
    request: pb.C1219Req
    meter: Meter
    predicted: model.Predicted
    operation: int = -1
    # A fault has dropped one of its writes, so the model no longer applies.
    excused: bool = False
    # The predicted tables as they were when a procedure was called.
    before_procedure: dict[int, bytes | None] = field(default_factory=dict)


def parse_request(message: bytes) -> pb.C1219Req | None:
    try:
        return pb.C1219Req.FromString(message[ota.HEADER_SIZE :])
    except DecodeError:
        return None


class AttemptObserver(LineObserver):
    """Watches one endpoint's sessions, and checks when it runs a program and what it writes."""

    def __init__(self, context: CheckerContext, address: int, radio: RadioObserver) -> None:
        self._fleet = context.fleet
        self._address = address
        self._radio = radio
        self._report_violation: Callable[[str, str], None] = lambda name, text: context.report(
            Violation(name, text, address)
        )
        self.histories: defaultdict[int, ObservedRequest] = defaultdict(ObservedRequest)
        self.sessions = 0
        self._open = False
        self._attempt: _Attempt | None = None
        self._packet = b""
        self._may_write = False
        # For each write of this session, the port that took it last. A reset of the meter makes a new port.
        self._takers: dict[bytes, object] = {}

    def history(self, number: int) -> ObservedRequest:
        return self.histories[number]

    def opened(self) -> None:
        """Begin to follow a session, if it is an attempt at a program."""
        if self._open:
            self._report_violation(ONE_CONVERSATION, "a session began while another was open")
        self._open = True
        self._attempt = None
        self._packet = b""
        self._takers = {}
        running = running_request(self._fleet, self._address)
        if running is None:
            return
        self.sessions += 1
        number, message = running
        if number and message != self._radio.requests.get(number):
            self._report_violation(ACKNOWLEDGED, f"request {number} is run with other bytes than were sent")
        if number and (request := parse_request(message)) is not None:
            meter = self._meter
            predicted = model.predict(request, partial(self._read_plain, meter))
            self._attempt = _Attempt(number, request, meter, predicted)
            self._check_start(number, request)

    def on_operation(self, index: int) -> None:
        """Note that an operation begins, and work out whether a compatibility read should pass."""
        attempt = self._attempt
        if attempt is None:
            return
        attempt.operation = index
        operation = attempt.request.operations[index]
        self._excuse_procedure(attempt)
        if operation.action in (pb.C1219_ACTION_PROCEDURE, pb.C1219_SET_TIME):
            attempt.before_procedure = {table: attempt.meter.stored(table) for table in attempt.predicted}
        if model.is_compatibility(operation):
            meter = self._meter
            passed = self.history(attempt.number).passed
            table = meter.read(model.table_of(operation), self._fleet.clock.now_us)
            if table is not None and model.passes(operation, table, meter.profile.config.order):
                passed.add((meter.serial, index))
            else:
                passed.discard((meter.serial, index))

    def sent(self, data: bytes) -> None:
        # A packet that is sent again has the same toggle bit, and so the same bytes.
        packet = data.lstrip(ACK + NAK)
        if packet and packet != self._packet:
            self._packet = packet
            self._may_write = True

    def answered(self, request: bytes, reply: bytes, *, dropped: bool) -> None:
        """Check that each write which the meter accepts was allowed, and was acted on once."""
        access = services.table_access(request)
        attempt = self._attempt
        if attempt is not None and request[:1] == bytes((services.LOGON,)) and reply.startswith(services.OK):
            self.history(attempt.number).logons += 1
        if access is None or not access.is_write or reply != services.OK:
            return
        table = table_name(access.table)
        self._check_acted_on_once(request, table)
        if attempt is None:
            return
        attempt.excused |= dropped
        history = self.history(attempt.number)
        history.has_written |= not dropped
        if history.stopped_by:
            self._report_violation(
                FORBIDDEN, f"{table} was written after {history.stopped_by} had been confirmed"
            )
        for index, operation in enumerate(attempt.request.operations[: max(0, attempt.operation)]):
            if model.is_compatibility(operation) and (self._meter.serial, index) not in history.passed:
                detail = f"{table} was written though this meter had not passed compatibility read {index}"
                self._report_violation(FORBIDDEN, detail)

    def closed(self) -> None:
        """Compare the meter's tables with the model, in case this attempt is reported as a success."""
        attempt = self._attempt
        self._attempt = None
        self._open = False
        if attempt is None:
            return
        history = self.history(attempt.number)
        history.mismatch = ""
        self._excuse_procedure(attempt)
        if attempt.excused:
            return
        for table, predicted in attempt.predicted.items():
            at = model.first_difference(predicted, attempt.meter.stored(table) or b"")
            if at is not None:
                history.mismatch = f"{table_name(table)} differs from the model at offset {at}"

    def _check_acted_on_once(self, write: bytes, table: str) -> None:
        """Check that a write which the meter has taken came in a new packet, or that it could not tell."""
        port = self._fleet.radio.meter_lines.port(self._address)
        # A C12.22 meter needs no session, so after a reset it acts on a repeat that it has forgotten.
        was_forgotten = self._takers.get(write, port) is not port
        self._takers[write] = port
        if was_forgotten:
            return
        if not self._may_write:
            self._report_violation(MODEL, f"one packet was acted on twice, in a write of {table}")
        self._may_write = False

    def _check_start(self, number: int, request: pb.C1219Req) -> None:
        """Check that an attempt may begin now: by its count, its times, and any abort or flush."""
        history = self.history(number)
        now_us = self._fleet.clock.now_us
        history.attempts += 1
        if history.attempts > request.numRetries + 1:
            self._report_violation(
                ATTEMPTS, f"attempt {history.attempts} began, of {request.numRetries + 1} allowed"
            )
        if history.answers:
            self._report_violation(ATTEMPTS, f"request {number} ran again after it had been answered")
        if now_us < request.startTime * SECOND:
            self._report_violation(FORBIDDEN, "an attempt began before the start time")
        # The attempt is counted on disk between the look at the expiry and the first byte.
        if request.HasField("expiryTime") and now_us > request.expiryTime * SECOND + TICK_US:
            self._report_violation(FORBIDDEN, "an attempt began after the expiry")
        if history.stopped_by or self._radio.status(self._address, number) == ReceiveStatus.FLUSHED:
            self._report_violation(
                FORBIDDEN, f"an attempt began after {history.stopped_by or 'a flush'} was confirmed"
            )

    def _excuse_procedure(self, attempt: _Attempt) -> None:
        """Stop predicting the tables that the last procedure changed, as the model knows no procedures."""
        for table, before in attempt.before_procedure.items():
            if attempt.meter.stored(table) != before:
                del attempt.predicted[table]
        attempt.before_procedure = {}

    @property
    def _meter(self) -> Meter:
        """The meter that is in the socket now."""
        return meter_of(self._fleet, self._address)

    def _read_plain(self, meter: Meter, table: int) -> bytes | None:
        """Return a table that holds just what was written to it, or None for any other."""
        return meter.read(table, self._fleet.clock.now_us) if holds_plain_bytes(meter, table) else None
