"""The event that a pending table waits for."""

from datetime import datetime, timedelta
from enum import IntEnum

from emcm.protocols.c1219 import times
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.layouts import Layouts

EVENT_SIZE = 6
_STORAGE_SIZE = 5
_SECONDS = (7 * 86400, 86400, 3600, 60, 1)


class Trigger(IntEnum):
    AT_A_TIME = 0
    AFTER_A_TIME = 1
    NOT_TIME_BASED = 2


def build_event(
    layouts: Layouts,
    when: datetime | timedelta | bytes,
    *,
    self_read: bool = False,
    demand_reset: bool = False,
) -> bytes:
    """`when` is a time on the meter's clock, a delay, or a tag of up to 5 bytes for SP13 to name."""
    if isinstance(when, datetime):
        trigger, storage = Trigger.AT_A_TIME, times.encode_short(when, layouts.config)
    elif isinstance(when, timedelta):
        trigger, left = Trigger.AFTER_A_TIME, when // timedelta(seconds=1)
        if not 0 <= left < 256 * _SECONDS[0]:
            raise LayoutError("a pending table's delay must be from 0 to 255 weeks")
        above = (256 * _SECONDS[0], *_SECONDS)
        storage = bytes(left % larger // unit for larger, unit in zip(above, _SECONDS, strict=False))
    else:
        trigger, storage = Trigger.NOT_TIME_BASED, when
    selector = {"EVENT_CODE": trigger, "SELF_READ_FLAG": self_read, "DEMAND_RESET_FLAG": demand_reset}
    values = {"EVENTS_SELECTOR": selector, "EVENT_STORAGE": storage.ljust(_STORAGE_SIZE, b"\0")}
    return layouts.named_type("PENDING_EVENT").encode(values)


def parse_event(layouts: Layouts, event: bytes) -> tuple[datetime | timedelta | bytes, bool, bool]:
    """When, and whether a self read and a demand reset come first."""
    selector, storage = layouts.named_type("PENDING_EVENT").decode(event).values()
    when: datetime | timedelta | bytes = storage
    if selector["EVENT_CODE"] == Trigger.AT_A_TIME:
        when = times.decode_short(storage, layouts.config)
    elif selector["EVENT_CODE"] == Trigger.AFTER_A_TIME:
        when = timedelta(seconds=sum(count * unit for count, unit in zip(storage, _SECONDS, strict=True)))
    elif selector["EVENT_CODE"] != Trigger.NOT_TIME_BASED:
        raise LayoutError(f"the trigger {selector['EVENT_CODE']} is not defined")
    return when, bool(selector["SELF_READ_FLAG"]), bool(selector["DEMAND_RESET_FLAG"])
