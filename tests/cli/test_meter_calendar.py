"""`fleetctl meter calendar`."""

import json
import re
from pathlib import Path

import pytest

from emcm.cli.main import main
from tests.helpers.calendars import calendar_of, shipped, with_calendar

SENSELESS = 'extends: kv2c\ntables: {ST54: {fields: {"TIER_SWITCHES[3].SWITCH_HOUR": 29}}}'


@pytest.fixture
def calendar(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, and gives its status, its output and its errors."""
    monkeypatch.chdir(tmp_path)

    def run(*args):
        monkeypatch.setattr("sys.argv", ["fleetctl", "meter", "calendar", *args])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


def test_a_meter_and_its_profile_print_a_target_that_changes_nothing(calendar, serve_meter):
    status, text, errors = calendar("--port", serve_meter("--profile", "kv2c", "--pty"))
    assert (status, text, errors) == calendar("--profile", "kv2c")
    assert (status, errors) == (0, "")
    assert with_calendar(shipped(), text).tables == shipped().tables
    as_json = calendar("--profile", "kv2c", "--json")[1]
    assert calendar_of(as_json).meaning() == calendar_of(text).meaning()
    assert json.loads(as_json)["calendar"]["days"]["day_1"] == {
        "00:00": 0,
        "07:00": 1,
        "17:00": 2,
        "21:00": 0,
    }


def test_a_senseless_calendar_is_printed_with_warnings(calendar):
    Path("bad.yaml").write_text(SENSELESS)
    status, text, errors = calendar("--profile", "bad.yaml", "--json")
    (problem,) = json.loads(text)["calendar"]["problems"]
    assert (status, errors) == (1, f"warning: {problem}\n")
    assert "SWITCH_HOUR is 29" in problem


@pytest.mark.parametrize(
    ("args", "status", "says"),
    [
        ([], 2, "give --port or --profile"),
        (["--profile", "kv2c", "--port", "no-such-port"], 2, "give --port or --profile"),
        (["--profile", "kv2c:demand"], 1, "this meter has no calendar"),
    ],
)
def test_it_needs_one_meter_that_has_a_calendar(calendar, args, status, says):
    found, text, errors = calendar(*args)
    assert (found, text) == (status, "")
    assert says in errors


def test_the_manuals_example_fits_a_shipped_meter():
    page = (Path(__file__).parents[2] / "docs/reference/tables.md").read_text(encoding="utf-8")
    example = re.search(r"^calendar:.*?(?=```)", page, re.MULTILINE | re.DOTALL)[0]
    assert with_calendar(shipped(), example).tables != shipped().tables


def test_a_clone_whose_meter_refused_the_table_has_an_unknown_calendar(calendar):
    tables = {f"ST{table}": {"hex": shipped().tables[table].hex()} for table in (0, 21, 51)}
    Path("clone.yaml").write_text(json.dumps({"tables": tables | {"ST54": {"refuse": "isc"}}}))
    status, text, errors = calendar("--profile", "clone.yaml")
    assert (status, text) == (1, "")
    assert "unknown, as clone.yaml has no content for ST54" in errors
