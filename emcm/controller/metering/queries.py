"""Reads the stored readings and events. It needs only the store, so it serves a stopped fleet too."""

import json
from collections.abc import AsyncIterator, Collection, Iterable, Mapping, Sequence
from decimal import Decimal
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import Any

from emcm.controller.metering import stored
from emcm.controller.metering.export_progress import SCALED_SERIES
from emcm.controller.metering.records import CLEAR, SET, EventRecord
from emcm.controller.metering.scaling import REGISTER, Reading, ReportedConfig, readings_of, serial_at
from emcm.controller.metering.stored import TOTAL
from emcm.formats.values import LAST_TIME_US
from emcm.kernel.clock import DAY, SECOND
from emcm.kernel.store import Row, Store
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import NO_VALUE

# Limits the rows that one query brings into memory.
_ENDPOINT_DAYS_PER_READ = 500
_ENDPOINT_DAYS_PER_PAGE = 8


async def meters(store: Store) -> dict[int, pb.MeterRecord]:
    """Return the record of each ANSI endpoint's meter, by address."""
    rows = await store.read(stored.METERS.select)
    return {address: pb.MeterRecord.FromString(content) for address, content in rows}


async def readings(
    store: Store,
    addresses: Iterable[int],
    since_us: int = 0,
    until_us: int = LAST_TIME_US,
    *,
    without: Collection[tuple[int, int, int]] = (),
) -> AsyncIterator[list[Reading]]:
    """Yield each endpoint's readings with `since_us <= time <= until_us`, if it has any.

    The endpoints come in id order, and each one's readings by time. `without` has rows to leave out, as
    `export_progress.late_keys` gives them.
    """
    days = await stored_days(store, since_us // DAY, until_us // DAY)
    if not days:
        return
    configs = await configs_by_order(store)
    ordered = sorted(addresses)
    since_s = -(-since_us // SECOND)  # rounded up
    until_s = until_us // SECOND
    step = max(1, _ENDPOINT_DAYS_PER_READ // len(days))
    for at in range(0, len(ordered), step):
        endpoints = f"endpoint IN ({sql_list(ordered[at : at + step])})"
        where = f"WHERE day IN ({sql_list(days)}) AND {endpoints}"
        raw_rows = await store.read(
            f"{stored.RAW.select} {where} AND time_s BETWEEN ? AND ?", since_s, until_s
        )
        scaled_rows = await store.read(
            f"{stored.SCALED.select} {where} AND time_us BETWEEN ? AND ?", since_us, until_us
        )
        if without:
            raw_rows = [row for row in raw_rows if (row[1], row[2] * SECOND, row[3]) not in without]
            scaled_rows = [row for row in scaled_rows if (row[1], row[2], SCALED_SERIES) not in without]
        found = await readings_of_rows(store, raw_rows, scaled_rows, configs)
        for address in sorted(found):
            yield found[address]


async def readings_of_rows(
    store: Store, raw_rows: Sequence[Row], scaled_rows: Sequence[Row], configs: Mapping[int, ReportedConfig]
) -> dict[int, list[Reading]]:
    """Return the readings in rows of `stored.RAW` and `stored.SCALED`, by address and then by time."""
    addresses = sql_list({row[1] for row in raw_rows})
    records: dict[int, bytes] = dict(
        await store.read(f"{stored.METERS.select} WHERE endpoint IN ({addresses})")
    )
    found = _scale_raw_rows(raw_rows, records, configs)
    for row in scaled_rows:
        reading = _from_scaled_row(row)
        found.setdefault(reading.endpoint, []).append(reading)
    return {address: sorted(own, key=attrgetter("time_us")) for address, own in found.items()}


async def endpoints_with_readings(store: Store, days: range, among: Iterable[int] | None = None) -> set[int]:
    """Return the endpoints that have readings on these days, which are counted from 1970 in UTC."""
    where = f"WHERE day IN ({sql_list(days)})"
    if among is not None:
        where += f" AND endpoint IN ({sql_list(among)})"
    rows = await store.read(
        f"SELECT endpoint FROM raw_readings {where} UNION SELECT endpoint FROM scaled_readings {where}"
    )
    return {address for (address,) in rows}


async def reading_pages(
    store: Store, addresses: Iterable[int], since_us: int = 0, until_us: int = LAST_TIME_US
) -> AsyncIterator[list[Reading]]:
    """Yield what `readings` does, in the same order, but with at most 8 days of one endpoint in a list."""
    days = await stored_days(store, since_us // DAY, until_us // DAY)
    ordered = sorted(set(addresses))
    step = max(1, _ENDPOINT_DAYS_PER_PAGE // max(1, len(days)))
    for at in range(0, len(ordered), step):
        for day in days[::_ENDPOINT_DAYS_PER_PAGE]:
            first_us = max(since_us, day * DAY)
            last_us = min(until_us, (day + _ENDPOINT_DAYS_PER_PAGE) * DAY - 1)
            async for page in readings(store, ordered[at : at + step], first_us, last_us):
                yield page


async def latest_registers(store: Store, addresses: Iterable[int]) -> dict[int, list[Reading]]:
    """Return the newest reading of each register, for each endpoint that has any.

    The search goes back day by day. For each endpoint it ends with the first day that has more than power
    quality, or that has another meter's readings. Those are left out.
    """
    # By address, and then by quantity and tier.
    latest: dict[int, dict[tuple[str, int | None], Reading]] = {}
    newest_serials: dict[int, str] = {}
    searching = set(addresses)
    for day in reversed(await stored_days(store)):
        async for of_endpoint in readings(store, searching, day * DAY, (day + 1) * DAY - 1):
            for reading in reversed(of_endpoint):
                if reading.kind != REGISTER:
                    continue
                address = reading.endpoint
                newest_serial = newest_serials.setdefault(address, reading.meter_serial)
                if reading.meter_serial != newest_serial:
                    searching.discard(address)
                    continue
                latest.setdefault(address, {}).setdefault((reading.quantity, reading.tier), reading)
                if reading.source != "power_quality":
                    searching.discard(address)
        if not searching:
            break
    return {address: list(reversed(latest[address].values())) for address in sorted(latest)}


async def events(
    store: Store,
    addresses: Collection[int] | None = None,
    since_us: int = 0,
    until_us: int = LAST_TIME_US,
    *,
    received_after_us: int = -1,
) -> list[EventRecord]:
    """Return these endpoints' events in order of arrival, or with no `addresses`, everyone's.

    The events of one instant commit together. So a caller that follows new events can pass the last
    `received_us` that it saw as `received_after_us`, and miss none.
    """
    rows = await store.read(
        f"{stored.EVENTS.select} WHERE received_us > ? AND time_us BETWEEN ? AND ? ORDER BY 1, 2, 3",
        received_after_us,
        since_us,
        until_us,
    )
    wanted = None if addresses is None else set(addresses)
    return [event_of_row(row) for row in rows if wanted is None or row[1] in wanted]


def event_of_row(row: Sequence[Any]) -> EventRecord:
    """Return the event in a row of `stored.EVENTS`."""
    received_us, address, number, time_us, name, state, detail = row
    return EventRecord(address, time_us, name, state, json.loads(detail), received_us, number)


async def conditions(store: Store, addresses: Collection[int] | None = None) -> list[EventRecord]:
    """Return the stateful events that are set, each with the time since when. These never expire."""
    wanted = None if addresses is None else set(addresses)
    return [
        EventRecord(address, since_us, name, SET)
        for address, name, since_us in await store.read(f"{stored.CONDITIONS.select} ORDER BY 1, 2")
        if wanted is None or address in wanted
    ]


async def count_records(store: Store, since_us: int) -> int:
    """Count the stored rows of readings from this time on. A raw row holds all the values of one read."""
    [(raw, scaled)] = await store.read(
        "SELECT (SELECT count(*) FROM raw_readings WHERE day >= ?1 AND time_s >= ?2),"
        " (SELECT count(*) FROM scaled_readings WHERE day >= ?1 AND time_us >= ?3)",
        since_us // DAY,
        since_us // SECOND,
        since_us,
    )
    return int(raw + scaled)


async def count_events(store: Store, since_us: int) -> dict[str, int]:
    """Count the events that arrived from this time on, by name. Clears are left out."""
    sql = "SELECT name, count(*) FROM events WHERE received_us >= ? AND state IS NOT ? GROUP BY 1"
    return dict(await store.read(sql, since_us, CLEAR))


async def count_intervals(store: Store) -> int:
    """Count the stored intervals of the first load profile set, over all endpoints."""
    [(count,)] = await store.read("SELECT count(*) FROM raw_readings WHERE series = 0")
    return int(count)


async def count_billed_endpoints(store: Store, day: int) -> int:
    """Count the endpoints that have a scheduled billing read on this day, counted from 1970 in UTC."""
    sql = "SELECT count(DISTINCT endpoint) FROM raw_readings WHERE series = ? AND day = ?"
    [(count,)] = await store.read(sql, stored.REGISTERS + pb.BillingReport.SCHEDULED, day)
    return int(count)


async def first_day(store: Store) -> int | None:
    """Return the earliest day that has readings, counted from 1970 in UTC, if there are any."""
    [days] = await store.read(
        "SELECT (SELECT min(day) FROM raw_readings), (SELECT min(day) FROM scaled_readings)"
    )
    return min((day for day in days if day is not None), default=None)


async def stored_days(store: Store, first: int = 0, last: int = LAST_TIME_US // DAY) -> range:
    """Narrow the days from `first` to `last` to the span for which readings are stored."""
    [ends] = await store.read(
        "SELECT (SELECT min(day) FROM raw_readings), (SELECT max(day) FROM raw_readings),"
        " (SELECT min(day) FROM scaled_readings), (SELECT max(day) FROM scaled_readings)"
    )
    known = [day for day in ends if day is not None]
    if not known:
        return range(0)
    return range(max(first, min(known)), min(last, max(known)) + 1)


async def configs_by_order(store: Store) -> dict[int, ReportedConfig]:
    rows = await store.read(stored.ORDERS.select)
    return {id_: ReportedConfig.of(pb.MeterConfigReportRsp.FromString(config)) for id_, config, _ in rows}


def _scale_raw_rows(
    rows: Iterable[Sequence[Any]], records: Mapping[int, bytes], configs: Mapping[int, ReportedConfig]
) -> dict[int, list[Reading]]:
    """Scale rows of `stored.RAW`, and return the readings by address. `records` are the encoded meters'."""
    found = {}
    by_endpoint_time_and_series = sorted(rows, key=itemgetter(1, 2, 3))
    for address, own_rows in groupby(by_endpoint_time_and_series, itemgetter(1)):
        record = pb.MeterRecord.FromString(records.get(address, b""))
        found[address] = _without_duplicates(
            reading
            for _, _, time_s, series, order_id, content in own_rows
            for reading in readings_of(
                address, serial_at(record, time_s), time_s, series, configs.get(order_id), content
            )
        )
    return found


def _without_duplicates(found: Iterable[Reading]) -> list[Reading]:
    """Keep one reading where two schedules read a register in the same second: the first that has a value."""
    kept: dict[object, Reading] = {}
    for each in found:
        key = each[2:6], each.duration_s  # the slice is time_us, kind, quantity and tier
        earlier = kept.setdefault(key, each)
        if NO_VALUE in earlier.quality and NO_VALUE not in each.quality:
            kept[key] = each
    return list(kept.values())


def _from_scaled_row(row: Sequence[Any]) -> Reading:
    _, address, time_us, kind, quantity, tier, serial, value, unit, quality, duration_s, source = row
    if tier == TOTAL:
        tier = None
    codes = tuple(quality.split())
    return Reading(
        address, serial, time_us, kind, quantity, tier, Decimal(value), unit, codes, duration_s, source
    )


def sql_list(numbers: Iterable[int]) -> str:
    return ", ".join(map(str, numbers))
