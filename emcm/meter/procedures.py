"""What an emulated meter does when ST7 is written."""

from functools import lru_cache

from emcm.kernel.errors import InputError
from emcm.meter import standard_procedures, vendor_procedures
from emcm.meter.call import Call, RefusalError
from emcm.meter.device import Meter
from emcm.meter.visit import Visit
from emcm.protocols.c1218.services import Code
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.declarations import PARAMETERS, RESPONSE
from emcm.protocols.c1219.layouts import Layouts
from emcm.protocols.c1219.procedures import HEAD_SIZE, LOG_IN, Result, Selector, parse_head
from emcm.protocols.c1219.shapes import Shape


def run_procedure(meter: Meter, record: bytes, visit: Visit, now_us: int) -> Code:
    profile = meter.profile
    if ids.PROCEDURE not in profile.tables:
        return Code.IAR
    if len(record) < HEAD_SIZE:
        return Code.ONP
    procedure, selector, _ = parse_head(record, profile.config.order)
    meter.settle(now_us)
    try:
        result, response = Result.DONE, _run(meter, procedure, record[HEAD_SIZE:], visit, now_us)
        _unlock(meter, procedure, visit, now_us)
    except RefusalError as refusal:
        result, response = refusal.result, b""
    # These two are a real meter's working memory, and don't outlast its power.
    meter.changed[ids.PROCEDURE] = record[:HEAD_SIZE] if procedure == LOG_IN else record
    if selector != Selector.NEVER and (selector != Selector.ON_FAILURE or result != Result.DONE):
        meter.changed[ids.PROCEDURE_RESPONSE] = record[:HEAD_SIZE] + bytes((result,)) + response
    return Code.OK


def _run(meter: Meter, procedure: int, parameters: bytes, visit: Visit, now_us: int) -> bytes:
    profile, layouts = meter.profile, meter.setup.layouts
    if procedure not in profile.config.procedures:
        raise RefusalError(Result.UNKNOWN_PROCEDURE)
    work = standard_procedures.BY_NUMBER.get(procedure)
    try:
        if procedure in profile.actions or work is None:
            act = vendor_procedures.BY_ACTION[profile.actions.get(procedure, "accept")]
            act(Call(meter, visit, now_us, parameters, {}))
            return b""
        asked, answered = _shapes(layouts, procedure)
        if len(parameters) != asked.size:
            raise RefusalError(Result.BAD_PARAMETER)
        return answered.encode(work(Call(meter, visit, now_us, parameters, asked.decode(parameters))))
    except (InputError, LayoutError):
        # It needs a table or a field that this meter lacks.
        raise RefusalError(Result.CONFLICTS_WITH_SETUP) from None


@lru_cache(maxsize=256)
def _shapes(layouts: Layouts, procedure: int) -> tuple[Shape, Shape]:
    return layouts.procedure(procedure, PARAMETERS), layouts.procedure(procedure, RESPONSE)


def _unlock(meter: Meter, procedure: int, visit: Visit, now_us: int) -> None:
    visit.done |= {procedure}
    for table, guard in meter.profile.guards.items():
        # It stands still from now on, so that a read in many messages is of one moment.
        freezes = guard.read_after == procedure and table not in meter.profile.writable
        if freezes and (data := meter.read(table, now_us)) is not None:
            visit.snapshots = (visit.snapshots or {}) | {table: data}
