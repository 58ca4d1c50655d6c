"""Running a program on one meter with no endpoint, as `meter run` and a rehearsal do.

There is no radio and no disk. The executor, the schedule and the response are those of an endpoint.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from emcm.client.session import Session
from emcm.client.settings import ClientSettings
from emcm.client.tables import TableClient
from emcm.kernel.clock import SECOND, Clock, system_time_us
from emcm.kernel.errors import EmcmError, InputError
from emcm.kernel.notation import format_time
from emcm.links.line import Line
from emcm.program.executor import Attempt, AttemptResult
from emcm.program.failure import explain
from emcm.program.field_values import find_known_fields
from emcm.program.history import NO_HISTORY
from emcm.program.named_fields import NamedFields
from emcm.program.plan import Plan
from emcm.program.results import build_response
from emcm.program.schedule import AttemptSchedule, RetryDecision
from emcm.program.steps import is_compatibility_read
from emcm.protocols import ota
from emcm.protocols.c1219.layouts import Layouts
from emcm.protocols.pb import program_pb2 as pb

MOST_REHEARSED_ATTEMPTS = 2000
# A wait in real time looks at the system clock this often, so that it notices when that is set.
_LONGEST_SLEEP_S = 10


@dataclass(frozen=True, slots=True)
class Outcome:
    """How a program ended on one meter."""

    response: pb.C1219Rsp
    # Why it failed, in words. Empty after a success.
    failure: str = ""

    @property
    def result(self) -> str:
        """The name of the result code, such as `SUCCESS`."""
        return pb.ResultCode.Name(self.response.resultCode)

    @property
    def succeeded(self) -> bool:
        return self.response.resultCode == pb.SUCCESS


class DirectRun:
    """Runs a program's attempts on one meter: in real time, or as a rehearsal if it is given a clock.

    With `names`, it raises `InputError` before the first write if a field has another place in the meter.
    A caller that has checked that itself gives the meter's `layouts` too, so that failures can name fields.
    `on_progress` is called with a line for the user before each retry and each long wait.
    """

    def __init__(
        self,
        plan: Plan,
        line: Line,
        settings: ClientSettings,
        *,
        names: NamedFields | None = None,
        layouts: Layouts | None = None,
        clock: Clock | None = None,
        on_progress: Callable[[str], None] = lambda text: None,
    ) -> None:
        self.plan = plan
        self.line = line
        self.history = NO_HISTORY
        # The attempt that is under way, or else the last one.
        self.attempt: Attempt | None = None
        self._names = names
        # The meter's, once they are known.
        self._layouts = layouts
        self._settings = settings
        self._clock = clock
        self._on_progress = on_progress
        self._schedule = AttemptSchedule()
        # Whether every session has to be with one meter, because something was prepared for it.
        self._must_identify = False

    async def finish(self, prepare: Callable[[], Awaitable[None]] | None = None) -> Outcome:
        """Run attempts until the program ends.

        `prepare` is awaited once the meter is found compatible, before anything else is done to it. The
        program then runs on that meter and on no other.
        """
        await self._check_port_opens()
        self._must_identify = prepare is not None
        last_results = b""
        while (ending := await self._begin_attempt()) is None:
            if prepare is not None:
                result = await self._check_compatibility()
                if result.code == pb.SUCCESS:
                    await prepare()
                    prepare = None
            if prepare is None:  # There was nothing to prepare, or it has just been done.
                result = await self._run_attempt(self.plan)
            if not self._decide_on_retry(result):
                return await self._explained_outcome(result)
            last_results = result.results
        return self._outcome_without_attempt(ending, last_results)

    async def dry_run(self) -> Outcome:
        """Do only the compatibility reads: once, and without waiting for the program's start time."""
        await self._check_port_opens()
        start_us = max(self._now_us(), self.plan.start_us or 0)
        if (ending := self._schedule.why_no_attempt(self.plan, start_us)) is not None:
            return self._outcome_without_attempt(ending, b"")
        self._schedule.begin_attempt(self._now_us())
        return await self._explained_outcome(await self._check_compatibility())

    def interrupted(self) -> Outcome:
        """Return how things stand once `finish` or `dry_run` has been cancelled."""
        if self.attempt is None:
            result = AttemptResult(pb.PROGRAM_SEQUENCE_ABORTED, b"", failure_cause=pb.INTERRUPTED)
        else:
            self.history = self.attempt.history
            result = self.attempt.interrupted()
        return self._outcome(result)

    async def cut_after(self, index: int) -> bool:
        """Run an attempt that a reset ends after operation `index`. Returns whether it got that far."""
        if await self._begin_attempt() is not None:
            return False
        result = await self._run_attempt(replace(self.plan, steps=self.plan.steps[: index + 1]))
        self._schedule.on_attempt_cut(self.plan, self._now_us())
        if self.plan.first_write is not None:
            # After a reset, an endpoint does not know how far the attempt had got.
            self.history = self.history._replace(may_have_written=True)
        return result.code == pb.SUCCESS

    async def _check_port_opens(self) -> None:
        """Raise if the port can't be opened. That is for the user to fix, so it is not retried."""
        await self.line.open()
        await self.line.close()

    async def _begin_attempt(self) -> pb.ResultCode | None:
        """Wait for the next turn, and count an attempt. Returns a result code if none may start."""
        await self._sleep_until(self._schedule.next_turn_us(self.plan))
        ending = self._schedule.why_no_attempt(self.plan, self._now_us())
        if ending is None:
            self._schedule.begin_attempt(self._now_us())
        return ending

    def _decide_on_retry(self, result: AttemptResult) -> bool:
        """Return whether another attempt follows. A rehearsal raises InputError at endless retries."""
        decision = self._schedule.on_attempt_end(self.plan, self._now_us(), may_retry=result.may_retry)
        if decision is RetryDecision.END:
            return False
        attempts = self._schedule.attempts
        is_rehearsal = self._clock is not None
        if is_rehearsal:
            failed = f"attempt {attempts:,} fails ({result.cause})"
            if decision is RetryDecision.OUT_OF_REACH:
                cause = f"{failed}, and its retry would come after network time ends in 2106"
                raise InputError(cause, "shorten retry_delay, or give an expiry")
            if attempts >= MOST_REHEARSED_ATTEMPTS:
                raise InputError(f"{failed}, and that is the limit of a rehearsal", "give fewer retries")
        if decision is RetryDecision.OUT_OF_REACH:
            return False
        self._on_progress(f"attempt {attempts} of {self.plan.attempts} failed: {result.cause}")
        return True

    def _new_attempt(self, plan: Plan) -> Attempt:
        return Attempt(plan, self.history, check_layout=self._check_layout, must_identify=self._must_identify)

    async def _run_attempt(self, plan: Plan) -> AttemptResult:
        self.attempt = self._new_attempt(plan)
        result = await self.attempt.run(self.line, self._settings)
        self.history = self.attempt.history
        return result

    async def _check_layout(self, tables: TableClient) -> None:
        """Check the places of the named fields: only once, as the program may change them before a retry."""
        if self._names is not None and self._layouts is None:
            self._layouts = await self._names.check_on_line(tables)

    async def _explained_outcome(self, result: AttemptResult) -> Outcome:
        """Return the outcome of the last attempt, with the name of any field that has failed its check.

        If that came before the layout was checked, this reads the layout in a session that writes nothing.
        """
        names = self._names
        if names is not None and self._layouts is None and _failed_on_named_field(names, result):
            with suppress(EmcmError):  # the failure is then given in bytes
                async with Session(self.line, replace(self._settings, allow_writes=False)) as session:
                    self._layouts = await names.read_layouts(TableClient(session))
        return self._outcome(result)

    async def _check_compatibility(self) -> AttemptResult:
        """Do the compatibility reads alone, and check the layout. Nothing is written."""
        plan = self.plan
        indices = [index for index, step in enumerate(plan.steps) if is_compatibility_read(step)]
        reads = replace(
            plan,
            steps=tuple(plan.steps[index] for index in indices),
            echoes=tuple(plan.echoes[index] for index in indices),
            # Even with no reads it is not None, so that the meter is identified.
            last_compatibility=len(indices) - 1,
            first_write=None,
        )
        attempt = self._new_attempt(reads)
        result = await attempt.run(self.line, replace(self._settings, allow_writes=False))
        # The meter that is backed up has to be the one that is written. That attempt repeats these reads.
        self.history = attempt.history._replace(compatible=False)

        # Give each read the index that it has in the whole program.
        response = pb.C1219Rsp.FromString(result.results)
        for read in response.results:
            read.operationIndex = indices[read.operationIndex]
        return replace(result, results=response.SerializeToString())

    def _outcome_without_attempt(self, ending: pb.ResultCode, last_results: bytes) -> Outcome:
        cause = "the program has expired" if ending == pb.PROGRAM_SEQUENCE_TIME_EXPIRE else ""
        return self._outcome(AttemptResult(ending, last_results, cause))

    def _outcome(self, result: AttemptResult) -> Outcome:
        """Build the response that an endpoint would send, and explain it if it is a failure."""
        message = build_response(
            self.plan,
            result.code,
            result.results,
            started_us=self._schedule.started_us,
            ended_us=self._now_us(),
            attempts=self._schedule.attempts,
            failure_cause=result.failure_cause,
            may_have_written=self.history.may_have_written,
        )
        response = pb.C1219Rsp.FromString(message[ota.HEADER_SIZE :])
        if result.code == pb.SUCCESS:
            return Outcome(response)
        fields = None
        if self._names is not None and self._layouts is not None:
            fields = find_known_fields(self._names, self.plan, self._layouts)
        failure = explain(self.plan, response, fields)
        if result.cause and not failure.expected:
            # The error itself says more than the response has room for.
            failure = replace(failure, found=result.cause)
        return Outcome(response, str(failure))

    def _now_us(self) -> int:
        return system_time_us() if self._clock is None else self._clock.now_us

    async def _sleep_until(self, time_us: int) -> None:
        """Wait until `time_us`, and tell the user if that is more than a second away."""
        if time_us > self._now_us() + SECOND:
            self._on_progress(f"waiting until {format_time(time_us // SECOND * SECOND)}")
        while (left_us := time_us - self._now_us()) > 0:
            if self._clock is not None:
                await self._clock.sleep(left_us)
            else:
                await asyncio.sleep(min(left_us / SECOND, _LONGEST_SLEEP_S))


def _failed_on_named_field(names: NamedFields, result: AttemptResult) -> bool:
    """Whether an attempt ended at the check of a field that the program names."""
    if result.code not in (pb.PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE, pb.PROGRAM_SEQUENCE_AUDIT_FAILURE):
        return False
    reported = pb.C1219Rsp.FromString(result.results).results
    return bool(reported) and any(reported[-1].operationIndex in read.operations for read in names.reads)
