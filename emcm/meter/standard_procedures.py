"""SP0 to SP21 in an emulated meter. Each returns the fields of its response, if it has one."""

from collections.abc import Callable
from datetime import datetime, time
from functools import partial

from emcm.kernel.chance import draw
from emcm.meter import logs, metrology, programming, registers, relays
from emcm.meter.load_profile import ProfileSet, profile_sets
from emcm.meter.logs import LogEvent
from emcm.meter.memory import shown
from emcm.meter.procedure_call import ProcedureCall, RefusalError, require
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.c1219.lists import ListShape
from emcm.protocols.c1219.procedures import ProcedureResult

# The tables of each LIST code.
_LISTS = {
    1: (ids.EVENT_LOG,),
    2: (ids.SELF_READS,),
    **{3 + number: (table,) for number, table in enumerate(ids.PROFILE_DATA)},
    7: ids.PROFILE_DATA,
    8: (ids.HISTORY_LOG,),
    255: (ids.SELF_READS, *ids.PROFILE_DATA, ids.HISTORY_LOG),
}
_CLEARED = {1: LogEvent.EVENT_LOG_CLEARED, 8: LogEvent.HISTORY_CLEARED}
# The event for a mode's start. The next code is for its end.
_MODES = {
    "METERING_FLAG": LogEvent.METERING_STARTED,
    "TEST_MODE_FLAG": LogEvent.TEST_STARTED,
    "METER_SHOP_MODE_FLAG": LogEvent.SHOP_STARTED,
}


def _cold_start(call: ProcedureCall) -> None:
    """Back to the profile, with nothing counted. The clock runs on."""
    meter = call.meter
    for key in sorted(meter.changed.keys() - {ids.CLOCK}):
        meter.keep(key, b"")
    _start_counting(call)


def _warm_start(call: ProcedureCall) -> None:
    call.visit.done, call.visit.snapshots = frozenset(), None
    call.log(LogEvent.POWER_UP)


def _save_configuration(call: ProcedureCall) -> None:
    call.meter.set_if_there("ST3.UNPROGRAMMED_FLAG", 0)
    call.log(LogEvent.PROGRAMMED)


def _clear_data(call: ProcedureCall) -> None:
    meter = call.meter
    for table in (ids.SELF_READS, ids.HISTORY_LOG, *filter(None, [meter.profile.quality_log])):
        logs.change_list(meter, table, ListShape.emptied)
    for table in (ids.REGISTERS, ids.PREVIOUS_SEASON, ids.PREVIOUS_DEMAND_RESET):
        meter.keep(table, bytes(len(meter.stored(table) or b"")))
    _start_counting(call)
    call.log(LogEvent.HISTORY_CLEARED)


def _start_counting(call: ProcedureCall) -> None:
    if call.meter.profile.live:
        metrology.begin_life(call.meter, call.now_s)
        metrology.save(call.meter)


def _reset_list(call: ProcedureCall) -> None:
    _change_lists(
        call,
        ListShape.emptied,
        ProfileSet.empty,
        lambda status: {"LP_SET_STATUS_FLAGS": status["LP_SET_STATUS_FLAGS"]},
    )
    code = call.parameters["LIST"]
    call.log(_CLEARED.get(code, LogEvent.POINTERS_RESET), code)


def _update_last_read(call: ProcedureCall) -> None:
    count = call.parameters["ENTRIES_READ"]
    _change_lists(
        call,
        lambda shape, table: shape.mark_read(table, count),
        lambda each: each.mark_read(count),
        lambda status: status | {"NBR_UNREAD_BLOCKS": max(0, status["NBR_UNREAD_BLOCKS"] - count)},
    )


def _change_lists(
    call: ProcedureCall,
    of_list: Callable[[ListShape, bytes], bytes],
    of_live_set: Callable[[ProfileSet], None],
    of_stored_status: Callable[[Values], Values],
) -> None:
    meter = call.meter
    tables = [
        table for table in _LISTS.get(call.parameters["LIST"], ()) if table in meter.profile.config.tables
    ]
    require(tables)
    sets = _sets(call)
    for table in tables:
        if table in sets:
            of_live_set(sets[table])
        elif table not in ids.PROFILE_DATA:
            logs.change_list(meter, table, of_list)
        elif ids.PROFILE_STATUS in meter.profile.tables:
            status = meter.field(path := _status_path(table))
            status["LP_SET_STATUS_FLAGS"]["OVERFLOW_FLAG"] = 0
            meter.set_field(path, of_stored_status(status))
    metrology.save(meter)


def _sets(call: ProcedureCall) -> dict[int, ProfileSet]:
    life = call.catch_up()
    return profile_sets(life, call.meter.setup) if life else {}


def _status_path(table: int) -> str:
    return f"ST63.LP_STATUS_SET{table - ids.PROFILE_DATA[0] + 1}"


def _change_mode(call: ProcedureCall) -> Values:
    meter, new = call.meter, call.parameters["ED_MODE"]
    require(any(new.values()) and "FILLER" not in new)
    old = meter.field("ST3.ED_MODE")
    call.catch_up()
    meter.set_field("ST3.ED_MODE", new)
    metrology.follow_supply(meter)
    for name, started in _MODES.items():
        if old[name] != new[name]:
            call.log(LogEvent(started + old[name]))
    return {"ED_MODE": new}


def _clear_standard_flags(call: ProcedureCall) -> None:
    status = call.meter.stored(ids.STATUS) or b""
    if any(status[1:4]):
        call.meter.keep(ids.STATUS, status[:1] + bytes(3) + status[4:])


