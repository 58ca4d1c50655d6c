"""The executor: one attempt at a program, against one meter.

An attempt opens a session, runs the operations in order, and stops at the first failure. It says whether a
retry could help, and `schedule.py` decides whether one follows.

A retry starts again from the first operation, but skips the compatibility reads if they have all passed,
since the program's own writes may have changed what they would find. That is safe only on the same meter.
So each attempt is handed the `AttemptHistory` that the last one left, and compares the meter's ST1 with it.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace

from emcm.client.errors import MeterError, NotAllowedError, PasswordError, RefusedError, TooLargeError
from emcm.client.session import Session
from emcm.client.settings import ClientSettings
from emcm.client.tables import TableClient
from emcm.kernel.log import Logger
from emcm.links.line import Line, LinkError
from emcm.program.actions import OPERATION_FAILURE, StepActions, StepError
from emcm.program.batches import Batch
from emcm.program.history import NO_HISTORY, AttemptHistory, is_same_meter
from emcm.program.plan import Plan
from emcm.program.results import ResponseBuilder, ResultFields
from emcm.program.steps import BrokenStep, is_compatibility_read
from emcm.protocols.c1219.config import MANUFACTURER_ID
from emcm.protocols.pb import program_pb2 as pb

_RETRYABLE_CODES = (pb.PROGRAM_SEQUENCE_AUDIT_FAILURE, OPERATION_FAILURE, pb.C1218_LINK_FAILURE)
_CODE_BY_ERROR: dict[type[Exception], pb.ResultCode] = {
    LinkError: pb.C1218_LINK_FAILURE,
    MeterError: OPERATION_FAILURE,
    TooLargeError: pb.PROGRAM_SEQUENCE_RESPONSE_TOO_LARGE,
    NotAllowedError: pb.PROGRAM_SEQUENCE_INVALID_OPERATION,
}


@dataclass(frozen=True, slots=True)
class AttemptResult:
    """How an attempt ended."""

    code: pb.ResultCode
    # The encoded `results` of the response.
    results: bytes
    # What went wrong, in words, which the response has no room for.
    cause: str = ""
    # Whether another attempt could help.
    may_retry: bool = False
    # What the response says beside `code`, where that alone would not explain the failure.
    failure_cause: pb.FailureCause = pb.FAILURE_CAUSE_UNSET


class _WrongMeterError(Exception):
    """A retry can't go on, as it may not have the meter that the request began on."""

    def __init__(self, code: pb.ResultCode, failure_cause: pb.FailureCause, cause: str) -> None:
        super().__init__(cause)
        self.code = code
        self.failure_cause = failure_cause


