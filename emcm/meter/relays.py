"""An emulated meter's relays and other control points. Their state is ST112 itself.

Point 0 is the main relay, which carries the customer's load. An open relay can be *armed*, so that the
customer may close it with the meter's button, until a timeout.
"""

from contextlib import suppress
from datetime import time

from emcm.kernel.errors import InputError
from emcm.meter import logs, metrology, scheduled_actions
from emcm.meter.logs import LogEvent
from emcm.meter.memory import MeterMemory
from emcm.meter.scheduled_actions import ScheduledAction
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.c1219.paths import locate

# Kinds of scheduled action, as they are stored: the start of a delayed command, the end of a command's
# duration, and the end of the wait for the button.
SWITCH = "switch"
REVERT = "revert"
DISARM = "disarm"
# The highest level of a control point, in percent.
FULL = 100

# The field of ST112 that shows the time left until each kind of action.
_COUNT_DOWNS = {SWITCH: "RANDOMIZATION_COUNT_DOWN", REVERT: "DURATION_COUNT_DOWN"}


def points(meter: MeterMemory) -> list[Values]:
    """Return ST112's entry for each control point, or none if the meter has no such table."""
    try:
        return list(meter.field("ST112.STATUS_ENTRIES"))
    except (InputError, LayoutError):
        return []


def can_switch(meter: MeterMemory, point: int, level: int) -> bool:
    """Return whether a control point is one that can be commanded, and can take this level."""
    relays = meter.profile.relays
    entries = points(meter)
    # A clone has a count of 0, as it does not say which of its points are switches. Then all may be.
    is_beyond_switches = 0 < relays.count <= point and point not in relays.point_flags
    if point >= len(entries) or is_beyond_switches:
        return False
    return level in (0, FULL) or (level < FULL and bool(entries[point]["STATUS"]["LEVEL_SUPPORTED_FLAG"]))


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
    """Command a control point to a level, in place of any command that is still running.

    After a duration, the level from before any such command returns.
    """
    reverts = [
        each for each in scheduled_actions.load(meter) if each.kind == REVERT and each.subject == point
    ]
    level_before = reverts[0].level if reverts else points(meter)[point]["OUTPUT_LEVEL"]
    _set_armed(meter, point, waiting=False)
    scheduled_actions.cancel(meter, point, SWITCH, REVERT)
    if duration_s:
        ends_s = now_s + delay_s + duration_s
        scheduled_actions.add(meter, ScheduledAction(REVERT, point, ends_s, level=level_before))
    if delay_s:
        _set_point_field(meter, point, "REQUESTED_LEVEL", level)
        scheduled_actions.add(meter, ScheduledAction(SWITCH, point, now_s + delay_s, level=level))
    else:
        switch(meter, point, level, now_s, LogEvent.CONTROL_BY_COMMAND, user_id)


def switch(meter: MeterMemory, point: int, level: int, now_s: int, event: LogEvent, user_id: int = 0) -> None:
    """Move a control point to a level. A stuck one shows the request, and stays where it is."""
    relays = meter.profile.relays
    metrology.catch_up(meter, now_s)
    if meter.relays_stuck:
        _set_point_field(meter, point, "REQUESTED_LEVEL", level)
        return
    moves = any(entry["OUTPUT_LEVEL"] != level for entry in points(meter)[point : point + 1])
    for name in ("REQUESTED_LEVEL", "OUTPUT_LEVEL", "SENSED_LEVEL"):
        _set_point_field(meter, point, name, level)
    is_open = level != relays.closed_level
    if point in relays.point_flags:
        meter.set_if_there(relays.point_flags[point], int(is_open))
    _set_main_relay_flag(meter, point, "open", is_open)
    if moves:
        metrology.update_stop_causes(meter)
        logs.log(meter, event, now_s + meter.offset_s(now_s), user_id, point)


def arm(meter: MeterMemory, point: int, now_s: int) -> None:
    """Let a press of the button close an open relay."""
    relays = meter.profile.relays
    if points(meter)[point]["OUTPUT_LEVEL"] != relays.closed_level:
        scheduled_actions.cancel(meter, point, SWITCH, REVERT)
        _set_armed(meter, point, waiting=True)
        _set_point_field(meter, point, "REQUESTED_LEVEL", relays.closed_level)
        scheduled_actions.add(meter, ScheduledAction(DISARM, point, now_s + relays.arm_timeout_s))


def disarm(meter: MeterMemory, point: int) -> None:
    """End the wait for the button, as nobody has pressed it in time."""
    _set_armed(meter, point, waiting=False)
    for entry in points(meter)[point : point + 1]:
        _set_point_field(meter, point, "REQUESTED_LEVEL", entry["OUTPUT_LEVEL"])
    _set_main_relay_flag(meter, point, "arm_expired", True)


def press_button(meter: MeterMemory, now_s: int) -> None:
    """Close the relays that are armed."""
    for point, entry in enumerate(points(meter)):
        if entry["STATUS"]["WAITING_TO_BE_TURNED_ON_FLAG"]:
            command(meter, point, meter.profile.relays.closed_level, now_s, 0)


def status(meter: MeterMemory, now_s: int) -> bytes | None:
    """Return ST112, with the time that is left of each command."""
    table = meter.stored(ids.CONTROL_STATUS)
    for action in scheduled_actions.load(meter):
        if table and action.kind in _COUNT_DOWNS:
            minutes, second = divmod(action.due_s - now_s, 60)
            with suppress(InputError, LayoutError):
                _, location = locate(meter.setup.layouts, _path(action.subject, _COUNT_DOWNS[action.kind]))
                table = location.put(table, time(min(minutes // 60, 23), minutes % 60, second))
    return table


def _set_armed(meter: MeterMemory, point: int, *, waiting: bool) -> None:
    """Show whether a point waits for the button, and cancel the timeout of any earlier wait."""
    scheduled_actions.cancel(meter, point, DISARM)
    _set_point_field(meter, point, "WAITING_TO_BE_TURNED_ON_FLAG", int(waiting))
    _set_main_relay_flag(meter, point, "armed", waiting)
    _set_main_relay_flag(meter, point, "arm_expired", False)


def _set_main_relay_flag(meter: MeterMemory, point: int, name: str, holds: bool) -> None:
    """Set one of the profile's flags, if it has that one and `point` is the main relay."""
    if point == 0 and (path := meter.profile.relays.flags.get(name)):
        meter.set_if_there(path, int(holds))


def _set_point_field(meter: MeterMemory, point: int, name: str, value: int) -> None:
    meter.set_if_there(_path(point, name), value)


def _path(point: int, name: str) -> str:
    return f"ST112.STATUS_ENTRIES[{point}].{name}"
