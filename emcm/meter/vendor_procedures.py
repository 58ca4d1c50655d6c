"""What a profile can make a manufacturer procedure do. The parameters are our own."""

from collections.abc import Callable

from emcm.meter import logs, metrology, relays
from emcm.meter.logs import LogEvent
from emcm.meter.procedure_call import ProcedureCall, RefusalError, require
from emcm.protocols.c1219.procedures import ProcedureResult


def _accept(call: ProcedureCall) -> None:
    """Do nothing. That the procedure succeeds is enough to open the tables whose guards wait for it."""


def _quality_read(call: ProcedureCall) -> None:
    """Mark entries of the power quality log as read. The parameter is their count, in two bytes."""
    meter = call.meter
    table = meter.profile.quality_log
    require(len(call.data) == 2)
    if table is None:
        raise RefusalError(ProcedureResult.CONFLICTS_WITH_SETUP)
    count = int.from_bytes(call.data, meter.profile.config.order)
    call.catch_up()
    logs.change_list(meter, table, lambda shape, data: shape.mark_read(data, count))


def _price_signal(call: ProcedureCall) -> None:
    """Turn the price signal on with 1, or off with 0. While it is on, the profile's price tier applies."""
    require(call.data in (b"\0", b"\1"))
    if call.meter.profile.price_tier is None or (state := call.catch_up()) is None:
        raise RefusalError(ProcedureResult.CONFLICTS_WITH_SETUP)
    if state.price_signal != call.data[0]:
        state.price_signal = not state.price_signal
        metrology.save(call.meter)
        call.log(LogEvent.RATE_CHANGE, call.data[0])


def _arm(call: ProcedureCall) -> None:
    """Arm a relay for the button. The parameter is its control point, in one byte."""
    meter = call.meter
    require(len(call.data) == 1)
    point = call.data[0]
    require(point < min(meter.profile.relays.count, len(relays.points(meter))))
    relays.arm(meter, point, call.now_s)


def _clear_flags(call: ProcedureCall) -> None:
    """Put the profile's flag tables back as they were, but for the flags that show a relay's state."""
    meter = call.meter
    profile = meter.profile
    require(not call.data)
    relay_flags = [
        *profile.relays.point_flags.values(),
        *(path for name, path in profile.relays.flags.items() if name != "arm_expired"),
    ]
    states = {path: meter.field(path) for path in relay_flags}
    for table in profile.flag_tables:
        meter.keep(table, b"")
    for path, value in states.items():
        meter.set_field(path, value)


BY_ACTION: dict[str, Callable[[ProcedureCall], None]] = {
    "accept": _accept,
    "quality_read": _quality_read,
    "price_signal": _price_signal,
    "arm": _arm,
    "clear_flags": _clear_flags,
}