def _clear_manufacturer_flags(call: ProcedureCall) -> None:
    call.meter.set_if_there("ST3.ED_MFG_STATUS", [])


def _remote_reset(call: ProcedureCall) -> Values:
    meter, asked = call.meter, call.parameters["ACTION_FLAG"]
    setup, season = meter.setup, asked["NEW_SEASON"] if asked["SEASON_CHANGE_FLAG"] else None
    can = {
        "DEMAND_RESET_FLAG": setup.setting(ids.REGISTER_LIMITS, "NBR_DEMANDS"),
        "SELF_READ_FLAG": setup.setting(ids.REGISTER_LIMITS, "NBR_SELF_READS"),
        "SEASON_CHANGE_FLAG": setup.calendar,
    }
    require(all(able or not asked[name] for name, able in can.items()), ProcedureResult.CONFLICTS_WITH_SETUP)
    require(season is None or (setup.calendar and season < setup.calendar.seasons))
    life = call.catch_up()
    if life and life.resets and asked["DEMAND_RESET_FLAG"]:
        exclusion_s = 60 * setup.setting(ids.DEMAND_CONTROL, "RESET_EXCLUSION")
        require(life.at_s >= life.reset_s + exclusion_s, ProcedureResult.IGNORED_FOR_TIMING)
    self_read, demand_reset = bool(asked["SELF_READ_FLAG"]), bool(asked["DEMAND_RESET_FLAG"])
    registers.take(
        meter, call.wall_s, call.visit.user_id, self_read=self_read, demand_reset=demand_reset, season=season
    )
    metrology.save(meter)
    return {"SUCCESS_FLAG": asked}


def _set_date_time(call: ProcedureCall) -> Values:
    meter, mask, given = call.meter, call.parameters["SET_MASK"], call.parameters.get("DATE_TIME")
    if not isinstance(given, datetime):
        raise RefusalError(ProcedureResult.BAD_PARAMETER)
    before, now = shown(call.wall_s), meter.time(call.now_us)
    day, hour = given if mask["SET_DATE_FLAG"] else now, given if mask["SET_TIME_FLAG"] else now
    meter.set_time(datetime.combine(day.date(), hour.time()), call.now_us, call.visit.user_id)
    return {"DATE_TIME_BEFORE": before, "DATE_TIME_AFTER": shown(call.wall_s)}


def _run_diagnostics(call: ProcedureCall) -> None:
    meter = call.meter
    if meter.profile.live:
        meter.set_if_there("ST3.CONFIGURATION_ERROR_FLAG", int(bool(meter.setup.problems)))


def _waiting(call: ProcedureCall) -> list[int]:
    """All pending tables, or those of the event given, of which there must be one."""
    tables = programming.pending_tables(call.meter, call.data or None)
    require(tables or not call.data)
    return tables


def _activate_pending(call: ProcedureCall) -> None:
    programming.activate(call.meter, _waiting(call), call.now_s, call.visit.user_id)


def _clear_pending(call: ProcedureCall) -> None:
    programming.clear(call.meter, _waiting(call), call.now_s, call.visit.user_id)


def _run_load_profile(call: ProcedureCall, *, active: bool) -> None:
    for each in _sets(call).values():
        if active:
            each.start()
        else:
            each.stop(by_command=True)
    for table in call.meter.profile.tables.keys() & set(ids.PROFILE_DATA):
        call.meter.set_if_there(f"{_status_path(table)}.ACTIVE_MODE_FLAG", int(active))
    metrology.save(call.meter)


def _log_in(call: ProcedureCall) -> None:
    level = call.meter.level_for(call.parameters["PASSWORD"])
    require(level is not None, ProcedureResult.NOT_AUTHORISED)
    call.visit.level, call.visit.user_id = level or 0, call.parameters["USER_ID"]


def _log_out(call: ProcedureCall) -> None:
    # The lowest clearance stays, or the result could not be read.
    call.visit.level = min(call.visit.level, call.meter.level_for(None) or 1)
    call.visit.user_id = 0


def _direct_load_control(call: ProcedureCall) -> None:
    meter, given = call.meter, call.parameters
    level, chosen = given["NEW_LEVEL"], given["CONTROL_POINTS"]
    require(chosen and all(relays.can_switch(meter, point, level) for point in chosen))
    duration_s, spread_s = (
        _seconds(given.get(name, time())) for name in ("DURATION", "RANDOMIZATION_PERIOD")
    )
    delay_s = int(spread_s * draw(meter.key, call.now_s))
    for point in chosen:
        relays.command(
            meter, point, level, call.now_s, call.visit.user_id, delay_s=delay_s, duration_s=duration_s
        )


def _seconds(span: time | bytes) -> int:
    if isinstance(span, bytes):
        raise RefusalError(ProcedureResult.BAD_PARAMETER)
    return span.hour * 3600 + span.minute * 60 + span.second


BY_NUMBER: dict[int, Callable[[ProcedureCall], Values | None]] = {
    0: _cold_start,
    1: _warm_start,
    2: _save_configuration,
    3: _clear_data,
    4: _reset_list,
    5: _update_last_read,
    6: _change_mode,
    7: _clear_standard_flags,
    8: _clear_manufacturer_flags,
    9: _remote_reset,
    10: _set_date_time,
    11: _run_diagnostics,
    12: _activate_pending,
    13: _activate_pending,
    14: _clear_pending,
    15: _clear_pending,
    16: partial(_run_load_profile, active=True),
    17: partial(_run_load_profile, active=False),
    18: _log_in,
    19: _log_out,
    # It has no modem, so there is only the parameter to check.
    20: lambda call: None,
    21: _direct_load_control,
}
