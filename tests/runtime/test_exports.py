"""Scheduled exports: each period's file appears once and whole, and between them they hold every reading."""

import asyncio
import json
import os
import signal
from collections import Counter
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from lxml import etree

from emcm.fleet.file import parse_fleet_config
from emcm.formats.values import parse_duration, parse_time
from emcm.kernel.errors import InputError
from emcm.runtime.exports import drafts, periods
from tests.helpers.exports import run_fleet, run_until_killed
from tests.helpers.launcher import fork
from tests.helpers.processes import eventually, kill

HOURLY = "{every: 1h, wait: 10m, folder: out}"
TWO_METERS = "[{group: north, meter: {profile: kv2c}}, {group: south, meter: {profile: i210}}]"


def fleet_file(*exports, start="2027-01-04T00:00:00Z", endpoints=TWO_METERS, more=""):
    head = f"start: {start}\n" if start else ""
    return f"{head}metering: true\nendpoints: {endpoints}\nexports: [{', '.join(exports)}]\n{more}"


def names_in(folder):
    return sorted(os.listdir(folder))


def rows_in(folder, pattern="*.csv"):
    """Return how often each row is in the files."""
    return Counter(row for path in folder.glob(pattern) for row in path.read_text().splitlines()[1:])


def stored_rows(fleetctl, until, *flags):
    return Counter(fleetctl("readings", "export", "--until", until, *flags).stdout.splitlines()[1:])


def test_the_files_are_what_readings_export_gives_for_each_local_day(live, fleetctl, tmp_path):
    exports = (
        "{every: 1d, folder: out, raw: true}",
        "{name: south, every: 1d, folder: out, format: jsonl, to: south, kind: interval}",
        "{name: usage, every: 1d, folder: out, format: espi, currency: usd, quantity: [energy_delivered]}",
    )
    live(fleet_file(*exports, start="2027-03-13T22:00:00-06:00", more="timezone: America/Chicago"))
    fleetctl("clock", "advance", "26h")
    out = tmp_path / "out"
    # Its first read of the meter's power quality log brings events of earlier days.
    (out / "readings.late-before.2027-03-13.csv").unlink()
    assert names_in(out) == [
        f"{name}.2027-03-{day}.{suffix}"
        for name, suffix in (("readings", "csv"), ("south", "jsonl"), ("usage", "xml"))
        for day in (13, 14)
    ]
    day = "readings", "export", "--since", "2027-03-14T00:00:01", "--until", "2027-03-15T00:00:00"
    for name, flags in {
        "readings.2027-03-14.csv": "--raw",
        "south.2027-03-14.jsonl": "--format jsonl --to south --kind interval",
        "usage.2027-03-14.xml": "--format espi --currency 840 --quantity energy_delivered",
    }.items():
        assert (out / name).read_text() == fleetctl(*day, *flags.split()).stdout
    assert len(etree.parse(out / "usage.2027-03-14.xml").findall(".//{*}IntervalReading")) == 2 * 23 * 4


def test_late_readings_get_a_file_of_their_own_and_a_file_that_was_taken_is_not_written_again(
    live, fleetctl, tmp_path
):
    g3_too = TWO_METERS.replace("]", ", {kind: g3, group: street}]")
    text = fleet_file("{every: 1h, wait: 0s, folder: out}", endpoints=g3_too)
    live(text)
    fleetctl("clock", "advance", "70m")
    fleetctl("fault", "jam", "--to", "north", "--for", "2h")
    fleetctl("clock", "advance", "1h")
    kill(tmp_path / ".emcm")
    taken = (tmp_path / "out").rename(tmp_path / "taken")
    # The late readings arrive while no export runs.
    fleetctl("simulate", "--for", "3h")
    live(text)
    fleetctl("clock", "advance", "1h")
    arrived = stored_rows(fleetctl, "0s")
    fleetctl("clock", "advance", "1h")
    out = tmp_path / "out"
    assert not {*names_in(out)} & {*names_in(taken)}
    assert len([*tmp_path.glob("*/readings.2027*")]) == 7
    late = rows_in(out, "*.late-before.*")
    assert {row.split(",")[0] for row in late} == {"0x00010000", "0x00010001", "0x00010002"}
    exported = rows_in(taken) + rows_in(out)
    assert arrived <= exported <= stored_rows(fleetctl, "2027-01-04T07:00:00Z")
    assert "readings arrived after their period's file" in (tmp_path / ".emcm/fleet.log").read_text()


