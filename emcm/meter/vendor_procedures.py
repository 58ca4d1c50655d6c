"""What a profile can make a manufacturer procedure do. The parameters are our own."""

from collections.abc import Callable

from emcm.meter import logs, metrology, relays
from emcm.meter.logs import LogEvent
from emcm.meter.procedure_call import ProcedureCall, RefusalError, require
from emcm.protocols.c1219.procedures import ProcedureResult


def _accept(call: ProcedureCall) -> None:
    """Succeeding is its whole effect: that opens the tables which wait for it."""


def _quality_read(call: ProcedureCall) -> None:
    meter, table = call.meter, call.meter.profile.quality_log
    require(len(call.data) == 2)
    if table is None:
        raise RefusalError(ProcedureResult.CONFLICTS_WITH_SETUP)
    count = int.from_bytes(call.data, meter.profile.config.order)
    call.catch_up()
    logs.change_list(meter, table, lambda shape, data: shape.mark_read(data, count))


def _price_signal(call: ProcedureCall) -> None:
    require(call.data in (b"\0", b"\1"))
    if call.meter.profile.price_tier is None or (life := call.catch_up()) is None:
        raise RefusalError(ProcedureResult.CONFLICTS_WITH_SETUP)
    if life.price_signal != call.data[0]:
        life.price_signal = not life.price_signal
        metrology.save(call.meter)
        call.log(LogEvent.RATE_CHANGE, call.data[0])


def _arm(call: ProcedureCall) -> None:
    meter = call.meter
    require(len(call.data) == 1 and call.data[0] < min(meter.profile.relays.count, len(relays.points(meter))))
    relays.arm(meter, call.data[0], call.now_s)


def _clear_flags(call: ProcedureCall) -> None:
    """Those that show a relay's present state stay."""
    meter, profile = call.meter, call.meter.profile
    require(not call.data)
    following = [
        *profile.relays.point_flags.values(),
        *(path for name, path in profile.relays.flags.items() if name != "arm_expired"),
    ]
    states = {path: meter.field(path) for path in following}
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
