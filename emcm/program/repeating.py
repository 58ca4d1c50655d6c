"""The procedures that are not safe to repeat.

A retry starts again from the first operation, so a procedure that had already run is run again. Most standard
procedures leave the meter the same however often they run. Those here do not. What a manufacturer's procedure
does can't be known, so none is listed.
"""

from emcm.program.steps import CallStep, Step, WriteStep
from emcm.protocols.c1219.config import PROCEDURE
from emcm.protocols.c1219.procedures import HEAD_SIZE, parse_head

_UPDATE_LAST_READ = 5
_REMOTE_RESET = 9
_CALL_NOW = 20
# The bits of SP9's parameter, each with what a second call does. To name the same season twice does no harm.
_RESET_HARMS = {
    0x01: "resets demand twice",
    0x02: "makes two self reads",
}


def harm_of_repeating(procedure: int, parameters: bytes) -> str | None:
    """Say what running a procedure twice does, like "resets demand twice". None if no harm is known."""
    if procedure == _REMOTE_RESET and parameters:
        harms = [harm for bit, harm in _RESET_HARMS.items() if parameters[0] & bit]
        return " and ".join(harms) or None
    if procedure == _UPDATE_LAST_READ:
        return "marks twice as many entries as read"
    if procedure == _CALL_NOW:
        return "makes two calls"
    return None


def harm_of_repeating_step(step: Step) -> str | None:
    """Do as `harm_of_repeating` does, for a call or for a write to ST7 in either byte order."""
    if isinstance(step, CallStep):
        return harm_of_repeating(step.procedure, step.data)
    is_raw_call = isinstance(step, WriteStep) and step.table == PROCEDURE and not step.offset
    if not isinstance(step, WriteStep) or not is_raw_call or len(step.data) < HEAD_SIZE:
        return None
    for order in ("little", "big"):
        procedure, _selector, _sequence = parse_head(step.data, order)
        if harm := harm_of_repeating(procedure, step.data[HEAD_SIZE:]):
            return harm
    return None