class Attempt:
    """Runs a plan once. `history` and `completed` say how far it got, even if it is cancelled.

    `save_history` is awaited when a retry after a reset would need to know something new: once the last
    compatibility read has passed, and before the first write.

    `check_layout` is awaited before the first write, or at the end if there is none. It raises if the
    program's fields have other places in this meter.

    With `must_identify`, the meter's ST1 is read and compared even if the program has no retries.

    `on_operation` is called with the index of each operation that succeeds, at the fleet time of its end.
    """

    def __init__(
        self,
        plan: Plan,
        history: AttemptHistory = NO_HISTORY,
        *,
        save_history: Callable[[AttemptHistory], Awaitable[None]] | None = None,
        check_layout: Callable[[TableClient], Awaitable[None]] | None = None,
        must_identify: bool = False,
        on_operation: Callable[[int], None] | None = None,
        log: Logger | None = None,
    ) -> None:
        self._plan = plan
        self._history = history
        self._saved_history = history
        self._save_history = save_history
        self._check_layout = check_layout
        self._must_identify = must_identify
        self._on_operation = on_operation
        self._log = log
        self._actions = StepActions(log)
        self._results = ResponseBuilder(plan)
        self._session: Session | None = None
        # The operation that was begun last, which a failure is reported against.
        self._index: int | None = None
        self._all_steps_done = False
        self._skips_compatibility = False
        # Every operation before this one has succeeded, or was skipped.
        self._next_index = 0

    @property
    def completed(self) -> list[int]:
        """The indices of the operations that have succeeded."""
        passed = self._plan.steps[: self._next_index]
        return [
            index
            for index, step in enumerate(passed)
            if not (self._skips_compatibility and is_compatibility_read(step))
        ]

    @property
    def history(self) -> AttemptHistory:
        """What this attempt and the earlier ones have found and done."""
        if self._session is not None and self._session.writes_sent:
            return self._history._replace(may_have_written=True)
        return self._history

    @property
    def unfinished(self) -> int | None:
        """The index of the operation that was begun and has not succeeded, if there is one."""
        return None if self._index == self._next_index - 1 else self._index

    async def run(self, line: Line, settings: ClientSettings) -> AttemptResult:
        """Run the attempt in a session of its own. A failure of the line or the meter is returned."""
        try:
            self._refuse_early(settings)
            self._session = Session(line, settings)
            async with self._session as session:
                tables = TableClient(session)
                if self._must_identify or self._retry_needs_identity():
                    await self._identify_meter(tables)
                await self._run_steps(tables)
        except StepError as error:
            return self._fail(error.code, error, error.found)
        except _WrongMeterError as error:
            return replace(self._fail(error.code, error, {}), failure_cause=error.failure_cause)
        except PasswordError as error:
            cause = pb.PASSWORD_REFUSED if error.refused else pb.PASSWORD_UNANSWERED
            result = self._fail(pb.C1218_LINK_FAILURE, error, {})
            # A meter locks out a client that keeps sending a wrong password.
            return replace(result, failure_cause=cause, may_retry=False)
        except RefusedError as error:
            return self._fail(OPERATION_FAILURE, error, {"c1218ResultCode": error.code})
        except (LinkError, MeterError, TooLargeError, NotAllowedError) as error:
            code = next(code for kind, code in _CODE_BY_ERROR.items() if isinstance(error, kind))
            return self._fail(code, error, {})
        return AttemptResult(pb.SUCCESS, self._results.encoded())

    def interrupted(self) -> AttemptResult:
        """Return the result of an attempt whose `run` was cancelled: a success if only logoff was left."""
        if self._all_steps_done:
            return AttemptResult(pb.SUCCESS, self._results.encoded())
        return AttemptResult(
            pb.PROGRAM_SEQUENCE_ABORTED, self._results.encoded(), failure_cause=pb.INTERRUPTED
        )

    def _refuse_early(self, settings: ClientSettings) -> None:
        """Fail before a session is opened, if writes are forbidden or the first step is malformed."""
        plan = self._plan
        if plan.first_write is not None and not settings.allow_writes:
            self._index = plan.first_write
            raise NotAllowedError("writes to this meter are not allowed")
        if plan.steps and isinstance(plan.steps[0], BrokenStep):
            self._index = 0
            raise StepError(plan.steps[0].code, plan.steps[0].cause)

    def _retry_needs_identity(self) -> bool:
        """Whether a retry could write to another meter, or skip its compatibility reads."""
        plan = self._plan
        depends_on_meter = plan.first_write is not None or plan.last_compatibility is not None
        return plan.attempts > 1 and depends_on_meter

    async def _identify_meter(self, tables: TableClient) -> None:
        """Read ST1, and trust the earlier compatibility reads only if they saw the same."""
        earlier = self._history.meter_identity
        try:
            identity = await tables.read(MANUFACTURER_ID)
        except MeterError as error:
            if earlier:
                raise _WrongMeterError(OPERATION_FAILURE, pb.METER_UNIDENTIFIED, str(error)) from None
            identity = b""
        if earlier and not is_same_meter(earlier, identity):
            cause = "ST1 is that of another meter than in the earlier attempt, so this one was left alone"
            raise _WrongMeterError(pb.PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE, pb.ANOTHER_METER, cause)
        is_from_release_0_1 = earlier is None
        is_unchanged = identity != b"" and identity == earlier
        compatible = self._history.compatible and (is_unchanged or is_from_release_0_1)
        self._history = self._history._replace(meter_identity=identity, compatible=compatible)

    async def _run_steps(self, tables: TableClient) -> None:
        """Run the steps in order. The first that fails raises."""
        plan = self._plan
        session = tables.session
        skips_compatibility = self._skips_compatibility = self._history.compatible
        index = 0
        while index < len(plan.steps):
            if skips_compatibility and is_compatibility_read(plan.steps[index]):
                index += 1
                continue
            if index == plan.first_write:
                await self._before_writing(tables)
            batch = plan.batches.get(index)
            if batch is not None and self._may_run_as_batch(batch, session.line):
                await self._run_batch(tables, batch)
            else:
                await self._run_step(tables, index)
            index = self._next_index
            if index - 1 == plan.last_compatibility:
                self._history = self._history._replace(compatible=True)
                await self._save_if_changed(session.line)
        if plan.first_write is None:
            await self._before_writing(tables)
        self._all_steps_done = True

    async def _run_step(self, tables: TableClient, index: int) -> None:
        """Run one step of any kind, and add its result."""
        step = self._plan.steps[index]
        line = tables.session.line
        self._index = index
        if self._log is not None:
            self._log.debug("operation", index=index, step=str(step))
        found = await self._actions.run(tables, step, index)
        if isinstance(found, bytes):
            self._results.add_read(index, found)
        else:
            self._results.add_success(index, found)
        self._next_index = index + 1
        if line.paced or self._on_operation is not None:
            await line.settle()
        if self._on_operation is not None:
            self._on_operation(index)

    def _may_run_as_batch(self, batch: Batch, line: Line) -> bool:
        """Return whether nothing but a reply can end the batch early, and nobody watches its steps."""
        is_watched = line.paced or self._log is not None or self._on_operation is not None
        return not is_watched and batch.is_part_of(self._plan.steps) and self._results.has_room_for(batch)

    async def _run_batch(self, tables: TableClient, batch: Batch) -> None:
        """Run a batch's steps while each gets the reply that is its success, and then one step as usual."""
        replies = tables.session.send_expected(batch.expected)
        succeeded = batch.indices[: len(replies)]
        if succeeded:
            self._results.add_replies(succeeded, replies)
            self._index = succeeded[-1]
            self._next_index = succeeded.stop
        if succeeded != batch.indices:
            await self._run_step(tables, succeeded.stop)

    async def _before_writing(self, tables: TableClient) -> None:
        """Check the layout and save the history. A failure here belongs to no operation."""
        self._index = None
        if self._check_layout is not None:
            await self._check_layout(tables)
        await self._save_if_changed(tables.session.line)

    async def _save_if_changed(self, line: Line) -> None:
        """Save the history if it has changed, keeping the line's time in step with the fleet's."""
        if self._save_history is not None and self._history != self._saved_history:
            self._saved_history = self._history
            await line.settle()
            await self._save_history(self.history)
            await line.settle()

    def _fail(self, code: pb.ResultCode, error: Exception, found: ResultFields) -> AttemptResult:
        """Add the result of the operation that failed, if one did, and return the attempt's result."""
        if self._index is not None:
            self._results.add_failure(self._index, found)
        return AttemptResult(code, self._results.encoded(), str(error), may_retry=code in _RETRYABLE_CODES)
