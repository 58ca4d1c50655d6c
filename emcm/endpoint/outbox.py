"""The answers to program requests, kept on disk until the controller has them."""

from functools import partial

from emcm.endpoint.services import EndpointServices
from emcm.endpoint.stored import ANSWERS, StoredAnswer, StoredEndpoint
from emcm.endpoint.uplink import Uplink
from emcm.links.usp.station import Station
from emcm.links.usp.transfer import Transfer, TransferEvent
from emcm.program.results import without_results
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.usp.frames import PROGRAM

ERRORS = 8
# Only an endpoint that can hear and can't be heard ever holds more than two or three.
_MOST_ANSWERS = 64


class ResponseOutbox:
    __slots__ = ("_answers", "_indicating", "_progress", "_site", "_station", "_transfer", "_uplink")

    def __init__(
        self, site: EndpointServices, station: Station, uplink: Uplink, stored: StoredEndpoint
    ) -> None:
        self._site, self._station, self._uplink = site, station, uplink
        self._answers, self._progress = stored.answers, stored.progress
        self._transfer: Transfer | None = None
        self._indicating = False

    @property
    def last_response(self) -> bytes | None:
        return next((a.message for a in reversed(self._answers) if a.stream == PROGRAM), None)

    @property
    def unsent(self) -> list[StoredAnswer]:
        delivered = self._progress.delivered
        return [answer for answer in self._answers if answer.stream == ERRORS or answer.serial > delivered]

    def respond(self, tag: int, corr_id: int, message: bytes) -> None:
        self.forget_delivered()
        self._add(PROGRAM, tag, corr_id, message)

    def indicate(self, code: pb.ErrorCode, tag: int, corr_id: int | None) -> None:
        """The detail is the request's number on the stream, which lets the controller file it."""
        self._site.log.warning(
            "error indication", endpoint=self._station.address, code=pb.ErrorCode.Name(code)
        )
        indication = pb.ErrorInd(code=code, detail=tag, corrId=corr_id).SerializeToString()
        self._add(ERRORS, tag, corr_id or 0, ota.seal(ota.Opcode.ERROR_INDICATION, indication))

    def forget_delivered(self) -> None:
        for answer in [a for a in self._answers if a.stream == PROGRAM]:
            if answer.serial <= self._progress.delivered:
                self._remove(answer)

    def cancel(self, corr_id: int | None = None, tag: int = 0) -> bool:
        """Strip the results from the responses that are yet to arrive. False if none matched.

        A `corr_id`, or a request's `tag`, narrows that to the responses that have it.
        """
        responses = [answer for answer in self.unsent if answer.stream == PROGRAM]
        matching = [a for a in responses if corr_id in (None, a.corr_id) and tag in (0, a.tag)]
        for answer in matching:
            if (stub := without_results(answer.message)) != answer.message:
                answer.message = stub
                answer.save(self._station.journal, self._station.address)
                self._stop_sending(answer)
        self.pump()
        return bool(matching)

    def pump(self) -> None:
        for answer in self.unsent:
            if answer.stream == PROGRAM and self._transfer is None and answer in self._answers:
                self._send(answer)
            elif answer.stream == ERRORS and not self._indicating:
                self._indicating = True
                self._station.journal.then(self._send_indication, answer)

    def _add(self, stream: int, tag: int, corr_id: int, message: bytes) -> None:
        serials = self._progress.delivered, self._progress.sending, *(a.serial for a in self._answers)
        answer = StoredAnswer(max(serials) + 1, stream, tag, corr_id, message)
        self._answers.append(answer)
        answer.save(self._station.journal, self._station.address)
        if len(self._answers) > _MOST_ANSWERS:
            self._stop_sending(self._answers[0])
            self._remove(self._answers[0])
        self.pump()

    def _remove(self, answer: StoredAnswer) -> None:
        if answer in self._answers:
            self._answers.remove(answer)
            self._station.journal.delete(ANSWERS, (self._station.address, answer.serial))

    def _send(self, answer: StoredAnswer) -> None:
        station, progress = self._station, self._progress
        resumed = progress.sending == answer.serial
        if not resumed:
            if self._site.faults.fires(station.address, "uplink_start"):
                self._remove(answer)
                self.indicate(pb.UL_RESUMABLE_STREAM_START_FAILURE, answer.tag, answer.corr_id)
                return
            progress.last_number, progress.sending = progress.last_number + 1, answer.serial
            progress.save(station.journal, station.address)
        self._transfer = Transfer(
            station.air, PROGRAM, progress.last_number, answer.tag, answer.message, self._hear
        )
        station.journal.then(self._launch, self._transfer, resumed)

    def _launch(self, transfer: Transfer, resumed: bool) -> None:
        if transfer is self._transfer:
            self._station.join(transfer, resumed=resumed)

    def _stop_sending(self, answer: StoredAnswer) -> None:
        # Whatever goes next has a higher number, which makes the controller discard its part.
        if self._progress.sending == answer.serial:
            self._station.leave(PROGRAM)
            self._transfer, self._progress.sending = None, 0
            self._progress.save(self._station.journal, self._station.address)

    def _hear(self, address: int, news: TransferEvent, _held: int) -> None:
        if news in (TransferEvent.PROGRESS, TransferEvent.ARRIVED):
            return
        self._station.leave(PROGRAM)
        self._transfer = None
        if news is TransferEvent.FAILED:
            self._site.log.warning("the response could not be sent", endpoint=address)
            self._station.sync()  # which goes on trying, and pumps once it gets through
            return
        self._progress.delivered, self._progress.sending = self._progress.sending, 0
        self._progress.save(self._station.journal, address)
        self.pump()

    def _send_indication(self, answer: StoredAnswer) -> None:
        self._indicating = self._uplink.send(ERRORS, answer.message, partial(self._indicated, answer))

    def _indicated(self, answer: StoredAnswer, delivered: bool) -> None:
        self._indicating = False
        if delivered:
            self._remove(answer)
