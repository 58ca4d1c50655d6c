"""Requests that need the meter at once, served one after another.

A command that changes the meter is noted on disk before it is sent. If the session breaks or the endpoint
reboots before the outcome is known, the command is never sent again. The endpoint looks at the meter and
answers with what it finds, or with UNKNOWN if it can't look.
"""

from collections.abc import Sequence

from emcm.client.errors import MeterError, PasswordError
from emcm.client.polled_tables import TooLateError
from emcm.client.settings import ClientSettings
from emcm.endpoint.feature import Feature, FeatureContext, WithMeter
from emcm.endpoint.metering.boot import BootIndication
from emcm.endpoint.metering.error_reports import describe_error
from emcm.endpoint.metering.features import find_handler
from emcm.endpoint.metering.meter_access import RECOVERABLE_ERRORS, MeterAccess
from emcm.endpoint.metering.meter_session import MeterSession, ProcedureRefusedError
from emcm.endpoint.metering.state import MeteringState
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import EmcmError, InputError
from emcm.links.line import Line
from emcm.protocols.c1219.config import PROCEDURE, SECURITY_TABLES
from emcm.protocols.c1219.ids import PENDING
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.requests import writes

# In the endpoint's memory: the command that is being sent to the meter, until it has been answered.
_UNCONFIRMED = "unconfirmed"
_MOST_WAITING = 16
# The pause before each attempt to find out what came of a command.
_CONFIRM_PAUSES_US = (0, 10 * SECOND, 30 * SECOND)


class RequestQueue:
    """Gives each request that has a `WithMeter` handler a session of its own, after the boot handshake."""

    __slots__ = ("_access", "_boot", "_context", "_features", "_metering", "_waiting")

    def __init__(
        self,
        context: FeatureContext,
        metering: MeteringState,
        boot: BootIndication,
        access: MeterAccess,
        features: Sequence[Feature],
    ) -> None:
        self._context = context
        self._metering = metering
        self._boot = boot
        self._access = access
        self._features = features
        self._waiting: list[pb.Request] = []
        if metering.has(_UNCONFIRMED):
            context.submit(self._confirm_after_boot)

    def add(self, request: pb.Request) -> None:
        """Queue a request, or answer FAILED if the queue is full."""
        if len(self._waiting) >= _MOST_WAITING:
            self._metering.answer(
                request, pb.Answer(status=pb.FAILED, reason="too many requests are waiting")
            )
            return
        self._waiting.append(request)
        if self._boot.is_settled:
            self._context.submit(self._serve_next)

    def resume(self) -> None:
        """Serve the requests that waited for the boot handshake, if it has ended."""
        if self._boot.is_settled:
            for _ in self._waiting:
                self._context.submit(self._serve_next)

    async def _serve_next(self, line: Line, settings: ClientSettings) -> None:
        if not (self._waiting and self._boot.is_settled):
            return
        request = self._waiting.pop(0)
        if request.HasField("end") and self._metering.now_s >= request.end:
            self._answer(request, pb.Answer(status=pb.EXPIRED, reason="its deadline passed"))
            return
        answer = await self._serve(line, settings, request)
        if answer is None:
            self._waiting.insert(0, request)
            self.resume()
        else:
            self._answer(request, answer)

    async def _serve(self, line: Line, settings: ClientSettings, request: pb.Request) -> pb.Answer | None:
        """Serve a request in one session, and return its answer.

        Returns None if the meter has changed, so that the request has to wait for a new handshake.
        """
        answer: pb.Answer | None = None
        begun_in: MeterSession | None = None

        async def serve(session: MeterSession) -> None:
            nonlocal answer, begun_in
            if self._boot.is_settled:
                begun_in = session
                if writes(request):
                    await self._prepare_command(session, request)
                answer = await self._handler(request).serve(request, session)

        error = await self._access.run_session(line, settings, serve)
        if error is None:
            return answer
        if begun_in is not None and not isinstance(error, (*RECOVERABLE_ERRORS, TooLateError)):
            self._access.errors.report(None, error)

        may_have_written = begun_in is not None and begun_in.writes_sent > 0
        if not may_have_written or isinstance(error, ProcedureRefusedError):
            return pb.Answer(status=_status_for(error), reason=describe_error(error))
        answer = await self._confirm(line, settings, describe_error(error))
        if answer.status == pb.FAILED and isinstance(error, TooLateError):
            answer.status = pb.EXPIRED
        return answer

    async def _prepare_command(self, session: MeterSession, request: pb.Request) -> None:
        """Check that the meter may be changed, and note on disk that it is about to be."""
        self._metering.require_writes()
        self._metering.require_order()
        note = pb.Unconfirmed(request=request, serial=self._metering.meter_serial)
        table = request.tableWrite.table & ~PENDING
        if table in SECURITY_TABLES or table == PROCEDURE:
            # These bytes may hold a password, which is never stored.
            note.request.tableWrite.ClearField("data")
        await session.commit(_UNCONFIRMED, note)
        session.tables.deadline_us = request.end * SECOND if request.HasField("end") else None

    async def _confirm_after_boot(self, line: Line, settings: ClientSettings) -> None:
        request = self._metering.load(_UNCONFIRMED, pb.Unconfirmed).request
        self._answer(request, await self._confirm(line, settings, "the endpoint rebooted"))

    async def _confirm(self, line: Line, settings: ClientSettings, cause: str) -> pb.Answer:
        """Find out what came of the command that is noted on disk. `cause` says why it is in doubt."""
        metering = self._metering
        note = metering.load(_UNCONFIRMED, pb.Unconfirmed)
        answer = pb.Answer(status=pb.UNKNOWN, reason="it may have run, and the meter could not be read again")

        async def read_outcome(session: MeterSession) -> None:
            nonlocal answer
            if metering.meter_serial != note.serial:
                raise MeterError("the meter has another serial number")
            confirm = self._handler(note.request).confirm
            assert confirm is not None
            answer = await confirm(note.request, session)

        for pause_us in _CONFIRM_PAUSES_US:
            await self._context.services.clock.sleep(pause_us)
            if metering.is_meter_off:
                continue
            error = await self._access.run_session(line, settings, read_outcome)
            if error is None or isinstance(error, PasswordError):
                break
        if answer.status != pb.OK:
            answer.reason = f"{answer.reason} ({cause})"
        if answer.status == pb.UNKNOWN:
            metering.doubt_status()
            if note.request.HasField("relay"):
                answer.values["relay"] = note.request.relay.relay
        return answer

    def _handler(self, request: pb.Request) -> WithMeter:
        handler = find_handler(self._features, request)
        assert isinstance(handler, WithMeter)
        return handler

    def _answer(self, request: pb.Request, answer: pb.Answer) -> None:
        """Send the answer, and delete the note of the command. The two commit together."""
        self._metering.save(_UNCONFIRMED, pb.Unconfirmed())
        self._metering.answer(request, answer)


def _status_for(error: EmcmError) -> "pb.Status":
    """Return the status of a request that an error stopped before it changed anything."""
    if isinstance(error, InputError):
        return pb.REFUSED
    return pb.EXPIRED if isinstance(error, TooLateError) else pb.FAILED
