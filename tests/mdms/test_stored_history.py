"""Answers from the controller's own readings."""

import json
import re
import sqlite3
from contextlib import closing
from decimal import Decimal
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import aiohttp
import pytest
from lxml import etree

from emcm.controller.metering import queries
from emcm.controller.metering.scaling import Reading
from emcm.formats.values import parse_time
from emcm.kernel.clock import DAY, HOUR, MINUTE
from emcm.kernel.errors import StorageError
from emcm.kernel.notation import format_time
from emcm.mdms.mapping_file import SHIPPED
from tests.helpers.mdms import (
    I210,
    KV2C,
    SGM,
    get,
    head_end_test,
    nested,
    refs,
    result_and_errors,
    run_head_end,
    serial,
    standard_get,
    texts,
    validated,
)

KWH = "0.0.1.1.0.12.0.0.0.3.72"
QUARTER_HOURS = "2.0.4.1.0.12.0.0.0.3.72"
VOLTS = "0.0.12.0.0.54.0.0.128.0.29"
STORED = "<Option><name>Source</name><value>stored</value></Option>"
START_US = parse_time("2027-01-04T22:00:00Z")


def between(start_us, end_us):
    return f"<StartTime>{format_time(start_us)}</StartTime><EndTime>{format_time(end_us)}</EndTime>"


def stored_get(*ids, span="", **more):
    return get(*ids, times=span + STORED, **more)


