"""One attempt at a program, against one meter."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from structlog.typing import FilteringBoundLogger

from emcm.access import meter_time, procedures
from emcm.access.errors import MeterError, NotAllowedError, PasswordError, RefusedError, TooLargeError
from emcm.access.session import Session
from emcm.access.settings import Settings
from emcm.access.tables import Tables
from emcm.kernel.clock import MILLISECOND
from emcm.links.line import Line, LinkError
from emcm.program.plan import Plan
from emcm.program.results import Results
from emcm.program.steps import Broken, Call, Delay, Patch, Read, SetBits, SetTime, Write
from emcm.protocols.c1219.procedures import Result, describe_result
from emcm.protocols.pb import program_pb2 as pb

MAX_READ_SIZE = 20_480

_OPERATION_FAILURE = pb.PROGRAM_SEQUENCE_COMPLETED_WITH_OPERATION_LEVEL_FAILURE
_RETRIED = (pb.PROGRAM_SEQUENCE_AUDIT_FAILURE, _OPERATION_FAILURE, pb.C1218_LINK_FAILURE)
_CODES: dict[type[Exception], pb.ResultCode] = {
    LinkError: pb.C1218_LINK_FAILURE,
    MeterError: _OPERATION_FAILURE,
    TooLargeError: pb.PROGRAM_SEQUENCE_RESPONSE_TOO_LARGE,
    NotAllowedError: pb.PROGRAM_SEQUENCE_INVALID_OPERATION,
}


@dataclass(frozen=True, slots=True)
class Ending:
    code: pb.ResultCode
    # The encoded `results` of the response.
    results: bytes
    # What went wrong, in words, which the response has no room for.
    cause: str = ""
    may_retry: bool = False


class _StepError(Exception):
    """A step has failed. `found` are the fields that its result reports."""

    def __init__(self, code: pb.ResultCode, cause: str, **found: Any) -> None:
        super().__init__(cause)
        self.code = code
        self.found = found


class Attempt:
    """`on_compatible` is awaited once the last compatibility read has passed, before the next step.

    `on_operation` is told the index of each operation that has succeeded, at the fleet time of its end.
    """

    def __init__(
        self,
        plan: Plan,
        *,
        skip_compatibility: bool = False,
        on_compatible: Callable[[], Awaitable[None]] | None = None,
        on_operation: Callable[[int], None] | None = None,
        log: FilteringBoundLogger | None = None,
    ) -> None:
        self._plan = plan
        self._skip_compatibility = skip_compatibility
        self._on_compatible = on_compatible
        self._on_operation = on_operation
        self._log = log
        self._results = Results(plan)
        self._index: int | None = None
        self._patch: tuple[int, int, bytes] | None = None

    async def run(self, line: Line, settings: Settings) -> Ending:
        try:
            self._refuse_early(settings)
            async with Session(line, settings) as session:
                await self._run_steps(Tables(session))
        except _StepError as error:
            return self._fail(error.code, error, error.found)
        except RefusedError as error:
            return self._fail(_OPERATION_FAILURE, error, {"c1218ResultCode": error.code})
        except (LinkError, MeterError, TooLargeError, NotAllowedError) as error:
            return self._fail(
                next(code for kind, code in _CODES.items() if isinstance(error, kind)), error, {}
            )
        return Ending(pb.SUCCESS, self._results.encoded())

    def _refuse_early(self, settings: Settings) -> None:
        """Some programs fail with no need to disturb the meter."""
        plan = self._plan
        if plan.first_write is not None and not settings.allow_writes:
            self._index = plan.first_write
            raise NotAllowedError("writes to this meter are not allowed")
        if plan.steps and isinstance(plan.steps[0], Broken):
            self._index = 0
            raise _StepError(plan.steps[0].code, plan.steps[0].cause)

    async def _run_steps(self, tables: Tables) -> None:
        plan, line, log = self._plan, tables.session.line, self._log
        paced, results, verbose = line.paced, self._results, plan.verbosity == pb.C1219_RSP_VERBOSITY_TYPE_MAX
        for index, step in enumerate(plan.steps):
            self._index = index
            if self._skip_compatibility and isinstance(step, Read) and step.compatibility:
                continue
            if log is not None:
                log.debug("operation", index=index, step=str(step))
            if type(step) is Write and self._patch is None:
                # `_write` written out, as most steps of most programs are these.
                await tables.write(step.table, step.offset, step.data)
                if verbose:
                    results.add_success(index)
            else:
                await _ACTIONS[type(step)](self, tables, step, index)
            if self._on_operation is not None:
                await line.settle()
                self._on_operation(index)
            if index == plan.last_compatibility and self._on_compatible is not None:
                await line.settle()
                await self._on_compatible()
                await line.settle()
            elif paced:
                await line.settle()

    def _fail(self, code: pb.ResultCode, error: Exception, found: dict[str, Any]) -> Ending:
        if self._index is not None:
            self._results.add_failure(self._index, found)
        may_retry = code in _RETRIED and not isinstance(error, PasswordError)
        return Ending(code, self._results.encoded(), str(error), may_retry)

    async def _read(self, tables: Tables, step: Read, index: int) -> None:
        data = await tables.read(step.table, step.offset, step.length, MAX_READ_SIZE)
        if (validation := step.validation) is not None:
            order = (await tables.config()).order if validation.numeric and len(data) > 1 else "little"
            passed = validation.passes(data, order)
            if self._log is not None:
                self._log.debug("validation", index=index, passed=passed)
            if not passed:
                code = pb.PROGRAM_SEQUENCE_AUDIT_FAILURE
                if step.compatibility:
                    code = pb.PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE
                raise _StepError(code, "the validation failed", c1218ResultCode=0, tableData=data)
        self._results.add_read(index, data)

    async def _write(self, tables: Tables, step: Write, index: int) -> None:
        await tables.write(
            step.table, step.offset, self._patched(step.data, index) if self._patch else step.data
        )
        self._results.add_success(index)

    async def _set_bits(self, tables: Tables, step: SetBits, index: int) -> None:
        old = await tables.read(step.table, step.offset, 1)
        if not old:
            raise _StepError(_OPERATION_FAILURE, "the table ends before the offset", c1218ResultCode=0)
        await tables.write(step.table, step.offset, bytes((old[0] & ~step.mask | step.value,)))
        self._results.add_success(index)

    async def _call(self, tables: Tables, step: Call, index: int) -> None:
        self._complete(index, await procedures.call(tables, step.procedure, self._patched(step.data, index)))

    async def _set_time(self, tables: Tables, step: SetTime, index: int) -> None:
        self._complete(index, await meter_time.set_time(tables))

    async def _delay(self, tables: Tables, step: Delay, index: int) -> None:
        await tables.session.pause(step.delay_ms * MILLISECOND)
        self._results.add_success(index, {})

    async def _read_patch(self, tables: Tables, step: Patch, index: int) -> None:
        now = await meter_time.read_time(tables)
        if not 2000 <= now.year <= 2255:
            raise MeterError(f"the meter's clock shows the year {now.year}, which a patch can't hold")
        self._patch = index + 1, step.offset, bytes((now.year - 2000, *now.timetuple()[1:6]))[: step.length]
        self._results.add_success(index)

    async def _broken(self, tables: Tables, step: Broken, index: int) -> None:
        raise _StepError(step.code, step.cause)

    def _patched(self, data: bytes, index: int) -> bytes:
        patch, self._patch = self._patch, None
        if patch is None or patch[0] != index:
            return data
        _, offset, stamp = patch
        return data[:offset] + stamp + data[offset + len(stamp) :]

    def _complete(self, index: int, completion: procedures.Completion) -> None:
        found: dict[str, Any] = {"c1218ResultCode": 0, "C1219ProcedureResultCode": completion.result}
        if completion.response:
            found["C1219ProcedureRespRcd"] = completion.response
        if completion.result != Result.DONE:
            cause = f"the procedure's result is {describe_result(completion.result)}"
            raise _StepError(_OPERATION_FAILURE, cause, **found)
        self._results.add_success(index, found)


_ACTIONS: dict[type, Callable[[Attempt, Tables, Any, int], Awaitable[None]]] = {
    Read: Attempt._read,
    Write: Attempt._write,
    SetBits: Attempt._set_bits,
    Call: Attempt._call,
    SetTime: Attempt._set_time,
    Delay: Attempt._delay,
    Patch: Attempt._read_patch,
    Broken: Attempt._broken,
}
