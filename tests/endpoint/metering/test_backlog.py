"""After a time off the air, the newest data comes first, at no more than twice the usual pace."""

import sqlite3
from collections import Counter
from contextlib import closing
from itertools import pairwise
from pathlib import Path

import pytest

from emcm.endpoint.metering import fast_billing
from emcm.kernel.clock import HOUR, SECOND
from tests.helpers.fleet import A
from tests.helpers.metering import QUARTER, metered, watch_reports

ONLY_READINGS = "{events: off, flags: off}"
EVERY_MODEL = [
    "generic",
    "i210:relay",
    "i210:no-relay",
    "sgm3000",
    *(f"{model}:{mode}" for model in ("kv2c", "i210c") for mode in ("demand", "demand-lp", "tou")),
]
QUICK_MODELS = ("i210:relay", "kv2c:demand", "i210c:tou")


class Published:
    """A subscriber, as the MDMS outbox is."""

    def __init__(self, rig):
        self.readings = []
        rig.fleet.controller_host.subscribers.append(self)

    def on_readings(self, journal, readings):
        journal.then(self.readings.extend, readings)

    def on_event(self, journal, event):
        pass


def newest_us(arrival):
    return getattr(arrival.report, arrival.kind).time * SECOND


def of_intervals(arrivals):
    return [each for each in arrivals if each.stream == 7 and each.kind in ("billing", "loadProfile")]


def most_in_a_period(arrivals):
    times_us = [each.time_us for each in arrivals]
    return max(sum(start <= each < start + QUARTER for each in times_us) for start in times_us)


async def check_derived(rig):
    """Each pair of neighbouring reads has its interval, which is their rise. Returns the intervals."""
    # Where a billing read has the same second as a fast one, a query gives only the billing read.
    registers = await rig.readings("register")
    reads = [each for each in registers if each.source == "fast_billing" or each.time_us % QUARTER == 0]
    intervals = await rig.readings("interval")
    assert [(each.time_us, each.duration_s * SECOND, each.value) for each in intervals] == [
        (after.time_us, after.time_us - before.time_us, after.value - before.value)
        for before, after in pairwise(reads)
    ]
    assert intervals[-1].time_us > rig.clock.now_us - 2 * QUARTER
    return intervals


@pytest.mark.parametrize(
    "model",
    [pytest.param(each, marks=() if each in QUICK_MODELS else pytest.mark.accept) for each in EVERY_MODEL],
)
async def test_ten_hours_off_the_air(tmp_path, monkeypatch, model):
    arrivals = watch_reports(monkeypatch)
    async with metered(tmp_path, f'"{model}"') as rig:
        published = Published(rig)
        await rig.wait("67m")
        rig.jam(10 * 3600)
        await rig.wait("10h")
        back_us = rig.clock.now_us
        arrivals.clear()
        await rig.wait("11h")
        stored = await rig.readings("interval")
        if stored[0].source == "derived":
            await check_derived(rig)
        now_us = rig.clock.now_us

    reports = of_intervals(arrivals)
    assert most_in_a_period(reports) == 2
    assert all(len(each.report.loadProfile.intervals) <= 2 for each in reports)
    # The first is the one that the radio had already been given when the jam began.
    assert newest_us(reports[1]) > back_us - QUARTER
    for each in reports[1:]:
        newest_known_us = max(newest_us(other) for other in reports if other.time_us <= each.time_us)
        assert newest_known_us > each.time_us - 2 * QUARTER

    assert {later.time_us - each.time_us for each, later in pairwise(stored)} == {QUARTER}
    assert stored[0].time_us < back_us - 10 * HOUR < now_us - 2 * QUARTER < stored[-1].time_us
    heard = [each for each in published.readings if each.kind == "interval"]
    assert sorted(each for each in heard if each.quantity == "energy_delivered") == stored


async def test_a_backlog_arrives_once_through_loss_resets_and_further_jams(tmp_path):
    async with metered(tmp_path, "i210", order=ONLY_READINGS, loss="30%", duplicate="10%") as rig:
        published = Published(rig)
        await rig.wait("20m")
        for fault in ("reset", "controller_restart", "reset", "controller_restart"):
            rig.jam(5000)
            await rig.wait("101m")
            rig.fault(fault)
            await rig.wait("10m")
        await rig.wait("7h")
        intervals = await check_derived(rig)
    assert {each.duration_s for each in intervals[1:]} == {900}
    assert set(Counter((e.time_us, e.kind, e.quantity, e.source) for e in published.readings).values()) == {1}


@pytest.mark.parametrize("pause", ["0s", "20m", "35m"])
async def test_a_backlog_that_overflows_gives_long_intervals_and_loses_no_energy(
    tmp_path, monkeypatch, pause
):
    monkeypatch.setattr(fast_billing, "_MOST_HELD", 2)
    async with metered(tmp_path, "i210", order=ONLY_READINGS) as rig:
        await rig.wait("20m")
        for _ in range(2):
            rig.jam(5400)
            await rig.wait("90m")
            await rig.wait(pause)
        await rig.wait("2h")
        intervals = await check_derived(rig)
    assert {each.quality for each in intervals if each.duration_s > 900} == {("1.4.3",)}


async def test_a_backlog_of_release_0_1_drains_at_the_same_pace(tmp_path, monkeypatch):
    with closing(sqlite3.connect(tmp_path / "fleet.db")) as database:
        database.executescript(Path(__file__).with_name("backlog_of_0_1.sql").read_text())
    arrivals = watch_reports(monkeypatch)
    async with metered(tmp_path, "i210") as rig:
        began_us = rig.clock.now_us
        await rig.wait("4h")
        intervals = await check_derived(rig)
    reports = of_intervals(arrivals)
    assert most_in_a_period(reports) == 2
    assert newest_us(reports[1]) > began_us - QUARTER
    assert [each.duration_s for each in intervals[1:]] == [900] * 27


async def test_only_the_newest_metrics_wait_for_the_radio(tmp_path, monkeypatch):
    arrivals = watch_reports(monkeypatch)
    async with metered(tmp_path, order="{power_quality: 15m, events: off, flags: off}") as rig:
        await rig.wait("20m")
        rig.jam(3 * 3600)
        await rig.wait("3h")
        back_us = rig.clock.now_us
        arrivals.clear()
        await rig.wait("9m")
        dropped = (await rig.ask("setting", A, name="dropped_messages")).answer.values["dropped_messages"]
    [metrics] = [each for each in arrivals if each.kind == "powerQuality"]
    assert (newest_us(metrics) > back_us - QUARTER, dropped) == (True, 11)
