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


def run_procedure(meter: Meter, record: bytes, visit: SessionState, now_us: int) -> ResponseCode:
    profile = meter.profile
    if ids.PROCEDURE not in profile.tables:
        return ResponseCode.IAR
    if len(record) < HEAD_SIZE:
        return ResponseCode.ONP
    procedure, selector, _ = parse_head(record, profile.config.order)
    meter.settle(now_us)
    try:
        result, response = ProcedureResult.DONE, _run(meter, procedure, record[HEAD_SIZE:], visit, now_us)
        _unlock(meter, procedure, visit, now_us)
    except RefusalError as refusal:
        result, response = refusal.result, b""
    # These two are a real meter's working memory, and don't outlast its power.
    meter.changed[ids.PROCEDURE] = record[:HEAD_SIZE] if procedure == LOG_IN else record
    if selector != ResponseSelector.NEVER and (
        selector != ResponseSelector.ON_FAILURE or result != ProcedureResult.DONE
    ):
        meter.changed[ids.PROCEDURE_RESPONSE] = record[:HEAD_SIZE] + bytes((result,)) + response
    return ResponseCode.OK


def _run(meter: Meter, procedure: int, parameters: bytes, visit: SessionState, now_us: int) -> bytes:
    profile, layouts = meter.profile, meter.setup.layouts
    if procedure not in profile.config.procedures:
        raise RefusalError(ProcedureResult.UNKNOWN_PROCEDURE)
    work = standard_procedures.BY_NUMBER.get(procedure)
    try:
        if procedure in profile.actions or work is None:
            act = vendor_procedures.BY_ACTION[profile.actions.get(procedure, "accept")]
            act(ProcedureCall(meter, visit, now_us, parameters, {}))
            return b""
        asked, answered = _shapes(layouts, procedure)
        if len(parameters) != asked.size:
            raise RefusalError(ProcedureResult.BAD_PARAMETER)
        return answered.encode(
            work(ProcedureCall(meter, visit, now_us, parameters, asked.decode(parameters)))
        )
    except (InputError, LayoutError):
        # It needs a table or a field that this meter lacks.
        raise RefusalError(ProcedureResult.CONFLICTS_WITH_SETUP) from None


@lru_cache(maxsize=256)
def _shapes(layouts: Layouts, procedure: int) -> tuple[Shape, Shape]:
    return layouts.procedure(procedure, PARAMETERS), layouts.procedure(procedure, RESPONSE)


def _unlock(meter: Meter, procedure: int, visit: SessionState, now_us: int) -> None:
    visit.done |= {procedure}
    for table, guard in meter.profile.guards.items():
        # It stands still from now on, so that a read in many messages is of one moment.
        freezes = guard.read_after == procedure and table not in meter.profile.writable
        if freezes and (data := meter.read(table, now_us)) is not None:
            visit.snapshots = (visit.snapshots or {}) | {table: data}
