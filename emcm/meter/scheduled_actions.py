"""What an emulated meter has to do later, such as activate a pending table or switch a relay.

There is no timer. `Meter.run_due_actions` carries out each action, as of its own time, when the meter is next
asked. The list is stored as JSON under the key `SCHEDULED_ACTIONS`, which is absent while it is empty.
"""

import json
from typing import NamedTuple

from emcm.meter.memory import SCHEDULED_ACTIONS, MeterMemory


class ScheduledAction(NamedTuple):
    """One thing to do. There is at most one for each pair of `kind` and `subject`."""

    kind: str
    # The table or the control point to do it to.
    subject: int
    due_s: int
    # Whether `due_s` is a time on the meter's clock, and so moves when that is set.
    on_clock: bool = False
    # The level to switch a control point to, or the microseconds to move a drifting clock by.
    level: int = 0

    def true_due_s(self, meter: MeterMemory) -> int:
        """Return when it is due, in true time."""
        if not self.on_clock:
            return self.due_s
        # The clock's offset depends on the true time, so that has to be estimated first.
        estimate_s = self.due_s - meter.offset_s(self.due_s)
        return self.due_s - meter.offset_s(estimate_s)


def load(meter: MeterMemory) -> list[ScheduledAction]:
    """Return all the actions that wait, in the order in which they were added."""
    if SCHEDULED_ACTIONS not in meter.changed:
        return []
    return [
        ScheduledAction(kind=kind, subject=subject, due_s=due_s, on_clock=on_clock, level=level)
        for kind, subject, due_s, on_clock, level in json.loads(meter.changed[SCHEDULED_ACTIONS])
    ]


def add(meter: MeterMemory, action: ScheduledAction) -> None:
    """Schedule an action, in place of any of the same kind and subject."""
    others = [each for each in load(meter) if each.kind != action.kind or each.subject != action.subject]
    _save(meter, [*others, action])


def cancel(meter: MeterMemory, subject: int, *kinds: str) -> None:
    if SCHEDULED_ACTIONS in meter.changed:
        _save(meter, [each for each in load(meter) if each.subject != subject or each.kind not in kinds])


def take_due(meter: MeterMemory, now_s: int) -> ScheduledAction | None:
    """Remove and return the earliest action whose time has come."""
    first = min(load(meter), key=lambda action: action.true_due_s(meter), default=None)
    if first is None or first.true_due_s(meter) > now_s:
        return None
    cancel(meter, first.subject, first.kind)
    return first


def _save(meter: MeterMemory, actions: list[ScheduledAction]) -> None:
    stored = [[each.kind, each.subject, each.due_s, each.on_clock, each.level] for each in actions]
    meter.keep(SCHEDULED_ACTIONS, json.dumps(stored).encode() if stored else b"")
