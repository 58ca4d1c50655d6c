"""The rules that an operation must meet, by which it becomes a step that can run or a broken one.

Endpoints apply them to whatever arrives, and `source.check` applies them to a file before it is sent.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from google.protobuf.message import Message
from google.protobuf.unknown_fields import UnknownFieldSet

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
from emcm.program.validation import BadValidationError, Validation
from emcm.protocols.c1219.ids import MANUFACTURER, MAX_NUMBER
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.pb.wire import VARINT

MAX_OFFSET = 0xFF_FFFF

_PATCHABLE_ACTIONS = (pb.C1219_ACTION_WRITE, pb.C1219_ACTION_PROCEDURE)


class LikelyMistake(NamedTuple):
    """Something that an endpoint would run, but that the author almost surely did not mean."""

    cause: str
    fix: str


class _InvalidError(Exception):
    """An operation breaks a rule of its action. The arguments are the cause and the fix."""


def undecodable_step(cause: str) -> BrokenStep:
    return BrokenStep(
        pb.PROGRAM_SEQUENCE_OPERATION_DECODE_FAILURE, cause, "build the program again from its source"
    )


def to_step(operation: pb.Operation, following: pb.Operation | None) -> Step:
    """Turn an operation into its step, which is a `BrokenStep` if it breaks a rule.

    `following` is the next operation, if there is one that parses: a patch must fit its data.
    """
    if name := _misencoded_field(operation) or _misencoded_field(operation.validation):
        return undecodable_step(f"its field {name} has the wrong wire type")
    try:
        if operation.action == pb.C1219_PATCH:
            return _patch(operation, following)
        if operation.action not in _RULES:
            raise _InvalidError("it has no known action", "give it one")
        return _RULES[operation.action](operation)
    except _InvalidError as error:
        return BrokenStep(pb.PROGRAM_SEQUENCE_INVALID_OPERATION, *error.args)
    except BadValidationError as error:
        return BrokenStep(pb.PROGRAM_SEQUENCE_VALIDATION_DECODE_FAILURE, *error.args)


def find_likely_mistake(operation: pb.Operation, step: Step) -> LikelyMistake | None:
    """Look in a valid operation for a part that an endpoint would silently ignore."""
    if isinstance(step, SetBitsStep) and step.value & ~step.mask:
        cause = f"value 0x{step.value:02x} has bits outside mask 0x{step.mask:02x}"
        return LikelyMistake(cause, "write the value in place, not shifted")
    check = operation.validation
    has_bits = check.HasField("hexBitFieldMask") or check.HasField("bitFieldValue")
    if isinstance(step, ReadStep) and has_bits and check.HasField("hexStringCompare"):
        return LikelyMistake("a bit field check can't stand beside a byte comparison", "use two reads")
    return None


def _unknown_fields(message: Message) -> list[Any]:
    """Return the fields that protobuf could not place: by their number, wire type or enum value."""
    unknown: Any = UnknownFieldSet(message)
    return list(unknown)


def _misencoded_field(message: Message) -> str:
    """Return the name of the first known field that has the wrong wire type, or "" if none has.

    Protobuf treats such a field as absent. Without its offset, a partial write would become a full one.
    """
    known = message.DESCRIPTOR.fields_by_number
    for unknown in _unknown_fields(message):
        field = known.get(unknown.field_number)
        if field is None:
            continue
        is_unknown_enum_value = field.enum_type is not None and unknown.wire_type == VARINT
        if not is_unknown_enum_value:
            return str(field.name)
    return ""


def _read(operation: pb.Operation) -> ReadStep:
    table = _table(operation)
    offset = _offset(operation)
    unknown_numbers = [field.field_number for field in _unknown_fields(operation)]
    if pb.Operation.ACTIONTYPE_FIELD_NUMBER in unknown_numbers:
        raise _InvalidError("its actionType is unknown", "use a compatibility test, an audit test, or none")
    if offset is not None and not operation.HasField("maxLength"):
        raise _InvalidError("a partial read needs a length", "give one; 0 reads to the table's end")
    compatibility = operation.actionType == pb.C1219_ACTION_TYPE_COMPATIBILITY_TEST
    if compatibility or operation.actionType == pb.C1219_ACTION_TYPE_AUDIT_TEST:
        validation = Validation.of(operation.validation)
        return ReadStep(table, offset, operation.maxLength, validation, compatibility)
    if operation.HasField("validation"):
        raise _InvalidError("a plain read can't have a validation", "make it a compatibility or audit test")
    return ReadStep(table, offset, operation.maxLength, validation=None, compatibility=False)


def _write(operation: pb.Operation) -> WriteStep:
    table = _table(operation)
    offset = _offset(operation)
    data = operation.tableData
    if not data:
        raise _InvalidError("a write needs data", "give it at least one byte")
    if operation.HasField("maxLength") and operation.maxLength != len(data):
        cause = f"its length is {operation.maxLength} but its data has {len(data)} bytes"
        raise _InvalidError(cause, "correct one, or leave the length out")
    return WriteStep(table, offset, data)


def _delay(operation: pb.Operation) -> DelayStep:
    if not operation.HasField("delayMsec"):
        raise _InvalidError("a delay needs a duration", "give it delayMsec")
    return DelayStep(operation.delayMsec)


def _patch(operation: pb.Operation, following: pb.Operation | None) -> PatchStep:
    if operation.patchType != pb.C1219_PATCH_TYPE_LOCAL_TIME:
        raise _InvalidError("a patch needs a known patchType", "use C1219_PATCH_TYPE_LOCAL_TIME")
    offset = _required_offset(operation, "a patch")
    length = operation.maxLength
    if not 1 <= length <= 6:
        raise _InvalidError(f"a patch of {length} bytes is not possible", "use a length from 1 to 6")
    end = offset + length
    if following is not None and following.action in _PATCHABLE_ACTIONS and end > len(following.tableData):
        cause = f"the patch ends at byte {end}, but its data has {len(following.tableData)}"
        raise _InvalidError(cause, "move the patch, or lengthen that data")
    return PatchStep(offset, length)


def _set_bits(operation: pb.Operation) -> SetBitsStep:
    table = _table(operation)
    offset = _required_offset(operation, "setting bits")
    mask = operation.hexBitFieldMask
    value = operation.hexBitFieldValue
    if not (operation.HasField("hexBitFieldMask") and operation.HasField("hexBitFieldValue")):
        raise _InvalidError("setting bits needs a mask and a value", "give both")
    for name, number in (("mask", mask), ("value", value)):
        if number > 0xFF:
            raise _InvalidError(f"{name} 0x{number:x} is wider than a byte", "use 0xff at most")
    return SetBitsStep(table, offset, mask, value)


def _table(operation: pb.Operation) -> int:
    """Return the id of the operation's table or procedure."""
    if operation.tableType == pb.NIL_TBL or not operation.HasField("tableNum"):
        raise _InvalidError("it needs a table type and number", "give both tableType and tableNum")
    if operation.tableNum > MAX_NUMBER:
        raise _InvalidError(f"number {operation.tableNum} is out of range", f"use 0 to {MAX_NUMBER}")
    return operation.tableNum | (MANUFACTURER if operation.tableType == pb.MFG_TBL else 0)


def _offset(operation: pb.Operation) -> int | None:
    """Return the offset, or None for a full access. Without `isFull`, having an offset makes it partial."""
    is_partial = not operation.isFull if operation.HasField("isFull") else operation.HasField("offset")
    return _required_offset(operation, "a partial access") if is_partial else None


def _required_offset(operation: pb.Operation, what: str) -> int:
    if not operation.HasField("offset"):
        raise _InvalidError(f"{what} needs an offset", "give one")
    if operation.offset > MAX_OFFSET:
        raise _InvalidError(f"offset {operation.offset} does not fit 24 bits", f"use {MAX_OFFSET:,} at most")
    return operation.offset


# The rule of each action but the patch, which also needs the operation that follows it.
_RULES: dict[int, Callable[[pb.Operation], Step]] = {
    pb.C1219_ACTION_READ: _read,
    pb.C1219_ACTION_WRITE: _write,
    pb.C1219_ACTION_PROCEDURE: lambda operation: CallStep(_table(operation), operation.tableData),
    pb.C1219_SET_TIME: lambda _: SetTimeStep(),
    pb.C1219_DELAY: _delay,
    pb.C1219_READ_MODIFY_BITFIELD_WRITE: _set_bits,
}
