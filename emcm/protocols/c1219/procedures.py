"""How a procedure is called: a client writes its record to ST7, and reads the result from ST8."""

from enum import IntEnum

from emcm.protocols.c1219.config import ByteOrder

SET_DATE_TIME = 10
LOG_IN = 18

# SP10's mask.
SET_TIME = 1
SET_DATE = 2
SET_QUALIFIER = 4

# The procedure, selector and sequence number, which ST8 repeats from ST7.
HEAD_SIZE = 3


class ProcedureResult(IntEnum):
    """The result code in ST8."""

    DONE = 0
    UNFINISHED = 1
    BAD_PARAMETER = 2
    CONFLICTS_WITH_SETUP = 3
    IGNORED_FOR_TIMING = 4
    NOT_AUTHORISED = 5
    UNKNOWN_PROCEDURE = 6


class ResponseSelector(IntEnum):
    """When the meter is to put a result in ST8."""

    ON_COMPLETION = 0
    ON_FAILURE = 1
    NEVER = 2
    AT_ONCE_AND_ON_COMPLETION = 3


_MEANINGS: dict[int, str] = {
    ProcedureResult.DONE: "done",
    ProcedureResult.UNFINISHED: "unfinished",
    ProcedureResult.BAD_PARAMETER: "bad parameter",
    ProcedureResult.CONFLICTS_WITH_SETUP: "conflicts with setup",
    ProcedureResult.IGNORED_FOR_TIMING: "ignored for timing",
    ProcedureResult.NOT_AUTHORISED: "not authorised",
    ProcedureResult.UNKNOWN_PROCEDURE: "unknown procedure",
}


def describe_result(result: int) -> str:
    return f"{result} ({_MEANINGS[result]})" if result in _MEANINGS else str(result)


def build_head(procedure: int, sequence: int, order: ByteOrder) -> bytes:
    """Encode the head of a call. Its selector is ON_COMPLETION, unless `procedure` has those bits set."""
    return procedure.to_bytes(2, order) + bytes((sequence,))


def parse_head(record: bytes, order: ByteOrder) -> tuple[int, int, int]:
    """Return the procedure, selector and sequence number of ST7 or ST8."""
    word = int.from_bytes(record[:2], order)
    return word & 0xFFF, word >> 12, record[2]
