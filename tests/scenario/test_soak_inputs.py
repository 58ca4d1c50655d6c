"""A soak of a user's own fleet and programs: what it judges, what it refuses, and what it leaves on disk."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from emcm.endpoint.programs import Programs
from emcm.kernel.clock import DAY, MINUTE
from emcm.kernel.errors import EmcmError, InputError
from emcm.scenario.checkers import Violation
from emcm.scenario.checkers.limits import describe_unchecked
from emcm.scenario.checkers.resources import ResourceChecker
from emcm.scenario.file import load_scenario
from emcm.scenario.parallel import run_each
from emcm.scenario.soak.drawing import SoakOptions, draw_scenario
from emcm.scenario.soak.own_inputs import own_fleet, own_programs
from emcm.scenario.soak.running import run_seed
from emcm.scenario.soak.shrinking import shrink
from tests.helpers.processes import eventually

TWO = "\nendpoints: [{count: 2, meter: {profile: i210c}}]"
METERING = "metering: true\n"
OWN_METER = METERING + "endpoints: [{meter: {profile: own.yaml}}]"


def load_inputs(folder, fleet, program=None, profile="extends: generic"):
    (folder / "fleet.yaml").write_text(fleet)
    (folder / "own.yaml").write_text(profile)
    (folder / "program.yaml").write_text(program or "")
    data, config = own_fleet(folder / "fleet.yaml")
    programs = own_programs([folder / "program.yaml"] if program else [], config)
    return SoakOptions(5 * MINUTE, data, programs), config


@pytest.mark.parametrize(
    ("fleet", "profile", "unchecked"),
    [
        ("radio: {loss: 85%}" + TWO, "", ""),
        (METERING + "radio: {loss: 100%}" + TWO, "", ""),
        (METERING + "radio: {corrupt: 95%}" + TWO, "", ""),
        (METERING + "keep_campaigns: 1s\nkeep_readings: 1s" + TWO, "", ""),
        (METERING + "endpoints: [{meter: {profile: kv2c, allow_writes: false}}]", "", ""),
        (METERING + "radio: {uplink_bps: 50, downlink_bps: 50}" + TWO, "", "readings may be missing"),
        ("radio: {latency: 2d}" + TWO, "", "may end in silence"),
        ("transfer_timeout: 1s\nradio: {latency: 2s}" + TWO, "", "may end in silence"),
        ("g3: {latency: 400ms, hops: 4, silence: 1s}\nendpoints: [{kind: g3, count: 4}]", "", "unpolled"),
        (OWN_METER, "extends: generic\ntables: {ST1: {refuse: bsy}}", "read of ST1 may fail"),
        (OWN_METER, "extends: i210c\ntables: {ST64: {disabled: true}}", "readings may be missing"),
    ],
)
def test_a_soak_does_not_blame_emcm_for_the_fleet(tmp_path, fleet, profile, unchecked):
    options, config = load_inputs(tmp_path, fleet, profile=profile)
    assert run_seed(3, options, tmp_path).failure is None
    said = " ".join(describe_unchecked(config))
    assert unchecked in said if unchecked else not said


def test_a_bug_is_still_found_on_a_bad_radio(tmp_path, monkeypatch):
    options, _ = load_inputs(tmp_path, "radio: {loss: 85%}" + TWO)
    monkeypatch.setattr(Programs, "_schedule", lambda programs, request: None)
    assert run_seed(1, options, tmp_path).failure is not None


@pytest.mark.parametrize("step", ["{write: ST52, offset: 0, hex: 1c}", "{write: ST7, hex: '070001'}"])
def test_a_soak_does_not_expect_a_clock_or_a_procedure_to_hold_what_was_written(tmp_path, step):
    options, _ = load_inputs(tmp_path, TWO, f"steps: [{step}]")
    results = [run_seed(seed, options, tmp_path) for seed in range(1, 5)]
    assert [each.failure for each in results] == [None] * 4
    assert any(each.attempts for each in results)


@pytest.mark.parametrize(
    ("fleet", "program", "words"),
    [
        ("endpoints: [{meter: {port: /dev/null}}]", None, "can't use a real meter"),
        (TWO, "start: 2031-01-01T00:00:00Z\nsteps: [{read: ST1}]", "1,458 days to end"),
        (TWO, "retries: 100\nretry_delay: 40d\nsteps: [{read: ST1}]", "4,000 days to end"),
        ("endpoints: [{kind: g3}]", "steps: [{read: ST1}]", "only G3 endpoints"),
        ("endpoints: [{meter: {allow_writes: false}}]", "steps: [{call: SP7}]", "allow_writes"),
        (
            OWN_METER,
            "profile: generic\nsteps: [{write: 'ST13.INTERVAL_VALUE[0].INT_LENGTH', value: 30}]",
            "INT_LENGTH",
        ),
    ],
)
def test_what_no_soak_can_judge_is_refused_first(tmp_path, fleet, program, words):
    with pytest.raises(InputError, match=words):
        load_inputs(tmp_path, fleet, program, "extends: generic\nbyte_order: big")


@pytest.fixture
def every_seed_fails(monkeypatch):
    async def at_end(checker):
        if checker.context.fleet.campaigns.known.keys() - {1}:
            checker.context.report(Violation("planted", "a campaign came before the closing one"))

    monkeypatch.setattr(ResourceChecker, "at_end", at_end)


@pytest.mark.usefixtures("every_seed_fails")
def test_a_replay_file_replaces_no_other_and_holds_no_password(tmp_path):
    options, _ = load_inputs(tmp_path, TWO, "steps: [{write: ST42, offset: 0, text: sesame}]")
    (tmp_path / "seed-1.yaml").write_text("the user's own")
    replays = [Path(run_seed(1, options, tmp_path).failure.replay) for _ in range(2)]
    assert (tmp_path / "seed-1.yaml").read_text() == "the user's own"
    assert replays == [tmp_path / "seed-1-2.yaml"] * 2
    assert "program.yaml" in replays[0].read_text()
    assert b"sesame".hex() not in replays[0].read_text()


def test_a_place_that_cannot_take_replay_files_is_refused_first(fleetctl, tmp_path):
    (tmp_path / "file").touch()
    assert "file is not a directory" in fleetctl("soak", "--out", "file/failures", status=2).stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_soak_at_once_and_it_says_how_far_it_got(tmp_path, number):
    (temporary := tmp_path / "tmp").mkdir()
    flags = "--seeds", "1..900", "--for", "6h", "--jobs", "1", "--json", "--junit", "out.xml"
    with subprocess.Popen(
        [sys.executable, "-m", "emcm", "soak", *flags],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(temporary)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as soak:
        try:
            eventually(lambda: list(temporary.glob("*/*/fleet.db")))
            os.killpg(soak.pid, number)
            output, errors = soak.communicate(timeout=60)
        finally:
            soak.kill()
    assert (soak.returncode, "Traceback" in errors) == (128 + number, False)
    assert json.loads(output)["not_run"] == 900 - json.loads(output)["seeds"] > 0
    assert "interrupted" in next(ElementTree.parse(tmp_path / "out.xml").iter("failure")).text
    assert not list(temporary.iterdir())


@pytest.mark.accept
def test_the_longest_soak_draws_a_scenario_that_can_be_replayed(tmp_path):
    draft = draw_scenario(9, SoakOptions(7 * DAY, metering=True))
    (tmp_path / "seed.yaml").write_text(draft.text())
    assert len(load_scenario(tmp_path / "seed.yaml").steps) == len(draft.steps) > 30_000


def test_a_worker_that_is_killed_is_an_error_in_plain_words():
    with pytest.raises(EmcmError, match="a worker process was killed"):
        run_each(os._exit, [9], 1, print)


def test_shrinking_a_long_scenario_plays_a_bounded_number_of_steps():
    draft, played = draw_scenario(1, SoakOptions(DAY)), []

    def never_fails(smaller):
        played.append(len(smaller.steps))
        return False

    assert shrink(draft, never_fails, None) == draft
    assert 90_000 < sum(played) <= 100_000
