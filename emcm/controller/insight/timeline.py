"""All that the controller has on one endpoint, by time."""

import json
from collections.abc import Mapping
from typing import NamedTuple

from emcm.controller.stored import SUCCESS
from emcm.kernel.store import Store


class TimelineEntry(NamedTuple):
    time_us: int
    what: str
    detail: str = ""
    failed: bool = False


async def timeline(store: Store, address: int, most: int = 500) -> list[TimelineEntry]:
    """The newest first."""
    moments = []
    for id_, name, started_us, wave, state, outcome, ended_us in await store.read(
        "SELECT id, name, started_us, m.wave, m.state, outcome, m.ended_us"
        " FROM campaigns JOIN members m ON campaign = id AND endpoint = ?",
        address,
    ):
        standing = "" if outcome else f"; now {state}"
        moments.append(TimelineEntry(started_us, f"campaign {id_} starts", f"{name}, wave {wave}{standing}"))
        if outcome:
            moments.append(TimelineEntry(ended_us, f"campaign {id_} ends", outcome, outcome != SUCCESS))
    events = await store.read(
        "SELECT time_us, name, state, detail FROM events WHERE endpoint = ?"
        " ORDER BY received_us DESC, number DESC LIMIT ?",
        *(address, most),
    )
    for time_us, name, state, detail in reversed(events):
        moments.append(TimelineEntry(time_us, f"{name} {state or ''}".strip(), describe(json.loads(detail))))
    return sorted(moments, key=lambda moment: moment.time_us)[::-1][:most]


def describe(detail: object) -> str:
    """An event's detail on one line."""
    if isinstance(detail, Mapping):
        return " ".join(f"{key}={describe(value)}" for key, value in detail.items())
    return ",".join(map(describe, detail)) if isinstance(detail, list) else str(detail)
