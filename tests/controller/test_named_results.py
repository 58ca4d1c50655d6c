"""Failures and results give fields by name and value, and plain bytes from their first difference."""

import csv
import io
import json
import sqlite3
from contextlib import closing

import pytest
from typer.testing import CliRunner

from emcm.cli.main import app
from emcm.fleet.file import parse_fleet_config
from emcm.fleet.fleet import open_fleet
from emcm.fleet.named_fields import group_by_layouts
from emcm.kernel.clock import SECOND
from emcm.program.findings import compare_bytes
from emcm.program.source import load
from emcm.program.steps import ReadStep
from emcm.program.validation import Validation
from emcm.protocols.pb import program_pb2 as pb

TARIFFS = """
radio: {endpoints_per_access_point: 2}
endpoints:
  - {group: new, count: 1, meter: {profile: kv2c, tables: {ST6: {fields: {TARIFF_ID: TOU28}}}}}
  - {group: old, count: 2, meter: {profile: kv2c, tables: {ST6: {fields: {TARIFF_ID: TOU27}}}}}
  - {group: odd, count: 1, meter: {profile: kv2c, tables: {ST6: {fields: {TARIFF_ID: =TOU}}}}}
"""
ONE_METER = "endpoints: [{count: 1, meter: {profile: kv2c}}]"
CHECK_TARIFF = "{verify: ST6.TARIFF_ID, value: TOU28}"


@pytest.fixture
def cli(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, words, catch_exceptions=False).stdout


@pytest.fixture
def run(tmp_path, cli):
    def run(fleet, steps, *flags, head="profile: kv2c"):
        (tmp_path / "fleet.yaml").write_text(fleet)
        (tmp_path / "program.yaml").write_text(f"{head}\nsteps: [{steps}]")
        return cli("run", "program.yaml", "--state", ".emcm", *flags)

    return run


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_a_failure_and_the_results_name_the_field(run, cli, jobs):
    report = run(TARIFFS, f"{{read: ST1, offset: 4, length: 3}}, {CHECK_TARIFF}", "--jobs", jobs)
    assert 'ST6.TARIFF_ID: expected "TOU28", found "TOU27"' in report
    assert 'ST6.TARIFF_ID: expected "TOU28", found "=TOU"' in report
    rows = list(csv.DictReader(io.StringIO(cli("campaign", "results", "1"))))
    assert [row["ST6.TARIFF_ID"] for row in rows] == ["TOU28", "TOU27", "TOU27", "'=TOU"]
    assert list(rows[1].items())[9:] == [
        ("meter_serial", "0000000000065537"),
        ("group", "old"),
        ("time", "2027-01-04T00:00:01Z"),
        ("field", "ST6.TARIFF_ID"),
        ("first_difference", ""),
        ("ST1 at offset 4", "hex:6b5632"),
        ("ST6.TARIFF_ID", "TOU27"),
    ]
    assert json.loads(cli("campaign", "results", "1", "--json"))[1]["fields"] == [
        {"operation_index": 0, "table": "ST1", "offset": 4, "hex": "6b5632"},
        {"operation_index": 1, "path": "ST6.TARIFF_ID", "value": "TOU27"},
    ]


@pytest.mark.parametrize(
    ("step", "expected", "found"),
    [
        ("{verify: 'ST54.TIER_SWITCHES[7].SWITCH_HOUR', value: 13}", "13", "14"),
        ("{verify: 'ST54.TIER_SWITCHES[7].SWITCH_MIN', value: 8}", "8", "0"),
        ("{verify: 'ST54.TIER_SWITCHES[7].SWITCH_MIN', value: 1}", "1", "another value, with 0x00 under"),
        ("{verify: 'ST13.INTERVAL_VALUE[0].INT_LENGTH', min: 20}", "at least 20", "15"),
        ("{verify: ST13.INTERVAL_VALUE, hex: 0f001e003c00}", "30", "15 (2 values differ, CRC-32"),
        ("{require: ST1.ED_MODEL, value: kV2, not: true}", 'not "kV2"', '"kV2"'),
        ("{require: ST1.ED_MODEL, text: I210}", '"I210"', '"kV2"'),
    ],
)
def test_each_kind_of_check_gives_values(run, step, expected, found):
    [failure] = json.loads(run(ONE_METER, step, "--json", head="profile: kv2c\nguard: true"))["failures"]
    assert failure["field"].startswith("ST")
    assert failure["expected"] == expected
    assert failure["found"].startswith(found)


