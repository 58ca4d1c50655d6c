"""A counting meter's tables agree with each other, whatever happens to it and however often it is asked."""

import tracemalloc
from datetime import datetime, time
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emcm.meter.device import Meter
from emcm.meter.port import Port
from emcm.models.profile_file import load_profile
from emcm.protocols.c1219.sources import sources
from tests.helpers.meter_port import MODELS, Rig

CHICAGO = ZoneInfo("America/Chicago")
IDENTIFY = bytes.fromhex("ee 00 00 00 00 01 20 13 10")
SHORT = "tables: {ST61: {fields: {NBR_BLKS_SET1: 3, NBR_BLK_INTS_SET1: 8}}}"
ROOMY = "tables: {ST61: {fields: {NBR_BLKS_SET1: 60, NBR_BLK_INTS_SET1: 24}}}"

EVENTS = {
    "wait": lambda rig, n: rig.wait(f"{n * 7}s"),
    "clock": lambda rig, n: rig.set_clock(by_s=(n - 1500) // (1 + n % 3 * 100)),
    "cut": lambda rig, n: (
        rig.meter.power_off(rig.now_us),
        rig.wait(f"{n}s"),
        rig.meter.power_on(rig.now_us),
    ),
    "relay": lambda rig, n: rig.call("SP21", (n % 2 * 100, 1, 0, n % 3 * 20, 0, 0, 0, 0)),
    "reset": lambda rig, n: rig.call("SP9", (n % 4,)),
    "season": lambda rig, n: rig.call("SP9", (4 | n % 4 << 3,)),
}
STORIES = st.lists(st.tuples(st.sampled_from(["wait", *EVENTS]), st.integers(0, 3000)), max_size=12)
# Just before summer time starts, and just before it ends.
STARTS = st.sampled_from(["2027-03-14T05:00:07Z", "2027-11-07T04:30:00Z"])


@pytest.mark.parametrize("name", MODELS)
def test_every_table_of_a_shipped_profile_fits_its_layout(name):
    rig = Rig(name)
    rig.bytes("ST23")
    rig.wait("4d")
    for table, data in rig.everything().items():
        if table not in (0x800 + 67, 0x800 + 200):
            assert rig.layouts.encode(table, rig.layouts.decode(table, data)) == data
    assert rig.delivered() > 40_000
    assert not rig.meter.setup.problems


@pytest.mark.parametrize("number", range(14))
def test_the_same_meter_in_other_formats_shows_the_same_values(number):
    formats = {
        "ni_format1": number,
        "ni_format2": 13 - number,
        "time_format": 1 + number % 4,
        "byte_order": ("little", "big")[number // 4 % 2],
        "integer_format": ("twos-complement", "ones-complement", "sign-and-magnitude")[number % 3],
        "id_form": ("text", "bcd")[number % 2],
    }
    usual, other = Rig(changes=SHORT), Rig(changes=SHORT + "".join(f"\n{k}: {v}" for k, v in formats.items()))
    for path in ("ST1", "ST23.TOT_DATA_BLOCK", "ST28", "ST55", "ST63", "ST64.LP_DATA_SETS[0]"):
        assert other.get(path) == usual.get(path)


@settings(max_examples=25)
@given(STARTS, STORIES)
def test_intervals_and_tiers_add_up_to_the_registers(start, story):
    rig = Rig(changes=f"solar_share: 100%\n{ROOMY}", start=start, zone=CHICAGO)
    rig.bytes("ST23")
    for name, number in story:
        EVENTS[name](rig, number)
    rig.call("SP17")
    registers, intervals = rig.get("ST23"), rig.intervals()
    totals = registers["TOT_DATA_BLOCK"]["SUMMATIONS"]
    for channel in (0, 1):
        assert sum(values[channel] for _, _, values in intervals) == totals[channel] > 0
        assert sum(tier["SUMMATIONS"][channel] for tier in registers["TIER_DATA_BLOCK"]) == totals[channel]
    newest = rig.get("ST64.LP_DATA_SETS")[rig.get("ST63.LAST_BLOCK_ELEMENT")]
    assert [each["BLOCK_END_READ"] for each in newest["END_READINGS"]] == totals[:2]


@settings(max_examples=25)
@given(STARTS, STORIES)
def test_neither_reads_nor_a_restart_change_what_a_meter_shows(start, story):
    left_alone, pestered = (Rig(changes=SHORT, start=start, zone=CHICAGO) for _ in range(2))
    for rig in (left_alone, pestered):
        rig.bytes("ST23")
        for name, number in story:
            EVENTS[name](rig, number)
            if rig is pestered:
                rig.bytes("ST63")
                meter = Meter(rig.meter.profile, 7, CHICAGO)
                meter.changed = {key: content for key, content in rig.saved.items() if content}
                meter.on_change, rig.meter = rig.meter.on_change, meter
                rig.log_on()
        rig.call("SP7")
    assert pestered.everything() == left_alone.everything()


def test_the_demand_is_the_highest_interval_and_a_reset_moves_it():
    rig = Rig()
    end, _, values = max(rig.intervals(), key=lambda interval: interval[2][0])
    before = rig.get("ST23")
    peak = before["TOT_DATA_BLOCK"]["DEMANDS"][0]
    assert peak == {"EVENT_TIME": [end], "CUM_DEMAND": 0, "DEMAND": [4 * values[0]]}
    assert max(tier["DEMANDS"][0]["DEMAND"] for tier in before["TIER_DATA_BLOCK"]) == peak["DEMAND"]
    # The vars at that time, for a power factor of 0.95.
    assert rig.get("ST23.TOT_DATA_BLOCK.COINCIDENTS[0].COINCIDENT_VALUES[0]") == int(4 * values[0] * 0.328684)

    assert rig.call("SP9", b"\1") == b"\1"
    assert rig.get("ST25.REGISTER_DATA") == before
    after = rig.get("ST23.TOT_DATA_BLOCK.DEMANDS[0]")
    assert (after["CUM_DEMAND"], after["DEMAND"], rig.get("ST23.NBR_DEMAND_RESETS")) == (
        4 * values[0],
        [0],
        1,
    )


def test_a_sliding_demand_spans_its_sub_intervals():
    fields = "ST11: {fields: {SLIDING_DEMAND_FLAG: 1}}, ST13: {hex: 0f04 0f04 0f04}"
    rig = Rig(changes=f"tables: {{{fields}}}")
    energies = [values[0] for _, _, values in rig.intervals()]
    highest = max(sum(energies[i : i + 4]) for i in range(len(energies)))
    assert rig.get("ST23.TOT_DATA_BLOCK.DEMANDS[0].DEMAND[0]") == highest


def test_tiers_follow_the_calendar():
    rig = Rig(start="2027-01-05T00:00:00Z")
    monday = [(end.time(), values[0]) for end, _, values in rig.intervals()]
    spans = {1: (time(7), time(17)), 2: (time(17), time(21))}
    for tier, (start, stop) in spans.items():
        expected = sum(energy for end, energy in monday if start < end <= stop)
        assert rig.get(f"ST23.TIER_DATA_BLOCK[{tier}].SUMMATIONS[0]") == expected


@pytest.mark.parametrize(
    ("start", "tier", "special", "season"),
    [("2027-11-24T18:00Z", 2, 15, 3), ("2027-11-25T18:00Z", 0, 0, 3), ("2027-07-01T15:00Z", 2, 15, 2)],
)
def test_the_clock_state(start, tier, special, season):
    status = Rig(start=start).get("ST55.STATUS")
    assert (status["CURR_TIER"], status["SPECIAL_SCHD_ACTIVE"], status["SEASON"]) == (tier, special, season)


def test_midnight_brings_a_self_read_and_a_new_season():
    rig = Rig(start="2027-02-27T12:00:00Z")
    rig.bytes("ST23")
    rig.wait("36h")
    at_midnight = rig.get("ST23")
    rig.wait("2d1h")
    reads = rig.entries("ST26")
    assert [each["REGISTER_INFO"]["END_DATE_TIME"].day for each in reads] == [28, 1, 2, 3]
    assert reads[1]["REGISTER_DATA"] == rig.get("ST24.REGISTER_DATA") == at_midnight
    assert rig.get("ST24.REGISTER_INFO") == {"END_DATE_TIME": datetime(2027, 3, 1), "SEASON": 0}
    assert (rig.get("ST26.OVERFLOW_FLAG"), rig.history()) == (1, [21, 21, 24, 21, 21])


def test_an_outage_shows_everywhere():
    rig = Rig()
    before = rig.delivered()
    rig.meter.power_off(rig.now_us)
    assert rig.port.receive(IDENTIFY, rig.now_us) == Port(rig.meter).receive(IDENTIFY, rig.now_us) == b""
    rig.wait("30m")
    rig.meter.power_on(rig.now_us)
    assert (rig.delivered(), rig.get("ST3.POWER_FAILURE_FLAG"), rig.history()) == (before, 1, [1, 2])
    rig.wait("25m")
    assert [status for _, status, _ in rig.intervals()[-5:]] == ["00", "22", "24", "22", "00"]
    assert rig.port.receive(IDENTIFY, rig.now_us)[:8] == b"\x06\xee\0\0\0\0\x05\0"


def test_recorded_intervals_outlast_a_thousand_power_cuts():
    rig = Rig()
    recorded = rig.intervals()
    for _ in range(1000):
        rig.meter.power_off(rig.now_us)
        rig.wait("1s")
        rig.meter.power_on(rig.now_us)
        rig.wait("1s")
    assert rig.intervals()[: len(recorded)] == recorded


def test_summer_time_ends_a_block_and_marks_the_intervals():
    rig = Rig(start="2027-03-14T08:30:00Z", zone=CHICAGO)
    marks = [(end.time(), status) for end, status, _ in rig.intervals()[-3:]]
    assert marks == [(time(2), "00"), (time(3, 15), "10"), (time(3, 30), "10")]


@pytest.mark.parametrize(
    ("by_s", "marks"),
    [
        (60, [(15, "00"), (30, "42")]),
        (-60, [(15, "00"), (30, "83")]),
        (1800, [(30, "02"), (0, "42")]),
    ],
)
def test_setting_the_clock_marks_the_interval(by_s, marks):
    rig = Rig()
    rig.bytes("ST63")
    rig.set_clock(by_s=by_s)
    rig.wait("11m")
    assert [(end.minute, status) for end, status, _ in rig.intervals()[-2:]] == marks
    old, new = rig.entries("ST74")
    assert ((new["HISTORY_TIME"] - old["HISTORY_TIME"]).total_seconds(), new["USER_ID"]) == (by_s, 77)


def test_the_load_profile_wraps_and_counts_what_is_unread():
    rig = Rig(changes=SHORT)
    assert [end.time() for end, _, _ in rig.intervals()[::16]] == [time(6, 15), time(10, 15)]
    assert (rig.get("ST63.NBR_UNREAD_BLOCKS"), rig.get("ST63.OVERFLOW_FLAG")) == (3, 1)
    rig.call("SP5", (3, 2, 0))
    assert (rig.get("ST63.NBR_UNREAD_BLOCKS"), rig.get("ST63.OVERFLOW_FLAG")) == (1, 0)
    rig.call("SP4", (3,))
    assert rig.intervals() == []
    rig.wait("10m")
    assert [(end.time(), status) for end, status, _ in rig.intervals()] == [(time(10, 30), "02")]


def test_an_interval_too_large_for_its_type_is_marked():
    rig = Rig("kv2c", "tables: {ST62: {fields: {INT_FMT_CDE1: UINT8}}}")
    assert rig.intervals()[-1][1:] == ("01", [255, 0, 255, 255])


def test_new_scaling_applies_to_later_readings():
    rig = Rig()
    before = rig.delivered()
    rig.set("ST15.SELECTION[0].MULTIPLIER", 10)
    source = sources(rig.layouts)[0]
    assert (source.scaled(rig.delivered()), source.unit) == (before // 10 * 10, "Wh")
    rig.wait("10m")
    assert [status for _, status, _ in rig.intervals()] == ["06"]
    assert [(each["EVENT_CODE"], each["EVENT_ARGUMENT"]) for each in rig.entries("ST76")] == [(10, b"\x0f\0")]


def test_programming_that_makes_no_sense_spoils_only_what_rests_on_it():
    rig = Rig()
    rig.set("ST62.INT_FMT_CDE1", 3)
    assert (rig.bytes("ST64"), rig.get("ST3.CONFIGURATION_ERROR_FLAG")) == (None, 1)
    assert rig.delivered() > 0
    rig.set("ST62.INT_FMT_CDE1", 4)
    rig.call("SP11")
    assert (rig.intervals(), rig.get("ST3.CONFIGURATION_ERROR_FLAG")) == ([], 0)


def test_instruments_agree_with_the_energy():
    rig = Rig("kv2c", "solar_share: 0")
    before = rig.delivered()
    rig.wait("5m")
    found = rig.get("MT110")
    phases = zip(
        found["LINE_TO_NEUTRAL_DECIVOLTS"], found["DECIAMPS"], found["POWER_FACTOR_PERCENT"], strict=True
    )
    assert sum(v * a * pf for v, a, pf in phases) / 1e4 == pytest.approx(
        12 * (rig.delivered() - before), rel=0.01
    )
    assert rig.get("ST28.PRESENT_VALUE[1]") / 10 == pytest.approx(
        found["LINE_TO_NEUTRAL_DECIVOLTS"][0], abs=1
    )


def test_voltage_events_are_logged_once_across_the_wrap():
    rig = Rig("kv2c", "disturbance_every: 10m\nhistory: 0")
    assert rig.entries("MT112") == []
    rig.wait("40h")
    log, numbers = rig.get("MT112"), [each["EVENT_NUMBER"] for each in rig.entries("MT112")]
    total = log["SAG_COUNT"] + log["SWELL_COUNT"]
    assert (total in (239, 240, 241), numbers) == (True, list(range(total - 199, total + 1)))
    rig.call("MP80", (195, 0))
    data = rig.bytes("MT112")
    assert (len(data), data[3], data[9]) == (15 + 200 * 23, (total - 1) % 200, 5)
    rig.set("MT111.MONITORING_ENABLED", 0)
    rig.wait("1h")
    assert rig.bytes("MT112") == data


def test_a_meter_with_only_counters():
    rig = Rig("i210", "disturbance_every: 0")
    rig.meter.disturb(rig.now_us)
    assert rig.get("MT112") == {"SAG_COUNT": 1, "SWELL_COUNT": 0}


def test_the_seed_and_the_serial_number_choose_the_load():
    readings = [
        Rig(serial=serial, seed=seed).delivered() for serial, seed in [(1, 1), (1, 1), (2, 1), (1, 2)]
    ]
    assert (readings[0], len(set(readings))) == (readings[1], 3)


def test_a_meter_is_small():
    profile, now_us = load_profile("kv2c"), Rig().now_us
    Meter(profile).read(23, now_us)
    tracemalloc.start()
    meters = [Meter(profile, serial) for serial in range(20)]
    built = tracemalloc.get_traced_memory()[0]
    for meter in meters:
        meter.read(23, now_us)
    alive = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert built / len(meters) < 300
    assert alive / len(meters) < 10_000
