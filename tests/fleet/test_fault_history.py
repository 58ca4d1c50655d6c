"""`fault history`: each fault that has struck, with the times at which it really began and ended."""

import json

import pytest

import emcm
from emcm.fleet.faults import history

FIRST = "0x00010000"
SECOND = "0x00010001"
FLEET = "metering: true\nendpoints: [{count: 2, meter: {profile: i210c}}]"


def spans(strikes):
    return [(each["fault"], each["start"][11:16], each.get("end", "")[11:16]) for each in strikes]


def test_a_fault_is_listed_at_once_with_the_end_that_is_due(emcm_fleet):
    fleet = emcm_fleet("timezone: America/Chicago\n" + FLEET)
    fleet.fault("power", to=FIRST, for_="10m")
    times = {"start": "2027-01-03T18:00:00-06:00", "end": "2027-01-03T18:10:00-06:00"}
    assert fleet.fault_history() == [{"endpoint": FIRST, "fault": "power_cut", **times, "ongoing": True}]
    fleet.advance("10m")
    assert not fleet.fault_history()[0]["ongoing"]


def test_healing_ends_a_swap_and_not_an_outage(emcm_fleet):
    fleet = emcm_fleet(FLEET)
    fleet.fault("power", to=FIRST, for_="1h")
    fleet.fault("meter_swap", to=SECOND)
    assert spans(fleet.fault_history(SECOND)) == [("meter_swap", "00:00", "")]
    fleet.advance("20m")
    fleet.heal()
    assert spans(fleet.fault_history()) == [("power_cut", "00:00", "01:00"), ("meter_swap", "00:00", "00:20")]


def test_a_fault_ends_the_one_of_its_kind_before_it_even_if_it_has_no_effect_itself(emcm_fleet):
    fleet = emcm_fleet(FLEET)
    fleet.fault("loss", to=FIRST, for_="9h", rate="100%")
    fleet.advance("1h")
    fleet.fault("loss", to=FIRST, rate=0)
    [strike] = fleet.fault_history()
    assert (strike["end"][11:16], strike["size"], strike["unit"]) == ("01:00", 100, "%")


def test_a_power_cut_in_an_outage_is_listed_only_if_it_makes_that_longer(emcm_fleet):
    fleet = emcm_fleet(FLEET)
    fleet.fault("power", to=FIRST, for_="1h")
    fleet.fault("power", to=FIRST, in_="10m", for_="5m")
    fleet.fault("power", to=FIRST, in_="30m", for_="1h")
    fleet.advance("2h")
    assert spans(fleet.fault_history()) == [("power_cut", "00:00", "01:00"), ("power_cut", "00:30", "01:30")]


def test_the_history_is_whole_however_long_and_a_span_takes_what_overlaps_it(emcm_fleet, monkeypatch):
    monkeypatch.setattr(history, "_ROWS_PER_PAGE", 7)
    fleet = emcm_fleet("endpoints: [{count: 2}]")
    fleet.fault("power", every="1m", for_="40s", times=150)
    fleet.advance("3h")
    assert [each["endpoint"] for each in fleet.fault_history()] == [FIRST, SECOND] * 150
    found = fleet.fault_history(SECOND, since="2027-01-04T01:00:30Z", until="2027-01-04T01:02:00Z")
    assert [each["start"][11:16] for each in found] == ["01:00", "01:01", "01:02"]


def test_a_restart_ends_all_but_a_g3_meter_s_outage(tmp_path):
    mixed = "metering: true\nendpoints: [{count: 2}, {group: line, kind: g3}]"
    with emcm.Fleet(mixed, state=tmp_path) as fleet:
        fleet.fault("power", to=f"{FIRST},line", for_="5h")
        fleet.fault("meter_swap", to=SECOND)
        fleet.advance("10m")
    with emcm.Fleet(mixed, state=tmp_path) as fleet:
        assert [end for _, _, end in spans(fleet.fault_history())] == ["00:10", "00:10", "05:00"]


def test_faults_go_with_the_readings_and_the_history_says_so(emcm_fleet):
    fleet = emcm_fleet("keep_readings: 2d\nendpoints: [{count: 1}]")
    fleet.fault("power", every="1d", for_="1h")
    fleet.advance("5d2h")
    with pytest.warns(UserWarning, match="ended by 2027-01-06T01:00:00.* `keep_readings`"):
        assert [each["start"][8:10] for each in fleet.fault_history()] == ["07", "08", "09"]
    assert len(fleet.fault_history(since="2d")) == 2


def test_the_command_lists_what_a_simulation_did_in_any_number_of_jobs(fleetctl, tmp_path):
    (tmp_path / "fleet.yaml").write_text("radio: {endpoints_per_access_point: 1}\n" + FLEET)
    steps = "[{fault: power, in: 5m, for: 2m}, {fault: controller, in: 9m}]"
    (tmp_path / "case.yaml").write_text(f"steps: {steps}")
    for jobs in (1, 2):
        fleetctl("simulate", "--for", "10m", "--scenario", "case.yaml", "--jobs", jobs, "--state", jobs)
    one, two = (json.loads(fleetctl("fault", "history", "--json", "--state", n).stdout) for n in (1, 2))
    assert one == two
    assert [each.get("endpoint") for each in one] == [FIRST, SECOND, None]
    table = fleetctl("fault", "history", "--to", SECOND, "--state", 2).stdout
    assert [line.split() for line in table.splitlines()] == [
        ["start", "end", "endpoint", "fault", "size"],
        ["2027-01-04T00:05:00+00:00", "2027-01-04T00:07:00+00:00", SECOND, "power_cut"],
        ["2027-01-04T00:09:00+00:00", "2027-01-04T00:09:05+00:00", "all", "controller_restart"],
    ]
    assert "takes no --for" in fleetctl("fault", "history", "--for", "1h", "--state", 1, status=2).stderr
    assert "fault history" in fleetctl("fault", "jam", "--since", "1h", "--state", 1, status=2).stderr
    fleetctl("fault", "history", "--state", "nowhere", status=3)
