"""Explaining a response that is not a success: which operation failed, what was expected, what was found.

A response carries only codes and bytes, so the explanation is worked out from it and the program's plan.
"""

from dataclasses import dataclass, replace

from emcm.program.field_values import KnownField, KnownFields, data_by_operation
from emcm.program.findings import Finding, compare_bytes, compare_field
from emcm.program.masking import MASKED, SECRET_TABLES, holds_secret
from emcm.program.plan import Plan
from emcm.program.steps import BrokenStep, ReadStep, SetTimeStep, Step
from emcm.protocols.c1218.services import describe_code
from emcm.protocols.c1219.procedures import describe_result
from emcm.protocols.pb import program_pb2 as pb

_OPERATION_FAILURE = pb.PROGRAM_SEQUENCE_COMPLETED_WITH_OPERATION_LEVEL_FAILURE
_WRONG_VALUE = (pb.PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE, pb.PROGRAM_SEQUENCE_AUDIT_FAILURE)
_MALFORMED = (
    pb.PROGRAM_SEQUENCE_OPERATION_DECODE_FAILURE,
    pb.PROGRAM_SEQUENCE_INVALID_OPERATION,
    pb.PROGRAM_SEQUENCE_VALIDATION_DECODE_FAILURE,
)
_CODE_MEANINGS = {
    pb.C1218_LINK_FAILURE: "the meter was silent, its port was gone, or it refused the session",
    pb.PROGRAM_SEQUENCE_NUM_EXCEPTION_RETRIES_EXCEEDED: "a reset cut its last attempt, perhaps half done",
    pb.PROGRAM_SEQUENCE_TIME_EXPIRE: "the expiry came before an attempt could start",
    pb.PROGRAM_SEQUENCE_ABORTED: "an abort or a newer request displaced it",
    pb.PROGRAM_SEQUENCE_RESPONSE_TOO_LARGE: "a read exceeds 20,480 bytes, or the response 51,200",
}
CAUSE_MEANINGS = {
    pb.PASSWORD_REFUSED: "the meter refused the password or key, which is not sent again, as meters lock out",
    pb.PASSWORD_UNANSWERED: (
        "the meter did not accept the password or key three times in a row;"
        " it is not sent again, as meters lock out"
    ),
    pb.ANOTHER_METER: "a retry found another meter than the one that the program began on, and left it alone",
    pb.METER_UNIDENTIFIED: "a retry could not read ST1 to tell that it had the same meter, and left it alone",
    pb.INTERRUPTED: "it was interrupted",
}


@dataclass(frozen=True, slots=True)
class Failure:
    """Why a program failed on one meter. `str()` gives it as one line."""

    # What was found in place of `expected`. If that is empty, it is the whole explanation.
    found: str
    expected: str = ""
    # The operation that failed and its description, where the response shows which it was.
    index: int | None = None
    operation: str = ""
    # Whether a write had gone to the meter before the failure, or as it happened.
    meter_may_have_changed: bool = False

    # The path of the field that was checked, if the program named it and its place in the meter is known.
    field: str = ""
    # The offset in the table at which plain bytes first differ from those that were expected.
    first_difference: int | None = None

    @property
    def place(self) -> str:
        return "" if self.index is None else f"operation {self.index}, {self.operation}: "

    @property
    def finding(self) -> str:
        """What went wrong, without the operation. Like `ST6.TARIFF_ID: expected "A", found "B"`."""
        if not self.expected:
            return self.found
        text = f"expected {self.expected}, found {self.found}"
        if self.first_difference is not None:
            text = f"first difference at offset {self.first_difference}: {text}"
        return f"{self.field}: {text}" if self.field else text

    def __str__(self) -> str:
        warning = "; the meter may be half programmed" if self.meter_may_have_changed else ""
        return self.place + self.finding + warning


def explain(plan: Plan, response: pb.C1219Rsp, fields: KnownFields | None = None) -> Failure:
    """Work out why `response`, which is not a success, failed. `fields` are those known in its meter."""
    if response.failureCause:
        failure = Failure(CAUSE_MEANINGS[response.failureCause])
    else:
        failure = _from_results(plan, response, fields or {})
    return replace(failure, meter_may_have_changed=response.meterMayHaveChanged)


