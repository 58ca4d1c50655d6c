"""Changing an emulated meter's tables: at once, or through a pending copy."""

from datetime import datetime, timedelta

from emcm.kernel.clock import SECOND
from emcm.meter import logs, metrology, registers, scheduled_actions
from emcm.meter.logs import LogEvent
from emcm.meter.memory import MeterMemory, to_wall_us
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.ids import PENDING
from emcm.protocols.c1219.pending import EVENT_SIZE, parse_event

ACTIVATE = "activate"
# A write to these changes whether energy is counted.
_SUPPLY_TABLES = (ids.STATUS, ids.CONTROL_STATUS)


def replace_table(meter: MeterMemory, table: int, content: bytes, now_s: int, user_id: int) -> None:
    if table not in meter.profile.programming and table not in _SUPPLY_TABLES:
        meter.keep(table, content)
        return
    # Up to now, the old programming holds.
    life, old_setup = metrology.catch_up(meter, now_s, begin=table in _SUPPLY_TABLES), meter.setup
    meter.keep(table, content)
    if life is not None:
        registers.keep_coincidents(life, old_setup, meter.setup)
    metrology.refit(meter)
    metrology.follow_supply(meter)
    logs.log(meter, LogEvent.TABLE_WRITTEN, now_s + meter.offset_s(now_s), user_id, table)
    if meter.setup.problems and meter.profile.live:
        meter.set_if_there("ST3.CONFIGURATION_ERROR_FLAG", 1)


def pending_tables(meter: MeterMemory, event: bytes | None = None) -> list[int]:
    """All that wait, or those that wait for `event`."""
    waiting = {key & ~PENDING: content for key, content in meter.changed.items() if key & PENDING}
    return sorted(table for table, content in waiting.items() if event in (None, content[:EVENT_SIZE]))


def keep_pending(meter: MeterMemory, table: int, event: bytes, content: bytes, now_s: int) -> None:
    """A LayoutError, with nothing changed, if the event is not one."""
    when, _, _ = parse_event(meter.setup.layouts, event)
    meter.keep(table | PENDING, event + content)
    if isinstance(when, datetime):
        due_s = to_wall_us(when) // SECOND
        scheduled_actions.add(
            meter,
            scheduled_actions.ScheduledAction(
                ACTIVATE, table, max(due_s, now_s + meter.offset_s(now_s)), on_clock=True
            ),
        )
    elif isinstance(when, timedelta):
        scheduled_actions.add(
            meter, scheduled_actions.ScheduledAction(ACTIVATE, table, now_s + when // timedelta(seconds=1))
        )
    else:
        scheduled_actions.cancel(meter, table, ACTIVATE)


def activate(meter: MeterMemory, tables: list[int], now_s: int, user_id: int = 0) -> None:
    """Together, so that they share one self read and one demand reset."""
    copies = {table: meter.changed[table | PENDING] for table in tables}
    wishes = [parse_event(meter.setup.layouts, copy[:EVENT_SIZE])[1:] for copy in copies.values()]
    self_read, demand_reset = any(wish[0] for wish in wishes), any(wish[1] for wish in wishes)
    wall_s = now_s + meter.offset_s(now_s)
    metrology.catch_up(meter, now_s, begin=self_read or demand_reset)
    registers.take(meter, wall_s, user_id, self_read=self_read, demand_reset=demand_reset)
    metrology.save(meter)
    for table, copy in copies.items():
        _drop(meter, table)
        replace_table(meter, table, copy[EVENT_SIZE:], now_s, user_id)
        logs.log(meter, LogEvent.PENDING_ACTIVATED, wall_s, user_id, table)


def clear(meter: MeterMemory, tables: list[int], now_s: int, user_id: int) -> None:
    metrology.catch_up(meter, now_s, begin=False)
    for table in tables:
        _drop(meter, table)
        logs.log(meter, LogEvent.PENDING_CLEARED, now_s + meter.offset_s(now_s), user_id, table)


def _drop(meter: MeterMemory, table: int) -> None:
    meter.keep(table | PENDING, b"")
    scheduled_actions.cancel(meter, table, ACTIVATE)
