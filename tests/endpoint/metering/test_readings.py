import sqlite3
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from emcm.benchmark.metering import carry
from emcm.controller.metering import queries
from emcm.controller.metering.load_profile import cover
from emcm.controller.metering.scaling import Reading
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.formats.values import parse_time
from emcm.kernel.clock import DAY, HOUR, SECOND
from emcm.protocols import ota
from emcm.protocols.metering import REPORT, pack, unpack
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import quality_codes, scales
from tests.helpers.fleet import READ, A
from tests.helpers.metering import QUARTER, TWO_SETS, metered

CHICAGO = "timezone: America/Chicago\nstart: "
MORE_SHIFTS = (200, 3600, 9000, -200, -500, -9000, 3 * 86_400)
SIX_HOURLY = "{billing: 6h}"


@pytest.mark.parametrize("profile", ["generic", "kv2c", "i210", "i210c", "sgm3000"])
async def test_every_model_adds_up_over_a_bad_radio(tmp_path, profile):
    async with metered(tmp_path, profile, order=SIX_HOURLY, loss="20%", duplicate="10%", jitter="1s") as rig:
        await rig.wait("12h5m")
        assert len(await rig.check_intervals()) == 48


@pytest.mark.parametrize(("mode", "source"), [("demand", "derived"), ("demand-lp", "load_profile_1")])
async def test_the_mode_is_read_from_the_meter(tmp_path, mode, source):
    async with metered(tmp_path, f"extends: kv2c\nmode: {mode}\n", order="{billing: 1h}") as rig:
        await rig.wait("2h1m")
        assert {each.source for each in await rig.check_intervals()} == {source}
        assert (await rig.ask("price_signal", on="on")).ok
        assert f"{mode} mode" in (await rig.ask("season", season="1")).answer.reason


@pytest.mark.parametrize("down", [False, True])
@pytest.mark.parametrize(
    ("start", "change", "hours"),
    [("2027-03-13T12:00", "2027-03-14T08:00Z", 23), ("2027-11-06T12:00", "2027-11-07T07:00Z", 25)],
)
async def test_daylight_saving(tmp_path, start, change, hours, down):
    async with metered(tmp_path, settings=CHICAGO + start) as rig:
        await rig.wait("12h20m")
        if down:
            rig.radio.reset(A, 4 * HOUR)
        await rig.wait("25h")
        intervals, (_, first, second) = await rig.check_intervals(), await rig.readings("register")
    assert second.time_us - first.time_us == hours * HOUR
    for each in intervals:
        in_summer = (each.time_us > parse_time(change)) == (hours == 23)
        assert each.quality == (("1.4.16",) if in_summer else ("1.0.0",))


@pytest.mark.parametrize("profile", ["i210", "i210c"])
async def test_a_register_rolls_over(tmp_path, profile):
    # Six digits of watt hours.
    text = f"extends: {profile}\nni_format1: 3\ndaily_kwh: 1200\nsolar_share: 0\n"
    async with metered(tmp_path, text, order=SIX_HOURLY) as rig:
        await rig.wait("36h1m")
        await rig.check_intervals(rollover=1000)
        values = [each.value for each in await rig.readings("register")]
        assert values != sorted(values)


@pytest.mark.parametrize(
    "seconds", [500, -3600, *(pytest.param(each, marks=pytest.mark.accept) for each in MORE_SHIFTS)]
)
@pytest.mark.parametrize("undone", ["by the endpoint", "at once", "while the endpoint is down"])
async def test_a_clock_is_set_wrong_and_right_again(tmp_path, seconds, undone):
    async with metered(tmp_path, order=SIX_HOURLY) as rig:
        await rig.wait("65m")
        if undone == "while the endpoint is down":
            rig.radio.reset(A, HOUR)
        rig.shift_clock(seconds)
        if undone != "by the endpoint":
            await rig.wait("4m" if undone == "at once" else "40m")
            rig.shift_clock(-seconds)
        await rig.wait("5h")
        intervals = await rig.check_intervals()
        marked = [each for each in intervals if {"1.4.64", "1.4.128"} & set(each.quality)]
        assert {"1.4.64", "1.4.128"} <= {code for each in marked for code in each.quality}
        assert abs(marked[0].time_us - intervals[4].time_us) <= QUARTER
        assert len(await rig.events("clock_set")) == (undone == "by the endpoint")
    # Once the clock is right, the intervals are those of a meter whose clock was never touched.
    async with metered(tmp_path / "untouched", order=SIX_HOURLY) as rig:
        await rig.wait("365m")
        assert (await rig.readings("interval"))[10:24] == intervals[10:24]


