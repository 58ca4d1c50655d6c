"""What an emulated meter has to do later. It is done, as of its own time, when the meter is next asked."""

import json
from typing import NamedTuple

from emcm.meter.memory import AGENDA, MeterMemory


class ScheduledAction(NamedTuple):
    # What to do, and to which table or control point. There is at most one item for each such pair.
    kind: str
    subject: int
    due_s: int
    # Whether `due_s` is a time on the meter's clock, and so moves when that is set.
    on_clock: bool = False
    level: int = 0

    def true_s(self, meter: MeterMemory) -> int:
        return (
            self.due_s - meter.offset_s(self.due_s - meter.offset_s(self.due_s))
            if self.on_clock
            else self.due_s
        )


def items(meter: MeterMemory) -> list[ScheduledAction]:
    if AGENDA not in meter.changed:
        return []
    return [
        ScheduledAction(kind=kind, subject=subject, due_s=due_s, on_clock=on_clock, level=level)
        for kind, subject, due_s, on_clock, level in json.loads(meter.changed[AGENDA])
    ]


def add(meter: MeterMemory, item: ScheduledAction) -> None:
    _keep(meter, [*(each for each in items(meter) if each[:2] != item[:2]), item])


def cancel(meter: MeterMemory, subject: int, *kinds: str) -> None:
    if AGENDA in meter.changed:
        _keep(meter, [each for each in items(meter) if each.subject != subject or each.kind not in kinds])


def take_due(meter: MeterMemory, now_s: int) -> ScheduledAction | None:
    """Remove and return the earliest item whose time has come."""
    first = min(items(meter), key=lambda item: item.true_s(meter), default=None)
    if first is None or first.true_s(meter) > now_s:
        return None
    cancel(meter, first.subject, first.kind)
    return first


def _keep(meter: MeterMemory, agenda: list[ScheduledAction]) -> None:
    stored = [[item.kind, item.subject, item.due_s, item.on_clock, item.level] for item in agenda]
    meter.keep(AGENDA, json.dumps(stored).encode() if stored else b"")