def test_a_folder_that_fails_is_reported_and_nothing_is_lost_even_past_keep_readings(
    live, fleetctl, tmp_path
):
    def failing():
        return json.loads(fleetctl("status", "--json").stdout).get("failing_exports")

    (tmp_path / "share").write_text("not a folder")
    one_meter = "[{meter: {profile: i210}, order: {fast_billing: 1h}}]"
    live(fleet_file("{every: 1d, folder: share/out}", endpoints=one_meter, more="keep_readings: 1d"))
    fleetctl("clock", "advance", "74h")
    assert failing() == f"readings: {tmp_path}/share/out: Not a directory"
    expected = stored_rows(fleetctl, "2027-01-07T00:00:00Z")
    assert "2027-01-04T01:00:00" in "".join(expected)
    (tmp_path / "share").unlink()
    eventually((tmp_path / "share/out/readings.2027-01-06.csv").exists)
    assert (rows_in(tmp_path / "share/out"), failing()) == (expected, None)
    assert (tmp_path / ".emcm/fleet.log").read_text().count("an export has failed") == 1
    fleetctl("clock", "advance", "1d")
    assert not stored_rows(fleetctl, "2027-01-05T00:00:00Z")


def test_an_endpoint_that_was_removed_is_still_exported_and_a_new_schedule_goes_on(live, fleetctl, tmp_path):
    live(fleet_file(HOURLY))
    fleetctl("clock", "advance", "100m")
    of_south = stored_rows(fleetctl, "0s", "--to", "south")
    fleetctl("down")
    live(fleet_file("{every: 3h, wait: 10m, folder: out}", endpoints="[{meter: {profile: kv2c}}]"))
    fleetctl("clock", "advance", "2h")
    assert names_in(tmp_path / "out") == [f"readings.2027-01-04T0{hour}00+0000.csv" for hour in (0, 1)]
    assert rows_in(tmp_path / "out") == of_south + stored_rows(fleetctl, "2027-01-04T03:00:00Z")
    fleetctl("down")
    live(fleet_file())
    assert "written_until=2027-01-04T03:00:00Z" in (tmp_path / ".emcm/fleet.log").read_text()


def test_a_kill_at_each_step_neither_repeats_nor_loses_a_file(fleetctl, tmp_path):
    text = fleet_file("{every: 30m, wait: 0s, folder: out}", endpoints="[{meter: {profile: i210}}]")
    taken = tmp_path / "taken"
    taken.mkdir()
    # A period has 18 points at which to die. Each run also has to go on from what the last one left.
    for last_point in [*range(1, 19), 4, 3, 2, 1, None]:
        process = fork(run_until_killed, tmp_path, text, last_point)
        process.join(60)
        assert process.exitcode == (0 if last_point is None else -signal.SIGKILL)
        for path in tmp_path.glob("out/[!.]*"):
            assert not (taken / path.name).exists()
            path.rename(taken / path.name)
    starts = [name.split(".")[1] for name in names_in(taken) if "late" not in name]
    times = [datetime.strptime(start, "%Y-%m-%dT%H%M%z") for start in starts]
    assert [each.timestamp() - times[0].timestamp() for each in times] == [
        1800 * n for n in range(len(times))
    ]
    assert len(times) > 8
    assert len(rows_in(taken, "*late*")) > 8
    assert stored_rows(fleetctl, times[-1].isoformat()) <= rows_in(taken) <= stored_rows(fleetctl, "0s")
    assert names_in(tmp_path / "out") == []


def test_a_full_disk_and_another_states_file_are_reported_and_leave_no_part(tmp_path, monkeypatch):
    out = tmp_path / "out"
    out.mkdir()
    theirs = out / "readings.2027-01-04T0000+0000.csv"
    theirs.write_text("not taken yet")

    async def until(condition):
        async with asyncio.timeout(30):
            while not condition():
                await asyncio.sleep(0.01)

    async def work(fleet, advance):
        await advance("71m")
        assert f"{theirs.name} is there already" in fleet.status()["failing_exports"]
        assert (names_in(out), theirs.read_text()) == ([theirs.name], "not taken yet")
        with monkeypatch.context() as patch:
            create = drafts._create

            def create_on_a_full_disk(draft):
                create(draft).close()
                return Path("/dev/full").open("wb")

            patch.setattr(drafts, "_create", create_on_a_full_disk)
            theirs.unlink()
            await until(lambda: "No space left on device" in fleet.status()["failing_exports"])
            assert names_in(out) == []
        await until(lambda: "failing_exports" not in fleet.status())

    run_fleet(tmp_path, fleet_file(HOURLY), work)
    assert names_in(out) == [theirs.name]
    assert len(rows_in(out)) > 8


