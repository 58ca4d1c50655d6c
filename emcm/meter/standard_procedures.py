"""The standard procedures, SP0 to SP21, in an emulated meter. `BY_NUMBER` lists them.

Each returns the fields of its response, if it has one, or raises RefusalError.
"""

from collections.abc import Callable
from datetime import datetime, time
from functools import partial

from emcm.kernel.chance import draw
from emcm.meter import data_faults, logs, metrology, programming, registers, relays
from emcm.meter.load_profile import ProfileSet, profile_sets
from emcm.meter.logs import LogEvent
from emcm.meter.memory import wall_datetime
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
# The LIST codes whose reset has an event of its own.
_CLEARED = {1: LogEvent.EVENT_LOG_CLEARED, 8: LogEvent.HISTORY_CLEARED}
# The event for a mode's start. The next code is for its end.
_MODES = {
    "METERING_FLAG": LogEvent.METERING_STARTED,
    "TEST_MODE_FLAG": LogEvent.TEST_STARTED,
    "METER_SHOP_MODE_FLAG": LogEvent.SHOP_STARTED,
}


def _cold_start(call: ProcedureCall) -> None:
    """Put all back as the profile has it, with nothing counted. The clock runs on."""
    meter = call.meter
    # The customer stays, and the stored state says who that is.
    metrology.restore(meter)
    for key in sorted(meter.changed.keys() - {ids.CLOCK}):
        meter.keep(key, b"")
    _restart_counting(call)


def _warm_start(call: ProcedureCall) -> None:
    call.session.procedures_run = frozenset()
    call.session.snapshots = None
    call.log(LogEvent.POWER_UP)


def _save_configuration(call: ProcedureCall) -> None:
    call.meter.set_if_there("ST3.UNPROGRAMMED_FLAG", 0)
    call.log(LogEvent.PROGRAMMED)


def _clear_data(call: ProcedureCall) -> None:
    meter = call.meter
    lists = [ids.SELF_READS, ids.HISTORY_LOG]
    if meter.profile.quality_log:
        lists.append(meter.profile.quality_log)
    for table in lists:
        logs.change_list(meter, table, ListShape.emptied)
    for table in (ids.REGISTERS, ids.PREVIOUS_SEASON, ids.PREVIOUS_DEMAND_RESET):
        meter.keep(table, bytes(len(meter.stored(table) or b"")))
    _restart_counting(call)
    call.log(LogEvent.HISTORY_CLEARED)


def _restart_counting(call: ProcedureCall) -> None:
    if call.meter.profile.live:
        metrology.start_counting(call.meter, call.now_s)
        metrology.save(call.meter)


def _reset_list(call: ProcedureCall) -> None:
    _change_lists(
        call,
        change_list=ListShape.emptied,
        change_live_set=ProfileSet.empty,
        change_stored_status=lambda status: {"LP_SET_STATUS_FLAGS": status["LP_SET_STATUS_FLAGS"]},
    )
    code = call.parameters["LIST"]
    call.log(_CLEARED.get(code, LogEvent.POINTERS_RESET), code)


def _update_last_read(call: ProcedureCall) -> None:
    count = call.parameters["ENTRIES_READ"]

    def mark_read_in_status(status: Values) -> Values:
        return status | {"NBR_UNREAD_BLOCKS": max(0, status["NBR_UNREAD_BLOCKS"] - count)}

    _change_lists(
        call,
        change_list=lambda shape, table: shape.mark_read(table, count),
        change_live_set=lambda profile_set: profile_set.mark_read(count),
        change_stored_status=mark_read_in_status,
    )


def _change_lists(
    call: ProcedureCall,
    change_list: Callable[[ListShape, bytes], bytes],
    change_live_set: Callable[[ProfileSet], None],
    change_stored_status: Callable[[Values], Values],
) -> None:
    """Change each list that the call's LIST code names, with the function for its kind.

    The kinds are a log or the self reads, a live load profile set, and a stored set, such as a clone's.
    Of the last, only the status in ST63 changes.
    """
    meter = call.meter
    tables = [
        table for table in _LISTS.get(call.parameters["LIST"], ()) if table in meter.profile.config.tables
    ]
    require(tables)
    sets = _live_sets(call)
    for table in tables:
        if table in sets:
            change_live_set(sets[table])
        elif table not in ids.PROFILE_DATA:
            logs.change_list(meter, table, change_list)
        elif ids.PROFILE_STATUS in meter.profile.tables:
            path = _status_path(table)
            status = meter.field(path)
            status["LP_SET_STATUS_FLAGS"]["OVERFLOW_FLAG"] = 0
            meter.set_field(path, change_stored_status(status))
    metrology.save(meter)


def _live_sets(call: ProcedureCall) -> dict[int, ProfileSet]:
    state = call.catch_up()
    return profile_sets(state, call.meter.setup) if state else {}


def _status_path(table: int) -> str:
    return f"ST63.LP_STATUS_SET{table - ids.PROFILE_DATA[0] + 1}"


def _change_mode(call: ProcedureCall) -> Values:
    meter = call.meter
    new = call.parameters["ED_MODE"]
    require(any(new.values()) and "FILLER" not in new)
    old = meter.field("ST3.ED_MODE")
    call.catch_up()
    meter.set_field("ST3.ED_MODE", new)
    metrology.update_stop_causes(meter)
    for name, started in _MODES.items():
        if old[name] != new[name]:
            call.log(LogEvent(started + 1) if old[name] else started)
    return {"ED_MODE": new}


