"""Answers from the controller's own readings."""

from decimal import Decimal

from emcm.controller.metering import queries
from emcm.controller.metering.scaling import Reading
from emcm.formats.values import parse_time
from emcm.kernel.clock import DAY, HOUR
from tests.helpers.mdms import I210, KV2C, SGM, head_end_test

START_US = parse_time("2027-01-04T22:00:00Z")


async def store_history(head_end, id_, days, step_us=HOUR):
    """Store an interval for each step of the days before the fleet's start."""
    records = head_end.fleet.controller.records
    one = Reading(int(id_, 16), "", 0, "interval", "energy_delivered", None, Decimal("0.25"), "kWh")
    one = one._replace(duration_s=step_us // 1_000_000, source="load_profile_1")
    times = range(START_US - days * DAY, START_US, step_us)
    records.add_readings([one._replace(time_us=time_us) for time_us in times])
    await head_end.fleet.committed()


@head_end_test(mdms="")
async def test_pages_hold_each_reading_once_and_in_order(head_end):
    for id_ in (SGM, KV2C, I210):
        await store_history(head_end, id_, days=20)
    store = head_end.fleet.store
    addresses = [int(id_, 16) for id_ in (I210, SGM, KV2C)]
    for days in (1, 3, 19):
        span = START_US - days * DAY, START_US - HOUR
        pages = [page async for page in queries.reading_pages(store, addresses, *span)]
        whole = [each async for own in queries.readings(store, addresses, *span) for each in own]
        assert [each for page in pages for each in page] == whole
        assert sum(each.kind == "interval" for each in whole) == 3 * 24 * days
        assert max(page[-1].time_us - page[0].time_us for page in pages) < 8 * DAY