def test_a_field_is_decoded_in_each_meter_s_own_byte_order(run, cli):
    fleet = (
        "endpoints: [{count: 1, meter: {profile: kv2c}}, {count: 1, meter: {profile: kv2c, byte_order: big}}]"
    )
    run(fleet, "{read: 'ST13.INTERVAL_VALUE[0].INT_LENGTH'}")
    little, big = json.loads(cli("campaign", "results", "1", "--json"))
    assert little["response"]["results"] != big["response"]["results"]
    assert little["fields"][0]["value"] == big["fields"][0]["value"] == 15


def test_a_field_is_not_named_in_a_meter_that_has_it_elsewhere(run):
    fleet = "endpoints: [{count: 1, meter: {profile: kv2c, byte_order: big}}]"
    report = run(fleet, "{require: 'ST13.INTERVAL_VALUE[0].INT_LENGTH', value: 15}", "--json")
    [failure] = json.loads(report)["failures"]
    assert "field" not in failure
    assert (failure["expected"], failure["found"]) == ("0f 00", "00 0f")


@pytest.mark.parametrize("guard", [False, True])
def test_a_real_meter_s_layout_is_known_only_behind_a_guard(tmp_path, guard):
    (file := tmp_path / "program.yaml").write_text(f"profile: kv2c\nguard: {guard}\nsteps: [{CHECK_TARIFF}]")
    names = load(file).names
    assert group_by_layouts(names, [1], lambda _: None) == {names.profile_layouts if guard else None: [1]}


def test_secrets_are_not_among_the_fields(run, cli):
    run("endpoints: [{count: 1, meter: {tables: {ST45: {size: 4}}}}]", "{read: ST45}", head="")
    [entry] = json.loads(cli("campaign", "results", "1", "--json"))
    assert entry["fields"] == [{"operation_index": 0, "table": "ST45", "offset": 0, "hex": "(secret)"}]


async def test_names_outlast_their_files_and_a_retry_and_are_deleted_with_the_campaign(tmp_path):
    files = {
        "maker.layout": "format 1\ntable MT200 SCRATCH\n  COLOUR UINT8\n",
        "meter.yaml": "extends: generic\nlayouts: [maker.layout]",
        "program.yaml": "profile: meter.yaml\nsteps: [{verify: MT200.COLOUR, value: 7}]",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    source = load(tmp_path / "program.yaml")
    for name in files:
        (tmp_path / name).unlink()
    async with open_fleet(parse_fleet_config("endpoints: [{count: 1}]"), tmp_path) as fleet:
        await fleet.wait(await fleet.start_campaign("test", source.message, names=source.names))
        [failure] = (await fleet.wait(await fleet.retry_campaign(1)))["failures"]
        assert (failure["field"], failure["expected"], failure["found"]) == ("MT200.COLOUR", "7", "0")
        fleet.campaigns.discard(1)
        await fleet.advance(SECOND)
    with closing(sqlite3.connect(tmp_path / "fleet.db")) as database:
        for table in ("program_names", "campaign_layouts", "member_layouts"):
            assert database.execute(f"SELECT campaign FROM {table}").fetchall() == [(2,)]


def test_many_findings_fit_a_screen(run):
    report = run(
        "endpoints: [{count: 40, meter: {profile: kv2c}}]", "{verify: ST1.MFG_SERIAL_NUMBER, value: X}"
    )
    assert "38 more causes, on 38 endpoints" in report
    assert len(report.splitlines()) <= 24


def test_long_bytes_are_shown_from_their_first_difference_and_findings_stay_apart():
    expected = bytes(80)
    validation = Validation.of(pb.Validation(hexStringCompare=expected))
    step = ReadStep(54, 100, 80, validation, compatibility=False)
    start = bytes(40) + b"\1" + bytes(30)
    tails = bytes(9), b"\1" * 9, b"\2" * 9, b""
    findings = [compare_bytes(step, validation, start + tail) for tail in tails]
    assert len(set(findings)) == len(tails)
    assert {finding.first_difference for finding in findings} == {140}
    assert findings[0][:2] == ("... 01 00 00 00 00 00 00 00 ...", "... 00 00 00 00 00 00 00 00 ...")
    assert compare_bytes(step, validation, bytes(50)).found == "no more bytes"


def test_short_bytes_are_shown_whole_with_the_offset_of_a_later_difference(run):
    report = run(ONE_METER, "{verify: ST1, offset: 4, text: kV9}")
    assert '  found        "kV2"\n  differs      first at offset 6\n' in report


def test_a_rehearsal_names_the_field(tmp_path, cli):
    (tmp_path / "program.yaml").write_text(f"profile: kv2c\nsteps: [{CHECK_TARIFF}]")
    shown = cli("program", "rehearse", "program.yaml", "--profile", "kv2c")
    assert 'ST6.TARIFF_ID: expected "TOU28", found ""' in shown