def _clear_standard_flags(call: ProcedureCall) -> None:
    """Clear the three bytes of ST3 that lie between the mode and the manufacturer's status."""
    status = call.meter.stored(ids.STATUS) or b""
    if any(status[1:4]):
        call.meter.keep(ids.STATUS, status[:1] + bytes(3) + status[4:])
        data_faults.raise_flags(call.meter)


def _clear_manufacturer_flags(call: ProcedureCall) -> None:
    call.meter.set_if_there("ST3.ED_MFG_STATUS", [])


def _remote_reset(call: ProcedureCall) -> Values:
    """Do any of a demand reset, a self read and a change of season: all that are asked for, or none."""
    meter = call.meter
    setup = meter.setup
    asked = call.parameters["ACTION_FLAG"]
    season = asked["NEW_SEASON"] if asked["SEASON_CHANGE_FLAG"] else None
    supported = {
        "DEMAND_RESET_FLAG": setup.setting(ids.REGISTER_LIMITS, "NBR_DEMANDS"),
        "SELF_READ_FLAG": setup.setting(ids.REGISTER_LIMITS, "NBR_SELF_READS"),
        "SEASON_CHANGE_FLAG": setup.calendar,
    }
    for name, is_supported in supported.items():
        require(is_supported or not asked[name], ProcedureResult.CONFLICTS_WITH_SETUP)
    require(season is None or (setup.calendar and season < setup.calendar.seasons))
    state = call.catch_up()
    if state and state.resets and asked["DEMAND_RESET_FLAG"]:
        exclusion_s = 60 * setup.setting(ids.DEMAND_CONTROL, "RESET_EXCLUSION")
        require(state.at_s >= state.reset_s + exclusion_s, ProcedureResult.IGNORED_FOR_TIMING)
    registers.run_billing_actions(
        meter,
        call.wall_s,
        call.session.user_id,
        self_read=bool(asked["SELF_READ_FLAG"]),
        demand_reset=bool(asked["DEMAND_RESET_FLAG"]),
        season=season,
    )
    metrology.save(meter)
    return {"SUCCESS_FLAG": asked}


def _set_date_time(call: ProcedureCall) -> Values:
    meter = call.meter
    mask = call.parameters["SET_MASK"]
    given = call.parameters.get("DATE_TIME")
    if not isinstance(given, datetime):
        raise RefusalError(ProcedureResult.BAD_PARAMETER)
    before = wall_datetime(call.wall_s)
    present = meter.time(call.now_us)
    new_date = given.date() if mask["SET_DATE_FLAG"] else present.date()
    new_time = given.time() if mask["SET_TIME_FLAG"] else present.time()
    meter.set_time(datetime.combine(new_date, new_time), call.now_us, call.session.user_id)
    return {"DATE_TIME_BEFORE": before, "DATE_TIME_AFTER": wall_datetime(call.wall_s)}


def _run_diagnostics(call: ProcedureCall) -> None:
    meter = call.meter
    if meter.profile.live:
        meter.set_if_there("ST3.CONFIGURATION_ERROR_FLAG", int(bool(meter.setup.problems)))


def _chosen_pending_tables(call: ProcedureCall) -> list[int]:
    """Return all pending tables, or those of the event that the call gives, of which there must be one."""
    tables = programming.pending_tables(call.meter, call.data or None)
    require(tables or not call.data)
    return tables


def _activate_pending(call: ProcedureCall) -> None:
    programming.activate_pending(call.meter, _chosen_pending_tables(call), call.now_s, call.session.user_id)


def _clear_pending(call: ProcedureCall) -> None:
    programming.clear_pending(call.meter, _chosen_pending_tables(call), call.now_s, call.session.user_id)


def _set_load_profile_active(call: ProcedureCall, *, active: bool) -> None:
    for profile_set in _live_sets(call).values():
        if active:
            profile_set.start()
        else:
            profile_set.stop(by_command=True)
    for table in call.meter.profile.tables.keys() & set(ids.PROFILE_DATA):
        call.meter.set_if_there(f"{_status_path(table)}.ACTIVE_MODE_FLAG", int(active))
    metrology.save(call.meter)


def _log_in(call: ProcedureCall) -> None:
    level = call.meter.level_for(call.parameters["PASSWORD"])
    require(level is not None, ProcedureResult.NOT_AUTHORISED)
    call.session.level = level or 0
    call.session.user_id = call.parameters["USER_ID"]


def _log_out(call: ProcedureCall) -> None:
    # The lowest access level stays, or the result could not be read.
    call.session.level = min(call.session.level, call.meter.level_for(None) or 1)
    call.session.user_id = 0


def _direct_load_control(call: ProcedureCall) -> None:
    meter = call.meter
    level = call.parameters["NEW_LEVEL"]
    points = call.parameters["CONTROL_POINTS"]
    require(points and all(relays.can_switch(meter, point, level) for point in points))
    duration_s = _seconds(call.parameters.get("DURATION", time()))
    spread_s = _seconds(call.parameters.get("RANDOMIZATION_PERIOD", time()))
    delay_s = int(spread_s * draw(meter.chance_key, call.now_s))
    for point in points:
        relays.command(
            meter, point, level, call.now_s, call.session.user_id, delay_s=delay_s, duration_s=duration_s
        )


def _seconds(span: time | bytes) -> int:
    """Return the length of a TIME field. One that is not valid was decoded as its bytes, and is refused."""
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
    16: partial(_set_load_profile_active, active=True),
    17: partial(_set_load_profile_active, active=False),
    18: _log_in,
    19: _log_out,
    # Initiate an immediate call: the meter has no modem, so there is only the parameter to check.
    20: lambda call: None,
    21: _direct_load_control,
}
