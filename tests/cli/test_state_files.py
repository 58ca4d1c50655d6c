"""What commands do to the files in a state directory, ours and the user's."""

import json
import os
import shutil
import socket
import sqlite3
import stat
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from typer.testing import CliRunner

from emcm.cli.main import app
from emcm.fleet.file import parse_fleet_config
from emcm.kernel import event_loop
from emcm.kernel.errors import EmcmError, InputError
from emcm.runtime.jobs import Division, split
from tests.helpers.processes import kill

FLEET = "metering: true\nradio: {endpoints_per_access_point: 1}\nendpoints: [{group: north, count: 2}]"
RELEASED = Path(__file__).parents[1] / "released/0.1"
NOBODY = 65534
QUERIES = [
    "readings export",
    "readings export --format espi",
    "events",
    "alarms",
    "campaign list",
    "campaign status 1",
    "campaign wait 1",
    "campaign results 1",
    "group list",
    "inventory export",
    "config list",
]


@pytest.fixture
def invoke(tmp_path, monkeypatch):
    """Runs a command in this process, beside a fleet file and a program."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fleet.yaml").write_text(FLEET)
    (tmp_path / "read.yaml").write_text("steps: [{read: ST1}]")

    def run(line, status=0):
        done = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert done.exit_code == status, done.output
        return done

    return run


def files_in(folder):
    paths = [folder, *folder.rglob("*")]
    return {
        path: (path.is_file() and path.read_bytes(), path.stat().st_mtime_ns, mode(path)) for path in paths
    }


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def make_released_state(state):
    state.mkdir()
    with closing(sqlite3.connect(state / "fleet.db")) as database:
        database.executescript((RELEASED / "state.sql").read_text())
        database.execute("PRAGMA journal_mode = WAL")


@contextmanager
def unprivileged():
    """File modes don't stop root."""
    is_root = os.geteuid() == 0
    if is_root:
        os.seteuid(NOBODY)
    try:
        yield
    finally:
        if is_root:
            os.seteuid(0)


def test_the_users_own_jobs_folder_is_left_alone(invoke, tmp_path):
    # States of the user's own look just like what a killed run of 0.1 has left.
    invoke("run read.yaml --state jobs/1")
    (tmp_path / "jobs/monday.txt").write_text("read the north")
    before = files_in(tmp_path / "jobs")
    done = invoke("run read.yaml --state . --jobs 2 --json")
    assert json.loads(done.stdout)["outcomes"] == {"SUCCESS": 2}
    assert "jobs is not used" in done.stderr
    assert files_in(tmp_path / "jobs") == before
    assert list(tmp_path.glob("jobs*")) == [tmp_path / "jobs"]


def test_of_a_killed_runs_folder_only_our_files_are_deleted(invoke, tmp_path):
    with split(parse_fleet_config(FLEET), tmp_path / "first", Division(2, 2)) as pool:
        event_loop.run(_pass_an_hour(pool))
        shutil.copytree(tmp_path / "first", tmp_path / "killed")
    (tmp_path / "killed/jobs/2/notes.txt").write_text("mine")
    invoke("run read.yaml --state killed")
    assert [path.name for path in (tmp_path / "killed/jobs").rglob("*")] == ["2", "notes.txt"]


def test_jobs_that_are_stopped_at_any_checkpoint_leave_the_state_as_it_was(invoke, tmp_path, monkeypatch):
    def rows():
        with closing(sqlite3.connect(tmp_path / "state/fleet.db")) as database:
            return list(database.iterdump())

    def run_until(phase, checkpoints):
        passed = []

        def checkpoint():
            passed.append(now)
            if passed.count(phase) > checkpoints:
                raise EmcmError("stopped")

        now = "split"
        with split(
            parse_fleet_config(FLEET), tmp_path / "state", Division(2, 2), checkpoint=checkpoint
        ) as pool:
            now = "work"
            event_loop.run(_pass_an_hour(pool))
            pool._checkpoint = lambda: None
            now = "merge"

    invoke("simulate --for 10m --state state")
    before = rows()
    for phase, checkpoints in (("split", 0), ("work", 0), ("work", 1), ("merge", 0), ("merge", 2)):
        with pytest.raises(EmcmError, match="stopped"):
            run_until(phase, checkpoints)
        assert rows() == before
        assert sorted(os.listdir(tmp_path / "state")) == ["fleet.db", "lock"]
    run_until("merge", 3)
    assert rows() != before


async def _pass_an_hour(pool):
    async with pool.open_coordinator() as coordinator:
        await coordinator.advance(3_600_000_000)
        pool.finish(coordinator.clock.now_us, unsettled=())


