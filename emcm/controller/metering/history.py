"""Goes through the stored readings and events a piece at a time, for those who have missed them."""

import json
from collections.abc import AsyncIterator, Collection, Sequence
from typing import NamedTuple

from emcm.controller.metering import queries, stored
from emcm.controller.metering.records import EventRecord
from emcm.controller.metering.scaling import Reading
from emcm.kernel.clock import DAY
from emcm.kernel.store import Row, Store
from emcm.protocols.pb import metering_pb2 as pb

_ENDPOINTS_PER_PAGE = 8


class EndpointDay(NamedTuple):
    """What is stored of one endpoint for one day of UTC."""

    record: pb.MeterRecord  # says which meter it had when
    readings: list[Reading]  # those whose time is in that day, by time
    events: list[EventRecord]  # those that arrived on that day, in order of arrival


async def pages_since(
    store: Store, addresses: Collection[int] | None, since_us: int
) -> AsyncIterator[list[EndpointDay]]:
    """Yield all that has a time from `since_us` on, day after day, for a few endpoints at a time.

    With no `addresses` it covers every endpoint, also those that have left the fleet.
    """
    day = await _first_day_from(store, since_us // DAY)
    while day is not None:
        present = await _endpoints_of_day(store, day)
        wanted = [each for each in present if addresses is None or each in addresses]
        for at in range(0, len(wanted), _ENDPOINTS_PER_PAGE):
            yield await _read_page(store, wanted[at : at + _ENDPOINTS_PER_PAGE], day, since_us)
        day = await _first_day_from(store, day + 1)


async def events_of_requests(store: Store, request_ids: Collection[int]) -> list[EventRecord]:
    """Return the events that say how these requests ended, in order of arrival."""
    is_wanted = "json_extract(detail, '$.request') IN (SELECT value FROM json_each(?))"
    sql = f"{stored.EVENTS.select} WHERE {is_wanted} ORDER BY 1, 2, 3"
    return [queries.event_of_row(row) for row in await store.read(sql, json.dumps(list(request_ids)))]


async def _first_day_from(store: Store, day: int) -> int | None:
    """Return the first day, from this one on, that has any reading or event."""
    [days] = await store.read(
        "SELECT (SELECT min(day) FROM raw_readings WHERE day >= ?1),"
        " (SELECT min(day) FROM scaled_readings WHERE day >= ?1),"
        " (SELECT min(received_us) FROM events WHERE received_us >= ?1 * ?2) / ?2",
        day,
        DAY,
    )
    return min((each for each in days if each is not None), default=None)


async def _endpoints_of_day(store: Store, day: int) -> list[int]:
    rows = await store.read(
        "SELECT endpoint FROM raw_readings WHERE day = ?1"
        " UNION SELECT endpoint FROM scaled_readings WHERE day = ?1"
        " UNION SELECT endpoint FROM events WHERE received_us >= ?1 * ?2 AND received_us < (?1 + 1) * ?2"
        " ORDER BY 1",
        day,
        DAY,
    )
    return [address for (address,) in rows]


async def _read_page(store: Store, addresses: Sequence[int], day: int, since_us: int) -> list[EndpointDay]:
    first_us = day * DAY
    last_us = first_us + DAY - 1

    async def read_rows(select: str, rest: str = "", *parameters: int) -> list[Row]:
        marks = ", ".join("?" * len(addresses))
        return await store.read(f"{select} WHERE endpoint IN ({marks}) {rest}", *addresses, *parameters)

    page = {address: EndpointDay(pb.MeterRecord(), [], []) for address in addresses}
    for address, content in await read_rows(stored.METERS.select):
        page[address].record.ParseFromString(content)
    async for readings in queries.readings(store, addresses, max(first_us, since_us), last_us):
        page[readings[0].endpoint].readings.extend(readings)
    # Events come last. One that arrives while a page is being read is then in it, after the older ones.
    in_range = "AND received_us BETWEEN ? AND ? AND time_us >= ? ORDER BY 1, 2, 3"
    for row in await read_rows(stored.EVENTS.select, in_range, first_us, last_us, since_us):
        event = queries.event_of_row(row)
        page[event.endpoint].events.append(event)
    return list(page.values())
