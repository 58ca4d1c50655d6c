"""One endpoint's attempts, as its serial line shows them."""

from collections.abc import Callable
from dataclasses import dataclass, field

from google.protobuf.message import DecodeError

from emcm.endpoint import service_port
from emcm.fleet.faults.line import Witness
from emcm.kernel.clock import SECOND
from emcm.kernel.store import TICK_US
from emcm.lab.checkers import Breach, Post, model
from emcm.lab.checkers.airwatch import AirWatch
from emcm.protocols import ota
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.packet import ACK, NAK
from emcm.protocols.c1219.ids import table_name
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.usp.frames import Standing

ACKNOWLEDGED, MODEL, FORBIDDEN, ATTEMPTS, ONE_TALK = (
    "acknowledged_is_kept",
    "success_matches_model",
    "no_forbidden_write",
    "attempts_are_bounded",
    "one_conversation",
)


@dataclass(slots=True)
class History:
    """Of one request on one endpoint."""

    attempts: int = 0
    passed: set[int] = field(default_factory=set)  # compatibility reads
    stopped_by: str = ""
    answers: list[bytes] = field(default_factory=list)
    # How the meter differed from the model, when the latest attempt ended.
    mismatch: str = "no attempt reached its end"


@dataclass(slots=True)
class _Attempt:
    number: int
    request: pb.C1219Req
    predicted: model.Predicted
    operation: int = -1
    excused: bool = False


def parse_request(message: bytes) -> pb.C1219Req | None:
    try:
        return pb.C1219Req.FromString(message[ota.HEADER_SIZE :])
    except DecodeError:
        return None


class AttemptWatch(Witness):
    def __init__(self, post: Post, address: int, air: AirWatch) -> None:
        self._fleet, self._address, self._air = post.fleet, address, air
        self._breach: Callable[[str, str], None] = lambda name, text: post.report(Breach(name, text, address))
        self.histories: dict[int, History] = {}
        self.sessions = 0
        self._open = False
        self._attempt: _Attempt | None = None
        self._packet, self._may_write = b"", False

    def history(self, number: int) -> History:
        return self.histories.setdefault(number, History())

    def opened(self) -> None:
        if self._open:
            self._breach(ONE_TALK, "a session began while another was open")
        self._open, self._attempt, self._packet = True, None, b""
        endpoint = self._fleet.field.endpoints.get(self._address)
        if endpoint is None or service_port.phase(endpoint) != "running" or not endpoint.programs.request:
            return
        self.sessions += 1
        number, message = endpoint.programs.request.tag, endpoint.programs.message
        if number and message != self._air.requests.get(number):
            self._breach(ACKNOWLEDGED, f"request {number} is run with other bytes than were sent")
        if number and (request := parse_request(message)) is not None:
            self._attempt = _Attempt(number, request, model.predict(request, self._read))
            self._check_start(number, request)

    def on_operation(self, index: int) -> None:
        attempt = self._attempt
        if attempt is not None:
            attempt.operation, operation = index, attempt.request.operations[index]
            if model.is_compatibility(operation):
                passed = self.history(attempt.number).passed
                table = self._read(model.table_of(operation))
                (passed.add if table is not None and model.passes(operation, table) else passed.discard)(
                    index
                )

    def sent(self, data: bytes) -> None:
        # A packet that is sent again has the same toggle bit, and so the same bytes.
        if (packet := data.lstrip(ACK + NAK)) and packet != self._packet:
            self._packet, self._may_write = packet, True

    def answered(self, request: bytes, reply: bytes, *, dropped: bool) -> None:
        access, attempt = services.table_access(request), self._attempt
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
        if history.stopped_by:
            self._breach(FORBIDDEN, f"{table} was written after {history.stopped_by} had been confirmed")
        for index, operation in enumerate(attempt.request.operations[: max(0, attempt.operation)]):
            if model.is_compatibility(operation) and index not in history.passed:
                self._breach(
                    FORBIDDEN, f"{table} was written though compatibility read {index} had not passed"
                )

    def closed(self) -> None:
        attempt, self._attempt, self._open = self._attempt, None, False
        if attempt is None:
            return
        history = self.history(attempt.number)
        history.mismatch = ""
        for table, predicted in () if attempt.excused else attempt.predicted.items():
            if (at := model.first_difference(predicted, self._read(table) or b"")) is not None:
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
        if history.stopped_by or self._air.standing(self._address, number) == Standing.FLUSHED:
            self._breach(FORBIDDEN, f"an attempt began after {history.stopped_by or 'a flush'} was confirmed")

    def _read(self, table: int) -> bytes | None:
        meter = self._fleet.field.meter(self._address)
        return None if meter is None else meter.read(table, self._fleet.clock.now_us)
