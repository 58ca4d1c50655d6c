"""Keeping passwords and keys out of what we print of programs and responses.

A program can write a new password to ST42, or read the present one. The bytes have to travel and be
stored, but no listing, report or log shows them. We can't know which manufacturer tables hold secrets.
"""

import re
from contextlib import suppress
from typing import Any

from google.protobuf.message import DecodeError, Message

from emcm.kernel.errors import InputError
from emcm.protocols import ota
from emcm.protocols.c1219.config import PROCEDURE
from emcm.protocols.c1219.procedures import LOG_IN
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.pb import wire
from emcm.protocols.pb.plain import to_plain

# Passwords, keys, extended keys, and the host access table.
SECRET_TABLES = frozenset((42, 45, 46, 47))
MASKED = "(secret)"

# How a write to ST7 that runs the log-in procedure starts, in either byte order.
_LOG_IN_HEADS = (LOG_IN.to_bytes(2, "little"), LOG_IN.to_bytes(2, "big"))
_DATA_FIELDS = ("tableData", "hexStringCompare")
_NUMBER_FIELDS = ("number", "rangeLower", "rangeUpper", "bitFieldValue", "hexBitFieldValue")
# The encoding of a standard table's type and number, for each number that may stand before a secret.
_BEFORE_SECRET = re.compile(
    b"|".join(
        re.escape(pb.Operation(tableType=pb.STD_TBL, tableNum=number).SerializeToString())
        for number in sorted({*SECRET_TABLES, LOG_IN, PROCEDURE})
    )
)
# In a program file of any text form: a secret table, or the log-in procedure.
_NAMES_SECRET = re.compile(rb"(?:ST|tableNum\W*)0*(?:42|45|46|47)\b|(?:SP|tableNum\W*)0*18\b", re.IGNORECASE)
# The start of the cause of an error that is about an operation's data.
_ABOUT_DATA = re.compile(r"(?:text|hex|tableData|hexStringCompare)\b")
_QUOTED_DATA = re.compile(r"""['"].*['"]""")


def is_secret_write(table: int, data: bytes) -> bool:
    """Whether a write goes to a secret table, or runs the log-in procedure through ST7."""
    return table in SECRET_TABLES or (table == PROCEDURE and data.startswith(_LOG_IN_HEADS))


def holds_secret(operation: pb.Operation | pb.Result) -> bool:
    """Whether the data of an operation, or of its result, is a password or a key."""
    if operation.tableType != pb.STD_TBL:
        return False
    if operation.action == pb.C1219_ACTION_PROCEDURE:
        return operation.tableNum == LOG_IN
    return is_secret_write(operation.tableNum, operation.tableData)


def to_masked_plain(message: Message) -> dict[str, Any]:
    """Return a request or a response as a JSON value, with `**` for each secret byte."""
    plain = to_plain(message)
    for key in ("operations", "results"):
        for operation, shown in zip(getattr(message, key, ()), plain.get(key, ()), strict=True):
            if holds_secret(operation):
                _mask_fields(shown)
                _mask_fields(shown.get("validation", {}))
    return plain


def mask_buffer(buffer: bytes) -> bytes:
    """Return a message with `*` for each byte that may be secret.

    `buffer` is a request or a response in its envelope, whole or cut short. An operation that holds a secret
    is masked from its table's number to its end.
    """
    masked = bytearray(buffer)
    position = ota.HEADER_SIZE
    with suppress(DecodeError):
        for number, _, content, whole in wire.fields(buffer[ota.HEADER_SIZE :]):
            is_operation = number == pb.C1219Req.OPERATIONS_FIELD_NUMBER
            if is_operation and _may_hold_secret(content):
                _mask_after_table(masked, position, position + len(whole))
            position += len(whole)
    # What is left does not parse, so its table's number is all that we can go by.
    _mask_after_table(masked, position, len(buffer))
    return bytes(masked)


def mask_error(error: InputError, program: bytes) -> InputError:
    """Return an error about a program file, without the data that it quotes if that may be a secret.

    The file did not load, so all that we can go by is whether its text names such a table anywhere.
    """
    text = program.replace(b"\0", b"")  # UTF-16 has a NUL beside each ASCII character.
    if not (_ABOUT_DATA.match(error.cause) and _NAMES_SECRET.search(text)):
        return error
    return InputError(_QUOTED_DATA.sub(MASKED, error.cause), error.fix, file=error.file, line=error.line)


def _may_hold_secret(encoded: bytes) -> bool:
    try:
        return holds_secret(pb.Operation.FromString(encoded))
    except DecodeError:
        return True


def _mask_after_table(buffer: bytearray, start: int, end: int) -> None:
    """Within `start` to `end`, mask all that follows the first table number that may precede a secret."""
    if found := _BEFORE_SECRET.search(bytes(buffer[start:end])):
        start += found.end()
        buffer[start:end] = b"*" * (end - start)


def _mask_fields(shown: dict[str, Any]) -> None:
    for name in shown.keys() & _DATA_FIELDS:
        shown[name] = "*" * len(shown[name])
    for name in shown.keys() & _NUMBER_FIELDS:
        shown[name] = MASKED