@pytest.mark.parametrize(("profile", "off"), [("i210c", "24h"), ("i210c", "40h"), ("i210", "24h")])
async def test_a_day_off_the_air(tmp_path, profile, off):
    async with metered(tmp_path, profile) as rig:
        await rig.wait("20m")
        rig.fault("jam", for_=off)
        await rig.wait(off)
        rig.up.clear()
        await rig.wait("25h")
        intervals = await rig.check_intervals()
    assert {each.quality for each in intervals} == {("1.0.0",)}
    if profile == "i210c":
        reports = [pb.Report.FromString(f.body[6:]) for f in rig.up if f.stream == 7 and f.body]
        assert max(len(each.loadProfile.intervals) for each in reports) == 2


@pytest.mark.parametrize("profile", ["i210", "i210c"])
async def test_new_constants_never_scale_an_old_reading(tmp_path, profile):
    async with metered(tmp_path / "untouched", profile) as rig:
        await rig.wait("6h1m")
        truth = {each.time_us: each.value for each in await rig.readings("interval")}
    async with metered(tmp_path, profile) as rig:
        await rig.wait("50m")
        # Reports from before the change arrive after it.
        write = r'operations {action: C1219_ACTION_WRITE tableType: STD_TBL tableNum: 15 tableData: "\x0a"}'
        await rig.start(f"startTime: {rig.clock.now_us // SECOND + 3000}", write)
        await rig.wait("1m")
        rig.fault("jam", for_="80m")
        await rig.wait("310m")
        found = await rig.readings("interval")
        assert len(await rig.events("configuration_changed")) == 1
        assert (await queries.meters(rig.fleet.store))[A].correlationId == 2
    assert {each.value * 1000 / each.raw for each in found if "1.4.4" not in each.quality} == {1, 10}
    assert all(
        abs(each.value - truth[each.time_us]) <= Decimal("0.01")
        for each in found
        if each.quality == ("1.0.0",)
    )
    assert len(found) >= 23


async def test_a_second_set_with_more_intervals_in_a_period_than_the_map_holds(tmp_path):
    async with metered(tmp_path, TWO_SETS, order="{load_profile: [1h, 12h], flags: off}") as rig:
        await rig.wait("24h10m")
        found = await rig.readings("interval")
    quarters, fives = ([each.value for each in found if each.duration_s == length] for length in (900, 300))
    assert (len(quarters), len(fives)) == (96, 288)
    assert quarters == [sum(fives[n : n + 3]) for n in range(0, 288, 3)]


async def test_only_tiers_that_changed_are_sent(tmp_path):
    # A Saturday, all off-peak.
    async with metered(tmp_path, settings="start: 2027-01-09T06:00:00Z") as rig:
        await rig.wait("18h1m")
        assert [len(await rig.readings("register", tier=tier)) for tier in (None, 0, 1, 2)] == [2, 2, 1, 1]


async def test_a_self_read_is_stamped_at_midnight(tmp_path):
    order = "{use_self_read: true, billing_filter: energy_delivered}"
    async with metered(tmp_path, order=order, settings="start: 2027-01-04T20:00:00Z") as rig:
        await rig.wait("4h6m")
        await rig.check_intervals()
        assert (await rig.readings("register"))[-1].time_us % DAY == 0
        assert not await rig.readings("register", "max_demand_delivered")


async def test_a_monthly_demand_reset_has_its_day(tmp_path):
    order = "{demand_reset: monthly, demand_reset_day: 5, load_profile: off, flags: off, events: off}"
    async with metered(tmp_path, order=order) as rig:
        await rig.wait("5d")
        [reset] = await rig.events("demand_reset")
        assert (reset.time_us, rig.value("ST23.NBR_DEMAND_RESETS")) == (parse_time("2027-01-06T00:00Z"), 1)


async def test_a_meter_of_another_make_gets_the_standard_tables(tmp_path):
    text = "extends: i210c\nmodel: OTHER\nbyte_order: big\nni_format1: 0\nni_format2: 4\ntime_format: 3\n"
    async with metered(tmp_path, text, order="{billing: 1h}") as rig:
        await rig.wait("2h1m")
        await rig.check_intervals()
        assert (await rig.ask("power_quality")).status == "REFUSED"


