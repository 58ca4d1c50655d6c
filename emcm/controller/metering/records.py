"""Stores readings and events, from ANSI and G3 endpoints alike, and passes them on to subscribers."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import Any, NotRequired, Protocol, TypedDict

from emcm.controller.metering import stored
from emcm.controller.metering.export_progress import DAY_IS_EXPORTED, SCALED_SERIES, LateReadings
from emcm.controller.metering.scaling import Reading, ReportedConfig, local_time, readings_of
from emcm.controller.metering.stored import DAY_S, TOTAL
from emcm.kernel.clock import DAY, SECOND
from emcm.kernel.notation import format_endpoint
from emcm.kernel.store import Journal, Store

# The states of a stateful event. One that is set and not yet cleared is a *condition*.
SET = "set"
CLEAR = "clear"
POWER_FAIL = "power_fail"

# Readings as a meter gave them. Each row is a time in seconds, a series (see `stored.py`) and its content.
RawRows = Sequence[tuple[int, int, bytes]]


class EventJson(TypedDict):
    """An `EventRecord` as JSON."""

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
    # With the endpoint, these two are its key in the store, and give the order of arrival.
    received_us: int = 0
    number: int = 0

    def to_json(self, zone: tzinfo = UTC) -> EventJson:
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
    """Is given each reading and event as it is stored.

    What it writes to `journal` commits with the record, or is lost with it.
    """

    def on_readings(self, journal: Journal, readings: Sequence[Reading]) -> None:
        """Take one endpoint's readings from one report. No reading is given twice."""

    def on_event(self, journal: Journal, event: EventRecord) -> None: ...


class RecordStore:
    """Writes readings and events, and deletes them after `retention_us`. `queries.py` reads them."""

    def __init__(self, store: Store, journal: Journal, retention_us: int) -> None:
        """`journal` is for the callers that bring none of their own."""
        self._store = store
        self._clock = store.clock
        self._journal = journal
        self._retention_us = retention_us
        self.subscribers: Sequence[Subscriber] = ()
        self.late = LateReadings(store)
        self._conditions: dict[int, set[str]] = {}  # by address
        self._pruned_day = 0
        # An endpoint's events of one instant are numbered from 0. These are the last numbers, by address.
        self._instant_us = 0
        self._event_numbers: dict[int, int] = {}

    async def restore(self) -> None:
        await self.late.restore()
        for address, name, _ in await self._store.read(stored.CONDITIONS.select):
            self._conditions.setdefault(address, set()).add(name)

    def conditions(self, address: int) -> frozenset[str]:
        """Return the names of an endpoint's stateful events that are set."""
        return frozenset(self._conditions.get(address, ()))

    def is_set(self, address: int, name: str) -> bool:
        """Return whether this stateful event is set on an endpoint."""
        return name in self._conditions.get(address, ())

    def add_raw(
        self,
        journal: Journal,
        address: int,
        serial: str,
        order_id: int,
        config: ReportedConfig | None,
        rows: RawRows,
    ) -> None:
        """Store one endpoint's raw rows. `serial` and `config` serve only to scale them for subscribers."""
        for time_s, series, content in rows:
            journal.put(stored.RAW, (time_s // DAY_S, address, time_s, series, order_id, content))
            self.late.note_if_late(journal, address, time_s * SECOND, series)
        self._prune_daily()
        if self.subscribers and rows:
            readings = [
                reading
                for time_s, series, content in rows
                for reading in readings_of(address, serial, time_s, series, config, content)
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
            self.late.note_if_late(journal, each.endpoint, each.time_us, SCALED_SERIES)
        self._prune_daily()
        if readings:
            for subscriber in self.subscribers:
                subscriber.on_readings(journal, readings)

    def add_event(self, event: EventRecord, journal: Journal | None = None) -> bool:
        """Store an event, unless it is stateful and changes nothing. Return whether it was stored."""
        journal = journal or self._journal
        if event.state is not None and not self._update_condition(journal, event):
            return False
        address = event.endpoint
        now_us = self._clock.now_us
        if now_us != self._instant_us:
            self._instant_us = now_us
            self._event_numbers = {}
        number = self._event_numbers.get(address, -1) + 1
        self._event_numbers[address] = number
        content = event.time_us, event.name, event.state
        journal.put(stored.EVENTS, (now_us, address, number, *content, json.dumps(event.detail)))
        self._prune_daily()
        for subscriber in self.subscribers:
            subscriber.on_event(journal, EventRecord(address, *content, event.detail, now_us, number))
        return True

    def _update_condition(self, journal: Journal, event: EventRecord) -> bool:
        """Set or clear a stateful event's condition, and return whether that changed it."""
        address = event.endpoint
        name = event.name
        is_set = event.state == SET
        if self.is_set(address, name) == is_set:
            return False
        if is_set:
            self._conditions.setdefault(address, set()).add(name)
            journal.put(stored.CONDITIONS, (address, name, event.time_us))
        else:
            self._conditions[address].discard(name)
            journal.delete(stored.CONDITIONS, (address, name))
        return True

    def _prune_daily(self) -> None:
        """Delete what is too old to keep, if this is the first write of the day."""
        day = self._clock.now_us // DAY
        if day != self._pruned_day:
            self._pruned_day = day
            self._clock.spawn(self._delete_before(self._clock.now_us - self._retention_us))

    async def _delete_before(self, time_us: int) -> None:
        for table in ("raw_readings", "scaled_readings"):
            await self._store.read(f"DELETE FROM {table} WHERE day < ? AND {DAY_IS_EXPORTED}", time_us // DAY)
        await self._store.read("DELETE FROM events WHERE received_us < ?", time_us)
