"""One endpoint's attempts, as its serial line shows them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from google.protobuf.message import DecodeError

from emcm.endpoint import service_port
from emcm.fleet.faults.line import LineObserver
from emcm.kernel.clock import SECOND
from emcm.kernel.store import TICK_US
from emcm.meter.device import Meter
from emcm.protocols import ota
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.packet import ACK, NAK
from emcm.protocols.c1219.config import CLOCK, PROCEDURE
from emcm.protocols.c1219.ids import table_name
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.usp.frames import ReceiveStatus
from emcm.scenario.checkers import CheckerContext, Violation, model
from emcm.scenario.checkers.radio_observer import RadioObserver

ACKNOWLEDGED, MODEL, FORBIDDEN, ATTEMPTS, ONE_TALK = (
    "acknowledged_is_kept",
    "success_matches_model",
    "no_forbidden_write",
    "attempts_are_bounded",
    "one_conversation",
)


@dataclass(slots=True)
class ObservedRequest:
    """Of one request on one endpoint."""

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
    number: int
    request: pb.C1219Req
    meter: Meter
    predicted: model.Predicted
    operation: int = -1
    excused: bool = False
    # The predicted tables as they were when a procedure was called.
    before_procedure: dict[int, bytes | None] = field(default_factory=dict)


def parse_request(message: bytes) -> pb.C1219Req | None:
    try:
        return pb.C1219Req.FromString(message[ota.HEADER_SIZE :])
    except DecodeError:
        return None


class AttemptObserver(LineObserver):
    def __init__(self, post: CheckerContext, address: int, air: RadioObserver) -> None:
        self._fleet, self._address, self._air = post.fleet, address, air
        self._breach: Callable[[str, str], None] = lambda name, text: post.report(
            Violation(name, text, address)
        )
        self.histories: dict[int, ObservedRequest] = {}
        self.sessions = 0
        self._open = False
        self._attempt: _Attempt | None = None
        self._packet, self._may_write = b"", False

    def history(self, number: int) -> ObservedRequest:
        return self.histories.setdefault(number, ObservedRequest())

    def opened(self) -> None:
        if self._open:
            self._breach(ONE_TALK, "a session began while another was open")
        self._open, self._attempt, self._packet = True, None, b""
        endpoint = self._fleet.radio.endpoints.get(self._address)
        if endpoint is None or service_port.phase(endpoint) != "running" or not endpoint.programs.request:
            return
        self.sessions += 1
        number, message = endpoint.programs.request.tag, endpoint.programs.message
        if number and message != self._air.requests.get(number):
            self._breach(ACKNOWLEDGED, f"request {number} is run with other bytes than were sent")
        if number and (request := parse_request(message)) is not None:
            meter = self._meter
            predicted = model.predict(request, partial(self._read_plain, meter))
            self._attempt = _Attempt(number, request, meter, predicted)
            self._check_start(number, request)

    def on_operation(self, index: int) -> None:
        attempt = self._attempt
        if attempt is None:
            return
        attempt.operation, operation = index, attempt.request.operations[index]
        self._excuse_procedure(attempt)
        if operation.action in (pb.C1219_ACTION_PROCEDURE, pb.C1219_SET_TIME):
            attempt.before_procedure = {table: attempt.meter.stored(table) for table in attempt.predicted}
        if model.is_compatibility(operation):
            meter, passed = self._meter, self.history(attempt.number).passed
            table = meter.read(model.table_of(operation), self._fleet.clock.now_us)
            if table is not None and model.passes(operation, table, meter.profile.config.order):
                passed.add((meter.serial, index))
            else:
                passed.discard((meter.serial, index))

    def sent(self, data: bytes) -> None:
        # A packet that is sent again has the same toggle bit, and so the same bytes.
        if (packet := data.lstrip(ACK + NAK)) and packet != self._packet:
            self._packet, self._may_write = packet, True

    def answered(self, request: bytes, reply: bytes, *, dropped: bool) -> None:
        access, attempt = services.table_access(request), self._attempt
        if attempt is not None and request[:1] == bytes((services.LOGON,)) and reply == services.OK:
            self.history(attempt.number).logons += 1
        if access is None or not access.is_write or reply != services.OK:
            return
        table = table_name(access.table)
        if not self._may_write:
            self._breach(MODEL, f"one packet was acted on twice, in a write of {table}")
        self._may_write = False
        if attempt is None:
            return
        attempt.excused |= dropped
        history = self.history(attempt.number)
        history.has_written |= not dropped
        if history.stopped_by:
            self._breach(FORBIDDEN, f"{table} was written after {history.stopped_by} had been confirmed")
        for index, operation in enumerate(attempt.request.operations[: max(0, attempt.operation)]):
            if model.is_compatibility(operation) and (self._meter.serial, index) not in history.passed:
                detail = f"{table} was written though this meter had not passed compatibility read {index}"
                self._breach(FORBIDDEN, detail)

    def closed(self) -> None:
        attempt, self._attempt, self._open = self._attempt, None, False
        if attempt is None:
            return
        history = self.history(attempt.number)
        history.mismatch = ""
        self._excuse_procedure(attempt)
        for table, predicted in () if attempt.excused else attempt.predicted.items():
            if (at := model.first_difference(predicted, attempt.meter.stored(table) or b"")) is not None:
                history.mismatch = f"{table_name(table)} differs from the model at offset {at}"

    def _check_start(self, number: int, request: pb.C1219Req) -> None:
        history, now_us = self.history(number), self._fleet.clock.now_us
        history.attempts += 1
        if history.attempts > request.numRetries + 1:
            self._breach(ATTEMPTS, f"attempt {history.attempts} began, of {request.numRetries + 1} allowed")
        if history.answers:
            self._breach(ATTEMPTS, f"request {number} ran again after it had been answered")
        if now_us < request.startTime * SECOND:
            self._breach(FORBIDDEN, "an attempt began before the start time")
        # The attempt is counted on disk between the look at the expiry and the first byte.
        if request.HasField("expiryTime") and now_us > request.expiryTime * SECOND + TICK_US:
            self._breach(FORBIDDEN, "an attempt began after the expiry")
        if history.stopped_by or self._air.standing(self._address, number) == ReceiveStatus.FLUSHED:
            self._breach(FORBIDDEN, f"an attempt began after {history.stopped_by or 'a flush'} was confirmed")

    def _excuse_procedure(self, attempt: _Attempt) -> None:
        """Stop predicting the tables that the last procedure changed, as the model knows no procedures."""
        for table, before in attempt.before_procedure.items():
            if attempt.meter.stored(table) != before:
                del attempt.predicted[table]
        attempt.before_procedure = {}

    @property
    def _meter(self) -> Meter:
        """The meter that is in the socket now."""
        meter = self._fleet.radio.meter(self._address)
        assert meter is not None
        return meter

    def _read_plain(self, meter: Meter, table: int) -> bytes | None:
        """A table that holds just what was written to it. None for others, such as the clock."""
        if table in (PROCEDURE, CLOCK) or table in meter.profile.live:
            return None
        return meter.read(table, self._fleet.clock.now_us)
