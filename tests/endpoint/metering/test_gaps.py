"""An interval that is lost is a row that says so, and no reading goes under another meter's serial number."""

import csv
import io
import json
from itertools import pairwise

import pytest

from emcm.controller.insight.reading_selection import ReadingSelection
from emcm.controller.metering import queries
from emcm.controller.metering.scaling import ReportedConfig, readings_of
from emcm.kernel.clock import HOUR, SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import to_datetime
from emcm.meter.procedures import run_procedure
from emcm.meter.session_state import SessionState
from emcm.protocols.metering import MISSING
from emcm.protocols.pb import metering_pb2 as pb
from emcm.runtime import metering_commands
from emcm.views.reading_export import export_readings
from tests.helpers.fleet import A
from tests.helpers.metering import QUARTER, metered, reprogram

ONLY_INTERVALS = "{events: off, flags: off}"
SOURCE = "ST62.LP_SEL_SET1[1].LP_SOURCE_SELECT"
LOST, LOST_TO_A_CHANGE = ("1.4.4",), ("1.4.4", "1.4.6")
OLD_SERIAL, NEW_SERIAL = f"{A:016d}", "0000000000000042"


def call(rig, procedure):
    run_procedure(rig.radio.meter(A), bytes((procedure, 0, 1)), SessionState(), rig.clock.now_us)


async def doubtful(rig):
    """The quality of each interval that has one to note, by its end. No span of time may lack an interval."""
    intervals = await rig.readings("interval")
    assert all(
        later.time_us - later.duration_s * SECOND <= each.time_us for each, later in pairwise(intervals)
    )
    assert intervals[-1].time_us > rig.clock.now_us - 2 * QUARTER
    assert not any(each.value for each in intervals if "1.4.4" in each.quality)
    return {
        f"{to_datetime(each.time_us):%H:%M}": each.quality for each in intervals if each.quality != ("1.0.0",)
    }


async def test_an_interval_lost_to_a_new_channel_is_marked_in_every_export(tmp_path):
    async with metered(tmp_path, "kv2c", order=ONLY_INTERVALS) as rig:
        await rig.wait("37m")
        reprogram(rig, SOURCE, 7)
        await rig.wait("25m")
        assert await doubtful(rig) == {"00:45": LOST_TO_A_CHANGE}
        assert "configuration changed" in (await rig.ask("load_profile", since="1h")).answer.reason
    exported = {form: io.StringIO() for form in ("csv", "jsonl", "espi")}
    lost = ReadingSelection(
        since="2027-01-04T00:45:00Z", until="2027-01-04T00:45:00Z", quantities=["energy_delivered"]
    )
    for form, out in exported.items():
        assert await export_readings(tmp_path, lost, form, out) == 1
    [row] = csv.DictReader(io.StringIO(exported["csv"].getvalue()))
    assert row["quality"] == json.loads(exported["jsonl"].getvalue())["quality"] == "1.4.4 1.4.6"
    assert "<ReadingQuality>" in exported["espi"].getvalue()


@pytest.mark.parametrize(
    ("profile", "path", "value", "lost"),
    [
        ("kv2c", "ST15.SELECTION[0].MULTIPLIER", 10, ["00:45"]),
        ("i210", "ST15.SELECTION[0].MULTIPLIER", 10, ["00:45"]),
        (
            "extends: generic\ntables: {ST61: {writable: true}}",
            "ST61.MAX_INT_TIME_SET1",
            5,
            ["00:35", "00:40", "00:45"],
        ),
    ],
    ids=["multiplier", "multiplier with no load profile", "interval length"],
)
async def test_other_changes_of_configuration_leave_no_silent_gap(tmp_path, profile, path, value, lost):
    async with metered(tmp_path, profile, order=ONLY_INTERVALS) as rig:
        await rig.wait("37m")
        reprogram(rig, path, value)
        await rig.wait("40m")
        assert await doubtful(rig) == dict.fromkeys(lost, LOST_TO_A_CHANGE)


