"""`mdms outbox --drop` and `mdms replay`, as an operator runs them."""

import asyncio
import csv
import json
import sqlite3
import tracemalloc
from collections import Counter, defaultdict
from contextlib import closing
from datetime import datetime
from pathlib import Path

import pytest
from aiohttp import web

from emcm.kernel.clock import HOUR
from emcm.mdms.replay import replay
from tests.helpers.mdms import (
    KV2C,
    SGM,
    Receiver,
    envelope,
    refs,
    run_head_end,
    serial,
    texts,
    until,
    validated,
)

RELEASED = Path(__file__).parents[1] / "released" / "0.2"
FAULT = envelope("<s:Fault><faultstring>never</faultstring></s:Fault>")
G3_METER = "0x00090000"


def fleet_file(mdms, more_endpoints=""):
    text = "start: 2027-01-04T22:00:00Z\nmetering: true\n"
    text += f"endpoints: [{{count: 2, meter: {{profile: kv2c}}}}, {more_endpoints}]\n"
    return text + f"mdms: {{listen: '127.0.0.1:0', {mdms}}}"


@pytest.fixture
def run(fleetctl):
    """Runs a command while the test's receiver goes on answering."""
    return lambda *words, **options: asyncio.to_thread(fleetctl, *words, **options)


async def answer_of(command):
    return json.loads((await command).stdout)


async def held_messages(run):
    async with asyncio.timeout(60):
        while True:
            outboxes = await answer_of(run("mdms", "outbox", "--json"))
            if held := [each for outbox in outboxes for each in outbox["held"]]:
                return held


async def test_dropping_a_message_from_a_live_fleet_frees_its_meter(run, live, tmp_path):
    def refuse_the_first_of_one_meter(raw):
        first = next((each for each in receiver.offered if SGM.encode() in each), None)
        return web.Response(status=500, text=FAULT) if raw == first else None

    def taken_of_that_meter():
        return [each for each in receiver.taken if SGM in texts(each, "mRID")]

    receiver = Receiver()
    receiver.respond = refuse_the_first_of_one_meter
    async with receiver.listening():
        await asyncio.to_thread(live, fleet_file(f"deliver_to: '{receiver.url}'"))
        await run("clock", "advance", "65m")
        [held] = await held_messages(run)
        assert (held["endpoint"], held["cause"], taken_of_that_meter()) == (SGM, "never", [])
        assert held["id"] in (await run("mdms", "outbox")).stdout

        refused = await run("mdms", "outbox", "--drop", held["id"], "--drop", "7", status=2)
        assert "has the id '7', so nothing was dropped" in refused.stderr
        said = (await run("mdms", "outbox", "--drop", held["id"].upper())).stdout
        assert said.startswith(f"Dropped {held['id']}, which was queued at 2027-01-04T22:")
        assert f"{SGM}  CreatedMeterReadings  " in said
        await until(lambda: len(taken_of_that_meter()) >= 3)
        await run("down")
    assert not any(held["id"] in texts(each, "MessageID") for each in receiver.taken)
    assert f"id={held['id']}" in (tmp_path / ".emcm/fleet.log").read_text().partition("was dropped")[2]


def test_dropping_from_the_outbox_of_0_2_while_it_is_stopped_and_while_it_has_no_mdms(
    fleetctl, live, tmp_path
):
    def outbox(*words):
        return json.loads(fleetctl("mdms", "outbox", *words, "--json").stdout)

    assert "no fleet is running" in fleetctl("mdms", "outbox", "--drop", "7", status=3).stderr
    assert not (tmp_path / ".emcm").exists()
    (tmp_path / ".emcm").mkdir()
    with closing(sqlite3.connect(tmp_path / ".emcm/fleet.db")) as database:
        database.executescript((RELEASED / "outbox.sql").read_text())
    cim, multispeak = outbox()
    [in_cim], [in_multispeak] = cim["held"], multispeak["held"]
    assert in_cim["cause"] == in_multispeak["cause"] == "HTTP 503"

    [dropped] = outbox("--drop", in_multispeak["id"])
    assert (dropped["dialect"], dropped["message"]) == ("multispeak", "ReadingChangedNotification")
    assert f'MessageID="{in_multispeak["id"]}"' in dropped["envelope"]
    fleetctl("mdms", "outbox", "--drop", in_multispeak["id"], status=2)

    live("metering: true\nendpoints: [{meter: {profile: i210}}]")
    assert (tmp_path / ".emcm/fleet.log").read_text().count("have no URL to go to") == 2
    assert "serves no MDMS" in fleetctl("mdms", "replay", "--since", "1h", status=2).stderr
    outbox("--drop", in_cim["id"])
    assert [(each["messages"], each["held"]) for each in outbox()] == [
        (cim["messages"] - 1, []),
        (multispeak["messages"] - 1, []),
    ]


def readings_in(message):
    """Return the meter, the time and the value of each reading in a message of either dialect."""
    [meter] = set(texts(message, "mRID") + texts(message, "deviceID")) or [None]
    elements = message.iter("{*}IntervalReadings", "{*}Readings", "{*}readingValue")
    return [
        (
            meter,
            datetime.fromisoformat(each.findtext("{*}timeStamp") or each.findtext("{*}dateTime")),
            each.findtext("{*}value"),
        )
        for each in elements
    ]


