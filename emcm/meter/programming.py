"""Changing an emulated meter's tables: at once, or through a pending copy.

A pending copy is stored under its table's id with the `PENDING` bit set, behind the event that it waits for.
"""

from datetime import datetime, timedelta

from emcm.kernel.clock import SECOND
from emcm.meter import logs, metrology, registers, scheduled_actions
from emcm.meter.logs import LogEvent
from emcm.meter.memory import MeterMemory, to_wall_us
from emcm.meter.scheduled_actions import ScheduledAction
from emcm.models.setup import MeterSetup
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.ids import PENDING
from emcm.protocols.c1219.pending import EVENT_SIZE, parse_event

# The kind of scheduled action that activates a pending table. It is stored.
ACTIVATE = "activate"
# These hold the mode and the relays, so a write to one can change whether energy is counted.
STOP_CAUSE_TABLES = (ids.STATUS, ids.CONTROL_STATUS)


def replace_table(meter: MeterMemory, table: int, content: bytes, now_s: int, user_id: int) -> None:
    """Store a table. If it bears on what the meter measures, put that into effect and log the write."""
    if table not in meter.profile.programming and table not in STOP_CAUSE_TABLES:
        meter.keep(table, content)
        return
    # Up to this moment, the old programming holds.
    state = metrology.catch_up(meter, now_s, create=table in STOP_CAUSE_TABLES)
    old_setup = meter.setup
    is_new_calendar = table == ids.CALENDAR and content != meter.stored(table)
    meter.keep(table, content)
    if state is not None:
        registers.freeze_coincidents(state, old_setup, meter.setup)
        if is_new_calendar or old_setup.calendar is None:
            metrology.follow_new_calendar(meter, state)
    metrology.fit_to_programming(meter)
    metrology.update_stop_causes(meter)
    logs.log(meter, LogEvent.TABLE_WRITTEN, now_s + meter.offset_s(now_s), user_id, table)
    if meter.profile.live:
        _show_configuration_error(meter, old_setup)


def _show_configuration_error(meter: MeterMemory, old_setup: MeterSetup) -> None:
    """Set ST3's flag if the programming makes no sense.

    It then stays until it is cleared, except for a calendar, which makes no sense for a moment whenever it is
    written in parts.
    """
    if meter.setup.problems:
        meter.set_if_there("ST3.CONFIGURATION_ERROR_FLAG", 1)
    elif old_setup.problems.keys() == {ids.CALENDAR}:
        meter.set_if_there("ST3.CONFIGURATION_ERROR_FLAG", 0)


def pending_tables(meter: MeterMemory, event: bytes | None = None) -> list[int]:
    """Return the tables that have a pending copy: all, or those whose copy waits for `event`."""
    copies = {key & ~PENDING: content for key, content in meter.changed.items() if key & PENDING}
    return sorted(table for table, copy in copies.items() if event is None or event == copy[:EVENT_SIZE])


def store_pending(meter: MeterMemory, table: int, event: bytes, content: bytes, now_s: int) -> None:
    """Store a table's pending copy, and schedule its activation if its event is a time or a delay.

    Raises LayoutError, with nothing changed, if the event is not valid.
    """
    when, _, _ = parse_event(meter.setup.layouts, event)
    meter.keep(table | PENDING, event + content)
    if isinstance(when, datetime):
        wall_s = now_s + meter.offset_s(now_s)
        due_wall_s = max(to_wall_us(when) // SECOND, wall_s)
        scheduled_actions.add(meter, ScheduledAction(ACTIVATE, table, due_wall_s, on_clock=True))
    elif isinstance(when, timedelta):
        due_s = now_s + when // timedelta(seconds=1)
        scheduled_actions.add(meter, ScheduledAction(ACTIVATE, table, due_s))
    else:
        scheduled_actions.cancel(meter, table, ACTIVATE)


def activate_pending(meter: MeterMemory, tables: list[int], now_s: int, user_id: int = 0) -> None:
    """Replace tables with their pending copies. They share one self read and one demand reset."""
    copies = {table: meter.changed[table | PENDING] for table in tables}
    self_read = demand_reset = False
    for copy in copies.values():
        _, wants_self_read, wants_demand_reset = parse_event(meter.setup.layouts, copy[:EVENT_SIZE])
        self_read |= wants_self_read
        demand_reset |= wants_demand_reset
    wall_s = now_s + meter.offset_s(now_s)
    metrology.catch_up(meter, now_s, create=self_read or demand_reset)
    registers.run_billing_actions(meter, wall_s, user_id, self_read=self_read, demand_reset=demand_reset)
    metrology.save(meter)
    for table, copy in copies.items():
        _drop_pending(meter, table)
        replace_table(meter, table, copy[EVENT_SIZE:], now_s, user_id)
        logs.log(meter, LogEvent.PENDING_ACTIVATED, wall_s, user_id, table)


def clear_pending(meter: MeterMemory, tables: list[int], now_s: int, user_id: int) -> None:
    """Throw away the pending copies of tables, and log that."""
    metrology.catch_up(meter, now_s, create=False)
    for table in tables:
        _drop_pending(meter, table)
        logs.log(meter, LogEvent.PENDING_CLEARED, now_s + meter.offset_s(now_s), user_id, table)


def _drop_pending(meter: MeterMemory, table: int) -> None:
    meter.keep(table | PENDING, b"")
    scheduled_actions.cancel(meter, table, ACTIVATE)
