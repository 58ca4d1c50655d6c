"""Running a procedure: write ST7 once, then read ST8 until it has the result."""

from dataclasses import dataclass

from emcm.client.errors import MeterError, RefusedError
from emcm.client.tables import TableClient
from emcm.kernel.clock import MILLISECOND, SECOND
from emcm.protocols.c1219.config import PROCEDURE, PROCEDURE_RESPONSE, ByteOrder
from emcm.protocols.c1219.ids import procedure_name
from emcm.protocols.c1219.procedures import HEAD_SIZE, ProcedureResult, build_head, parse_head

# How long a procedure may stay unfinished.
PATIENCE_US = 30 * SECOND
_POLL_US = 500 * MILLISECOND


@dataclass(frozen=True, slots=True)
class ProcedureCompletion:
    """What ST8 says of a call: its result code, which is 0 if it was done, and the response's bytes."""

    result: int
    response: bytes


async def call(
    tables: TableClient, procedure: int, parameters: bytes = b"", sequence: int | None = None
) -> ProcedureCompletion:
    """Run a procedure. The result is UNFINISHED if the meter still says so after 30 s.

    A caller that may need `find_result` afterwards gives the `sequence`, from `fresh_sequence`.
    """
    order = (await tables.config()).order
    if sequence is None:
        sequence = await fresh_sequence(tables)
    await tables.write(PROCEDURE, None, build_head(procedure, sequence, order) + parameters)
    return await _await_result(tables, procedure, sequence, order)


async def find_result(tables: TableClient, procedure: int, sequence: int) -> ProcedureCompletion | None:
    """Look for the result of a call from an earlier session. None, if ST8 lacks it, proves nothing."""
    order = (await tables.config()).order
    if not _answers(await tables.read(PROCEDURE_RESPONSE), procedure, sequence, order):
        return None
    return await _await_result(tables, procedure, sequence, order)


def _answers(record: bytes, procedure: int, sequence: int, order: ByteOrder) -> bool:
    """Return whether `record`, which is ST8, is about this call."""
    if len(record) <= HEAD_SIZE:
        return False
    its_procedure, _, its_sequence = parse_head(record, order)
    return its_procedure == procedure and its_sequence == sequence


async def _await_result(
    tables: TableClient, procedure: int, sequence: int, order: ByteOrder
) -> ProcedureCompletion:
    """Poll ST8 until it has this call's result. Raises MeterError if it does not name the call in time."""
    session = tables.session
    until_us = session.line.now_us + PATIENCE_US
    while True:
        record = await tables.read(PROCEDURE_RESPONSE)
        ours = _answers(record, procedure, sequence, order)
        too_late = session.line.now_us >= until_us
        if ours and (record[HEAD_SIZE] != ProcedureResult.UNFINISHED or too_late):
            return ProcedureCompletion(record[HEAD_SIZE], record[HEAD_SIZE + 1 :])
        if too_late:
            # What follows the result may be a secret.
            head = record[: HEAD_SIZE + 1].hex(" ")
            raise MeterError(f"ST8 never answered for {procedure_name(procedure)}; it starts with {head}")
        await session.pause(_POLL_US)


async def fresh_sequence(tables: TableClient) -> int:
    """Choose a sequence number that ST8 does not hold, so that an earlier result can't pass for ours.

    It is from 1 to 254, as some meters refuse 255.
    """
    try:
        record = await tables.read(PROCEDURE_RESPONSE)
    except RefusedError:
        record = b""
    last = record[2] if len(record) >= HEAD_SIZE else tables.session.line.now_us // MILLISECOND
    return last % 254 + 1