async def test_what_simulate_made_is_replayed_in_order_in_both_dialects(run, live, tmp_path):
    async def replayed(*words):
        receiver.taken.clear()
        counts = await answer_of(run("mdms", "replay", *words, "--json"))
        await until(lambda: len(receiver.taken) >= counts["messages"])
        return counts, [validated(each) for each in receiver.taken]

    async def exported(*words):
        rows = csv.DictReader((await run("readings", "export", *words)).stdout.splitlines())
        return Counter((row["endpoint"], datetime.fromisoformat(row["time"]), row["value"]) for row in rows)

    receiver = Receiver()
    async with receiver.listening():
        text = fleet_file(
            f"deliver_to: '{receiver.url}', multispeak_to: '{receiver.url}'",
            f"{{kind: g3, first_id: {G3_METER}}}",
        )
        (tmp_path / "fleet.yaml").write_text(text)
        outage = f"steps: [{{wait: 70m}}, {{fault: power, to: {KV2C}, for: 70m}}]"
        (tmp_path / "outage.yaml").write_text(outage)
        await run("simulate", "--for", "245m", "--scenario", "outage.yaml")
        await run("mdms", "replay", "--since", "1d", status=3)
        await asyncio.to_thread(live, text, "--speed", 0.2)
        # The endpoints report as they boot, and that is published by itself.
        await run("clock", "advance", "1m")
        while await answer_of(run("mdms", "outbox", "--json")):
            await asyncio.sleep(0.1)

        counts, messages = await replayed("--since", "30d")
        stored = await exported()
        assert {meter for meter, _, _ in stored} == {SGM, KV2C, G3_METER}
        assert counts["readings"] == stored.total()
        for id_element in ("mRID", "deviceID"):
            of_dialect = [each for each in messages if texts(each, id_element)]
            assert Counter(reading for each in of_dialect for reading in readings_in(each)) == stored
        times = defaultdict(list)
        for message in messages:
            of_events = map(
                datetime.fromisoformat, texts(message, "createdDateTime") + texts(message, "eventTime")
            )
            names = (
                texts(message, "mRID") + texts(message, "deviceID") + texts(message, "outageDetectDeviceID")
            )
            dialect_and_meter = bool(texts(message, "mRID")), names[0]
            times[dialect_and_meter] += sorted([*of_events, *(time for _, time, _ in readings_in(message))])
        assert all(each == sorted(each) for each in times.values())
        assert [kind for each in messages for kind in texts(each, "outageEventType")] == [
            "Outage",
            "Restoration",
        ]
        codes = [code for each in messages for code in refs(each, "EndDeviceEventType")]
        assert (codes.count("6.20.1.185"), counts["events"]) == (1, len(codes))

        narrower = "--since", "2027-01-05T00:00:00Z", "--to", KV2C
        _, messages = await replayed(*narrower)
        of_cim = [each for each in messages if texts(each, "mRID")]
        assert Counter(reading for each in of_cim for reading in readings_in(each)) == await exported(
            *narrower
        )
        assert [kind for each in messages for kind in texts(each, "outageEventType")] == ["Restoration"]

        nothing = await run("mdms", "replay", "--since", "2030-01-01T00:00:00Z", status=1)
        assert "nothing to publish" in nothing.stderr
        await run("mdms", "replay", "--since", "yesterday", status=2)
        await run("down")


async def test_a_replayed_event_names_the_meter_of_its_time(tmp_path):
    async def work(head_end):
        address = int(SGM, 16)
        registry = head_end.fleet.controller.metering.registry
        registry.add_event(address, registry.now_s, "sag")
        await head_end.advance("1m")
        record = registry.record(address)
        record.device.serial = "NEW"
        record.installations.add(serial="NEW", since=registry.now_s)
        registry.save(address, record)
        registry.add_event(address, registry.now_s, "swell")
        await head_end.outbox_emptied()
        first_ids = [texts(each, "MessageID") for each in head_end.receiver.taken]
        head_end.receiver.taken.clear()
        [dispatcher] = head_end.fleet.controller_host.subscribers
        await replay(dispatcher, None, 0)
        messages = await head_end.published()
        assert [name for each in messages for name in texts(each, "Assets/Names/name")] == [
            serial(SGM),
            "NEW",
        ]
        assert not any(texts(each, "MessageID") in first_ids for each in messages)

    await run_head_end(tmp_path, work, endpoints="[{meter: {profile: i210}}]")


class ForgetfulReceiver(Receiver):
    """It runs in the process that is measured, so it keeps none of what it takes."""

    async def handle(self, request):
        await request.read()
        return web.Response()


@pytest.mark.accept
@pytest.mark.timeout(900)
async def test_a_replay_of_ten_times_the_history_takes_no_more_memory(tmp_path, fleetctl):
    endpoints = "[{count: 24, meter: {profile: kv2c}}]"
    (tmp_path / "fleet.yaml").write_text(f"metering: true\nendpoints: {endpoints}")
    fleetctl("simulate", "--for", "20d", "--state", "state", timeout=600)

    async def peak_bytes(head_end, hours):
        [dispatcher] = head_end.fleet.controller_host.subscribers
        tracemalloc.start()
        try:
            counts = await replay(dispatcher, None, head_end.fleet.clock.now_us - hours * HOUR)
            return counts, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    async def work(head_end):
        short, short_peak = await peak_bytes(head_end, 48)
        long, long_peak = await peak_bytes(head_end, 480)
        assert long["readings"] > 9 * short["readings"]
        assert long_peak < 1.5 * short_peak
        print(short, long, short_peak, long_peak)
        await head_end.outbox_emptied()

    await run_head_end(tmp_path, work, endpoints=endpoints, warm="1s", speed=1, receiver=ForgetfulReceiver())
