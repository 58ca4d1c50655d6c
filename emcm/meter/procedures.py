"""What an emulated meter does when ST7 is written."""

from functools import lru_cache

from emcm.kernel.errors import InputError
from emcm.meter import standard_procedures, vendor_procedures
from emcm.meter.device import Meter
from emcm.meter.procedure_call import ProcedureCall, RefusalError
from emcm.meter.session_state import SessionState
from emcm.protocols.c1218.services import ResponseCode
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.declarations import PARAMETERS, RESPONSE
from emcm.protocols.c1219.layouts import Layouts
from emcm.protocols.c1219.procedures import HEAD_SIZE, LOG_IN, ProcedureResult, ResponseSelector, parse_head
from emcm.protocols.c1219.shapes import Shape

# A lookup on an enum's class costs as much as a call, and each poll runs a procedure.
_NEVER = ResponseSelector.NEVER
_ON_FAILURE = ResponseSelector.ON_FAILURE
_DONE = ProcedureResult.DONE


def run_procedure(meter: Meter, record: bytes, session: SessionState, now_us: int) -> ResponseCode:
    """Run the procedure that `record` asks for, and put its result in ST8 if the record wants that.

    Returns the answer to the write of ST7, which is `ok` even if the procedure is refused.
    """
    profile = meter.profile
    if ids.PROCEDURE not in profile.tables:
        return ResponseCode.IAR
    if len(record) < HEAD_SIZE:
        return ResponseCode.ONP
    procedure, selector, _ = parse_head(record, profile.config.order)
    meter.run_due_actions(now_us)
    try:
        response = _dispatch(meter, procedure, record[HEAD_SIZE:], session, now_us)
        _unlock_tables(meter, procedure, session, now_us)
        result = _DONE
    except RefusalError as refusal:
        response = b""
        result = refusal.result
    # ST7 and ST8 are a real meter's working memory and don't outlast its power, so `keep` is not used.
    # The parameters of a log in hold a password, and are left out.
    meter.changed[ids.PROCEDURE] = record[:HEAD_SIZE] if procedure == LOG_IN else record
    is_response_unwanted = selector == _NEVER or (selector == _ON_FAILURE and result == _DONE)
    if not is_response_unwanted:
        meter.changed[ids.PROCEDURE_RESPONSE] = record[:HEAD_SIZE] + bytes((result,)) + response
    return ResponseCode.OK


def _dispatch(meter: Meter, procedure: int, parameters: bytes, session: SessionState, now_us: int) -> bytes:
    """Carry out a procedure, and return the data of its response. Raises RefusalError."""
    profile = meter.profile
    if procedure not in profile.config.procedures:
        raise RefusalError(ProcedureResult.UNKNOWN_PROCEDURE)
    standard = standard_procedures.BY_NUMBER.get(procedure)
    try:
        if procedure in profile.actions or standard is None:
            action = vendor_procedures.BY_ACTION[profile.actions.get(procedure, "accept")]
            action(ProcedureCall(meter, session, now_us, parameters, {}))
            return b""
        parameter_shape, response_shape = _shapes(meter.setup.layouts, procedure)
        if len(parameters) != parameter_shape.size:
            raise RefusalError(ProcedureResult.BAD_PARAMETER)
        call = ProcedureCall(meter, session, now_us, parameters, parameter_shape.decode(parameters))
        return response_shape.encode(standard(call))
    except (InputError, LayoutError):
        # It needs a table or a field that this meter lacks.
        raise RefusalError(ProcedureResult.CONFLICTS_WITH_SETUP) from None


@lru_cache(maxsize=256)
def _shapes(layouts: Layouts, procedure: int) -> tuple[Shape, Shape]:
    return layouts.procedure(procedure, PARAMETERS), layouts.procedure(procedure, RESPONSE)


def _unlock_tables(meter: Meter, procedure: int, session: SessionState, now_us: int) -> None:
    """Open to the session the tables whose guards wait for this procedure."""
    session.procedures_run |= {procedure}
    for table, guard in meter.profile.guards.items():
        # A read-only one stands still from here on, so that a read in many messages is of one moment.
        freezes = guard.read_after == procedure and table not in meter.profile.writable
        if freezes and (data := meter.read(table, now_us)) is not None:
            session.snapshots = (session.snapshots or {}) | {table: data}
