"""An emulated meter's control points. Their state is ST112 itself."""

from contextlib import suppress
from datetime import time

from emcm.kernel.errors import InputError
from emcm.meter import logs, metrology, scheduled_actions
from emcm.meter.logs import LogEvent
from emcm.meter.memory import MeterMemory
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.c1219.paths import locate

SWITCH, REVERT, DISARM = "switch", "revert", "disarm"
FULL = 100

_COUNT_DOWNS = {SWITCH: "RANDOMIZATION_COUNT_DOWN", REVERT: "DURATION_COUNT_DOWN"}


def points(meter: MeterMemory) -> list[Values]:
    try:
        return list(meter.field("ST112.STATUS_ENTRIES"))
    except (InputError, LayoutError):
        return []


def can_switch(meter: MeterMemory, point: int, level: int) -> bool:
    relays, found = meter.profile.relays, points(meter)
    # A clone does not say which of its points are switches.
    if point >= len(found) or (0 < relays.count <= point and point not in relays.point_flags):
        return False
    return level in (0, FULL) or (level < FULL and bool(found[point]["STATUS"]["LEVEL_SUPPORTED_FLAG"]))


def command(
    meter: MeterMemory,
    point: int,
    level: int,
    now_s: int,
    user_id: int,
    *,
    delay_s: int = 0,
    duration_s: int = 0,
) -> None:
    """It replaces any command that is still running. After a duration, the level from before returns."""
    earlier = [item.level for item in scheduled_actions.items(meter) if item[:2] == (REVERT, point)]
    before = earlier[0] if earlier else points(meter)[point]["OUTPUT_LEVEL"]
    _wait_for_button(meter, point, waiting=False)
    scheduled_actions.cancel(meter, point, SWITCH, REVERT)
    if duration_s:
        scheduled_actions.add(
            meter,
            scheduled_actions.ScheduledAction(REVERT, point, now_s + delay_s + duration_s, level=before),
        )
    if delay_s:
        _set(meter, point, "REQUESTED_LEVEL", level)
        scheduled_actions.add(
            meter, scheduled_actions.ScheduledAction(SWITCH, point, now_s + delay_s, level=level)
        )
    else:
        switch(meter, point, level, now_s, LogEvent.CONTROL_BY_COMMAND, user_id)


def switch(meter: MeterMemory, point: int, level: int, now_s: int, event: LogEvent, user_id: int = 0) -> None:
    """Move a control point to a level. A stuck one shows the request, and stays where it is."""
    relays = meter.profile.relays
    metrology.catch_up(meter, now_s)
    if meter.relays_stuck:
        _set(meter, point, "REQUESTED_LEVEL", level)
        return
    moves = any(entry["OUTPUT_LEVEL"] != level for entry in points(meter)[point : point + 1])
    for name in ("REQUESTED_LEVEL", "OUTPUT_LEVEL", "SENSED_LEVEL"):
        _set(meter, point, name, level)
    if point in relays.point_flags:
        meter.set_if_there(relays.point_flags[point], int(level != relays.closed_level))
    _flag(meter, point, "open", level != relays.closed_level)
    if moves:
        metrology.follow_supply(meter)
        logs.log(meter, event, now_s + meter.offset_s(now_s), user_id, point)


def arm(meter: MeterMemory, point: int, now_s: int) -> None:
    """Let a press of the button close an open relay."""
    relays = meter.profile.relays
    if points(meter)[point]["OUTPUT_LEVEL"] != relays.closed_level:
        scheduled_actions.cancel(meter, point, SWITCH, REVERT)
        _wait_for_button(meter, point, waiting=True)
        _set(meter, point, "REQUESTED_LEVEL", relays.closed_level)
        scheduled_actions.add(
            meter, scheduled_actions.ScheduledAction(DISARM, point, now_s + relays.arm_timeout_s)
        )


def disarm(meter: MeterMemory, point: int) -> None:
    """Nobody came in time."""
    _wait_for_button(meter, point, waiting=False)
    for entry in points(meter)[point : point + 1]:
        _set(meter, point, "REQUESTED_LEVEL", entry["OUTPUT_LEVEL"])
    _flag(meter, point, "arm_expired", True)


def press_button(meter: MeterMemory, now_s: int) -> None:
    for point, entry in enumerate(points(meter)):
        if entry["STATUS"]["WAITING_TO_BE_TURNED_ON_FLAG"]:
            command(meter, point, meter.profile.relays.closed_level, now_s, 0)


def status(meter: MeterMemory, now_s: int) -> bytes | None:
    """ST112, with the time that is left of each command."""
    table = meter.stored(ids.CONTROL_STATUS)
    for item in scheduled_actions.items(meter):
        if table and item.kind in _COUNT_DOWNS:
            minutes, second = divmod(item.due_s - now_s, 60)
            with suppress(InputError, LayoutError):
                _, place = locate(meter.setup.layouts, _path(item.subject, _COUNT_DOWNS[item.kind]))
                table = place.put(table, time(min(minutes // 60, 23), minutes % 60, second))
    return table


def _wait_for_button(meter: MeterMemory, point: int, *, waiting: bool) -> None:
    scheduled_actions.cancel(meter, point, DISARM)
    _set(meter, point, "WAITING_TO_BE_TURNED_ON_FLAG", int(waiting))
    _flag(meter, point, "armed", waiting)
    _flag(meter, point, "arm_expired", False)


def _flag(meter: MeterMemory, point: int, name: str, holds: bool) -> None:
    if point == 0 and (path := meter.profile.relays.flags.get(name)):
        meter.set_if_there(path, int(holds))


def _set(meter: MeterMemory, point: int, name: str, value: int) -> None:
    meter.set_if_there(_path(point, name), value)


def _path(point: int, name: str) -> str:
    return f"ST112.STATUS_ENTRIES[{point}].{name}"
