import json
import signal
import subprocess
import sys

import pytest

from emcm.cli.main import main
from emcm.kernel.errors import EmcmError, InputError
from emcm.runtime.socket_client import call
from tests.helpers.operating import FLEET, caller, make_past


@pytest.fixture(scope="module")
def past(tmp_path_factory):
    return make_past(tmp_path_factory.mktemp("past"))


@pytest.fixture
def ask(past):
    return caller(past)


def brief(rows, *keys):
    return [tuple(row[key][11:16] if key == "time" else row[key] for key in keys) for row in rows]


def test_events_are_filtered(ask):
    power = ("events", "--json", "--event", "power_f*,nothing", "--to", "0x00010000")
    all_three = [("01:00", "set"), ("01:30", "clear"), ("04:00", "set")]
    assert brief(ask(*power), "time", "state") == all_three
    assert brief(ask(*power, "--since", "2h"), "time", "state") == all_three[2:]
    span = "--since", "2027-01-04 01:10", "--until", "2027-01-04T08:00Z"
    assert brief(ask(*power, *span), "time", "state") == all_three[1:2]
    assert (
        ask("events", "--event", "power_restored", "--format", "csv").splitlines()[1].endswith("seconds=1800")
    )
    with pytest.raises(InputError, match="before --since"):
        ask("events", "--since", "1h", "--until", "2h")


def test_a_mistyped_event_is_not_taken_for_one_that_never_happened(fleetctl, past):
    assert "did you mean 'power_fail'" in fleetctl("events", "--state", past, "--event", "powerfail").stderr
    assert fleetctl("events", "--state", past, "--event", "power_fail").stderr == ""
    assert "empty name" in fleetctl("events", "--state", past, "--event", ",", status=2).stderr


def test_following_a_fleet_that_stops_answering_still_prints_one_json_value(past, monkeypatch, capsys):
    def never_answer(*_, **__):
        raise EmcmError("the fleet does not answer")

    monkeypatch.setattr("emcm.cli.notifications._is_fleet_running", never_answer)
    monkeypatch.setattr("sys.argv", ["fleetctl", "alarms", "--follow", "--json", "--state", str(past)])
    with pytest.raises(SystemExit) as ended:
        main()
    out, err = capsys.readouterr()
    assert (ended.value.code, len(json.loads(out)), err) == (1, 2, "error: the fleet does not answer\n")


def test_an_alarm_stays_until_it_is_cleared(ask):
    assert brief(ask("alarms", "--json"), "endpoint", "alarm", "severity", "time") == [
        ("0x00010000", "power_fail", "critical", "04:00"),
        ("0x00010000", "flag_low_battery", "minor", "04:10"),
    ]
    assert brief(ask("alarms", "--json", "--severity", "major"), "alarm") == [("power_fail",)]
    assert ask("alarms", "--to", "0x00010001") == "There are no alarms.\n"
    assert brief(ask("alarms", "--json", "--history", "--to", "0x00010001"), "state") == [
        ("set",),
        ("clear",),
    ]


def test_a_file_says_what_counts_as_an_alarm(ask, tmp_path):
    codes = tmp_path / "codes.csv"
    codes.write_text(ask("alarms", "--show-codes"))
    assert ask("alarms", "--codes", codes) == ask("alarms")
    codes.write_text(
        "Our alarms\nSeverity;Event;Title\nnone;flag_low_*\nnone;flag_power_failure\n"
        "Minor;FLAG_*;=Look\x1b[2J\n"
    )
    assert brief(ask("alarms", "--json", "--codes", codes), "alarm", "severity") == [
        ("flag_lockout", "minor")
    ]
    assert ask("alarms", "--codes", codes, "--format", "csv").endswith("'=Look\\x1b[2J\n")
    for row, cause in (("power_fial", "did you mean 'power_fail'"), ("sag", "a set and a clear")):
        codes.write_text(f"event\n{row}")
        with pytest.raises(InputError, match=f"codes.csv:2: .*{cause}"):
            ask("alarms", "--codes", codes)


def test_following_gives_each_once_and_ends_well(tmp_path, live):
    state = tmp_path / ".emcm"

    def start(*args):
        command = [sys.executable, "-m", "emcm", *args, "--follow"]
        return subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True)

    def cut(to, lasts):
        call(state, fault=json.dumps({"fault": "power", "to": to, "for": lasts}))
        call(state, advance={"duration_us": 600_000_000})

    live(FLEET)
    call(state, advance={"duration_us": 600_000_000})
    cut("0x00010000", "9h")
    with (
        start("alarms", "--format", "jsonl") as alarms,
        start("events", "--event", "power_fail", "--json") as events,
    ):
        try:
            lines, text = [alarms.stdout.readline()], events.stdout.readline()
            cut("0x00010001", "2m")
            lines += [alarms.stdout.readline(), alarms.stdout.readline()]
            alarms.send_signal(signal.SIGINT)
            assert (alarms.stdout.read(), alarms.wait()) == ("", 0)
        finally:
            call(state, down={})
        text += events.stdout.read()
    expected = [("0x00010000", "set"), ("0x00010001", "set"), ("0x00010001", "clear")]
    assert brief(map(json.loads, lines), "endpoint", "state") == expected
    assert (brief(json.loads(text), "endpoint", "state"), events.returncode) == (expected, 0)
