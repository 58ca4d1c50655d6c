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
# A delay is stored as a byte each of weeks, days, hours, minutes and seconds.
_WEEK_S = 7 * 86400
_UNITS_S = (_WEEK_S, 86400, 3600, 60, 1)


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
    """Encode when a pending table takes effect, and whether a self read and a demand reset come first."""
    if isinstance(when, datetime):
        trigger = PendingTrigger.AT_A_TIME
        storage = times.encode_short(when, layouts.config)
    elif isinstance(when, timedelta):
        trigger = PendingTrigger.AFTER_A_TIME
        storage = _encode_delay(when)
    else:
        trigger = PendingTrigger.NOT_TIME_BASED
        storage = when
    selector = {"EVENT_CODE": trigger, "SELF_READ_FLAG": self_read, "DEMAND_RESET_FLAG": demand_reset}
    values = {"EVENTS_SELECTOR": selector, "EVENT_STORAGE": storage.ljust(_STORAGE_SIZE, b"\0")}
    return layouts.named_type("PENDING_EVENT").encode(values)


def _encode_delay(delay: timedelta) -> bytes:
    left_s = delay // timedelta(seconds=1)
    if not 0 <= left_s < 256 * _WEEK_S:
        raise LayoutError("a pending table's delay must be from 0 to 255 weeks")
    counts = []
    for unit_s in _UNITS_S:
        count, left_s = divmod(left_s, unit_s)
        counts.append(count)
    return bytes(counts)


def parse_event(layouts: Layouts, event: bytes) -> tuple[When, bool, bool]:
    """Return when a pending table takes effect, and whether a self read and a demand reset come first."""
    selector, storage = layouts.named_type("PENDING_EVENT").decode(event).values()
    when: When = storage
    if selector["EVENT_CODE"] == PendingTrigger.AT_A_TIME:
        when = times.decode_short(storage, layouts.config)
    elif selector["EVENT_CODE"] == PendingTrigger.AFTER_A_TIME:
        when = timedelta(seconds=sum(count * unit for count, unit in zip(storage, _UNITS_S, strict=True)))
    elif selector["EVENT_CODE"] != PendingTrigger.NOT_TIME_BASED:
        raise LayoutError(f"the trigger {selector['EVENT_CODE']} is not defined")
    return when, bool(selector["SELF_READ_FLAG"]), bool(selector["DEMAND_RESET_FLAG"])


def parse_when(text: str) -> When:
    """Parse an event as a person types it: a minute, a delay, or a `hex:` tag. Raises InputError."""
    if text.startswith("hex:"):
        tag = parse_hex(text.removeprefix("hex:"))
        if len(tag) <= _STORAGE_SIZE:
            return tag
    elif re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:00)?", text, re.ASCII):
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    else:
        with suppress(InputError):
            delay = timedelta(microseconds=parse_duration(text))
            if not delay.microseconds:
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
