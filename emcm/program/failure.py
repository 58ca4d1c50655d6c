"""Why a response is not a success: which operation, what was expected, and what was found."""

from dataclasses import dataclass, replace

from emcm.formats.values import format_bytes
from emcm.program.masking import MASKED, SECRET_TABLES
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
_MEANINGS = {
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
    found: str
    expected: str = ""
    index: int | None = None
    operation: str = ""
    # Whether a write had gone to the meter before the failure, or as it happened.
    meter_may_have_changed: bool = False

    @property
    def place(self) -> str:
        return "" if self.index is None else f"operation {self.index}, {self.operation}: "

    def __str__(self) -> str:
        difference = f"expected {self.expected}, found {self.found}" if self.expected else self.found
        warning = "; the meter may be half programmed" if self.meter_may_have_changed else ""
        return self.place + difference + warning


def explain(plan: Plan, response: pb.C1219Rsp) -> Failure:
    """Why `response`, which is no success, failed."""
    if response.failureCause:
        failure = Failure(CAUSE_MEANINGS[response.failureCause])
    else:
        failure = _from_results(plan, response)
    return replace(failure, meter_may_have_changed=response.meterMayHaveChanged)


def _from_results(plan: Plan, response: pb.C1219Rsp) -> Failure:
    code = response.resultCode
    last = response.results[-1] if response.results else None
    if code == pb.PROGRAM_SEQUENCE_TIME_EXPIRE and response.HasField("startTime"):
        return Failure("an attempt failed, and the expiry came before its retry")
    is_minimal = plan.verbosity == pb.C1219_RSP_VERBOSITY_TYPE_MIN
    if last is None or (is_minimal and not _is_failed_check(plan, response)):
        return _without_details(plan, response)
    index = last.operationIndex
    step = plan.steps[index] if index < len(plan.steps) else None
    if step is None or not _failed(code, step, last):
        return Failure(_MEANINGS.get(code, "the response had no room for the details"))
    found, expected = _difference(code, step, last)
    return Failure(found, expected, index, str(step))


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


def _failed(code: int, step: Step, result: pb.Result) -> bool:
    """Whether `result` tells of the failure, and is not the last success before it."""
    if code in _WRONG_VALUE:
        return isinstance(step, ReadStep) and step.validation is not None
    if code in (pb.C1218_LINK_FAILURE, pb.PROGRAM_SEQUENCE_RESPONSE_TOO_LARGE):
        return not result.HasField("c1218ResultCode")
    return code == _OPERATION_FAILURE or code in _MALFORMED


def _difference(code: int, step: Step, result: pb.Result) -> tuple[str, str]:
    if code in _WRONG_VALUE and isinstance(step, ReadStep) and step.validation is not None:
        if step.table in SECRET_TABLES:
            return "something else", MASKED
        plain = step.validation.exact is not None
        return _value(result.tableData, plain, step.validation.numeric), str(step.validation)
    if isinstance(step, BrokenStep):
        return step.cause, ""
    if code in _MALFORMED:
        unzoned = (
            "the meter has no time zone and none was given, or " if isinstance(step, SetTimeStep) else ""
        )
        return f"{unzoned}writes to the meter are not allowed", ""
    if code != _OPERATION_FAILURE:
        return _MEANINGS[code], ""  # type: ignore[index]
    if result.c1218ResultCode:
        return f"the refusal {describe_code(result.c1218ResultCode)}", "the meter to accept it"
    if result.HasField("C1219ProcedureResultCode"):
        return f"result {describe_result(result.C1219ProcedureResultCode)}", f"result {describe_result(0)}"
    return "the meter's answer could not be used; the endpoint's log has it", ""


def _value(data: bytes, plain: bool, numeric: bool) -> str:
    if not data:
        return "no bytes"
    if plain:
        return format_bytes(data)
    if numeric and len(data) == 1:
        return str(data[0])
    # The response does not say the meter's byte order.
    return f"the bytes {data[:32].hex(' ')}" if numeric else f"0x{data[0]:02x}"


def _without_details(plan: Plan, response: pb.C1219Rsp) -> Failure:
    code = response.resultCode
    for index, step in enumerate(plan.steps):
        if isinstance(step, BrokenStep) and step.code == code:
            return Failure(step.cause, "", index, str(step))
    if plan.verbosity == pb.C1219_RSP_VERBOSITY_TYPE_MIN:
        return Failure(_MEANINGS.get(code, "the program's verbosity is min, so there are no details"))
    return Failure(_MEANINGS.get(code, "the response was cut short by a newer request or an abort"))
