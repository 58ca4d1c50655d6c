"""Where readings and events are stored, whatever their source, and who is told of them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import Any, NotRequired, Protocol, TypedDict

from emcm.controller.metering import stored
from emcm.controller.metering.scaling import Reading, ReportedConfig, local_time, readings_of
from emcm.controller.metering.stored import DAY_S, TOTAL
from emcm.kernel.clock import DAY
from emcm.kernel.notation import format_endpoint
from emcm.kernel.store import Journal, Store

SET, CLEAR = "set", "clear"
POWER_FAIL = "power_fail"


class EventJson(TypedDict):
    endpoint: str
    time: str
    event: str
    state: NotRequired[str]
    detail: NotRequired[Mapping[str, Any]]


@dataclass(frozen=True, slots=True)
class EventRecord:
    """Something that happened at an endpoint. A stateful event, like a power failure, is set and cleared."""

    endpoint: int
    time_us: int
    name: str
    state: str | None = None  # SET or CLEAR, if it is stateful
    detail: Mapping[str, Any] = field(default_factory=dict)
    # With the endpoint, these name it for good, and give the order of arrival.
    received_us: int = 0
    number: int = 0

    def plain(self, zone: tzinfo = UTC) -> EventJson:
        """Return the event as JSON has it, with its time in `zone`."""
        found = EventJson(
            endpoint=format_endpoint(self.endpoint), time=local_time(self.time_us, zone), event=self.name
        )
        if self.state is not None:
            found["state"] = self.state
        if self.detail:
            found["detail"] = self.detail
        return found


class Subscriber(Protocol):
    """What it writes to `journal` commits with the record, or is lost with it."""

    def on_readings(self, journal: Journal, readings: Sequence[Reading]) -> None:
        """One endpoint's, from one report. None is given twice."""

    def on_event(self, journal: Journal, event: EventRecord) -> None: ...


class RecordStore:
    def __init__(self, store: Store, journal: Journal, retention_us: int) -> None:
        self._store, self._clock, self._retention_us = store, store.clock, retention_us
        self._journal = journal
        self.subscribers: Sequence[Subscriber] = ()
        self._conditions: dict[int, set[str]] = {}
        self._instant_us = self._pruned_day = 0
        self._numbers: dict[int, int] = {}

    async def restore(self) -> None:
        for address, name, _ in await self._store.read(stored.CONDITIONS.select):
            self._conditions.setdefault(address, set()).add(name)

    def conditions(self, address: int) -> frozenset[str]:
        """The stateful events that are set."""
        return frozenset(self._conditions.get(address, ()))

    def holds(self, address: int, name: str) -> bool:
        return name in self._conditions.get(address, ())

    def add_raw(
        self,
        journal: Journal,
        address: int,
        serial: str,
        order: tuple[int, ReportedConfig | None],
        rows: Sequence[tuple[int, int, bytes]],
    ) -> None:
        """Each row is a time in seconds, a series and its content."""
        for time_s, series, content in rows:
            journal.put(stored.RAW, (time_s // DAY_S, address, time_s, series, order[0], content))
        self._prune()
        if self.subscribers and rows:
            readings = [
                each for row in rows for each in readings_of(address, serial, *row[:2], order[1], row[2])
            ]
            for subscriber in self.subscribers:
                subscriber.on_readings(journal, readings)

    def add_readings(self, readings: Sequence[Reading], journal: Journal | None = None) -> None:
        """Store one endpoint's readings that are scaled already. One with an equal key is replaced."""
        journal = journal or self._journal
        for each in readings:
            tier = TOTAL if each.tier is None else each.tier
            key = each.time_us // DAY, each.endpoint, each.time_us, each.kind, each.quantity, tier
            rest = each.unit, " ".join(each.quality), each.duration_s, each.source
            journal.put(stored.SCALED, (*key, each.meter_serial, f"{each.value:f}", *rest))
        self._prune()
        for subscriber in self.subscribers if readings else ():
            subscriber.on_readings(journal, readings)

    def add_event(self, event: EventRecord, journal: Journal | None = None) -> bool:
        """A stateful event that changes nothing is left out, and gives False."""
        journal, address, now_us = journal or self._journal, event.endpoint, self._clock.now_us
        if event.state is not None and not self._follow(journal, event):
            return False
        if now_us != self._instant_us:
            self._instant_us, self._numbers = now_us, {}
        number = self._numbers[address] = self._numbers.get(address, -1) + 1
        content = event.time_us, event.name, event.state
        journal.put(stored.EVENTS, (now_us, address, number, *content, json.dumps(event.detail)))
        self._prune()
        for subscriber in self.subscribers:
            subscriber.on_event(journal, EventRecord(address, *content, event.detail, now_us, number))
        return True

    def _follow(self, journal: Journal, event: EventRecord) -> bool:
        address, name = event.endpoint, event.name
        if self.holds(address, name) == (event.state == SET):
            return False
        if event.state == SET:
            self._conditions.setdefault(address, set()).add(name)
            journal.put(stored.CONDITIONS, (address, name, event.time_us))
        else:
            self._conditions[address].discard(name)
            journal.delete(stored.CONDITIONS, (address, name))
        return True

    def _prune(self) -> None:
        if (day := self._clock.now_us // DAY) != self._pruned_day:
            self._pruned_day = day
            self._clock.spawn(self._delete_before(self._clock.now_us - self._retention_us))

    async def _delete_before(self, time_us: int) -> None:
        for table in ("raw_readings", "scaled_readings"):
            await self._store.read(f"DELETE FROM {table} WHERE day < ?", time_us // DAY)
        await self._store.read("DELETE FROM events WHERE received_us < ?", time_us)
