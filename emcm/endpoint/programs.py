"""The life of a program on an endpoint.

Theory of operation
-------------------

An endpoint holds one program at a time, as a request. It stores the request, waits for its turn, runs an
attempt on the meter, perhaps waits and runs another, and then hands one answer to the outbox.

A request's turn comes at its start time, or at the end of its retry delay, or at its expiry if that is
sooner. The turn is put off until the endpoint has network time and no other job has the meter.
`program/schedule.py` gives that time, and decides whether an attempt may start and whether a retry follows.

A request is in one of three phases, which is kept on disk, and these are all its moves:

| Phase   | Event                                         | Answer                         | Next phase |
| ------- | --------------------------------------------- | ------------------------------ | ---------- |
| ENDED   | a whole request arrives, and is stored        |                                | WAITING    |
| ENDED   | a message is damaged, unknown or not storable | an error indication            | ENDED      |
| WAITING | its turn, with no attempt left after a reset  | NUM_EXCEPTION_RETRIES_EXCEEDED | ENDED      |
| WAITING | its turn, and it has expired                  | TIME_EXPIRE                    | ENDED      |
| WAITING | its turn, with no buffer for a response       | an error indication            | ENDED      |
| WAITING | its turn, otherwise                           |                                | RUNNING    |
| WAITING | it is displaced, with an attempt left         | ABORTED                        | ENDED      |
| WAITING | it is displaced, with none left               | NUM_EXCEPTION_RETRIES_EXCEEDED | ENDED      |
| WAITING | the endpoint boots                            |                                | WAITING    |
| RUNNING | the attempt ends, and a retry follows         |                                | WAITING    |
| RUNNING | the attempt ends, and no retry follows        | the attempt's result           | ENDED      |
| RUNNING | the endpoint boots, so the attempt was cut    |                                | WAITING    |

At a turn, the first row that applies is taken. A request is displaced by an abort that is for it, by any
other whole message, and by a fragment of a newer one. A whole message that is no abort is then taken as in
ENDED, which is also the phase of an endpoint that has never had a request. A response that can't be stored
is replaced by an error indication.

Three rules make this safe:

- An attempt is counted on disk before it touches the meter, so that resets can't buy a program more attempts.
- The program stream is paused while an attempt runs, and the service port refuses uploads. So an abort or a
  newer request can't leave the meter half programmed.
- The move to ENDED and the answer commit together, so that a reset neither loses nor repeats an answer.

A direct run or a rehearsal (`program/direct.py`) asks the same schedule, and so makes the same moves between
WAITING, RUNNING and ENDED. It stores nothing, and nothing displaces it. `tests/program/test_schedule.py`
holds the two to the same attempts and the same response.
"""

from functools import partial

from google.protobuf.message import DecodeError

from emcm.client.settings import ClientSettings
from emcm.endpoint.feature import Feature, FeatureContext
from emcm.endpoint.outbox import ResponseOutbox
from emcm.endpoint.stored import ENDED, RUNNING, WAITING, StoredEndpoint, StoredRequest
from emcm.kernel.clock import Timer
from emcm.kernel.errors import EmcmError
from emcm.kernel.notation import format_time
from emcm.links.line import Line
from emcm.program.executor import Attempt
from emcm.program.history import AttemptHistory
from emcm.program.plan import Plan, plan_message, plan_request
from emcm.program.results import build_response
from emcm.program.schedule import RetryDecision
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.usp.frames import PROGRAM, REPAIR, UspFrame