def test_periods_that_ended_while_the_fleet_was_stopped_wait_for_their_readings(tmp_path, monkeypatch):
    text = fleet_file(
        "{every: 1h, wait: 40m, folder: out}", start=None, endpoints="[{meter: {profile: kv2c}}]"
    )

    def run_at(time, duration):
        monkeypatch.setattr("emcm.fleet.fleet.system_time_us", lambda: parse_time(f"2027-01-04T{time}:00Z"))
        run_fleet(tmp_path, text, lambda _, advance: advance(duration))

    run_at("00:00", "20m")
    run_at("03:10", "41m")
    assert names_in(tmp_path / "out") == [f"readings.2027-01-04T0{hour}00+0000.csv" for hour in range(3)]
    assert "T03:00:00+00:00,interval" in (tmp_path / "out/readings.2027-01-04T0200+0000.csv").read_text()


@pytest.mark.parametrize(
    ("zone", "start", "every", "expected"),
    [
        ("America/Chicago", "2027-03-14T05:00", "1d", "2027-03-13 24, 2027-03-14 23, 2027-03-15 24"),
        ("America/Chicago", "2027-11-07T05:00", "1d", "2027-11-07 25, 2027-11-08 24"),
        ("America/Chicago", "2027-11-07T06:30", "1h", "2027-11-07T0100-0500 1, 2027-11-07T0100-0600 1"),
        ("America/Chicago", "2027-03-14T06:00", "6h", "2027-03-14T0000-0600 5, 2027-03-14T0600-0500 6"),
        ("America/Havana", "2027-03-13T12:00", "1d", "2027-03-13 24, 2027-03-14 23"),  # with no 00:00
        ("America/Havana", "2027-11-07T05:30", "1d", "2027-11-07 25, 2027-11-08 24"),  # with two
        ("Asia/Kathmandu", "2027-01-04T00:00", "1h", "2027-01-04T0500+0545 1"),
    ],
)
def test_periods_follow_the_local_clock(zone, start, every, expected):
    [export] = parse_fleet_config(fleet_file(f"{{every: {every}, folder: out}}")).exports
    zone = ZoneInfo(zone)
    start_us = periods.period_start_us(parse_time(f"{start}:00Z"), export.every_us, zone)
    for label, hours in map(str.split, expected.split(", ")):
        end_us = periods.period_end_us(start_us, export.every_us, zone)
        assert periods.file_name(export, start_us, end_us, zone, late=False) == f"readings.{label}.csv"
        assert end_us - start_us == parse_duration(f"{hours}h")
        start_us = end_us


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        ("{every: 7h, folder: out}", "divide a day"),
        ("{every: 0s, folder: out}", "from 5m to 1d"),
        ("{every: 1d}", "'folder' is missing"),
        ("{every: 1d, folder: README}", "'README' is a file"),
        ("{every: 1d, folder: out, name: ../up}", "can't start a file's name"),
        ("{every: 1d, folder: out, fromat: csv}", "did you mean 'format'"),
        ("{every: 1d, folder: out, wait: 31d}", "at most 30d"),
        ("{every: 1d, folder: out, to: []}", "to: is an empty list"),
        ("{every: 1d, folder: out, currency: USD}", "only a Green Button feed"),
        ("{every: 1d, folder: out, format: espi, kind: register}", "holds no registers"),
        ("{every: 1d, folder: out, format: espi, raw: true}", "adds a column to a CSV"),
        ("{every: 1d, folder: a}, {every: 1h, folder: b, name: Readings}", "two exports are called"),
    ],
)
def test_a_wrong_entry_is_refused_with_its_line(entries, expected, tmp_path):
    (tmp_path / "README").touch()
    with pytest.raises(InputError, match=f"fleet.yaml:4: .*{expected}"):
        parse_fleet_config(fleet_file(entries), folder=tmp_path)


def test_exports_need_metering_and_a_group_that_exists(fleetctl, tmp_path):
    with pytest.raises(InputError, match="exports need metering"):
        parse_fleet_config(fleet_file(HOURLY).replace("metering: true", ""))
    (tmp_path / "fleet.yaml").write_text(fleet_file("{every: 1d, folder: out, to: [south, nroth]}"))
    assert "fleet.yaml:4: there is no group 'nroth'; did you mean 'north'?" in fleetctl("up", status=2).stderr
