"""Requests and responses as people read them: a few settings, then a numbered checklist."""

from google.protobuf.message import Message

from emcm.formats.values import format_bytes, format_duration
from emcm.kernel.clock import SECOND
from emcm.kernel.notation import format_time
from emcm.program.failure import CAUSE_MEANINGS
from emcm.program.masking import MASKED, holds_secret, is_secret_write
from emcm.program.plan import plan_request
from emcm.program.steps import BrokenStep, PatchStep, ReadStep, Step, WriteStep, describe_check
from emcm.protocols.c1218.services import describe_code
from emcm.protocols.c1219.procedures import describe_result
from emcm.protocols.pb import program_pb2 as pb

# The name and the value of each setting. One whose value is None is not shown.
Rows = list[tuple[str, object]]

_READ_VERBS = {pb.C1219_ACTION_TYPE_COMPATIBILITY_TEST: "require", pb.C1219_ACTION_TYPE_AUDIT_TEST: "verify"}
_VERBS = {
    pb.C1219_ACTION_READ: "read",
    pb.C1219_ACTION_WRITE: "write",
    pb.C1219_ACTION_PROCEDURE: "call",
    pb.C1219_SET_TIME: "set the time",
    pb.C1219_DELAY: "wait",
    pb.C1219_PATCH: "stamp the meter's time",
    pb.C1219_READ_MODIFY_BITFIELD_WRITE: "set bits of",
}


def describe_request(payload: bytes) -> str:
    """List a request's settings and steps. This never fails: a malformed step is listed with its reason."""
    plan = plan_request(payload)
    apart = f", {format_duration(plan.retry_delay_us)} apart" if plan.attempts > 1 else ""
    rows: Rows = [
        ("corrId", plan.corr_id),
        ("start", "at once" if plan.start_us is None else format_time(plan.start_us)),
        ("expiry", "never" if plan.expiry_us is None else format_time(plan.expiry_us)),
        ("retries", f"{plan.attempts - 1}{apart}"),
        ("verbosity", pb.Verbosity.Name(plan.verbosity).removeprefix("C1219_RSP_VERBOSITY_TYPE_").lower()),
    ]
    return _listing("Request", rows, [(index, describe_step(step)) for index, step in enumerate(plan.steps)])


def describe_response(response: pb.C1219Rsp) -> str:
    """List how a program ended, and the results of its operations."""
    given = _present_fields(response)
    rows: Rows = [
        ("result", pb.ResultCode.Name(response.resultCode)),
        ("cause", CAUSE_MEANINGS.get(response.failureCause)),
        ("meter", "may be half programmed" if response.meterMayHaveChanged else None),
        ("corrId", given.get("corrId")),
        ("started", format_time(response.startTime * SECOND) if "startTime" in given else None),
        ("ended", format_time(response.endTime * SECOND) if "endTime" in given else None),
        ("retries used", given.get("numRetriesUsed")),
    ]
    results = [
        (_present_fields(result).get("operationIndex", "?"), _describe_result(result))
        for result in response.results
    ]
    return _listing("Response", rows, results)


def describe_message(message: Message) -> str:
    """List a request, a response, an error indication or an abort."""
    corr_id = ("corrId", _present_fields(message).get("corrId"))
    match message:
        case pb.C1219Req():
            return describe_request(message.SerializeToString())
        case pb.C1219Rsp():
            return describe_response(message)
        case pb.ErrorInd(code=code, detail=detail):
            rows: Rows = [("code", pb.ErrorCode.Name(code)), ("detail", f"0x{detail:08x}"), corr_id]
            return _listing("Error indication", rows, [])
    return _listing("Abort", [corr_id], [])


def _listing(title: str, rows: Rows, items: list[tuple[object, str]]) -> str:
    settings = [f"  {name:<13}{value}" for name, value in rows if value is not None]
    checklist = [f"{number:>3}. {text}" for number, text in items]
    lines = [title, *settings]
    if checklist:
        lines += ["", *checklist]
    return "\n".join(lines)


def describe_step(step: Step) -> str:
    """Say in one line what a step does, with the data that it writes or expects unless that is a secret."""
    match step:
        case ReadStep(validation=validation) if validation is not None:
            return f"{step}: {describe_check(step)}"
        case WriteStep(table=table, data=data):
            return f"{step}: {MASKED if is_secret_write(table, data) else _format_all_bytes(data)}"
        case PatchStep(length=length):
            return f"{step}, {length} of its 6 bytes"
        case BrokenStep(cause=cause):
            return f"{step}: {cause}"
    return str(step)


def _describe_result(result: pb.Result) -> str:
    outcome = []
    if result.c1218ResultCode:
        outcome.append(f"the meter answered {describe_code(result.c1218ResultCode)}")
    if result.HasField("C1219ProcedureResultCode"):
        outcome.append(f"procedure result {describe_result(result.C1219ProcedureResultCode)}")
    if result.C1219ProcedureRespRcd:
        outcome.append(_format_all_bytes(result.C1219ProcedureRespRcd))
    if result.tableData:
        outcome.append(MASKED if holds_secret(result) else _format_all_bytes(result.tableData))
    return f"{_describe_operation(result)}: {', '.join(outcome)}" if outcome else _describe_operation(result)


def _describe_operation(result: pb.Result) -> str:
    """Name the operation that a result is for, from the fields that it repeats."""
    verb = _VERBS.get(result.action, "a malformed operation")
    if result.action == pb.C1219_ACTION_READ:
        verb = _READ_VERBS.get(result.actionType, verb)
    if not result.tableType:
        return verb
    prefix = "M" if result.tableType == pb.MFG_TBL else "S"
    if result.action == pb.C1219_ACTION_PROCEDURE:
        return f"{verb} {prefix}P{result.tableNum}"
    is_full = result.isFull and result.action != pb.C1219_READ_MODIFY_BITFIELD_WRITE
    place = f" at offset {result.offset}" if result.HasField("offset") and not is_full else ""
    return f"{verb} {prefix}T{result.tableNum}{place}"


def _present_fields(message: Message) -> dict[str, object]:
    return {field.name: value for field, value in message.ListFields()}


def _format_all_bytes(data: bytes) -> str:
    return format_bytes(data, limit=len(data))
