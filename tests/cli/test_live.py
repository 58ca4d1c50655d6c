import json
import signal
import stat

import pytest

from emcm.runtime.socket_client import call
from tests.helpers.processes import eventually, kill

THREE = "start: 2030-05-01T00:00:00Z\ntimezone: America/Chicago\nendpoints: [{group: north, count: 3}]"
READ = "steps:\n  - read: ST1\n"
SLOW_WRITE = (
    "steps:\n  - {write: MT200, offset: 0, hex: aa}\n  - wait: 30s\n  - {write: MT200, offset: 1, hex: bb}\n"
)


@pytest.fixture
def ask(fleetctl):
    return lambda *args, **options: json.loads(fleetctl(*args, "--json", **options).stdout)


@pytest.fixture
def program(tmp_path):
    def write(text):
        (tmp_path / "program.yaml").write_text(text)
        return "program.yaml"

    return write


def test_without_a_fleet_the_status_is_3(fleetctl, program, tmp_path):
    for command in (["status"], ["down"], ["campaign", "list"], ["campaign", "start", program(READ)]):
        assert "no fleet is running" in fleetctl(*command, status=3).stderr
    assert not (tmp_path / ".emcm").exists()


def test_a_scheduled_campaign_from_start_to_down(live, ask, fleetctl, program, tmp_path):
    live(THREE, new_interpreter=True)
    assert stat.S_IMODE((tmp_path / ".emcm/control.sock").stat().st_mode) == 0o600
    assert "already running" in fleetctl("up", status=2).stderr
    assert ask("campaign", "start", program("start: 2030-05-02 03:00:00\n" + READ))["campaign"] == 1
    assert ask("campaign", "wait", 1, "--timeout", "1500ms", status=1)["states"] == {"response pending": 3}
    assert ask("endpoint", "show", "0x00010001")["request"]["next_turn"] == "2030-05-02T08:00:00Z"
    assert "0x00010002" in fleetctl("campaign", "start", "program.yaml", status=2).stderr
    assert ask("campaign", "abort", 1, "--to", "0x00010002")["endpoints"] == 1
    assert ask("clock", "advance", "2d")["time"].startswith("2030-05-03T00:00")
    assert ask("campaign", "wait", 1, status=1)["outcomes"] == {"SUCCESS": 2, "PROGRAM_SEQUENCE_ABORTED": 1}
    assert [entry["state"] for entry in ask("endpoint", "list")] == ["idle"] * 3
    fleetctl("campaign", "flush", 1, status=1)
    fleetctl("down")
    live(THREE)
    assert ask("status")["time"].startswith("2030-05-03T00:0")


def test_the_service_port(live, ask, fleetctl, program, tmp_path):
    deep = ["--state", "a" * 120]
    live(THREE, "--speed", 50, *deep)
    fleetctl("endpoint", "download", "0x10000", *deep, status=1)
    fleetctl("endpoint", "upload", "0x10000", program("corr_id: 9\n" + READ), *deep)
    eventually(lambda: "response" in call(tmp_path / deep[1], show={"to": "0x10000"}))
    response = ask("endpoint", "download", "0x10000", "--decode", *deep)
    assert (response["corrId"], response["resultCode"]) == (9, "SUCCESS")
    cut = "endpoint", "download", "0x10000", "--size", 3, "--decode", "-o", "got.bin"
    assert "leave out --size or --decode" in fleetctl(*cut, *deep, status=2).stderr
    assert not (tmp_path / "got.bin").exists()
    fleetctl("endpoint", "download", "0x10000", "request", "-o", "got.bin", *deep)
    fleetctl("program", "build", "program.yaml", "-o", "built.bin", "--header")
    assert (tmp_path / "got.bin").read_bytes() == (tmp_path / "built.bin").read_bytes()


def test_sigterm_ends_it_cleanly(live, tmp_path):
    live(THREE)
    kill(tmp_path / ".emcm", signal.SIGTERM)
    assert sorted(path.name for path in (tmp_path / ".emcm").iterdir()) == ["fleet.db", "fleet.log", "lock"]


