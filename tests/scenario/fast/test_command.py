"""What `simulate --fast` refuses, what it notes, and what is left if it is stopped."""

import json
import signal
import sqlite3
from itertools import pairwise

from emcm.formats.values import parse_time
from emcm.kernel.clock import DAY, HOUR, MINUTE, SECOND
from tests.helpers.fast import exported, rows, simulate
from tests.helpers.processes import eventually
from tests.helpers.signalling import background

FLEET = "metering: true\nendpoints: [{meter: {profile: i210c}}]\n"
START_US = parse_time("2027-01-04T00:00:00Z")


def test_a_step_other_than_wait_is_refused_before_anything_runs(tmp_path, fleetctl):
    (tmp_path / "fleet.yaml").write_text(FLEET)
    (tmp_path / "outage.yaml").write_text("steps:\n  - wait: 1h\n  - {fault: power, for: 1h}\n")
    done = fleetctl(
        "simulate", "--fast", "--for", "1d", "--scenario", "outage.yaml", "--state", "s", status=2
    )
    assert "outage.yaml:3: --fast can't honour a `fault` step; run it without --fast" in done.stderr
    assert not (tmp_path / "s").exists()


def test_a_scenario_that_only_waits_is_honoured(tmp_path):
    notes = simulate(FLEET, tmp_path / "state", "1d", ["wait: 1h", "wait: 2d"], fast=True)
    assert notes == ["the time ran out before the scenario's last step"]


def test_a_fleet_with_no_ansi_metering_is_refused(tmp_path, fleetctl):
    (tmp_path / "fleet.yaml").write_text("endpoints: [{kind: g3}]")
    done = fleetctl("simulate", "--fast", "--for", "1d", status=2)
    assert "--fast is for ANSI endpoints with `metering: true`" in done.stderr


def test_a_lossy_radio_is_noted(tmp_path):
    [note] = simulate(FLEET + "radio: {loss: 10%}", tmp_path / "state", "1h", fast=True)
    assert "bypass the radio" in note


def test_endpoints_that_gain_little_are_counted(tmp_path):
    slow = "{meter: {profile: i210c}, order: {power_quality: 15m}}"
    [note] = simulate(FLEET.replace("[", f"[{slow}, "), tmp_path / "state", "12h", fast=True)
    assert "could skip few polls of 1 of the endpoints" in note


def stored_time_us(state):
    try:
        return max(now_us for _, now_us in [(0, 0), *rows(state, "SELECT * FROM fleet_time")])
    except sqlite3.OperationalError:
        return 0


def stop_midway(folder, fleet, number):
    """Return the fleet time at which it was stopped."""
    (folder / "fleet.yaml").write_text(fleet)
    state = folder / "state"
    words = "simulate", "--fast", "--for", "3650d", "--state", state
    with background(folder, *words, constants={"emcm.kernel.store._ROWS_PER_FLUSH": 50}) as command:
        eventually(lambda: (state / "fleet.db-wal").exists() and stored_time_us(state) > START_US + 2 * DAY)
        command.send(number)
        assert command.wait() != 0
    return stored_time_us(state)


def assert_intervals_are_whole(state, stopped_us, until_us):
    """Each endpoint's intervals follow each other, and are good, until half an hour before `until_us`."""
    by_endpoint = {}
    for reading in map(json.loads, exported(state, kind="interval", quantities=["energy_delivered"])):
        by_endpoint.setdefault(reading["endpoint"], []).append(reading)
    assert len(by_endpoint) == 2
    for readings in by_endpoint.values():
        assert parse_time(readings[0]["time"]) == START_US + 15 * MINUTE
        assert parse_time(readings[-1]["time"]) >= until_us - 30 * MINUTE
        for earlier, reading in pairwise(readings):
            start_us = parse_time(earlier["time"])
            end_us = parse_time(reading["time"])
            assert end_us - start_us == reading["seconds"] * SECOND
            # As in a full simulation, a fast billing read is lost if the stop cuts its session short.
            if not (reading["source"] == "derived" and start_us < stopped_us < end_us):
                assert (reading["seconds"], reading["quality"]) == (900, "1.0.0")


TWO_KINDS = FLEET.replace("[", "[{meter: {profile: i210}}, ") + "keep_readings: 3650d\n"


def test_after_ctrl_c_the_state_has_all_up_to_its_time(tmp_path):
    stopped_us = stop_midway(tmp_path, TWO_KINDS, signal.SIGINT)
    assert_intervals_are_whole(tmp_path / "state", stopped_us, until_us=stopped_us)


def test_after_kill_the_next_run_fetches_what_was_left_in_the_meters(tmp_path):
    stopped_us = stop_midway(tmp_path, TWO_KINDS, signal.SIGKILL)
    simulate(TWO_KINDS, tmp_path / "state", "30h", fast=True)
    assert_intervals_are_whole(tmp_path / "state", stopped_us, until_us=stopped_us + 30 * HOUR)
