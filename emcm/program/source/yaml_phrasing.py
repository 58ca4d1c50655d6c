"""Writing operations as YAML steps.

A verb is used only if it builds the very same operations again. Any other operation becomes a `raw` step.
"""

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

# The keys of one step, and their values.
Entries = dict[str, Any]

_READ_VERBS = {pb.C1219_ACTION_TYPE_COMPATIBILITY_TEST: "require", pb.C1219_ACTION_TYPE_AUDIT_TEST: "verify"}
# Each protobuf field that a key stands for, in the order in which keys are written.
_KEY_BY_FIELD = {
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
    """Return the lines that go under `steps:`."""
    lines: list[str] = []
    index = 0
    while index < len(operations):
        entries, count = _shortest_step(list(operations[index : index + 2]))
        first, *rest = (
            key if value is None else f"{key}: {_format_entry(key, value)}" for key, value in entries.items()
        )
        lines += [f"  - {first}", *(f"    {line}" for line in rest)]
        index += count
    return lines


def _shortest_step(upcoming: list[pb.Operation]) -> tuple[Entries, int]:
    """Return the shortest exact step for the start of `upcoming`, and how many operations it covers.

    That is one, or two where a patch becomes the `stamp` of the operation after it.
    """
    stamped = upcoming[0].action == pb.C1219_PATCH
    covered = upcoming if stamped else upcoming[:1]
    stamp = {"stamp": _other_entries(covered[0])} if stamped else {}
    for entries in _candidates(covered[-1]):
        if _compiles_to(entries | stamp, covered):
            return entries | stamp, len(covered)
    return {"raw": _raw_entries(upcoming[0])}, 1


def _candidates(operation: pb.Operation) -> Iterator[Entries]:
    """Yield the steps that might stand for an operation, the shorter first."""
    if verb := _verb_entry(operation):
        entries = verb | _other_entries(operation)
        yield {key: value for key, value in entries.items() if key != "length"}
        yield entries


def _verb_entry(operation: pb.Operation) -> Entries:
    """Return the first key of an operation's step, with its value. Empty if no verb has its action."""
    prefix = "M" if operation.tableType == pb.MFG_TBL else "S"
    table = f"{prefix}T{operation.tableNum}"
    verbs: dict[int, Entries] = {
        pb.C1219_ACTION_READ: {_READ_VERBS.get(operation.actionType, "read"): table},
        pb.C1219_ACTION_WRITE: {"write": table},
        pb.C1219_READ_MODIFY_BITFIELD_WRITE: {"set_bits": table},
        pb.C1219_ACTION_PROCEDURE: {"call": f"{prefix}P{operation.tableNum}"},
        pb.C1219_DELAY: {"wait": format_duration(operation.delayMsec * MILLISECOND)},
        pb.C1219_SET_TIME: {"set_time": None},
    }
    return verbs.get(operation.action, {})


def _other_entries(operation: pb.Operation) -> Entries:
    """Return the keys of an operation's step that follow its verb."""
    given = _raw_entries(operation) | _raw_entries(operation.validation)
    entries = {}
    for name, key in _KEY_BY_FIELD.items():
        if name not in given:
            continue
        if key == "hex" and reads_as_text(data := bytes.fromhex(given[name])):
            entries["text"] = data
        else:
            entries[key] = given[name]
    return entries


def _raw_entries(message: Message) -> Entries:
    return {
        field.name: _raw_entries(value) if isinstance(value, Message) else format_value(field, value)
        for field, value in message.ListFields()
    }


def _compiles_to(entries: Entries, operations: list[pb.Operation]) -> bool:
    """Whether a step with these keys compiles to exactly these operations."""
    try:
        return parse_step(entries).operations() == operations
    except (ValidationError, InputError):
        return False


def _format_entry(key: str, value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name}: {_format_entry(name, item)}" for name, item in value.items()) + "}"
    if isinstance(value, bytes):
        return format_text(value)
    if _KEY_BY_FIELD.get(key, key) == "hex":
        # Quoted, so that other YAML tools don't take hex for a number.
        return f'"{value}"'
    return str(value)