async def test_a_change_before_the_first_read_leaves_no_silent_gap(tmp_path):
    async with metered(tmp_path, "kv2c", order=ONLY_INTERVALS) as rig:
        await rig.wait("7m")
        reprogram(rig, SOURCE, 7)
        await rig.wait("25m")
        assert await doubtful(rig) == {"00:15": LOST_TO_A_CHANGE}


async def test_a_change_that_is_undone_before_the_endpoint_looks(tmp_path):
    async with metered(tmp_path, "kv2c", order=ONLY_INTERVALS) as rig:
        await rig.wait("20m")
        rig.radio.reset(A, HOUR)
        await rig.wait("30m")
        earlier = rig.value(SOURCE)
        reprogram(rig, SOURCE, 7)
        reprogram(rig, SOURCE, earlier)
        await rig.wait("2h")
        assert await doubtful(rig) == {"00:30": LOST, "00:45": LOST, "01:00": ("1.4.6",)}


async def test_intervals_that_the_meter_has_overwritten_are_marked(tmp_path):
    small = "extends: generic\ntables: {ST61: {fields: {NBR_BLKS_SET1: 2, NBR_BLK_INTS_SET1: 2}}}"
    async with metered(tmp_path, small, order=ONLY_INTERVALS) as rig:
        await rig.wait("20m")
        rig.radio.reset(A, 2 * HOUR)
        await rig.wait("3h")
        found = await doubtful(rig)
    assert set(found.values()) == {LOST}
    assert {"00:30", "00:45", "01:00", "01:15"} <= found.keys()


async def test_a_stop_in_recording_is_marked(tmp_path):
    async with metered(tmp_path, "generic", order=ONLY_INTERVALS) as rig:
        await rig.wait("20m")
        call(rig, 17)
        await rig.wait("1h")
        call(rig, 16)
        await rig.wait("1h")
        found = await doubtful(rig)
    assert found == {"00:30": ("1.4.7",), "00:45": LOST, "01:00": LOST, "01:15": LOST, "01:30": ("1.4.2",)}


@pytest.mark.accept
async def test_a_gap_beyond_the_map_of_the_endpoint_is_marked(tmp_path):
    async with metered(tmp_path, "kv2c", order=ONLY_INTERVALS) as rig:
        await rig.wait("20m")
        rig.radio.reset(A, 30 * HOUR)
        reprogram(rig, SOURCE, 7)
        await rig.wait("34h")
        assert set((await doubtful(rig)).values()) == {LOST_TO_A_CHANGE}


async def test_a_register_that_is_cleared_gives_a_marked_interval(tmp_path):
    no_profile = "{load_profile: off, fast_billing: 15m, events: off, flags: off}"
    async with metered(tmp_path, "generic", order=no_profile) as rig:
        await rig.wait("20m")
        call(rig, 3)
        await rig.wait("30m")
        assert await doubtful(rig) == {"00:30": LOST}


def test_a_value_that_is_no_number_is_a_marked_row():
    channel = pb.Quantity(role=pb.Quantity.INTERVAL, uom=8 | 1 << 8, offset="100")
    config = ReportedConfig.of(pb.MeterConfigReportRsp(sets=[{"interval": 900, "channels": [channel] * 2}]))
    interval = pb.Interval(digits=[0, 5], exponents=[MISSING, 0]).SerializeToString()
    found = [(each.value, each.quality) for each in readings_of(A, "", 900, 0, config, interval)]
    assert found == [(0, LOST), (105, ("1.0.0",))]


async def marry(rig, **marriage):
    await metering_commands.marry(rig.fleet, pb.Call(to="all", marry=marriage))