def _from_results(plan: Plan, response: pb.C1219Rsp, fields: KnownFields) -> Failure:
    """Explain a failure by the response's last result, if that is the one that failed."""
    code = response.resultCode
    last = response.results[-1] if response.results else None
    if code == pb.PROGRAM_SEQUENCE_TIME_EXPIRE and response.HasField("startTime"):
        return Failure("an attempt failed, and the expiry came before its retry")
    is_minimal = plan.verbosity == pb.C1219_RSP_VERBOSITY_TYPE_MIN
    if last is None or (is_minimal and not _is_failed_check(plan, response)):
        return _without_details(plan, response)
    index = last.operationIndex
    step = plan.steps[index] if index < len(plan.steps) else None
    if step is None or not _is_the_failure(code, step, last):
        return Failure(_CODE_MEANINGS.get(code, "the response had no room for the details"))
    if code in _WRONG_VALUE and isinstance(step, ReadStep):
        finding = _compare(plan, response, step, fields.get(index))
    else:
        finding = Finding(*_found_and_expected(code, step, last))
    return Failure(index=index, operation=str(step), **finding._asdict())


def _compare(plan: Plan, response: pb.C1219Rsp, step: ReadStep, field: KnownField | None) -> Finding:
    """Say what the response's last read found, which has failed its check."""
    assert step.validation is not None
    result = response.results[-1]
    if holds_secret(result) or step.table in SECRET_TABLES:
        return Finding("something else", MASKED)
    if field is None:
        return compare_bytes(step, step.validation, result.tableData)
    whole = field.bytes_in(plan, data_by_operation(response))
    return compare_field(field, step, step.validation, result.tableData, whole)


def _is_failed_check(plan: Plan, response: pb.C1219Rsp) -> bool:
    """Whether the last result at `min` verbosity is surely the read that failed its check.

    A read that returned no data is not reported, and release 0.1 reported no failed read at all.
    """
    last = response.results[-1]
    step = plan.steps[last.operationIndex] if last.operationIndex < len(plan.steps) else None
    if response.resultCode not in _WRONG_VALUE or not isinstance(step, ReadStep) or step.validation is None:
        return False
    # The response does not say the meter's byte order.
    return not any(step.validation.passes(last.tableData, order) for order in ("little", "big"))


def _is_the_failure(code: int, step: Step, result: pb.Result) -> bool:
    """Whether `result` reports the failure, and is not the last success before it."""
    if code in _WRONG_VALUE:
        return isinstance(step, ReadStep) and step.validation is not None
    if code in (pb.C1218_LINK_FAILURE, pb.PROGRAM_SEQUENCE_RESPONSE_TOO_LARGE):
        return not result.HasField("c1218ResultCode")
    return code == _OPERATION_FAILURE or code in _MALFORMED


def _found_and_expected(code: int, step: Step, result: pb.Result) -> tuple[str, str]:
    """Return what the failed step found, and what it expected. The second is empty if it does not apply."""
    if isinstance(step, BrokenStep):
        return step.cause, ""
    if code in _MALFORMED:
        # The step is well formed, so it was the endpoint's settings that forbade it.
        cause = "writes to the meter are not allowed"
        if isinstance(step, SetTimeStep):
            cause = f"the meter has no time zone and none was given, or {cause}"
        return cause, ""
    if code != _OPERATION_FAILURE:
        return _CODE_MEANINGS[code], ""  # type: ignore[index]
    if result.c1218ResultCode:
        return f"the refusal {describe_code(result.c1218ResultCode)}", "the meter to accept it"
    if result.HasField("C1219ProcedureResultCode"):
        return f"result {describe_result(result.C1219ProcedureResultCode)}", f"result {describe_result(0)}"
    return "the meter's answer could not be used; the endpoint's log has it", ""


def _without_details(plan: Plan, response: pb.C1219Rsp) -> Failure:
    """Explain a failure whose result is not in the response."""
    code = response.resultCode
    for index, step in enumerate(plan.steps):
        if isinstance(step, BrokenStep) and step.code == code:
            return Failure(step.cause, "", index, str(step))
    if plan.verbosity == pb.C1219_RSP_VERBOSITY_TYPE_MIN:
        return Failure(_CODE_MEANINGS.get(code, "the program's verbosity is min, so there are no details"))
    return Failure(_CODE_MEANINGS.get(code, "the response was cut short by a newer request or an abort"))