class Programs(Feature):
    """The feature that runs programs. The top of this file has its phases and moves."""

    __slots__ = ("_timer", "message", "outbox", "request")

    def __init__(self, context: FeatureContext, stored: StoredEndpoint) -> None:
        super().__init__(context)
        self._timer: Timer | None = None
        self.outbox = ResponseOutbox(context, stored)
        # The latest request, which stays after it has ended, and its bytes in their envelope.
        self.request = stored.request
        self.message = b""
        if self.request is not None:
            self.message = context.services.blob_store.fetch(self.request.digest, context.address)
            self._resume(self.request)
        self.outbox.send_waiting()

    @property
    def plan(self) -> Plan:
        """The latest request, decoded. Endpoints that have the same request share one plan."""
        return plan_message(self.message)

    @property
    def is_busy(self) -> bool:
        """Whether a program is waiting or running."""
        return self.request is not None and self.request.phase != ENDED

    def halt(self) -> None:
        self.context.services.clock.cancel(self._timer)

    # Messages that arrive

    def on_fragment(self, fragment: UspFrame) -> None:
        """End a waiting request, because a newer one has begun to arrive."""
        verbose = self.context.services.verbose
        if verbose and fragment.kind == REPAIR:
            self._log("repair fragment", number=fragment.number)
        elif verbose:
            self._log("fragment", number=fragment.number, index=fragment.index, of=fragment.total)
        self._displace()

    def upload(self, message: bytes) -> None:
        """Take a message from the service port. Raises EmcmError while an attempt is running."""
        if self.request is not None and self.request.phase == RUNNING:
            raise EmcmError("the endpoint is running a program", "try again when that attempt has ended")
        self.on_message(0, message)

    def on_message(self, tag: int, message: bytes, *, about: int = 0) -> None:
        """Take a whole message, whose number on the stream is `tag`.

        `about` is the number of the one request that an abort is for, or 0.
        """
        try:
            opcode, payload = ota.unseal(message)
        except ota.IntegrityError as error:
            self._log("decode error", cause=str(error))
            self._displace()
            self.outbox.add_error(pb.DL_RESUMABLE_STREAM_MSG_INTEGRITY_FAILURE, tag, None)
            return
        if opcode == ota.Opcode.ABORT:
            self._abort(payload, about)
            return
        self._displace()
        if opcode != ota.Opcode.REQUEST:
            self.outbox.add_error(pb.DL_RESUMABLE_STREAM_INVALID_MSG_ID, tag, None)
        elif len(message) > ota.MAX_MESSAGE_SIZE or self._fault_fires("request_storage"):
            self.outbox.add_error(pb.C1219REQ_NVM_ACCESS_FAILURE, tag, plan_request(payload).corr_id)
        else:
            self._store(tag, message)

    def _abort(self, payload: bytes, about: int) -> None:
        """End the waiting request, and cut short the undelivered responses, that an abort is for."""
        try:
            abort = pb.C1219AbortReq.FromString(payload)
        except DecodeError:
            self._log("decode error", cause="the abort does not parse")
            return
        corr_id = abort.corrId if abort.HasField("corrId") else None
        found = self.outbox.strip_results(corr_id, about)
        number_matches = self.request is not None and about in (0, self.request.tag)
        if number_matches and corr_id in (None, self.plan.corr_id or 0):
            found |= self._displace()
        if not found:
            self._log("an abort found nothing", names=corr_id)

    def _displace(self) -> bool:
        """End the request if it is waiting, and return whether it was."""
        request = self.request
        if request is None or request.phase != WAITING:
            return False
        if request.has_attempts_left(self.plan):
            self._log("displaced")
            self._respond(request, pb.PROGRAM_SEQUENCE_ABORTED, request.results)
        else:
            # A reset cut its last attempt, so nothing is left to abort.
            self._respond(request, pb.PROGRAM_SEQUENCE_NUM_EXCEPTION_RETRIES_EXCEEDED, b"")
        return True

    def _store(self, tag: int, message: bytes) -> None:
        """Make `message` the endpoint's request, in the phase WAITING."""
        context = self.context
        blob_store = context.services.blob_store
        previous = self.request
        request = self.request = StoredRequest(tag, blob_store.hold(message, context.address))
        # This copy of the bytes is the one that all endpoints share.
        self.message = blob_store.fetch(request.digest, context.address)
        self._save(request)
        if previous is not None:
            context.station.journal.then(self._release_payload, previous.digest)
        self._schedule(request)

    def _release_payload(self, digest: bytes) -> None:
        """Let go of an earlier request's bytes, unless the latest request has the same."""
        if self.request is None or self.request.digest != digest:
            self.context.services.blob_store.release(digest, self.context.address)

    # Waiting

    def _resume(self, request: StoredRequest) -> None:
        """Take up a stored request after a boot."""
        self._assume_unrecorded_history(request)
        if request.phase == RUNNING:
            request.on_attempt_cut(self.plan, self.context.services.clock.now_us)
            self._wait_again(request)
        elif request.phase == WAITING:
            self._schedule(request)

    def _assume_unrecorded_history(self, request: StoredRequest) -> None:
        """At a boot, assume the worst of what a cut attempt, or release 0.1, did not record."""
        history = request.history
        is_from_release_0_1 = history.meter_identity is None
        is_unrecorded = request.phase == RUNNING or (request.phase == WAITING and is_from_release_0_1)
        if is_unrecorded and request.attempts and self.plan.first_write is not None:
            history = history._replace(may_have_written=True)
        if is_from_release_0_1 and self.context.meter_queue.is_real:
            # Nothing shows that the meter which passed is the one that is on the port now.
            history = history._replace(compatible=False)
        request.history = history

    def _wait_again(self, request: StoredRequest) -> None:
        request.phase = WAITING
        self._save(request)
        self._schedule(request)

    def _schedule(self, request: StoredRequest) -> None:
        """Set the timer that queues a waiting request for the meter."""
        context = self.context
        clock = context.services.clock
        at_us = max(request.next_turn_us(self.plan), context.network_time_at_us, clock.now_us)
        if context.services.verbose:
            self._log("scheduled", at=format_time(at_us), attempt=request.attempts + 1)
        self._timer = clock.call_at(at_us, context.meter_queue.submit, partial(self._take_turn, request))

    # Running

    async def _take_turn(self, request: StoredRequest, line: Line, settings: ClientSettings) -> None:
        """Run an attempt, or end a request that may not have one. This is a job of the meter queue."""
        if request.phase != WAITING:
            return  # It was displaced while other jobs had the meter.
        plan = self.plan
        ending = request.why_no_attempt(plan, self.context.services.clock.now_us)
        if ending is not None:
            self._respond(request, ending, request.results)
        elif self._fault_fires("response_buffer"):
            self._end_with_error(request, pb.C1219RSP_BUFFER_ALLOCATION_FAILURE)
        else:
            self.context.station.pause(PROGRAM)
            await self._run_attempt(request, plan, line, settings)
            self.context.station.resume(PROGRAM)

    async def _run_attempt(
        self, request: StoredRequest, plan: Plan, line: Line, settings: ClientSettings
    ) -> None:
        """Commit the move to RUNNING, run the program once, and then wait for a retry or respond."""
        address = self.context.address
        services = self.context.services
        journal = self.context.station.journal

        # Once a newer program runs, older responses that have yet to arrive go without their results.
        self.outbox.strip_results()
        self.outbox.forget_delivered()
        request.phase = RUNNING
        request.results = b""
        request.begin_attempt(services.clock.now_us)
        self._save(request)
        await journal.committed()

        attempt = Attempt(
            plan,
            request.history,
            save_history=self._save_history if plan.attempts > 1 else None,
            on_operation=services.faults.after_operation.get(address),
            log=services.log.bind(endpoint=address, corrId=plan.corr_id) if services.verbose else None,
        )
        result = await attempt.run(line, settings)
        request.history = attempt.history
        if result.cause:
            self._log("attempt failed", attempt=request.attempts, cause=result.cause)

        decision = request.on_attempt_end(plan, services.clock.now_us, may_retry=result.may_retry)
        if decision is RetryDecision.RETRY:
            request.results = result.results
            self._wait_again(request)
        else:
            self._respond(request, result.code, result.results, result.failure_cause)

    async def _save_history(self, history: AttemptHistory) -> None:
        """Commit what the running attempt has found out. Nothing replaces a request while it runs."""
        assert self.request is not None
        self.request.history = history
        self._save(self.request)
        await self.context.station.journal.committed()

    # Ending

    def _respond(
        self,
        request: StoredRequest,
        code: pb.ResultCode,
        results: bytes,
        failure_cause: pb.FailureCause = pb.FAILURE_CAUSE_UNSET,
    ) -> None:
        """End the request with a response, or with an error indication if that can't be stored."""
        if self._fault_fires("response_storage"):
            self._end_with_error(request, pb.C1219RSP_NVM_ACCESS_FAILURE)
            return
        plan = self.plan
        response = build_response(
            plan,
            code,
            results,
            started_us=request.started_us,
            ended_us=self.context.services.clock.now_us,
            attempts=request.attempts,
            failure_cause=failure_cause,
            may_have_written=request.history.may_have_written,
        )
        self._end(request)
        self.outbox.add_response(request.tag, plan.corr_id or 0, response)

    def _end_with_error(self, request: StoredRequest, code: pb.ErrorCode) -> None:
        self._end(request)
        self.outbox.add_error(code, request.tag, self.plan.corr_id)

    def _end(self, request: StoredRequest) -> None:
        self.context.services.clock.cancel(self._timer)
        request.phase = ENDED
        request.results = b""
        self._save(request)

    def _save(self, request: StoredRequest) -> None:
        request.save(self.context.station.journal, self.context.address)

    def _fault_fires(self, point: str) -> bool:
        """Return whether an injected fault makes the endpoint fail at this fault point."""
        return self.context.services.faults.fires(self.context.address, point)

    def _log(self, event: str, **details: object) -> None:
        corr_id = self.plan.corr_id if self.request is not None else None
        self.context.services.log.info(event, endpoint=self.context.address, corrId=corr_id, **details)