@pytest.mark.parametrize("profile", ["i210c", "i210"])
async def test_readings_go_under_the_serial_of_the_meter_that_made_them(tmp_path, profile):
    async with metered(tmp_path, profile, order=ONLY_INTERVALS) as rig:
        await rig.wait("20m")
        swapped_us, rig.radio.meter(A).label = rig.clock.now_us, NEW_SERIAL
        await rig.wait("30m")
        assert len(await rig.events("not_married")) == 1
        assert max(each.time_us for each in await rig.readings("interval")) < swapped_us
        await marry(rig)
        await rig.wait("1h")
        assert LOST_TO_A_CHANGE in (await doubtful(rig)).values()
        found = [*await rig.readings("interval"), *await rig.readings("register")]
        latest = await queries.latest_registers(rig.fleet.store, [A])
    assert {each.meter_serial for each in latest[A]} == {NEW_SERIAL}
    serials = {
        (each.time_us > swapped_us, each.meter_serial) for each in found if "1.4.4" not in each.quality
    }
    assert serials == {(False, OLD_SERIAL), (True, NEW_SERIAL)}


@pytest.mark.parametrize("kept", [None, 3])
async def test_old_readings_never_go_under_a_later_meter(tmp_path, monkeypatch, kept):
    if kept is not None:
        monkeypatch.setattr("emcm.controller.metering.boot._INSTALLATIONS_KEPT", kept)
    serials = [f"{number:016d}" for number in range(20)]
    async with metered(tmp_path, order=ONLY_INTERVALS) as rig:
        for serial in serials:
            rig.radio.meter(A).label = serial
            await marry(rig)
            await rig.wait("5m")
            await rig.ask("billing")
            await rig.wait("1s")  # times are whole seconds, so no meter is exchanged in that of a reading
        found = [each.meter_serial for each in await rig.readings("register") if each.source == "on_demand"]
    assert found == (serials if kept is None else [""] * 18 + serials[-2:])


@pytest.mark.parametrize("command", ["disconnect", "demand_reset"])
async def test_no_command_reaches_an_exchanged_meter_until_it_is_married(tmp_path, command):
    async with metered(tmp_path, order=ONLY_INTERVALS) as rig:
        await rig.wait("1m")
        line = rig.watch_line()
        await rig.ask("season", season="1", start="5m")
        rig.radio.meter(A).label = NEW_SERIAL
        assert (await rig.ask(command)).status == "FAILED"
        await rig.wait("10s")
        for kind in (command, "clear_flags", "billing", "power_quality"):
            reply = await rig.ask(kind)
            assert (reply.status, f"and reads {NEW_SERIAL}" in reply.answer.reason) == ("FAILED", True)
        await marry(rig)
        await rig.wait("10m")
        assert not line.writes
        assert await rig.statuses("season") == ["SCHEDULED", "FAILED"]
        assert (await rig.ask(command)).status == "OK"


async def test_a_marriage_before_the_endpoint_has_looked_takes_the_new_meter(tmp_path):
    async with metered(tmp_path, order=ONLY_INTERVALS) as rig:
        await rig.wait("1m")
        rig.radio.meter(A).label = NEW_SERIAL
        await marry(rig)
        await rig.wait("1m")
        assert (await rig.ask("billing")).readings[0].meter_serial == NEW_SERIAL
        with pytest.raises(InputError, match="empty"):
            await marry(rig, serial=" ")


async def test_an_exchanged_meter_gives_no_metrics_after_a_boot_that_could_not_read_it(tmp_path):
    async with metered(tmp_path, order=ONLY_INTERVALS) as rig:
        await rig.wait("1m")
        rig.radio.meter(A).label = NEW_SERIAL
        await rig.wait("20m")
        rig.fault("meter_dead", for_="20s")
        rig.fault("reset")
        await rig.wait("1m")
        reply = await rig.ask("power_quality")
        assert (reply.status, len(reply.readings)) == ("FAILED", 0)


async def test_an_endpoint_starts_married_to_the_meter_of_the_fleet_file(tmp_path):
    async with metered(tmp_path) as rig:
        rig.fault("meter_swap", for_="20m")
        await rig.wait("15m")
        assert len(await rig.events("not_married")) == 1
        await rig.wait("2h")
        assert {each.meter_serial for each in await rig.readings("interval")} == {f"{A:016d}"}
