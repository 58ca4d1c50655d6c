"""Readings and events as they are stored. It reads the store alone, so it serves a stopped fleet too."""

import json
from collections.abc import AsyncIterator, Collection, Iterable, Sequence
from decimal import Decimal
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import Any

from emcm.controller.metering import stored
from emcm.controller.metering.records import CLEAR, SET, EventRecord
from emcm.controller.metering.scaling import REGISTER, Reading, ReportedConfig, readings_of, serial_at
from emcm.controller.metering.stored import TOTAL
from emcm.formats.values import LAST_TIME_US
from emcm.kernel.clock import DAY, SECOND
from emcm.kernel.store import Store
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import NO_VALUE

_ENDPOINT_DAYS_PER_READ = 500


async def meters(store: Store) -> dict[int, pb.MeterRecord]:
    """What the controller knows of each ANSI endpoint's meter."""
    rows = await store.read(stored.METERS.select)
    return {address: pb.MeterRecord.FromString(content) for address, content in rows}


async def readings(
    store: Store, addresses: Iterable[int], since_us: int = 0, until_us: int = LAST_TIME_US
) -> AsyncIterator[list[Reading]]:
    """Each endpoint's readings with `since_us <= time <= until_us`: in id order, and each list by time."""
    days = await _days(store, since_us // DAY, until_us // DAY)
    if not days:
        return
    configs, ordered = await _configs(store), sorted(addresses)
    step = max(1, _ENDPOINT_DAYS_PER_READ // len(days))
    for at in range(0, len(ordered), step):
        chosen = f"endpoint IN ({_listed(ordered[at : at + step])})"
        where = f"WHERE day IN ({_listed(days)}) AND {chosen} AND"
        records: dict[int, bytes] = dict(await store.read(f"{stored.METERS.select} WHERE {chosen}"))
        found: dict[int, list[Reading]] = {}
        span_s = -(-since_us // SECOND), until_us // SECOND
        rows = await store.read(f"{stored.RAW.select} {where} time_s BETWEEN ? AND ?", *span_s)
        for address, own in groupby(sorted(rows, key=itemgetter(1, 2, 3)), itemgetter(1)):
            record = pb.MeterRecord.FromString(records.get(address, b""))
            found[address] = _once(
                reading
                for _, _, time_s, series, order, content in own
                for reading in readings_of(
                    address, serial_at(record, time_s), time_s, series, configs.get(order), content
                )
            )
        for row in await store.read(
            f"{stored.SCALED.select} {where} time_us BETWEEN ? AND ?", since_us, until_us
        ):
            found.setdefault(row[1], []).append(_scaled(row))
        for address in sorted(found):
            yield sorted(found[address], key=attrgetter("time_us"))


async def latest_registers(store: Store, addresses: Iterable[int]) -> dict[int, list[Reading]]:
    """For each endpoint that has any, the newest reading of each register, all of one meter."""
    latest: dict[int, dict[tuple[str, int | None], Reading]] = {}
    serials: dict[int, str] = {}
    wanted = set(addresses)
    for day in reversed(await _days(store, 0, LAST_TIME_US // DAY)):
        async for own in readings(store, wanted, day * DAY, (day + 1) * DAY - 1):
            for each in reversed(own):
                if each.kind != REGISTER:
                    continue
                if serials.setdefault(each.endpoint, each.meter_serial) != each.meter_serial:
                    wanted.discard(each.endpoint)
                else:
                    latest.setdefault(each.endpoint, {}).setdefault((each.quantity, each.tier), each)
                    if each.source != "power_quality":
                        wanted.discard(each.endpoint)
        if not wanted:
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
    """In order of arrival. Those of one instant commit together, so `received_after_us` can follow."""
    rows = await store.read(
        f"{stored.EVENTS.select} WHERE received_us > ? AND time_us BETWEEN ? AND ? ORDER BY 1, 2, 3",
        *(received_after_us, since_us, until_us),
    )
    wanted = None if addresses is None else set(addresses)
    return [
        EventRecord(address, time_us, name, state, json.loads(detail), received_us, number)
        for received_us, address, number, time_us, name, state, detail in rows
        if wanted is None or address in wanted
    ]


async def conditions(store: Store, addresses: Collection[int] | None = None) -> list[EventRecord]:
    """The stateful events that are set now, each with the time since when. Retention leaves these alone."""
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


async def _days(store: Store, first: int, last: int) -> range:
    ends = [
        f"(SELECT {end}(day) FROM {table}_readings)" for table in ("raw", "scaled") for end in ("min", "max")
    ]
    known = [day for day in (await store.read(f"SELECT {', '.join(ends)}"))[0] if day is not None]
    return range(max(first, min(known)), min(last, max(known)) + 1) if known else range(0)


async def _configs(store: Store) -> dict[int, ReportedConfig]:
    rows = await store.read(stored.ORDERS.select)
    return {id_: ReportedConfig.of(pb.MeterConfigReportRsp.FromString(config)) for id_, config, _ in rows}


def _once(found: Iterable[Reading]) -> list[Reading]:
    """Two schedules can read one register in the same second. The first that has a value is kept."""
    kept: dict[object, Reading] = {}
    for each in found:
        key = each[2:6], each.duration_s
        if NO_VALUE in kept.setdefault(key, each).quality and NO_VALUE not in each.quality:
            kept[key] = each
    return list(kept.values())


def _scaled(row: Sequence[Any]) -> Reading:
    _, address, time_us, kind, quantity, tier, serial, value, unit, quality, *rest = row
    what = kind, quantity, None if tier == TOTAL else tier
    return Reading(address, serial, time_us, *what, Decimal(value), unit, tuple(quality.split()), *rest)


def _listed(numbers: Iterable[int]) -> str:
    return ", ".join(map(str, numbers))
