"""What an emulated meter does when ST7 is written."""

from collections.abc import Callable
from datetime import datetime

from emcm.meter.device import Meter
from emcm.protocols.c1218.services import Code
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219 import procedures, times
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.procedures import HEAD_SIZE, Result, Selector

_Outcome = tuple[Result, bytes]


def run_procedure(meter: Meter, record: bytes, now_us: int) -> Code:
    if len(record) < HEAD_SIZE:
        return Code.ONP
    procedure, selector, _ = procedures.parse_head(record, meter.profile.config.order)
    result, response = _PROCEDURES.get(procedure, _unknown)(meter, record[HEAD_SIZE:], now_us)
    # These two are a real meter's working memory, and don't outlast its power.
    meter.changed[ids.PROCEDURE] = record
    if selector != Selector.NEVER and (selector != Selector.ON_FAILURE or result != Result.DONE):
        meter.changed[ids.PROCEDURE_RESPONSE] = record[:HEAD_SIZE] + bytes((result,)) + response
    return Code.OK


def _unknown(meter: Meter, parameters: bytes, now_us: int) -> _Outcome:
    return Result.UNKNOWN_PROCEDURE, b""


def _clear_standard_flags(meter: Meter, parameters: bytes, now_us: int) -> _Outcome:
    if parameters:
        return Result.BAD_PARAMETER, b""
    status = meter.read(ids.STATUS, now_us) or b""
    if any(status[1:4]):
        meter.keep(ids.STATUS, status[:1] + bytes(3) + status[4:])
    return Result.DONE, bytes(3)


def _set_date_time(meter: Meter, parameters: bytes, now_us: int) -> _Outcome:
    config = meter.profile.config
    if not config.time_format:
        return Result.UNKNOWN_PROCEDURE, b""
    if len(parameters) != times.date_time_size(config) + 2:
        return Result.BAD_PARAMETER, b""
    try:
        given = times.decode_date_time(parameters[1:], config)
    except LayoutError:
        return Result.BAD_PARAMETER, b""
    mask, shown, before = parameters[0], meter.time(now_us), meter.encoded_time(now_us)
    date = given if mask & procedures.SET_DATE else shown
    time = given if mask & procedures.SET_TIME else shown
    meter.set_time(datetime.combine(date.date(), time.time()), now_us)
    return Result.DONE, before + meter.encoded_time(now_us)


_PROCEDURES: dict[int, Callable[[Meter, bytes, int], _Outcome]] = {
    procedures.CLEAR_STANDARD_FLAGS: _clear_standard_flags,
    procedures.SET_DATE_TIME: _set_date_time,
}