async def store_history(head_end, id_, days, step_us=HOUR, meter_serial=""):
    """Store an interval for each step of the days before the fleet's start."""
    records = head_end.fleet.controller.records
    one = Reading(int(id_, 16), meter_serial, 0, "interval", "energy_delivered", None, Decimal("0.25"), "kWh")
    one = one._replace(duration_s=step_us // 1_000_000, source="load_profile_1")
    for day_us in range(START_US - days * DAY, START_US, DAY):
        records.add_readings([one._replace(time_us=each) for each in range(day_us, day_us + DAY, step_us)])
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


@pytest.mark.parametrize("mapping", SHIPPED)
async def test_the_stored_intervals_are_the_meters_and_need_no_meter(tmp_path, mapping):
    async def work(head_end):
        span = between(START_US + 15 * MINUTE, START_US + HOUR)
        from_meter = await head_end.post(get(KV2C, times=span))
        head_end.fleet.radio.cut_power(int(KV2C, 16), DAY)
        await head_end.advance("1m")
        assert len(texts(from_meter, "IntervalReadings")) == 3 * len(texts(from_meter, "IntervalBlocks")) > 0
        device = nested("EndDevice/Names/name", serial(KV2C))
        for body in (stored_get(KV2C, span=span), standard_get(device, options=span + STORED)):
            answer = validated(await head_end.post(body))
            assert result_and_errors(answer) == ("OK",)
            assert etree.tostring(answer.find(".//{*}Payload")) == etree.tostring(
                from_meter.find(".//{*}Payload")
            )

    await run_head_end(tmp_path, work, f"mapping: {mapping}", warm="80m")


@head_end_test(mdms="", warm="150m")
async def test_registers_power_quality_and_what_is_not_stored(head_end):
    async def ask(*ids, **keys):
        answer = validated(await head_end.post(stored_get(*ids, **keys)))
        return result_and_errors(answer), refs(answer, "ReadingType"), texts(answer, "Readings/timeStamp")

    await head_end.post(get(KV2C, types=[KWH, VOLTS]))
    await head_end.fleet.committed()
    stored = await head_end.stored_readings(KV2C)
    totals = [
        each
        for each in stored
        if (each.kind, each.quantity, each.tier) == ("register", "energy_delivered", None)
    ]
    times = [format_time(each.time_us) for each in totals]
    assert len(times) > 1
    everything = between(totals[0].time_us, START_US + DAY)
    assert await ask(KV2C, types=[KWH], span=everything) == (("OK",), [KWH] * len(times), times)
    no_limits = "<StartTime>0001-01-01T00:00:00</StartTime><EndTime>9999-12-31T23:59:59.9999999</EndTime>"
    assert (await ask(KV2C, types=[KWH], span=no_limits))[2] == times
    assert await ask(KV2C, types=[KWH]) == (("OK",), [KWH], times[-1:])
    _, types, _ = await ask(KV2C, types=[KWH, VOLTS, QUARTER_HOURS], span=everything)
    assert set(types) == {KWH, VOLTS, QUARTER_HOURS}
    _, types, _ = await ask(KV2C)
    assert (KWH in types, VOLTS in types) == (True, False)
    # An energy-only meter's intervals are derived from its registers.
    assert (await ask(I210, types=[QUARTER_HOURS], span=everything))[:2] == (("OK",), [QUARTER_HOURS])

    long_ago = between(DAY, 2 * DAY)
    for types in ([], [KWH], [QUARTER_HOURS]):
        assert await ask(KV2C, I210, types=types, span=long_ago) == (("OK",), [], [])
    for lacking in ("0.8.6.1.0.8.0.0.0.3.38", "7.0.4.1.0.12.0.0.0.3.72", "0.0.4.0.0.0.2.2.0.0.0"):
        assert await ask(I210, types=[lacking], span=everything) == (("FAILED", "2.6"), [], [])
    assert (await ask(I210, "nobody", types=[KWH, VOLTS]))[:2] == (("PARTIAL", "2.4", "2.6"), [KWH])


@head_end_test(mdms="")
async def test_a_serial_number_gets_only_its_own_meters_history(head_end):
    await store_history(head_end, KV2C, days=1, meter_serial="EARLIER")
    span = between(START_US - DAY, START_US - HOUR)
    by_id = await head_end.post(stored_get(KV2C, span=span))
    assert (texts(by_id, "Names/name"), len(texts(by_id, "IntervalReadings"))) == (["EARLIER"], 23)
    by_serial = await head_end.post(stored_get(serial(KV2C), span=span))
    assert (texts(by_serial, "Names/name"), texts(by_serial, "IntervalReadings")) == ([serial(KV2C)], [])


@head_end_test(endpoints="[{meter: {profile: sgm3000}}]")
async def test_a_long_history_comes_whole_or_is_seen_to_be_cut(head_end):
    await store_history(head_end, SGM, days=20, step_us=5 * MINUTE)
    span = between(START_US - 30 * DAY, START_US - MINUTE)
    expected = [format_time(each) for each in range(START_US - 20 * DAY, START_US, 5 * MINUTE)]
    async with head_end.session.post(head_end.url + "/cim", data=stored_get(SGM, span=span)) as response:
        assert response.headers["Transfer-Encoding"] == "chunked"
        answer = validated(etree.fromstring(await response.read()))
    assert texts(answer, "IntervalReadings/timeStamp") == expected

    later = "<AsyncReplyFlag>true</AsyncReplyFlag><CorrelationID>later</CorrelationID>"
    answer = await head_end.post(stored_get(SGM, span=span, header=later))
    assert (result_and_errors(answer), texts(answer, "Payload")) == (("OK",), [])
    await head_end.published()
    parts = [texts(each, "IntervalReadings/timeStamp") for each in head_end.receiver.answering("later")]
    assert [each for part in parts for each in part] == expected
    assert max(map(len, parts)) == 2000

    async def fail_at_the_end(*arguments):
        async for page in pages(*arguments):
            yield page
        raise StorageError("the disk has gone")

    [dispatcher] = head_end.fleet.controller_host.subscribers
    pages = dispatcher.backend.stored_readings
    dispatcher.backend.stored_readings = fail_at_the_end
    with pytest.raises(aiohttp.ClientPayloadError):
        await head_end.send(stored_get(SGM, span=span))
    status, answer = await head_end.send(stored_get(SGM, span=between(START_US - DAY, START_US)))
    assert (status, texts(answer, "faultcode")) == (500, ["soap:Server"])


@pytest.mark.accept
def test_a_stored_get_of_any_length_takes_little_memory(fleetctl, live, tmp_path):
    def peak_mb():
        return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024

    fleet = "start: 2027-01-04T00:00:00Z\nmetering: true\nmdms: {listen: '127.0.0.1:0'}\n"
    fleet += "endpoints: [{group: homes, count: 30, meter: {profile: kv2c}}]"
    (tmp_path / "fleet.yaml").write_text(fleet)
    fleetctl("simulate", "--for", "49h")
    with closing(sqlite3.connect(tmp_path / ".emcm/fleet.db")) as database, database:
        # The one whole day is repeated over the 85 days before the start.
        whole_day = parse_time("2027-01-05T00:00:00Z") // DAY
        for back in range(2, 87):
            database.execute(
                "INSERT OR REPLACE INTO raw_readings SELECT day - ?1, endpoint, time_s - ?1 * 86400, series,"
                " order_id, content FROM raw_readings WHERE day = ?2",
                (back, whole_day),
            )
    pid = live(fleet)
    url = json.loads(fleetctl("status", "--json").stdout)["mdms"].rstrip("/") + "/cim"
    span = between(DAY, parse_time("2027-01-04T00:00:00Z") - MINUTE)
    body = standard_get(nested("EndDeviceGroup/mRID", "homes"), options=span + STORED)
    before_mb = peak_mb()
    intervals = blocks = 0
    with build_opener(ProxyHandler({})).open(url, body.encode()) as response:
        for _, meter_reading in etree.iterparse(response, tag="{*}MeterReading"):
            intervals += len(texts(meter_reading, "IntervalReadings"))
            blocks = max(blocks, len(texts(meter_reading, "IntervalBlocks")))
            meter_reading.clear()
    print(f"{intervals:,} values; the fleet's peak went from {before_mb:.0f} to {peak_mb():.0f} MB")
    assert intervals == 30 * 85 * 96 * blocks > 500_000
    assert peak_mb() - before_mb < 30
