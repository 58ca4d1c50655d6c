"""Adding to an emulated meter's logs and self reads, which it keeps as the tables' own bytes."""

from collections.abc import Callable
from enum import IntEnum
from functools import lru_cache

from emcm.meter.memory import MeterMemory, wall_datetime
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.c1219.lists import ListShape, list_shape


class LogEvent(IntEnum):
    """The codes of the history log and the event log that the emulator uses."""

    POWER_DOWN = 1
    POWER_UP = 2
    TIME_CHANGED_OLD = 3
    TIME_CHANGED_NEW = 4
    TABLE_WRITTEN = 10
    PROGRAMMED = 11
    POINTERS_RESET = 14
    HISTORY_CLEARED = 16
    EVENT_LOG_CLEARED = 18
    DEMAND_RESET = 20
    SELF_READ = 21
    DST_ON = 22
    DST_OFF = 23
    SEASON_CHANGE = 24
    RATE_CHANGE = 25
    PENDING_ACTIVATED = 28
    PENDING_CLEARED = 29
    METERING_STARTED = 30
    METERING_STOPPED = 31
    TEST_STARTED = 32
    TEST_STOPPED = 33
    SHOP_STARTED = 34
    SHOP_STOPPED = 35
    CONTROL_BY_COMMAND = 49
    CONTROL_BY_SCHEDULE = 50


# The event log is the audit trail: it gets these as well as the history log does.
_AUDITED = (
    LogEvent.TABLE_WRITTEN,
    LogEvent.PROGRAMMED,
    LogEvent.EVENT_LOG_CLEARED,
    LogEvent.PENDING_ACTIVATED,
)

list_shape_of = lru_cache(maxsize=256)(list_shape)


def log(meter: MeterMemory, event: LogEvent, wall_s: int, user_id: int = 0, argument: int = 0) -> None:
    """Add an event to the history log, and to the event log if it is audited. A meter may lack either."""

    def add(shape: ListShape, table: bytes, prefix: str) -> bytes:
        """Add the entry to one log. The fields of the two logs differ only in their `prefix`."""
        argument_name = f"{prefix}_ARGUMENT"
        member = shape.entry.members.get(argument_name)
        size = member.shape.size if member else 0
        values = {
            f"{prefix}_TIME": wall_datetime(wall_s),
            "USER_ID": user_id,
            f"{prefix}_CODE": event,
            argument_name: argument.to_bytes(2, meter.profile.config.order).ljust(size, b"\0")[:size],
        }
        return shape.append(table, values)

    change_list(meter, ids.HISTORY_LOG, lambda shape, table: add(shape, table, "HISTORY"))
    if event in _AUDITED:
        change_list(meter, ids.EVENT_LOG, lambda shape, table: add(shape, table, "EVENT"))


def append(meter: MeterMemory, table: int, values: Values) -> bool:
    """Add an entry to a list table, and return whether the meter has such a list."""
    return change_list(meter, table, lambda shape, data: shape.append(data, values))


def change_list(meter: MeterMemory, table: int, change: Callable[[ListShape, bytes], bytes]) -> bool:
    """Replace a list table with what `change` makes of it.

    Returns False if the meter has no such list, or has one that does not fit its layout.
    """
    data = meter.stored(table)
    if not data:
        return False
    shape = list_shape_of(meter.setup.layouts, table)
    if shape is None or len(data) < shape.size:
        return False
    try:
        changed = change(shape, data)
    except LayoutError:
        return False
    # Most of a new list is zeros, and a fleet has thousands, so those at the end are left off.
    # One byte stays, as empty content would put the table back as the profile has it.
    meter.keep(table, changed.rstrip(b"\0") or b"\0")
    return True
