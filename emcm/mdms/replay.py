"""Publishing stored readings and events again, for `fleetctl mdms replay`.

They go through the outbox like new ones, as new messages. Each page of history is committed before the next
is read, so memory does not grow with the length of the history.
"""

import heapq
from collections.abc import Collection, Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from typing import TypedDict

from emcm.controller.metering import history
from emcm.controller.metering.history import EndpointDay
from emcm.controller.metering.records import EventRecord
from emcm.controller.metering.scaling import Reading, serial_at
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.store import Journal
from emcm.mdms.dispatcher import Dispatcher, is_published

# A message takes further instants until it has this many readings.
_READINGS_PER_MESSAGE = 200


class ReplayCounts(TypedDict):
    """What a replay has put in the outboxes."""

    readings: int
    events: int  # without those that no dialect has a message for
    messages: int  # in both dialects together


async def replay(dispatcher: Dispatcher, addresses: Collection[int] | None, since_us: int) -> ReplayCounts:
    """Queue what is stored from `since_us` on, and return once it is on disk. No `addresses` means all."""
    if not any(channel.publishes for channel in dispatcher.channels.values()):
        raise InputError("this fleet has nowhere to publish to", "set deliver_to or multispeak_to in `mdms`")
    store = dispatcher.backend.store
    journal = Journal(store)
    counts = ReplayCounts(readings=0, events=0, messages=0)
    async for page in history.pages_since(store, addresses, since_us):
        for day in page:
            _publish_day(dispatcher, journal, day, counts)
        await dispatcher.committed()
    return counts


def _publish_day(dispatcher: Dispatcher, journal: Journal, day: EndpointDay, counts: ReplayCounts) -> None:
    """Queue one endpoint's readings of a day, with each event in its place among them. Add to `counts`."""
    readings = filter(is_published, day.readings)
    records: Iterator[Reading | EventRecord] = heapq.merge(readings, day.events, key=attrgetter("time_us"))
    since_last_event: list[Reading] = []

    def publish_readings() -> None:
        for batch in _split_into_messages(since_last_event):
            counts["messages"] += dispatcher.publish_readings(journal, batch)
            counts["readings"] += len(batch)
        since_last_event.clear()

    for record in records:
        if isinstance(record, Reading):
            since_last_event.append(record)
            continue
        publish_readings()
        serial = serial_at(day.record, record.time_us // SECOND)
        if queued := dispatcher.publish_event(journal, record, serial):
            counts["messages"] += queued
            counts["events"] += 1
    publish_readings()


def _split_into_messages(readings: Sequence[Reading]) -> Iterator[list[Reading]]:
    """Yield the readings for each message. Those of one instant stay together."""
    batch: list[Reading] = []
    for _, at_instant in groupby(readings, attrgetter("time_us")):
        batch += at_instant
        if len(batch) >= _READINGS_PER_MESSAGE:
            yield batch
            batch = []
    if batch:
        yield batch
