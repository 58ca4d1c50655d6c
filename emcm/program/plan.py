"""A request, decoded one operation at a time, so that those before a malformed one can still run."""

from dataclasses import dataclass
from functools import lru_cache

from google.protobuf.message import DecodeError

from emcm.kernel.clock import SECOND
from emcm.program.rules import judge, undecodable
from emcm.program.steps import ReadStep, Step
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.pb import wire

DEFAULT_RETRY_DELAY_S = 15

_WRITING = (
    pb.C1219_ACTION_WRITE,
    pb.C1219_ACTION_PROCEDURE,
    pb.C1219_SET_TIME,
    pb.C1219_READ_MODIFY_BITFIELD_WRITE,
)
_ECHOED = range(1, 9)


@dataclass(frozen=True, slots=True, eq=False)
class Plan:
    corr_id: int | None
    start_us: int | None
    expiry_us: int | None
    attempts: int
    retry_delay_us: int
    verbosity: pb.Verbosity
    steps: tuple[Step, ...]
    # For each step, the encoded fields of its operation that its result repeats.
    echoes: tuple[bytes, ...]
    # The index of the last compatibility read, and of the first operation that would change the meter.
    last_compatibility: int | None
    first_write: int | None


@lru_cache(maxsize=16)
def plan_request(payload: bytes) -> Plan:
    """Never fails: what can't be decoded becomes a broken step. A plan holds no meter's state."""
    head, parts = _split(payload)
    operations = [part if isinstance(part, pb.Operation) else None for part in parts]
    steps = tuple(
        undecodable(part) if isinstance(part, str) else judge(part, following)
        for part, following in zip(parts, [*operations[1:], None], strict=False)
    )
    compatibility = [
        index for index, step in enumerate(steps) if isinstance(step, ReadStep) and step.compatibility
    ]
    writes = [index for index, op in enumerate(operations) if op is not None and op.action in _WRITING]
    return Plan(
        corr_id=head.corrId if head.HasField("corrId") else None,
        start_us=head.startTime * SECOND if head.HasField("startTime") else None,
        expiry_us=head.expiryTime * SECOND if head.HasField("expiryTime") else None,
        attempts=head.numRetries + 1,
        retry_delay_us=(head.retryDelay if head.HasField("retryDelay") else DEFAULT_RETRY_DELAY_S) * SECOND,
        verbosity=head.rspVerbosityType or pb.C1219_RSP_VERBOSITY_TYPE_FAILURE_DETAILS,
        steps=steps,
        echoes=tuple(map(_echo, operations)),
        last_compatibility=max(compatibility, default=None),
        first_write=min(writes, default=None),
    )


def _split(payload: bytes) -> tuple[pb.C1219Req, list[pb.Operation | str]]:
    """The request's own fields, and each operation or the reason why it does not parse."""
    head = pb.C1219Req()
    parts: list[pb.Operation | str] = []
    try:
        for number, kind, content, whole in wire.fields(payload):
            field = head.DESCRIPTOR.fields_by_number.get(number)
            if field is None:
                continue
            if kind != _wire_type(field.name):
                # Going on without, say, its start time would run the program too soon.
                raise DecodeError(f"{field.name} has the wrong wire type")
            if field.name == "operations":
                parts.append(_operation(content))
            else:
                head.MergeFromString(whole)
    except DecodeError as error:
        parts.append(f"its bytes do not parse: {error}")
    return head, parts


def _wire_type(name: str) -> int:
    return wire.LENGTH_DELIMITED if name == "operations" else wire.FIXED32 if "Time" in name else wire.VARINT


def _operation(content: bytes) -> pb.Operation | str:
    try:
        return pb.Operation.FromString(content)
    except DecodeError:
        return "its bytes do not parse"


def _echo(operation: pb.Operation | None) -> bytes:
    fields = operation.ListFields() if operation is not None else []
    return pb.Result(**{f.name: value for f, value in fields if f.number in _ECHOED}).SerializeToString()
