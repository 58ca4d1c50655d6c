"""Requests that need the meter at once, served one after another.

A command that changes the meter is noted on disk before it is sent. If the session breaks or the endpoint
reboots before the outcome is known, the command is never sent again. The endpoint looks at the meter and
answers with what it finds, or with UNKNOWN if it can't look.
"""

from collections.abc import Callable

from emcm.client.errors import MeterError, PasswordError
from emcm.client.polled_tables import TooLateError
from emcm.client.settings import ClientSettings
from emcm.endpoint.metering.boot import BootIndication
from emcm.endpoint.metering.context import FeatureContext
from emcm.endpoint.metering.duty import Duty
from emcm.endpoint.metering.error_reports import describe_error
from emcm.endpoint.metering.meter_access import SETBACKS, MeterAccess
from emcm.endpoint.metering.meter_session import MeterSession, ProcedureRefusedError
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import EmcmError, InputError
from emcm.links.line import Line
from emcm.protocols.c1219.config import PROCEDURE, SECURITY_TABLES
from emcm.protocols.c1219.ids import PENDING
from emcm.protocols.metering import writes
from emcm.protocols.pb import metering_pb2 as pb

_UNCONFIRMED = "unconfirmed"
_MOST_WAITING = 16
# The pause before each attempt to find out what came of a command.
_PAUSES_US = (0, 10 * SECOND, 30 * SECOND)


class RequestQueue:
    __slots__ = ("_boot", "_duty_for", "_kit", "_meter", "_waiting")

    def __init__(
        self,
        kit: FeatureContext,
        boot: BootIndication,
        meter: MeterAccess,
        duty_for: Callable[[pb.Request], Duty],
    ) -> None:
        self._kit, self._boot, self._meter, self._duty_for = kit, boot, meter, duty_for
        self._waiting: list[pb.Request] = []
        if kit.has(_UNCONFIRMED):
            kit.submit(self._confirm_after_boot)

    def add(self, request: pb.Request) -> None:
        if len(self._waiting) >= _MOST_WAITING:
            self._kit.answer(request, pb.Answer(status=pb.FAILED, reason="too many requests are waiting"))
            return
        self._waiting.append(request)
        if self._boot.settled:
            self._kit.submit(self._serve_next)

    def resume(self) -> None:
        """Serve the requests that waited for the boot handshake, if it has ended."""
        if self._boot.settled:
            for _ in self._waiting:
                self._kit.submit(self._serve_next)

    async def _serve_next(self, line: Line, settings: ClientSettings) -> None:
        if not (self._waiting and self._boot.settled):
            return
        request = self._waiting.pop(0)
        if request.HasField("end") and self._kit.now_s >= request.end:
            self._answer(request, pb.Answer(status=pb.EXPIRED, reason="its deadline passed"))
        elif (answer := await self._serve(line, settings, request)) is not None:
            self._answer(request, answer)
        else:
            self._waiting.insert(0, request)
            self.resume()

    async def _serve(self, line: Line, settings: ClientSettings, request: pb.Request) -> pb.Answer | None:
        """Returns None if the meter has changed, so that the request has to wait for a new handshake."""
        answer: pb.Answer | None = None
        begun: MeterSession | None = None

        async def serve(visit: MeterSession) -> None:
            nonlocal answer, begun
            if self._boot.settled:
                begun = visit
                if writes(request):
                    await self._prepare_command(visit, request)
                answer = await self._duty_for(request).serve(request, visit)

        error = await self._meter.visit(line, settings, serve)
        if error is None:
            return answer
        if begun is not None and not isinstance(error, (*SETBACKS, TooLateError)):
            self._meter.errors.report(None, error)
        if begun is None or not begun.writes_sent or isinstance(error, ProcedureRefusedError):
            return pb.Answer(status=_status_for(error), reason=describe_error(error))
        answer = await self._confirm(line, settings, describe_error(error))
        if answer.status == pb.FAILED and isinstance(error, TooLateError):
            answer.status = pb.EXPIRED
        return answer

    async def _prepare_command(self, visit: MeterSession, request: pb.Request) -> None:
        """Check that the meter may be changed, and note on disk that it is about to be."""
        kit = self._kit
        kit.require_writes()
        kit.require_order()
        note = pb.Unconfirmed(request=request, serial=kit.meter_serial)
        table = request.tableWrite.table & ~PENDING
        if table in SECURITY_TABLES or table == PROCEDURE:
            # These bytes may hold a password, which is never stored.
            note.request.tableWrite.ClearField("data")
        await visit.commit(_UNCONFIRMED, note)
        visit.tables.deadline_us = request.end * SECOND if request.HasField("end") else None

    async def _confirm_after_boot(self, line: Line, settings: ClientSettings) -> None:
        request = self._kit.load(_UNCONFIRMED, pb.Unconfirmed).request
        self._answer(request, await self._confirm(line, settings, "the endpoint rebooted"))

    async def _confirm(self, line: Line, settings: ClientSettings, cause: str) -> pb.Answer:
        """Find out what came of the command that is noted on disk. `cause` says why it is in doubt."""
        kit, note = self._kit, self._kit.load(_UNCONFIRMED, pb.Unconfirmed)
        answer = pb.Answer(status=pb.UNKNOWN, reason="it may have run, and the meter could not be read again")

        async def look(visit: MeterSession) -> None:
            nonlocal answer
            if kit.meter_serial != note.serial:
                raise MeterError("the meter has another serial number")
            answer = await self._duty_for(note.request).confirm(note.request, visit)

        for pause_us in _PAUSES_US:
            await kit.parts.site.clock.sleep(pause_us)
            if kit.dark:
                continue
            error = await self._meter.visit(line, settings, look)
            if error is None or isinstance(error, PasswordError):
                break
        if answer.status != pb.OK:
            answer.reason = f"{answer.reason} ({cause})"
        if answer.status == pb.UNKNOWN:
            kit.doubt_status()
            if note.request.HasField("relay"):
                answer.values["relay"] = note.request.relay.relay
        return answer

    def _answer(self, request: pb.Request, answer: pb.Answer) -> None:
        """The answer and the end of the note commit together."""
        self._kit.save(_UNCONFIRMED, pb.Unconfirmed())
        self._kit.answer(request, answer)


def _status_for(error: EmcmError) -> "pb.Status":
    """The status of a request that an error stopped before it changed anything."""
    if isinstance(error, InputError):
        return pb.REFUSED
    return pb.EXPIRED if isinstance(error, TooLateError) else pb.FAILED
