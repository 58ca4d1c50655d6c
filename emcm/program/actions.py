"""What each kind of step does on the meter. The executor decides which steps run, and reports them."""

from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from emcm.client import meter_time, procedures
from emcm.client.errors import MeterError
from emcm.client.tables import TableClient
from emcm.kernel.clock import MILLISECOND
from emcm.kernel.log import Logger
from emcm.program.results import ResultFields
from emcm.program.steps import (
    BrokenStep,
    CallStep,
    DelayStep,
    PatchStep,
    ReadStep,
    SetBitsStep,
    SetTimeStep,
    Step,
    WriteStep,
)
from emcm.protocols.c1219.procedures import ProcedureResult, describe_result
from emcm.protocols.pb import program_pb2 as pb

# The most bytes that one operation may read.
MAX_READ_SIZE = 20_480

OPERATION_FAILURE = pb.PROGRAM_SEQUENCE_COMPLETED_WITH_OPERATION_LEVEL_FAILURE

# What goes into an operation's result: a read's bytes, fields of `pb.Result`, or None for a plain OK.
Found = bytes | ResultFields | None


class _Patch(NamedTuple):
    """The meter's time, waiting to be put into the data of the operation that follows a `PatchStep`."""

    operation_index: int
    offset: int
    stamp: bytes


class StepError(Exception):
    """A step has failed. `found` holds the fields of `pb.Result` that report it."""

    def __init__(self, code: pb.ResultCode, cause: str, **found: Any) -> None:
        super().__init__(cause)
        self.code = code
        self.found = found


class StepActions:
    """Carries out the steps of one attempt. It keeps a patch from one step for the next."""

    __slots__ = ("_log", "_patch")

    def __init__(self, log: Logger | None) -> None:
        self._log = log
        self._patch: _Patch | None = None

    def run(self, tables: TableClient, step: Step, index: int) -> Awaitable[Found]:
        """Carry out the step at `index`. Raises StepError, or an error of the client, if it fails."""
        return _ACTIONS[type(step)](self, tables, step, index)

    # One method for each kind of step. `_ACTIONS`, below, maps the kinds to them.

    async def _read(self, tables: TableClient, step: ReadStep, index: int) -> bytes:
        data = await tables.read_for_user(step.table, step.offset, step.length, MAX_READ_SIZE)
        validation = step.validation
        if validation is not None:
            # Only a number of several bytes needs the meter's byte order, which may cost a read of ST0.
            order = (await tables.config()).order if validation.numeric and len(data) > 1 else "little"
            passed = validation.passes(data, order)
            if self._log is not None:
                self._log.debug("validation", index=index, passed=passed)
            if not passed:
                code = pb.PROGRAM_SEQUENCE_AUDIT_FAILURE
                if step.compatibility:
                    code = pb.PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE
                raise StepError(code, "the validation failed", c1218ResultCode=0, tableData=data)
        return data

    def _write(self, tables: TableClient, step: WriteStep, index: int) -> Awaitable[None]:
        return tables.write(step.table, step.offset, self._patched(step.data, index))

    async def _set_bits(self, tables: TableClient, step: SetBitsStep, index: int) -> None:
        old = await tables.read(step.table, step.offset, 1)
        if not old:
            raise StepError(OPERATION_FAILURE, "the table ends before the offset", c1218ResultCode=0)
        new_byte = (old[0] & ~step.mask) | (step.value & step.mask)
        await tables.write(step.table, step.offset, bytes((new_byte,)))

    async def _call(self, tables: TableClient, step: CallStep, index: int) -> ResultFields:
        completion = await procedures.call(tables, step.procedure, self._patched(step.data, index))
        return _procedure_result(completion)

    async def _set_time(self, tables: TableClient, step: SetTimeStep, index: int) -> ResultFields:
        completion = await meter_time.set_time(tables)
        return _procedure_result(completion)

    async def _delay(self, tables: TableClient, step: DelayStep, index: int) -> ResultFields:
        await tables.session.pause(step.delay_ms * MILLISECOND)
        return {}

    async def _read_patch(self, tables: TableClient, step: PatchStep, index: int) -> None:
        """Read the meter's clock, and keep its time for the next operation's data."""
        now = await meter_time.read_time(tables)
        if not 2000 <= now.year <= 2255:
            raise MeterError(f"the meter's clock shows the year {now.year}, which a patch can't hold")
        stamp = bytes((now.year - 2000, now.month, now.day, now.hour, now.minute, now.second))
        self._patch = _Patch(index + 1, step.offset, stamp[: step.length])

    async def _refuse_broken(self, tables: TableClient, step: BrokenStep, index: int) -> None:
        raise StepError(step.code, step.cause)

    def _patched(self, data: bytes, index: int) -> bytes:
        """Return `data` with the latest patch applied, if that patch is for the operation at `index`."""
        patch = self._patch
        if patch is None or patch.operation_index != index:
            return data
        end = patch.offset + len(patch.stamp)
        return data[: patch.offset] + patch.stamp + data[end:]


def _procedure_result(completion: procedures.ProcedureCompletion) -> ResultFields:
    """Return the fields that report a procedure, or raise if the meter did not complete it."""
    found: ResultFields = {"c1218ResultCode": 0, "C1219ProcedureResultCode": completion.result}
    if completion.response:
        found["C1219ProcedureRespRcd"] = completion.response
    if completion.result != ProcedureResult.DONE:
        cause = f"the procedure's result is {describe_result(completion.result)}"
        raise StepError(OPERATION_FAILURE, cause, **found)
    return found


_ACTIONS: dict[type, Callable[[StepActions, TableClient, Any, int], Awaitable[Found]]] = {
    ReadStep: StepActions._read,
    WriteStep: StepActions._write,
    SetBitsStep: StepActions._set_bits,
    CallStep: StepActions._call,
    SetTimeStep: StepActions._set_time,
    DelayStep: StepActions._delay,
    PatchStep: StepActions._read_patch,
    BrokenStep: StepActions._refuse_broken,
}
