"""Operations as YAML steps. A verb is used only if it builds the very same operations again."""

from collections.abc import Iterator, Sequence
from typing import Any

from google.protobuf.message import Message
from pydantic import ValidationError

from emcm.formats.values import format_duration
from emcm.kernel.clock import MILLISECOND
from emcm.kernel.errors import InputError
from emcm.program.source.fields import format_value
from emcm.program.source.yaml_steps import parse_step
from emcm.program.source.yaml_text import format_text, reads_as_text
from emcm.protocols.pb import program_pb2 as pb

Entries = dict[str, Any]

_READ_VERBS = {pb.C1219_ACTION_TYPE_COMPATIBILITY_TEST: "require", pb.C1219_ACTION_TYPE_AUDIT_TEST: "verify"}
# Each protobuf field that a key stands for, in the order in which keys are written.
_KEYS = {
    "offset": "offset",
    "maxLength": "length",
    "tableData": "hex",
    "hexStringCompare": "hex",
    "number": "number",
    "rangeLower": "min",
    "rangeUpper": "max",
    "hexBitFieldMask": "mask",
    "hexBitFieldValue": "value",
    "bitFieldValue": "value",
    "isNot": "not",
}


def phrase_steps(operations: Sequence[pb.Operation]) -> list[str]:
    """The lines under `steps:`."""
    lines: list[str] = []
    index = 0
    while index < len(operations):
        entries, count = _step(list(operations[index : index + 2]))
        first, *rest = (
            key if value is None else f"{key}: {_yaml(key, value)}" for key, value in entries.items()
        )
        lines += [f"  - {first}", *(f"    {line}" for line in rest)]
        index += count
    return lines


def _step(upcoming: list[pb.Operation]) -> tuple[Entries, int]:
    """The shortest exact step for the start of `upcoming`, and how many operations it covers."""
    stamped = upcoming[0].action == pb.C1219_PATCH
    covered = upcoming if stamped else upcoming[:1]
    stamp = {"stamp": _keys(covered[0])} if stamped else {}
    for entries in _candidates(covered[-1]):
        if _builds(entries | stamp, covered):
            return entries | stamp, len(covered)
    return {"raw": _fields(upcoming[0])}, 1


def _candidates(operation: pb.Operation) -> Iterator[Entries]:
    if verb := _verb(operation):
        entries = verb | _keys(operation)
        yield {key: value for key, value in entries.items() if key != "length"}
        yield entries


def _verb(operation: pb.Operation) -> Entries:
    maker = "M" if operation.tableType == pb.MFG_TBL else "S"
    table = f"{maker}T{operation.tableNum}"
    verbs: dict[int, Entries] = {
        pb.C1219_ACTION_READ: {_READ_VERBS.get(operation.actionType, "read"): table},
        pb.C1219_ACTION_WRITE: {"write": table},
        pb.C1219_READ_MODIFY_BITFIELD_WRITE: {"set_bits": table},
        pb.C1219_ACTION_PROCEDURE: {"call": f"{maker}P{operation.tableNum}"},
        pb.C1219_DELAY: {"wait": format_duration(operation.delayMsec * MILLISECOND)},
        pb.C1219_SET_TIME: {"set_time": None},
    }
    return verbs.get(operation.action, {})


def _keys(operation: pb.Operation) -> Entries:
    given = _fields(operation) | _fields(operation.validation)
    entries = {}
    for name, key in _KEYS.items():
        if name in given and key == "hex" and reads_as_text(data := bytes.fromhex(given[name])):
            entries["text"] = data
        elif name in given:
            entries[key] = given[name]
    return entries


def _fields(message: Message) -> Entries:
    return {
        field.name: _fields(value) if isinstance(value, Message) else format_value(field, value)
        for field, value in message.ListFields()
    }


def _builds(entries: Entries, operations: list[pb.Operation]) -> bool:
    try:
        return parse_step(entries).operations() == operations
    except (ValidationError, InputError):
        return False


def _yaml(key: str, value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name}: {_yaml(name, item)}" for name, item in value.items()) + "}"
    if isinstance(value, bytes):
        return format_text(value)
    # Quoted, so that other YAML tools don't take hex for a number.
    return f'"{value}"' if _KEYS.get(key, key) == "hex" else str(value)
