"""The event that a pending table waits for."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from enum import IntEnum

from emcm.formats.values import format_duration, parse_duration, parse_hex, quoted
from emcm.kernel.errors import InputError
from emcm.protocols.c1219 import times
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.layouts import Layouts

# A time on the meter's clock, a delay, or a tag of up to 5 bytes for SP13 to name.
When = datetime | timedelta | bytes

EVENT_SIZE = 6
_STORAGE_SIZE = 5
_SECONDS = (7 * 86400, 86400, 3600, 60, 1)


class PendingTrigger(IntEnum):
    AT_A_TIME = 0
    AFTER_A_TIME = 1
    NOT_TIME_BASED = 2


def build_event(
    layouts: Layouts,
    when: When,
    *,
    self_read: bool = False,
    demand_reset: bool = False,
) -> bytes:
    if isinstance(when, datetime):
        trigger, storage = PendingTrigger.AT_A_TIME, times.encode_short(when, layouts.config)
    elif isinstance(when, timedelta):
        trigger, left = PendingTrigger.AFTER_A_TIME, when // timedelta(seconds=1)
        if not 0 <= left < 256 * _SECONDS[0]:
            raise LayoutError("a pending table's delay must be from 0 to 255 weeks")
        above = (256 * _SECONDS[0], *_SECONDS)
        storage = bytes(left % larger // unit for larger, unit in zip(above, _SECONDS, strict=False))
    else:
        trigger, storage = PendingTrigger.NOT_TIME_BASED, when
    selector = {"EVENT_CODE": trigger, "SELF_READ_FLAG": self_read, "DEMAND_RESET_FLAG": demand_reset}
    values = {"EVENTS_SELECTOR": selector, "EVENT_STORAGE": storage.ljust(_STORAGE_SIZE, b"\0")}
    return layouts.named_type("PENDING_EVENT").encode(values)


def parse_event(layouts: Layouts, event: bytes) -> tuple[When, bool, bool]:
    """When, and whether a self read and a demand reset come first."""
    selector, storage = layouts.named_type("PENDING_EVENT").decode(event).values()
    when: When = storage
    if selector["EVENT_CODE"] == PendingTrigger.AT_A_TIME:
        when = times.decode_short(storage, layouts.config)
    elif selector["EVENT_CODE"] == PendingTrigger.AFTER_A_TIME:
        when = timedelta(seconds=sum(count * unit for count, unit in zip(storage, _SECONDS, strict=True)))
    elif selector["EVENT_CODE"] != PendingTrigger.NOT_TIME_BASED:
        raise LayoutError(f"the trigger {selector['EVENT_CODE']} is not defined")
    return when, bool(selector["SELF_READ_FLAG"]), bool(selector["DEMAND_RESET_FLAG"])


def parse_when(text: str) -> When:
    if text.startswith("hex:"):
        if len(tag := parse_hex(text[4:])) <= _STORAGE_SIZE:
            return tag
    elif re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:00)?", text, re.ASCII):
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    else:
        with suppress(InputError):
            if not (delay := timedelta(microseconds=parse_duration(text))).microseconds:
                return delay
    raise InputError(
        f"{quoted(text)} is not an event",
        "give a minute on the meter's clock like 2027-01-04T22:00, whole seconds or more like 2h,"
        f" or a tag of up to {_STORAGE_SIZE} bytes like hex:01",
    )


def format_when(when: When) -> str:
    if isinstance(when, timedelta):
        return format_duration(when // timedelta(microseconds=1))
    return f"hex:{when.hex()}" if isinstance(when, bytes) else when.isoformat(timespec="minutes")
