"""A second, simple account of what a program does, against which the checkers hold the executor.

It predicts which validations pass, and what the written tables hold afterwards. It works on the protobuf's
fields, and shares no code with the executor, so that one mistake can't be in both. It knows nothing of what
procedures do.
"""

from collections.abc import Callable

from emcm.protocols.c1219.config import ByteOrder
from emcm.protocols.c1219.ids import MANUFACTURER
from emcm.protocols.pb import program_pb2 as pb

# The bytes of each table, by its id. None is a byte that the model does not predict, as in a time stamp.
Predicted = dict[int, list[int | None]]

_STAMP_SIZE = 6


def table_of(operation: pb.Operation | pb.Result) -> int:
    return operation.tableNum | (MANUFACTURER if operation.tableType == pb.MFG_TBL else 0)


def is_compatibility(operation: pb.Operation) -> bool:
    reads = operation.action == pb.C1219_ACTION_READ
    return reads and operation.actionType == pb.C1219_ACTION_TYPE_COMPATIBILITY_TEST


def _offset(operation: pb.Operation) -> int:
    return 0 if operation.isFull else operation.offset


def part_read(operation: pb.Operation, table: bytes) -> bytes:
    """Return the bytes of a table that a read asks for."""
    return table[_offset(operation) :][: operation.maxLength or None]


def passes(operation: pb.Operation, table: bytes, order: ByteOrder) -> bool:
    """Whether the read's validation holds, on a meter with this table and this byte order."""
    test = operation.validation
    data = part_read(operation, table)
    number = int.from_bytes(data, order)
    # One for each comparison that the validation has. `isNot` turns each of them around.
    matches = []
    if test.HasField("hexStringCompare"):
        matches.append(data == test.hexStringCompare)
    elif test.HasField("hexBitFieldMask"):
        matches.append(bool(data) and (data[0] & test.hexBitFieldMask) == test.bitFieldValue)
    if test.HasField("number"):
        matches.append(number == test.number)
    if test.HasField("rangeLower") or test.HasField("rangeUpper"):
        upper = test.rangeUpper if test.HasField("rangeUpper") else number
        matches.append(test.rangeLower <= number <= upper)
    return all(match != test.isNot for match in matches)


def predict(request: pb.C1219Req, read: Callable[[int], bytes | None]) -> Predicted:
    """Return the tables that the program writes, as they will be if it succeeds.

    Those for which `read` gives None are left out.
    """
    tables: Predicted = {}
    patch: pb.Operation | None = None
    for operation in request.operations:
        if operation.action in (pb.C1219_ACTION_WRITE, pb.C1219_READ_MODIFY_BITFIELD_WRITE):
            number = table_of(operation)
            if number not in tables and (content := read(number)) is not None:
                tables[number] = list(content)
            if number in tables:
                _write(tables[number], operation, patch)
        patch = operation if operation.action == pb.C1219_PATCH else None
    return tables


def _write(table: list[int | None], operation: pb.Operation, patch: pb.Operation | None) -> None:
    """Apply a write or a bit field write to a predicted table. A time stamp's bytes become unknown."""
    data: list[int | None] = list(operation.tableData)
    at = _offset(operation)
    if operation.action == pb.C1219_READ_MODIFY_BITFIELD_WRITE:
        at = operation.offset
        old = table[at] if at < len(table) else None
        mask = operation.hexBitFieldMask
        data = [None if old is None else (old & ~mask) | (operation.hexBitFieldValue & mask)]
    elif patch is not None:
        stamped = range(patch.offset, patch.offset + (patch.maxLength or _STAMP_SIZE))
        data = [None if index in stamped else byte for index, byte in enumerate(data)]
    table[at : at + len(data)] = data


def first_difference(predicted: list[int | None], found: bytes) -> int | None:
    """Return the offset at which a table first differs from its prediction, or None if it does not."""
    if predicted == list(found):
        return None
    for at, (expected, byte) in enumerate(zip(predicted, found, strict=False)):
        if expected not in (None, byte):
            return at
    return None if len(predicted) == len(found) else min(len(predicted), len(found))
