"""Decoding a request into the plan that the executor runs.

The operations are decoded one at a time, so that those before a malformed one can still run.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from google.protobuf.message import DecodeError

from emcm.kernel.clock import SECOND
from emcm.program.batches import Batch, find_batches
from emcm.program.rules import to_step, undecodable_step
from emcm.program.steps import Step, is_compatibility_read
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.pb import wire

DEFAULT_RETRY_DELAY_S = 15

_WRITING_ACTIONS = (
    pb.C1219_ACTION_WRITE,
    pb.C1219_ACTION_PROCEDURE,
    pb.C1219_SET_TIME,
    pb.C1219_READ_MODIFY_BITFIELD_WRITE,
)
# The numbers of the fields that a result repeats from its operation: `action` to `maxLength`.
_ECHOED_FIELDS = range(1, 9)


@dataclass(frozen=True, slots=True, eq=False)
class Plan:
    """A decoded request: its settings, and a step for each operation. It holds no meter's state."""

    # The correlation id, which the response repeats.
    corr_id: int | None
    start_us: int | None
    expiry_us: int | None
    # The most that it may have: the first, and each retry.
    attempts: int
    retry_delay_us: int
    verbosity: pb.Verbosity
    steps: tuple[Step, ...]
    # For each step, the encoded fields of its operation that its result repeats.
    echoes: tuple[bytes, ...]
    # The index of the last compatibility read, and of the first operation that would change the meter.
    last_compatibility: int | None
    first_write: int | None
    # By the index of their first step.
    batches: dict[int, Batch]


class _PlannedOperations(NamedTuple):
    """The fields of a `Plan` that follow from the operations alone."""

    steps: tuple[Step, ...]
    echoes: tuple[bytes, ...]
    last_compatibility: int | None
    first_write: int | None
    batches: dict[int, Batch]


@lru_cache(maxsize=16)
def plan_request(payload: bytes) -> Plan:
    """Decode the bytes of a `C1219Req`. This never fails: what can't be decoded becomes a broken step."""
    head, encoded_operations = _split(payload)
    planned = _plan_operations(encoded_operations)
    retry_delay_s = head.retryDelay if head.HasField("retryDelay") else DEFAULT_RETRY_DELAY_S
    return Plan(
        corr_id=head.corrId if head.HasField("corrId") else None,
        start_us=head.startTime * SECOND if head.HasField("startTime") else None,
        expiry_us=head.expiryTime * SECOND if head.HasField("expiryTime") else None,
        attempts=head.numRetries + 1,
        retry_delay_us=retry_delay_s * SECOND,
        verbosity=head.rspVerbosityType or pb.C1219_RSP_VERBOSITY_TYPE_FAILURE_DETAILS,
        steps=planned.steps,
        echoes=planned.echoes,
        last_compatibility=planned.last_compatibility,
        first_write=planned.first_write,
        batches=planned.batches,
    )


@lru_cache(maxsize=16)
def plan_message(message: bytes) -> Plan:
    """Decode a request that is still in its envelope. All who hold the same message share one plan."""
    return plan_request(message[ota.HEADER_SIZE :])


@lru_cache(maxsize=64)
def _plan_operations(encoded: tuple[bytes | str, ...]) -> _PlannedOperations:
    """Plan the operations that `_split` gives. A program keeps them when it is given its times and its id."""
    parts = [each if isinstance(each, str) else _parse_operation(each) for each in encoded]
    operations = [part if isinstance(part, pb.Operation) else None for part in parts]
    next_operations = [*operations[1:], None]
    steps = tuple(
        undecodable_step(part) if isinstance(part, str) else to_step(part, following)
        for part, following in zip(parts, next_operations, strict=False)
    )
    compatibility = [index for index, step in enumerate(steps) if is_compatibility_read(step)]
    writes = [
        index
        for index, operation in enumerate(operations)
        if operation is not None and operation.action in _WRITING_ACTIONS
    ]
    first_write = min(writes, default=None)
    return _PlannedOperations(
        steps=steps,
        echoes=tuple(map(_echo, operations)),
        last_compatibility=max(compatibility, default=None),
        first_write=first_write,
        batches=find_batches(steps, first_write),
    )


def _split(payload: bytes) -> tuple[pb.C1219Req, tuple[bytes | str, ...]]:
    """Return the request's own fields, and each operation's bytes. A last string says why no more parse."""
    head = pb.C1219Req()
    parts: list[bytes | str] = []
    try:
        for number, wire_type, content, whole in wire.fields(payload):
            field = head.DESCRIPTOR.fields_by_number.get(number)
            if field is None:
                continue
            if wire_type != _expected_wire_type(field.name):
                # Going on without, say, its start time would run the program too soon.
                raise DecodeError(f"{field.name} has the wrong wire type")
            if field.name == "operations":
                parts.append(content)
            else:
                head.MergeFromString(whole)
    except DecodeError as error:
        parts.append(f"its bytes do not parse: {error}")
    return head, tuple(parts)


def _expected_wire_type(field_name: str) -> int:
    if field_name == "operations":
        return wire.LENGTH_DELIMITED
    if field_name in ("startTime", "expiryTime"):
        return wire.FIXED32
    return wire.VARINT


def _parse_operation(content: bytes) -> pb.Operation | str:
    """Return the operation, or the reason why it does not parse."""
    try:
        return pb.Operation.FromString(content)
    except DecodeError:
        return "its bytes do not parse"


def _echo(operation: pb.Operation | None) -> bytes:
    """Encode the fields of an operation that its result repeats."""
    fields = operation.ListFields() if operation is not None else []
    echoed = {field.name: value for field, value in fields if field.number in _ECHOED_FIELDS}
    return pb.Result(**echoed).SerializeToString()
