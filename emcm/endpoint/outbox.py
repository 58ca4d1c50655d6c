"""The answers to program requests, kept on disk until the controller has them.

An answer is a response, or an error indication if no response can be given. Responses go up the resumable
program stream, one at a time, and the last stays for the service port to read. Error indications go up a
non-resumable stream, and are deleted once they have arrived.
"""

from functools import partial

from emcm.endpoint.feature import FeatureContext
from emcm.endpoint.stored import ANSWERS, StoredAnswer, StoredEndpoint
from emcm.links.usp.transfer import Transfer, TransferEvent
from emcm.program.results import without_results
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.usp.frames import PROGRAM

# The stream of error indications.
ERRORS = 8
# Only an endpoint that can receive and can't send ever holds more than two or three.
_MOST_ANSWERS = 64


class ResponseOutbox:
    """Stores answers, and sends them in order, through syncs and boots."""

    __slots__ = ("_answers", "_context", "_is_sending_error", "_progress", "_transfer")

    def __init__(self, context: FeatureContext, stored: StoredEndpoint) -> None:
        self._context = context
        self._answers = stored.answers
        self._progress = stored.progress
        # The response that is on its way.
        self._transfer: Transfer | None = None
        self._is_sending_error = False

    @property
    def last_response(self) -> bytes | None:
        """The newest response that is still stored, delivered or not."""
        return next((each.message for each in reversed(self._answers) if each.stream == PROGRAM), None)

    @property
    def undelivered(self) -> list[StoredAnswer]:
        """The answers that have yet to reach the controller, oldest first."""
        delivered = self._progress.delivered
        return [answer for answer in self._answers if answer.stream == ERRORS or answer.serial > delivered]

    def add_response(self, tag: int, corr_id: int, message: bytes) -> None:
        """Store and send the response to the request that has `tag` as its number on the stream."""
        self.forget_delivered()
        self._add(PROGRAM, tag, corr_id, message)

    def add_error(self, code: pb.ErrorCode, tag: int, corr_id: int | None) -> None:
        """Store and send an error indication. The controller finds its request by the detail, `tag`."""
        context = self._context
        context.services.log.warning(
            "error indication", endpoint=context.address, code=pb.ErrorCode.Name(code)
        )
        indication = pb.ErrorInd(code=code, detail=tag, corrId=corr_id).SerializeToString()
        self._add(ERRORS, tag, corr_id or 0, ota.seal(ota.Opcode.ERROR_INDICATION, indication))

    def forget_delivered(self) -> None:
        """Delete the responses that the controller has."""
        for answer in list(self._answers):
            if answer.stream == PROGRAM and answer.serial <= self._progress.delivered:
                self._remove(answer)

    def strip_results(self, corr_id: int | None = None, tag: int = 0) -> bool:
        """Remove the results from the responses that are yet to arrive. Returns whether there were any such.

        A `corr_id`, or a request's `tag`, narrows that to the responses that have it.
        """
        matching = [
            answer
            for answer in self.undelivered
            if answer.stream == PROGRAM and corr_id in (None, answer.corr_id) and tag in (0, answer.tag)
        ]
        for answer in matching:
            stripped = without_results(answer.message)
            if stripped != answer.message:
                answer.message = stripped
                answer.save(self._context.station.journal, self._context.address)
                self._stop_sending(answer)
        self.send_waiting()
        return bool(matching)

    def send_waiting(self) -> None:
        """Start the oldest response and the oldest error indication, unless one of its kind is on its way."""
        for answer in self.undelivered:
            if answer.stream == PROGRAM:
                # A response that can't be started is removed, in a call that comes back here.
                if self._transfer is None and answer in self._answers:
                    self._send_response(answer)
            elif not self._is_sending_error:
                self._is_sending_error = True
                self._context.station.journal.then(self._send_error, answer)

    def _add(self, stream: int, tag: int, corr_id: int, message: bytes) -> None:
        serials = [each.serial for each in self._answers]
        serial = max(self._progress.delivered, self._progress.sending, *serials) + 1
        answer = StoredAnswer(serial, stream, tag, corr_id, message)
        self._answers.append(answer)
        answer.save(self._context.station.journal, self._context.address)
        if len(self._answers) > _MOST_ANSWERS:
            self._stop_sending(self._answers[0])
            self._remove(self._answers[0])
        self.send_waiting()

    def _remove(self, answer: StoredAnswer) -> None:
        if answer in self._answers:
            self._answers.remove(answer)
            self._context.station.journal.delete(ANSWERS, (self._context.address, answer.serial))

    def _send_response(self, answer: StoredAnswer) -> None:
        """Give a response a number on the stream, unless it has one, and send it once that is committed."""
        station = self._context.station
        progress = self._progress
        is_resumed = progress.sending == answer.serial
        if not is_resumed:
            if self._context.services.faults.fires(station.address, "uplink_start"):
                self._remove(answer)
                self.add_error(pb.UL_RESUMABLE_STREAM_START_FAILURE, answer.tag, answer.corr_id)
                return
            progress.last_number += 1
            progress.sending = answer.serial
            progress.save(station.journal, station.address)
        self._transfer = Transfer(
            station.radio, PROGRAM, progress.last_number, answer.tag, answer.message, self._on_transfer_event
        )
        station.journal.then(self._start_transfer, self._transfer, is_resumed)

    def _start_transfer(self, transfer: Transfer, is_resumed: bool) -> None:
        if transfer is self._transfer:
            self._context.station.join(transfer, resumed=is_resumed)

    def _stop_sending(self, answer: StoredAnswer) -> None:
        # Whatever goes next has a higher number, which makes the controller discard its part.
        if self._progress.sending == answer.serial:
            self._context.station.leave(PROGRAM)
            self._transfer = None
            self._progress.sending = 0
            self._progress.save(self._context.station.journal, self._context.address)

    def _on_transfer_event(self, address: int, event: TransferEvent, _held: int) -> None:
        if event in (TransferEvent.PROGRESS, TransferEvent.ARRIVED):
            return
        station = self._context.station
        station.leave(PROGRAM)
        self._transfer = None
        if event is TransferEvent.FAILED:
            self._context.services.log.warning("the response could not be sent", endpoint=address)
            # The sync goes on trying. Once it gets through, the endpoint calls `send_waiting`.
            station.sync()
            return
        self._progress.delivered = self._progress.sending
        self._progress.sending = 0
        self._progress.save(station.journal, address)
        self.send_waiting()

    def _send_error(self, answer: StoredAnswer) -> None:
        on_end = partial(self._on_error_sent, answer)
        self._is_sending_error = self._context.uplink.send(ERRORS, answer.message, on_end)

    def _on_error_sent(self, answer: StoredAnswer, delivered: bool) -> None:
        self._is_sending_error = False
        if delivered:
            self._remove(answer)
