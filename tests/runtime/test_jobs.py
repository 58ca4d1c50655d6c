import json
import os
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from typer.testing import CliRunner

from emcm.benchmark.scale import REFERENCE
from emcm.cli.main import app
from tests.helpers.processes import eventually

UPDATE = Path(__file__).parents[2] / "examples/kv2c-update.yaml"
ROUGH = "loss: 30%, jitter: 300ms, duplicate: 10%, uplink_bps: 9000"
# Transfers give up, and late responses then replace those outcomes.
HOPELESS = "loss: 55%, duplicate: 20%"


def fleet(radio, timeout="24h", last=9):
    return f"""
transfer_timeout: {timeout}
radio: {{{radio}, endpoints_per_access_point: 7}}
endpoints:
  - {{group: north, count: 16, meter: {{profile: kv2c}}}}
  - {{group: odd, count: 3}}
  - {{group: south, count: {last}, meter: {{profile: kv2c}}}}
"""


@pytest.fixture
def run(tmp_path):
    """Gives all that a run leaves behind: its report, its responses, and every row of its state."""

    def run(text, jobs, *flags, program=UPDATE):
        (file := tmp_path / "fleet.yaml").write_text(text)
        state, responses = tmp_path / f"state-{jobs}", tmp_path / "out.jsonl"
        where = "-f", file, "--state", state, "--responses", responses
        command = list(map(str, ("run", program, *where, "--jobs", jobs, "--json", *flags)))
        done = CliRunner().invoke(app, command, catch_exceptions=False)
        assert sorted(path.name for path in state.iterdir()) == ["fleet.db", "lock"]
        with closing(sqlite3.connect(state / "fleet.db")) as database:
            rows = sorted(database.iterdump())
        return json.loads(done.stdout), done.exit_code, responses.read_text(), rows, done.stderr

    return run


@pytest.mark.parametrize(
    ("text", "flags", "state"),
    [
        (fleet(ROUGH), (), "done"),
        (fleet(ROUGH), ("--to", "odd,0x00010000"), "done"),
        (fleet(ROUGH), ("--waves", "3%,40%,100%", "--halt-on", "2%"), "done"),
        # The second wave fails in one job alone, by 3 of 7; across the fleet, by 3 of 21.
        (fleet(ROUGH), ("--waves", "3%,75%,100%", "--halt-on", "15%"), "done"),
        (fleet(ROUGH), ("--waves", "3%,75%,100%", "--halt-on", "14%"), "halted"),
        ("metering: true" + fleet(ROUGH), ("--waves", "50%,100%"), "done"),
        (fleet(HOPELESS, "4s"), ("--waves", "30%,60%,100%"), "done"),
    ],
)
def test_jobs_leave_what_one_process_leaves(run, text, flags, state):
    one = run(text, 1, *flags)
    assert one[0]["state"] == state
    assert run(text, 3, *flags)[:4] == one[:4]


@pytest.mark.accept
@pytest.mark.parametrize("seed", range(40))
def test_jobs_agree_whatever_the_seed(run, seed):
    text = fleet(HOPELESS, "4s") if seed % 2 else fleet(ROUGH)
    flags = "--seed", seed, "--waves", "10%,50%,100%", "--halt-on", "60%"
    assert run(text, 2 + seed % 3, *flags)[:4] == run(text, 1, *flags)[:4]


def test_a_kept_state_goes_on_under_a_changed_file(run):
    for jobs in (1, 2):
        run(fleet(ROUGH), jobs)
    one, two = (run(fleet(ROUGH, last=5), jobs) for jobs in (1, 2))
    assert (one[0]["campaign"], two[4]) == (2, "")
    assert two[:4] == one[:4]


def test_jobs_agree_with_coded_multicast(run, tmp_path):
    program = tmp_path / "long.yaml"
    filler = bytes(range(251)).hex() * 30
    program.write_text(f"steps: [{{require: ST1, offset: 0, not: true, hex: '{filler}'}}]")
    one, three = (run(fleet(f"{ROUGH}, multicast: coded"), jobs, program=program) for jobs in (1, 3))
    assert one[0]["outcomes"] == {"SUCCESS": 28}
    assert three[:4] == one[:4]
    repeated = run(fleet(ROUGH), 2, program=program)
    assert one[0]["radio"]["downlink_fragments"] < 0.9 * repeated[0]["radio"]["downlink_fragments"]


def test_it_says_when_it_takes_fewer_jobs(run):
    halting = "--waves", "75%,100%", "--halt-on", "1%"
    assert "4 jobs, not 9: a job takes whole access points" in run(fleet(ROUGH), 9, *halting)[4]
    assert "1 job, not 9: the state holds a campaign" in run(fleet(ROUGH), 9, "--skip-busy")[4]


@pytest.mark.parametrize("victim", ["job", "parent"])
def test_a_killed_run_leaves_no_job_and_no_state(tmp_path, victim):
    (tmp_path / "fleet.yaml").write_text(
        "radio: {endpoints_per_access_point: 50}\nendpoints: [{count: 4000}]"
    )
    command = [sys.executable, "-m", "emcm", "run", REFERENCE, "--jobs", "2", "--state", "kept"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as parent:
        eventually((tmp_path / "kept/jobs/2/fleet.db").exists)
        jobs = Path(f"/proc/{parent.pid}/task/{parent.pid}/children").read_text().split()
        os.kill(int(jobs[1]) if victim == "job" else parent.pid, signal.SIGKILL)
        said = parent.stderr.read()  # to its end, which comes once every job has gone
    assert "Traceback" not in said
    assert ("job 2 ended by signal 9" in said) == (victim == "job")
    assert not (tmp_path / "kept/fleet.db").exists()
