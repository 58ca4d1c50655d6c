"""Finds each meter's newest values, at a cost that does not grow with the history.

The search starts from the last day on which an endpoint has readings. Every schedule comes round daily, so
that day and the one before it have a row of each series. But a billing report leaves out a tier that has not
changed, so those reports are searched for a week further back.
"""

from collections.abc import AsyncIterator, Collection, Mapping, Sequence

from emcm.controller.metering import queries, stored
from emcm.controller.metering.scaling import INTERVAL, Reading, ReportedConfig
from emcm.kernel.store import Store
from emcm.protocols.pb import metering_pb2 as pb

_ENDPOINTS_PER_READ = 200
_DAYS_OF_TIERS = 7
# The series in which a report may lack some registers, so that the newest alone is not enough.
_BILLING_SERIES = queries.sql_list(
    stored.REGISTERS + kind for kind in pb.BillingReport.Kind.values() if kind != pb.BillingReport.FAST
)


async def latest_readings(store: Store, addresses: Sequence[int]) -> AsyncIterator[list[Reading]]:
    """Yield the newest reading of each register and series of intervals, for each endpoint that has any."""
    configs = await queries.configs_by_order(store)
    days = await queries.stored_days(store)
    for at in range(0, len(addresses), _ENDPOINTS_PER_READ):
        searching = set(addresses[at : at + _ENDPOINTS_PER_READ])
        found: dict[int, list[Reading]] = {}
        for day in reversed(days):
            last_heard = await queries.endpoints_with_readings(store, range(day, day + 1), searching)
            if last_heard:
                found |= await _read_back_from(store, day, last_heard, configs)
            searching -= last_heard
            if not searching:
                break
        for address in sorted(found):
            if found[address]:
                yield _newest_of_each(found[address])


async def _read_back_from(
    store: Store, day: int, addresses: Collection[int], configs: Mapping[int, ReportedConfig]
) -> dict[int, list[Reading]]:
    """Return the readings among which these endpoints' newest are, if `day` is their last with any."""
    endpoints = f"endpoint IN ({queries.sql_list(addresses)})"
    recent = f"WHERE day IN ({day - 1}, {day}) AND {endpoints}"
    week = f"WHERE day IN ({queries.sql_list(range(day - _DAYS_OF_TIERS, day + 1))}) AND {endpoints}"
    # With max(), SQLite takes a group's other columns from the row that has the maximum.
    raw_rows = await store.read(
        f"{stored.RAW.select} {recent} AND series NOT IN ({_BILLING_SERIES})"
        " GROUP BY endpoint, series HAVING max(time_s)"
    )
    raw_rows += await store.read(f"{stored.RAW.select} {week} AND series IN ({_BILLING_SERIES})")
    scaled_rows = await store.read(
        f"{stored.SCALED.select} {recent} GROUP BY endpoint, kind, quantity, tier HAVING max(time_us)"
    )
    return await queries.readings_of_rows(store, raw_rows, scaled_rows, configs)


def _newest_of_each(by_time: Sequence[Reading]) -> list[Reading]:
    """Keep the last reading of each value. Those of a meter that the endpoint had earlier are left out."""
    serial = by_time[-1].meter_serial
    newest = {}
    for each in by_time:
        if each.meter_serial == serial:
            # Two load profile sets may record one quantity.
            series = each.source if each.kind == INTERVAL else ""
            tier = stored.TOTAL if each.tier is None else each.tier
            newest[each.kind, each.quantity, tier, series] = each
    return [newest[key] for key in sorted(newest)]
