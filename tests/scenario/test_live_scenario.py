"""`up --scenario`: a scenario's steps on a live fleet."""

import json
import os

import pytest

from emcm.runtime.socket_client import call
from tests.helpers.launcher import launched
from tests.helpers.processes import eventually

FLEET = "metering: true\nstart: 2027-01-04T00:00:00Z\nendpoints: [{count: 2, meter: {profile: i210c}}]"
STEPS = """\
steps:
  - wait: 1h
  - {fault: meter_swap, to: 0x10001}
  - {fault: jam, in: 9d}
  - apply: {fields: {ST6.TARIFF_ID: NEW}}
    to: 0x10000
  - {expect_rollout: done, meters: {done: 1}}
  - wait: 5h
  - {expect_events: power_fail, count: 7, to: 0x10000}
  - fault: power
"""


def test_steps_keep_the_fleet_s_pace_and_a_failure_stops_only_the_scenario(fleetctl, live, tmp_path):
    def status():
        return call(tmp_path / ".emcm", status={})

    (tmp_path / "case.yaml").write_text(STEPS)
    live(FLEET, "--scenario", "case.yaml", "--log-level", "info")
    assert (status()["scenario_state"], status()["scenario_step"]) == ("running", "1 of 8: wait, on line 2")
    assert status()["time"] < "2027-01-04T00:30"

    fleetctl("clock", "advance", "3h")
    assert status()["scenario_step"] == "6 of 8: wait, on line 8"
    assert status()["scenario_faults_not_struck"] == [4]
    assert json.loads(fleetctl("fault", "heal", "--json").stdout)["fired"] == {"meter_swap": 1}

    fleetctl("clock", "advance", "4h")
    failure = "case.yaml:9: 0x00010000: the number of power_fail events: expected 7, found 0"
    assert eventually(lambda: status().get("scenario_failure")) == failure
    assert failure in fleetctl("status").stdout
    log = (tmp_path / ".emcm/fleet.log").read_text()
    assert failure in log
    assert "3 of 8: fault, on line 4" in log
    [strike] = json.loads(fleetctl("fault", "history", "--json").stdout)
    assert (strike["start"][11:13], strike["end"][11:13]) == ("01", "03")

    fleetctl("down")
    live(FLEET)
    assert "scenario" not in status()


def test_a_fleet_goes_on_after_its_scenario_and_can_stop_in_the_middle_of_one(fleetctl, live, tmp_path):
    for wait, state in (("0s", "done"), ("1d", "running")):
        (tmp_path / "case.yaml").write_text(f"steps: [{{wait: {wait}}}]")
        live("endpoints: [{count: 1}]", "--scenario", "case.yaml")
        assert json.loads(fleetctl("status", "--json").stdout)["scenario_state"] == state
        fleetctl("down")


@pytest.mark.parametrize(
    ("meter", "scenario", "cause"),
    [
        ("{}", "steps:\n- wait: 1m\n- {expect: SUCCESS, logons: 1}", "case.yaml:3: `logons` needs"),
        ("{}", "strict: true\nsteps: [{wait: 1m}]", "`strict` needs the checkers"),
        ("{}", "steps: [{fault: power, to: nobody}]", "nobody"),
        ("{port: ./no-such-port}", "steps: [{wait: 1m}]", "have to be emulated"),
    ],
)
def test_what_cannot_be_played_is_refused_before_anything_starts(fleetctl, tmp_path, meter, scenario, cause):
    (tmp_path / "fleet.yaml").write_text(f"endpoints: [{{meter: {meter}}}]")
    (tmp_path / "case.yaml").write_text(scenario)
    assert cause in fleetctl("up", "--detach", "--scenario", "case.yaml", status=2).stderr
    assert not (tmp_path / ".emcm").exists()


def test_up_in_the_foreground_ends_with_status_1_after_a_failure(fleetctl, tmp_path):
    (tmp_path / "fleet.yaml").write_text("endpoints: [{count: 1}]")
    (tmp_path / "case.yaml").write_text("steps: [{expect: SUCCESS}]")
    with launched(["up", "--scenario", "case.yaml"], tmp_path, os.environ.copy()) as (process, (_, errors)):
        eventually(lambda: "case.yaml:1: no such campaign" in errors.read_text())
        fleetctl("down")
        process.join(10)
        assert process.exitcode == 1