def test_kill_9_in_mid_transfer_resumes_with_the_missing_fragments(live, ask, program, tmp_path):
    fleet, state = "radio: {downlink_bps: 40000}\nendpoints: [{count: 2}]", tmp_path / ".emcm"
    live(fleet)
    ask("campaign", "start", program(f"steps:\n  - {{write: MT200, hex: {'5a' * 20_000}}}\n"))
    show = lambda: call(state, show={"to": "0x10000"}).get("receiving", {"fragments": 0})  # noqa: E731
    eventually(lambda: show()["fragments"] >= 20)
    kill(state)
    before = ask("campaign", "status", 1)["radio"]["downlink_fragments"]
    live(fleet, "--speed", 20)
    report = ask("campaign", "wait", 1)
    assert report["outcomes"] == {"SUCCESS": 2}
    assert report["radio"]["downlink_fragments"] - before <= 44 - 19


@pytest.fixture
def on_a_pty(live, serve_meter):
    secret = {"SECRET": "hunter2hunter2"}
    port = serve_meter("--pty", "--password-env", "SECRET", env=secret)

    def start(more=""):
        live(
            f"endpoints: [{{meter: {{port: {port}, password_env: SECRET, {more}}}}}]",
            "--log-level",
            "debug",
            env=secret,
        )

    start.flags, start.env = ("--port", port, "--password-env", "SECRET"), secret
    return start


def test_a_real_meter_is_only_read_without_allow_writes(on_a_pty, ask, fleetctl, program, tmp_path):
    on_a_pty()
    for command in (["campaign", "start"], ["endpoint", "upload", "0x10000"]):
        assert "allow_writes" in fleetctl(*command, program(SLOW_WRITE), "--unchecked", status=2).stderr
    assert "allow_writes" in fleetctl("run", "program.yaml", status=2, env=on_a_pty.env).stderr
    assert "system clock" in fleetctl("clock", "advance", "1h", status=2).stderr
    assert (
        "system clock" in fleetctl("up", "--speed", 2, "--state", "other", status=2, env=on_a_pty.env).stderr
    )
    ask("campaign", "start", program(READ))
    assert ask("campaign", "wait", 1)["outcomes"] == {"SUCCESS": 1}
    for path in (tmp_path / ".emcm").glob("fleet.*"):
        assert b"hunter2" not in path.read_bytes()
        assert b"hunter2".hex().encode() not in path.read_bytes()


def test_kill_9_in_mid_attempt_counts_the_attempt(on_a_pty, ask, program, tmp_path):
    on_a_pty("allow_writes: true")
    ask("campaign", "start", program(SLOW_WRITE))
    eventually(lambda: "index=1" in (tmp_path / ".emcm/fleet.log").read_text())
    kill(tmp_path / ".emcm")
    on_a_pty("allow_writes: true")
    assert ask("campaign", "wait", 1, status=1)["outcomes"] == {
        "PROGRAM_SEQUENCE_NUM_EXCEPTION_RETRIES_EXCEEDED": 1
    }
    table = ask("meter", "read", "MT200", "--offset", 0, "--length", 2, *on_a_pty.flags, env=on_a_pty.env)
    assert table["hex"] == "aa00"


def test_a_made_up_time_never_reaches_a_real_meter(fleetctl, program, tmp_path):
    (tmp_path / "fleet.yaml").write_text("start: 2099-01-01T00:00:00Z\nendpoints: [{count: 1}]")
    fleetctl("run", program(READ), "--state", ".emcm")
    (tmp_path / "fleet.yaml").write_text("endpoints: [{meter: {port: no-such-port}}]")
    assert "2099" in fleetctl("up", "--detach", status=2, new_interpreter=True).stderr


def test_faults_and_the_trace_on_a_live_fleet(live, ask, fleetctl, program):
    live(THREE)
    assert ask("fault", "power", "--to", "0x10001", "--for", "1h") == {"fault": "power_cut", "endpoints": 1}
    assert "did you mean 'jam'" in fleetctl("fault", "jamm", status=2).stderr
    assert ask("endpoint", "trace", "0x10000") == []
    ask("campaign", "start", program(READ))
    ask("clock", "advance", "10m")
    assert [entry["state"] for entry in ask("endpoint", "list")] == ["idle", "off", "idle"]
    assert "read ST1" in fleetctl("endpoint", "trace", "0x10000").stdout
    ask("fault", "controller", "--for", "1m")
    assert ask("fault", "heal")["fired"] == {"power_cut": 1, "controller_restart": 1}
    ask("clock", "advance", "1h")
    assert ask("campaign", "wait", 1)["outcomes"] == {"SUCCESS": 3}