async def test_an_unknown_order_is_dropped_and_answered_with_the_current_one(tmp_path):
    async with metered(tmp_path) as rig:
        await rig.wait("1m")
        report = pb.Report(
            billing={"orderId": 7, "time": rig.clock.now_us // SECOND, "blocks": [{"digits": [1]}]}
        )
        rig.down.clear()
        rig.radio.endpoints[A].context.uplink.send(5, ota.seal(REPORT, report.SerializeToString()))
        await rig.wait("1m")
        assert not await rig.readings("register")
        [order] = [pb.Request.FromString(each.body[6:]).setDataOrder for each in rig.down if each.stream == 3]
        assert order.orderId == (await queries.meters(rig.fleet.store))[A].orderId


async def test_old_readings_and_events_are_deleted(tmp_path):
    async with metered(tmp_path, "i210", settings="keep_readings: 1d", order="{fast_billing: 1h}") as rig:
        rig.cut(60)
        await rig.wait("3d2h")
        assert rig.clock.now_us - (await rig.readings("register"))[0].time_us == DAY + 2 * HOUR
        assert not await rig.events("boot")


async def test_a_subscriber_hears_of_each_reading_once_through_restarts(tmp_path):
    heard = []

    class Subscriber:
        def on_readings(self, journal, readings):
            journal.then(heard.extend, readings)

        def on_event(self, journal, event):
            pass

    async with metered(tmp_path, loss="30%") as rig:
        rig.fleet.controller_host.subscribers.append(Subscriber())
        rig.fault("controller_restart", in_="905800ms", every="900100ms", for_="1s")
        rig.fault("reset", in_="20m", every="31m")
        await rig.wait("5h10m")
        rig.fleet.controller.records.add_readings(
            [Reading(7, "G", rig.clock.now_us, "register", "x", None, Decimal("1.50"), "V")]
        )
        await rig.wait("1s")
        stored = [each async for own in queries.readings(rig.fleet.store, [A, 7]) for each in own]
    assert len(stored) > 40
    assert sorted(heard, key=repr) == sorted(stored, key=repr)


async def test_a_state_from_before_metering_opens(tmp_path):
    with closing(sqlite3.connect(tmp_path / "fleet.db")) as database:
        database.executescript(Path(__file__).with_name("before_metering.sql").read_text())
    async with metered(tmp_path, "kv2c", count=2, order="{billing: 1h}") as rig:
        assert (await rig.fleet.report(1))["outcomes"] == {"SUCCESS": 2}
        assert await rig.outcomes(await rig.start(READ)) == {"SUCCESS": 2}
        await rig.wait("2h1m")
        await rig.check_intervals()
        assert (
            await rig.ask("read_table", table="MT67", offset="154", length="2")
        ).answer.data == b"\x24\x77"


async def test_another_seed_on_the_same_state_moves_no_register(tmp_path):
    for seed in (1, 2):
        async with metered(tmp_path, order="{billing: 1h}", seed=seed) as rig:
            await rig.wait("125m")
            assert max(each.value for each in await rig.check_intervals()) < 2


async def test_the_capacity_load_fits_its_share_of_the_air(tmp_path):
    carried = await carry(tmp_path, 7, 1000, 2 * HOUR)
    assert carried.uplink_bytes < 160
    assert (max(carried.backlogs), carried.billed) == (0, 1)
    assert carried.slowest_ping_s < 20


def test_scaling_is_exact():
    delivered_wh = 0b1001 << 14
    quantity = pb.Quantity(uom=delivered_wh, multiplier="7.2", divisor=8, offset="0.5")
    first, second = scales([quantity, quantity])
    assert (first.name, second.name, first.unit) == ("energy_delivered", "energy_delivered_2", "kWh")
    assert first.value(123_456_789_012_345_678) == Decimal("111111110111111.1107")
    assert quality_codes(0b1010, 3) == ("1.2.32", "1.4.128", "1.4.3")
    assert unpack(*pack([1, 0.1, Decimal("-2.50"), b"\xff"])) == [1, Decimal("0.1"), Decimal("-2.5"), None]


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 6))))
def test_spans_hold_what_was_put_in(spans):
    edges, covered = [], set()
    for after, length in spans:
        cover(edges, after, after + length)
        covered.update(range(after, after + length))
    assert edges == sorted(set(edges))
    assert {n for low, high in zip(edges[::2], edges[1::2], strict=True) for n in range(low, high)} == covered


async def test_a_small_setting_moves_no_interval_though_a_large_one_follows_before_the_next_read(tmp_path):
    values = []
    for is_set in (False, True):
        async with metered(tmp_path / str(is_set), "generic", order="{events: off, flags: off}") as rig:
            await rig.wait("65m")
            rig.fault("meter_dead", for_="150m")
            rig.shift_clock(is_set * 1)
            await rig.wait("82m")
            rig.shift_clock(is_set * 300)
            await rig.wait("6h")
            values.append([each.value for each in await rig.readings("interval")][:9])
    assert values[1] == pytest.approx(values[0], abs=Decimal("0.005"))


async def test_polls_that_take_their_steps_together_store_what_they_would_in_turn(tmp_path, monkeypatch):
    async def stored_after_two_hours(state):
        async with metered(state, count=4, order="{spread: 0s}", loss="10%") as rig:
            await rig.wait("2h")
            addresses = rig.fleet.resolve("all")
            readings = [each async for own in queries.readings(rig.fleet.store, addresses) for each in own]
            return readings, await queries.events(rig.fleet.store, addresses)

    async def go_on(session):
        pass

    together = await stored_after_two_hours(tmp_path / "together")
    monkeypatch.setattr(MeterSession, "give_way", go_on)
    assert await stored_after_two_hours(tmp_path / "in_turn") == together
    assert len({each.endpoint for each in together[0]}) == 4
