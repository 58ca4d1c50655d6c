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
from emcm.fleet.file import parse_fleet_config
from emcm.runtime.jobs import Division, divide
from tests.helpers.processes import eventually
from tests.helpers.splitting import run_split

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

    def run(text, jobs, *flags, queued=False, program=UPDATE):
        responses = tmp_path / "out.jsonl"
        done = run_split(
            tmp_path, text, jobs, "run", program, "--responses", responses, *flags, queued=queued
        )
        return done.report, done.status, responses.read_text(), done.rows, done.notes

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
    assert_same_results(run(text, 1, *flags, queued=True), one)


def assert_same_results(queued, whole):
    """A part of a queue stops at its own end, so it may lack the last repeats of answers that had arrived."""
    report, whole_report = queued[0], whole[0]
    responses = queued[2].count('"response":')
    assert responses <= report["radio"]["uplink_fragments"] <= whole_report["radio"]["uplink_fragments"]
    assert report["radio"]["downlink_fragments"] == whole_report["radio"]["downlink_fragments"]
    assert report | {"radio": None} == whole_report | {"radio": None}
    assert queued[1:3] == whole[1:3]
    assert rows_of("members", queued) == rows_of("members", whole)
    assert rows_of("meter_tables", queued) == rows_of("meter_tables", whole)


def rows_of(table, result):
    return [row for row in result[3] if row.startswith(f'INSERT INTO "{table}"')]


@pytest.mark.parametrize("flags", [("--mix",), ("--gate",), ("--wave-timeout", "20s")])
def test_a_queue_gives_the_results_of_one_process_with_every_kind_of_wave(run, flags):
    flags = "--waves", "10%,50%,100%", *flags
    assert_same_results(run(fleet(ROUGH), 1, *flags, queued=True), run(fleet(ROUGH), 1, *flags))


def test_a_queue_leaves_the_same_state_with_any_number_of_jobs(run):
    for _ in range(2):
        one, three = (run(fleet(ROUGH), jobs, "--waves", "30%,100%", queued=True) for jobs in (1, 3))
        assert three == one


def test_with_metering_a_part_that_ended_long_before_the_others_is_not_left_behind(run, tmp_path):
    (program := tmp_path / "slow.yaml").write_text("steps: [{wait: 15m}, {wait: 15m}, {read: ST1}]")
    text = "metering: true" + fleet("loss: 0%")
    whole, queued = (run(text, 1, "--to", "odd", program=program, queued=queued) for queued in (False, True))
    assert rows_of("raw_readings", queued) == rows_of("raw_readings", whole) != []


def test_a_campaign_that_expires_meanwhile_is_gone_from_every_part(run, tmp_path):
    (program := tmp_path / "slow.yaml").write_text("start: 2027-01-04T03:00:00Z\nsteps: [{read: ST1}]")
    text = "keep_campaigns: 1h" + fleet("loss: 0%")
    assert len(rows_of("members", run(text, 1, queued=True))) == 28
    after = run(text, 1, "--to", "odd", program=program, queued=True)
    assert [len(rows_of(table, after)) for table in ("campaigns", "programs", "members", "responses")] == [
        1,
        1,
        3,
        3,
    ]


def test_results_are_the_same_when_they_are_read_a_few_at_a_time(run, monkeypatch):
    at_once = run(fleet(ROUGH), 1)
    monkeypatch.setattr("emcm.controller.reports._MEMBERS_PER_PAGE", 2)
    assert run(fleet(ROUGH), 2)[:3] == at_once[:3]
    assert at_once[0]["failures"][0]["count"] == 3


@pytest.mark.accept
@pytest.mark.parametrize("seed", range(40))
def test_jobs_agree_whatever_the_seed(run, seed):
    text = fleet(HOPELESS, "4s") if seed % 2 else fleet(ROUGH)
    flags = "--seed", seed, "--waves", "10%,50%,100%", "--halt-on", "60%"
    one = run(text, 1, *flags)
    assert run(text, 2 + seed % 3, *flags)[:4] == one[:4]
    assert_same_results(run(text, 1 + seed % 3, *flags, queued=True), one)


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
    run(fleet(ROUGH), 1, *halting, queued=True)
    notes = run(fleet(ROUGH), 1, "--skip-busy", queued=True)[4]
    assert "all 28 endpoints are held in memory at once: the state holds a campaign" in notes


def test_a_campaign_that_was_killed_after_its_last_outcome_is_finished_in_one_process(run, tmp_path):
    run(fleet(ROUGH), 2)
    with closing(sqlite3.connect(tmp_path / "state-2/fleet.db")) as database, database:
        database.execute("UPDATE campaigns SET state = 'running', ended_us = NULL")
    after = run(fleet(ROUGH), 2)
    assert "1 job, not 2: the state holds a campaign" in after[4]
    assert ["'done'" in row for row in rows_of("campaigns", after)] == [True, True]


def test_auto_takes_a_job_for_each_core_without_a_note(monkeypatch, tmp_path):
    config, notes = parse_fleet_config(fleet(ROUGH)), []
    for cores, expected in (1, None), (3, Division(3, 3)), (64, Division(4, 4)):
        monkeypatch.setattr("os.sched_getaffinity", lambda _, cores=cores: range(cores))
        assert divide(config, tmp_path, None, notes.append) == expected
    assert notes == []


@pytest.mark.parametrize(
    ("endpoints", "each", "expected"),
    [
        (14_000, 1000, None),
        (30_000, 30_000, None),
        (14_001, 14_000, Division(2, 1, is_queue=True)),
        (20_000, 100, Division(16, 1, is_queue=True)),
        (1_000_000, 14_000, Division(72, 1, is_queue=True)),
        (1_000_000, 5000, Division(100, 1, is_queue=True)),
    ],
)
def test_a_large_fleet_becomes_a_queue(tmp_path, endpoints, each, expected):
    text = f"radio: {{endpoints_per_access_point: {each}}}\nendpoints: [{{count: {endpoints}}}]"
    assert divide(parse_fleet_config(text), tmp_path, 1, pytest.fail) == expected


@pytest.mark.parametrize(("jobs", "error"), [("auto", ""), ("0", "less than 1"), ("all", "nor auto")])
def test_jobs_is_a_number_or_auto(tmp_path, jobs, error):
    (file := tmp_path / "fleet.yaml").write_text("endpoints: [{count: 1, meter: {profile: kv2c}}]")
    done = CliRunner().invoke(app, ["run", str(UPDATE), "-f", str(file), "--jobs", jobs])
    assert done.exit_code == (2 if error else 0)
    assert error in done.stderr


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