@pytest.mark.parametrize(
    "line", ["run read.yaml", "run read.yaml -j 2", "simulate --for 1h", "up", "up -d", "campaign list"]
)
def test_another_programs_database_is_refused_and_nothing_is_made(invoke, tmp_path, line):
    with closing(sqlite3.connect(tmp_path / "fleet.db")) as database:
        database.execute("CREATE TABLE trucks (plate)")
    before = files_in(tmp_path)
    with pytest.raises(InputError, match="another program's database"):
        invoke(f"{line} --state .")
    assert files_in(tmp_path) == before


@pytest.mark.parametrize("line", ["up", "up -d"])
def test_a_file_with_the_sockets_name_is_not_deleted(invoke, tmp_path, line):
    (tmp_path / "control.sock").write_text("mine")
    before = files_in(tmp_path)
    with pytest.raises(InputError, match="not a fleet's socket"):
        invoke(f"{line} --state .")
    assert files_in(tmp_path) == before


def test_another_programs_socket_is_not_taken(invoke, fleetctl):
    with socket.socket(socket.AF_UNIX) as other:
        other.bind("control.sock")
        other.listen()
        inode = os.stat("control.sock").st_ino
        assert "another program uses" in fleetctl("up", "--state", ".", status=2).stderr
        assert os.stat("control.sock").st_ino == inode


def test_init_writes_over_nothing(invoke, tmp_path):
    (tmp_path / "new").mkdir()
    (tmp_path / "new/fleet.yaml").symlink_to("elsewhere.yaml")
    for line in ("init", "init new", "init -f program.yaml"):
        with pytest.raises(InputError):
            invoke(line)
    assert sorted(path.name for path in tmp_path.rglob("*")) == [
        "fleet.yaml",
        "fleet.yaml",
        "new",
        "read.yaml",
    ]


@pytest.mark.parametrize("output", ["read.yaml", "fleet.yaml", "state/fleet.db"])
def test_responses_never_replace_an_input(invoke, fleetctl, tmp_path, output):
    (tmp_path / "state").mkdir()
    before = files_in(tmp_path)
    fleetctl("run", "read.yaml", "--state", "state", "--responses", output, status=2)
    assert files_in(tmp_path) == before


def test_a_report_is_not_lost_with_its_responses(invoke):
    done = invoke("run read.yaml --responses /dev/full --json", status=1)
    assert json.loads(done.stdout)["outcomes"] == {"SUCCESS": 2}
    assert "No space left" in done.stderr


@pytest.mark.parametrize("history", ["released", "killed"])
def test_queries_work_on_a_read_only_state_and_change_nothing(invoke, live, fleetctl, tmp_path, history):
    state = tmp_path / ".emcm"
    if history == "released":
        make_released_state(state)
    else:
        live(FLEET)
        invoke("campaign start read.yaml")
        invoke("clock advance 1h")
        kill(state)
        assert (state / "fleet.db-wal").stat().st_size > 0
    before = files_in(state)
    answers = [invoke(query).stdout for query in QUERIES]
    invoke("report -o report.html")
    assert files_in(state) == before
    assert answers[0].count("\n") > 10

    # Only its owner may enter pytest's folder.
    with TemporaryDirectory() as public:
        copy = shutil.copytree(state, Path(public, "state"), ignore=shutil.ignore_patterns("*.sock"))
        for path in (*copy.iterdir(), copy, copy.parent):
            path.chmod(0o555)
        with unprivileged():
            assert [invoke(f"{query} --state {copy}").stdout for query in QUERIES] == answers


def test_commands_that_find_no_state_or_refuse_their_input_make_none(invoke, tmp_path):
    for line in (
        *QUERIES,
        "status",
        "down",
        "clock advance 1h",
        "simulate --for 49000d",
        "run read.yaml --to x",
    ):
        with pytest.raises(EmcmError):
            invoke(f"{line} --state state")
        assert not (tmp_path / "state").exists(), line


def test_only_the_owner_can_read_a_state(invoke, live, tmp_path):
    def open_to_others(folder):
        return {path.name for path in (folder, *folder.rglob("*")) if mode(path) & 0o077}

    usual = os.umask(0)
    try:
        with split(parse_fleet_config(FLEET), tmp_path / "new", Division(2, 2)) as pool:
            event_loop.run(_pass_an_hour(pool))
            assert open_to_others(tmp_path / "new") == set()
        assert open_to_others(tmp_path / "new") == set()

        make_released_state(old := tmp_path / ".emcm")
        (old / "fleet.log").write_text("earlier\n")
        (old / "notes.txt").write_text("mine")
        live((RELEASED / "fleet.yaml").read_text())
    finally:
        os.umask(usual)
    assert open_to_others(old) == {".emcm", "notes.txt"}
    assert (old / "fleet.log").read_text().startswith("earlier\n")
