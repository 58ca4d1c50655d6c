"""The faults that change the meter itself: its password, its relays, and which meter it is."""

import json
from textwrap import dedent

import pytest

from emcm import Fleet
from emcm.fleet.faults.kinds import DEVICE, KINDS, FaultKind
from emcm.scenario.file import parse_scenario
from emcm.scenario.play import play

FIRST = "0x00010000"
READ = "retries: 2\nsteps: [{read: ST5}]"
WRITE = "steps: [{write: ST5, offset: 0, text: %s}]"
OPEN_THE_RELAY = "steps: [{call: SP21, parameters: {NEW_LEVEL: 0, CONTROL_POINTS: [0]}}]\nprofile: generic"


def test_a_wrong_password_locks_the_endpoint_past_the_end_of_the_fault(emcm_fleet):
    fleet = emcm_fleet("endpoints: [{count: 2}]")
    fleet.fault("wrong_password", to=FIRST, for_="10m")
    assert fleet.run(READ)["outcomes"] == {"C1218_LINK_FAILURE": 1, "SUCCESS": 1}
    assert fleet.faults_fired == {"wrong_password": 1}
    fleet.advance("1h")
    assert fleet.run(READ, FIRST)["outcomes"] == {"C1218_LINK_FAILURE": 1}
    fleet.unlock(FIRST)
    assert fleet.run(READ, FIRST)["outcomes"] == {"SUCCESS": 1}


def test_a_stuck_relay_moves_again_once_healed(emcm_fleet):
    fleet = emcm_fleet()
    closed = fleet.table(FIRST, "ST112")
    fleet.fault("stuck_relay", for_="1h")
    assert fleet.faults_fired == {}
    assert fleet.run(OPEN_THE_RELAY)["outcomes"] == {"SUCCESS": 1}
    assert fleet.faults_fired == {"stuck_relay": 1}
    # After the name come the requested level, and then the output.
    assert (closed[20:22], fleet.table(FIRST, "ST112")[20:22]) == (bytes((100, 100)), bytes((0, 100)))
    fleet.heal()
    fleet.run(OPEN_THE_RELAY)
    assert fleet.table(FIRST, "ST112")[20:22] == bytes((0, 0))


@pytest.mark.parametrize("ending", ["heal", "time", "restart"])
def test_a_swapped_out_meter_comes_back_as_it_was(tmp_path, ending):
    with Fleet("endpoints: [{count: 1}]", state=tmp_path) as fleet:
        fleet.run(WRITE % "OWN")
        identity = fleet.table(FIRST, "ST1")
        fleet.fault("meter_swap", **({"for_": "1h"} if ending == "time" else {}))
        assert fleet.table(FIRST, "ST1")[:16] == identity[:16]
        assert fleet.table(FIRST, "ST1") != identity
        assert fleet.table(FIRST, "ST5") == b" " * 20
        assert fleet.run(WRITE % "OTHER")["fleet_seconds"] > 60
        if ending == "heal":
            fleet.heal()
        fleet.advance("2h")
        assert fleet.table(FIRST, "ST5").strip() == (b"OTHER" if ending == "restart" else b"OWN")
    with Fleet("endpoints: [{count: 1}]", state=tmp_path) as fleet:
        assert (fleet.table(FIRST, "ST1"), fleet.table(FIRST, "ST5").strip()) == (identity, b"OWN")


def test_a_meter_that_has_lost_its_session_does_not_pretend_to_take_a_write():
    scenario = """
    steps:
      - {fault: lost_ack, after: procedure 1}
      - {fault: meter_reset, after: procedure 1}
      - {fault: dropped_write, after: procedure 1, may_miss: true}
      - send: {steps: [{call: SP7}]}
      - {expect: OPERATION_LEVEL_FAILURE, results: [{operation: 0, refused: isss}]}
    """
    result = play(parse_scenario(dedent(scenario), "case.yaml"))
    assert result.violation is None, result.explain()
    assert "dropped_write" not in +result.fired


def test_a_kind_with_no_effect_does_not_become_a_reset(monkeypatch):
    monkeypatch.setitem(KINDS, "meteor", FaultKind("meteor", DEVICE, "Nobody has written this one"))
    with pytest.raises(NotImplementedError, match="the fault meteor has no effect"):
        parse_scenario("steps: [{fault: meteor}]", "case.yaml")


def test_a_live_fleet_takes_a_wrong_password_and_heals_it(fleetctl, live, tmp_path):
    def run_a_campaign():
        campaign = json.loads(fleetctl("campaign", "start", "read.yaml", "--json").stdout)["campaign"]
        return json.loads(fleetctl("campaign", "wait", campaign, "--json", status=None).stdout)["outcomes"]

    (tmp_path / "read.yaml").write_text(READ)
    live("endpoints: [{count: 1}]", "--speed", "100")
    fleetctl("fault", "wrong_password", "--for", "30d")
    assert run_a_campaign() == {"C1218_LINK_FAILURE": 1}
    assert "takes no --to" in fleetctl("fault", "heal", "--to", FIRST, status=2).stderr
    assert json.loads(fleetctl("fault", "heal", "--json").stdout)["fired"] == {"wrong_password": 1}
    assert run_a_campaign() == {"SUCCESS": 1}
