"""The life of a program request: waiting, running, perhaps again, and answering."""

from dataclasses import replace
from functools import partial

from google.protobuf.message import DecodeError

from emcm.client.settings import ClientSettings
from emcm.endpoint.feature import Feature, Parts
from emcm.endpoint.outbox import ResponseOutbox
from emcm.endpoint.stored import ENDED, RUNNING, WAITING, StoredEndpoint, StoredRequest
from emcm.kernel.clock import Timer
from emcm.kernel.errors import EmcmError
from emcm.kernel.notation import format_time
from emcm.links.line import Line
from emcm.program.executor import Attempt
from emcm.program.history import AttemptHistory
from emcm.program.plan import Plan, plan_request
from emcm.program.results import build_response
from emcm.program.schedule import has_expired, is_retry_in_reach, next_turn_us
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.usp.frames import PROGRAM, UspFrame


class Programs(Feature):
    __slots__ = ("_parts", "_timer", "message", "outbox", "request")

    def __init__(self, parts: Parts, stored: StoredEndpoint) -> None:
        self._parts = parts
        self._timer: Timer | None = None
        self.outbox = ResponseOutbox(parts.site, parts.station, parts.uplink, stored)
        self.request = request = stored.request
        self.message = parts.site.blob_store.fetch(request.digest, parts.address) if request else b""
        if request is not None:
            self._doubt_history(request)
        if request is not None and request.phase == RUNNING:
            retry_us = self.plan.retry_delay_us if request.attempts < self.plan.attempts else 0
            self._wait(request, retry_us)
        elif request is not None and request.phase == WAITING:
            self._schedule(request)
        self.outbox.pump()

    @property
    def plan(self) -> Plan:
        return plan_request(self.message[ota.HEADER_SIZE :])

    @property
    def is_busy(self) -> bool:
        """Whether a program is waiting or running."""
        return self.request is not None and self.request.phase != ENDED

    def on_room(self) -> None:
        self.outbox.pump()

    def on_sync(self) -> None:
        self.outbox.pump()

    def halt(self) -> None:
        self._parts.site.clock.cancel(self._timer)

    def on_fragment(self, fragment: UspFrame) -> None:
        if self._parts.site.verbose:
            self._log("fragment", number=fragment.number, index=fragment.index, of=fragment.total)
        self._displace()

    def upload(self, message: bytes) -> None:
        """Take a message from the service port."""
        if self.request is not None and self.request.phase == RUNNING:
            raise EmcmError("the endpoint is running a program", "try again when that attempt has ended")
        self.on_message(0, message)

    def on_message(self, tag: int, message: bytes, *, about: int = 0) -> None:
        """Take a whole message. `about` is the number of the one request that an abort is for, or 0."""
        try:
            opcode, payload = ota.unseal(message)
        except ota.IntegrityError as error:
            self._log("decode error", cause=str(error))
            self._displace()
            self.outbox.indicate(pb.DL_RESUMABLE_STREAM_MSG_INTEGRITY_FAILURE, tag, None)
            return
        if opcode == ota.Opcode.ABORT:
            self._abort(payload, about)
            return
        self._displace()
        if opcode != ota.Opcode.REQUEST:
            self.outbox.indicate(pb.DL_RESUMABLE_STREAM_INVALID_MSG_ID, tag, None)
        elif len(message) > ota.MAX_MESSAGE_SIZE or self._fails("request_storage"):
            self.outbox.indicate(pb.C1219REQ_NVM_ACCESS_FAILURE, tag, plan_request(payload).corr_id)
        else:
            self._store(tag, message)

    def _doubt_history(self, request: StoredRequest) -> None:
        """At a boot, allow for what the stored history of a request can't tell."""
        history = request.history
        is_from_release_0_1 = history.meter_identity is None
        is_unrecorded = request.phase == RUNNING or (request.phase == WAITING and is_from_release_0_1)
        if is_unrecorded and request.attempts and self.plan.first_write is not None:
            history = replace(history, may_have_written=True)
        if is_from_release_0_1 and self._parts.meter.is_real:
            # Nothing shows that the meter which passed is the one that is on the port now.
            history = replace(history, compatible=False)
        request.history = history

    def _abort(self, payload: bytes, about: int) -> None:
        try:
            abort = pb.C1219AbortReq.FromString(payload)
        except DecodeError:
            self._log("decode error", cause="the abort does not parse")
            return
        corr_id = abort.corrId if abort.HasField("corrId") else None
        found = self.outbox.cancel(corr_id, about)
        is_meant = self.request is not None and about in (0, self.request.tag)
        if is_meant and corr_id in (None, self.plan.corr_id or 0):
            found |= self._displace()
        if not found:
            self._log("an abort found nothing", names=corr_id)

    def _displace(self) -> bool:
        request = self.request
        if request is None or request.phase != WAITING:
            return False
        if request.attempts >= self.plan.attempts:
            # A reset cut its last attempt, so nothing is left to abort.
            self._answer(request, pb.PROGRAM_SEQUENCE_NUM_EXCEPTION_RETRIES_EXCEEDED, b"")
        else:
            self._log("displaced")
            self._answer(request, pb.PROGRAM_SEQUENCE_ABORTED, request.results)
        return True

    def _store(self, tag: int, message: bytes) -> None:
        address, shelf, old = self._parts.address, self._parts.site.blob_store, self.request
        request = self.request = StoredRequest(tag, shelf.hold(message, address))
        self.message = shelf.fetch(request.digest, address)
        self._save(request)
        if old is not None:
            self._parts.station.journal.then(self._release, old.digest)
        self._schedule(request)

    def _release(self, digest: bytes) -> None:
        if self.request is None or self.request.digest != digest:
            self._parts.site.blob_store.release(digest, self._parts.address)

    def _wait(self, request: StoredRequest, delay_us: int) -> None:
        request.phase, request.earliest_us = WAITING, self._parts.site.clock.now_us + delay_us
        self._save(request)
        self._schedule(request)

    def _schedule(self, request: StoredRequest) -> None:
        parts = self._parts
        at_us = max(next_turn_us(self.plan, request.earliest_us), parts.time_at_us, parts.site.clock.now_us)
        if parts.site.verbose:
            self._log("scheduled", at=format_time(at_us), attempt=request.attempts + 1)
        self._timer = parts.site.clock.call_at(at_us, parts.meter.submit, partial(self._take_turn, request))

    async def _take_turn(self, request: StoredRequest, line: Line, settings: ClientSettings) -> None:
        if request.phase != WAITING:
            return  # displaced while other jobs had the meter
        plan = self.plan
        if request.attempts >= plan.attempts:
            self._answer(request, pb.PROGRAM_SEQUENCE_NUM_EXCEPTION_RETRIES_EXCEEDED, b"")
        elif has_expired(plan, self._parts.site.clock.now_us):
            self._answer(request, pb.PROGRAM_SEQUENCE_TIME_EXPIRE, request.results)
        elif self._fails("response_buffer"):
            self._give_up(request, pb.C1219RSP_BUFFER_ALLOCATION_FAILURE)
        else:
            self._parts.station.pause(PROGRAM)
            await self._attempt(request, plan, line, settings)
            self._parts.station.resume(PROGRAM)

    async def _attempt(
        self, request: StoredRequest, plan: Plan, line: Line, settings: ClientSettings
    ) -> None:
        site, journal = self._parts.site, self._parts.station.journal
        self.outbox.cancel()
        self.outbox.forget_delivered()
        request.phase, request.attempts, request.results = RUNNING, request.attempts + 1, b""
        request.started_us = request.started_us or site.clock.now_us
        self._save(request)
        await journal.committed()

        async def save_history(history: AttemptHistory) -> None:
            request.history = history
            self._save(request)
            await journal.committed()

        attempt = Attempt(
            plan,
            request.history,
            save_history=save_history if plan.attempts > 1 else None,
            on_operation=site.faults.after_operation.get(self._parts.address),
            log=site.log.bind(endpoint=self._parts.address, corrId=plan.corr_id) if site.verbose else None,
        )
        ending = await attempt.run(line, settings)
        request.history = attempt.history
        if ending.cause:
            self._log("attempt failed", attempt=request.attempts, cause=ending.cause)
        has_attempts_left = request.attempts < plan.attempts
        if ending.may_retry and has_attempts_left and is_retry_in_reach(plan, site.clock.now_us):
            request.results = ending.results
            self._wait(request, plan.retry_delay_us)
        else:
            self._answer(request, ending.code, ending.results, ending.failure_cause)

    def _answer(
        self,
        request: StoredRequest,
        code: pb.ResultCode,
        results: bytes,
        failure_cause: pb.FailureCause = pb.FAILURE_CAUSE_UNSET,
    ) -> None:
        if self._fails("response_storage"):
            self._give_up(request, pb.C1219RSP_NVM_ACCESS_FAILURE)
            return
        plan, now_us = self.plan, self._parts.site.clock.now_us
        response = build_response(
            plan,
            code,
            results,
            started_us=request.started_us,
            ended_us=now_us,
            attempts=request.attempts,
            failure_cause=failure_cause,
            may_have_written=request.history.may_have_written,
        )
        self._end(request)
        self.outbox.respond(request.tag, plan.corr_id or 0, response)

    def _give_up(self, request: StoredRequest, code: pb.ErrorCode) -> None:
        self._end(request)
        self.outbox.indicate(code, request.tag, self.plan.corr_id)

    def _end(self, request: StoredRequest) -> None:
        self._parts.site.clock.cancel(self._timer)
        request.phase, request.results = ENDED, b""
        self._save(request)

    def _save(self, request: StoredRequest) -> None:
        request.save(self._parts.station.journal, self._parts.address)

    def _fails(self, point: str) -> bool:
        return self._parts.site.faults.fires(self._parts.address, point)

    def _log(self, event: str, **details: object) -> None:
        corr_id = self.plan.corr_id if self.request is not None else None
        self._parts.site.log.info(event, endpoint=self._parts.address, corrId=corr_id, **details)
