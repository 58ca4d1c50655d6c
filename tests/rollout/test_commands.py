"""The commands of rollouts, as a user or a script runs them."""

import csv
import json

import pytest

FLEET = """endpoints:
  - {group: town, count: 2, meter: {profile: kv2c}}
  - {group: farm, meter: {profile: kv2c, tables: {ST6: {fields: {TARIFF_ID: "=1+1"}}}}}
"""
ON_FLEET = "-f", "fleet.yaml", "--state", "state"


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "fleet.yaml").write_text(FLEET)
    (tmp_path / "tariff.yaml").write_text("fields: {ST6.TARIFF_ID: TOU27}")


def test_a_stopped_fleet_gives_the_list_the_status_and_the_results(fleetctl):
    def ask(*words):
        return fleetctl("rollout", *words, "--state", "state").stdout

    applied = json.loads(fleetctl("rollout", "apply", "tariff.yaml", *ON_FLEET, "--json").stdout)
    assert json.loads(ask("status", 1, "--json")) == applied
    rows = list(csv.DictReader(ask("results", 1).splitlines()))
    assert [(row["group"], row["verdict"]) for row in rows] == [("town", "done")] * 2 + [("farm", "done")]
    assert (rows[2]["before"], rows[2]["after"]) == ('ST6.TARIFF_ID="=1+1"', 'ST6.TARIFF_ID="TOU27"')

    fleetctl("rollout", "rollback", 1, "--to", "farm", *ON_FLEET)
    listed = json.loads(ask("list", "--json"))
    assert [(each["endpoints"], each.get("rollback_of")) for each in listed] == [(3, None), (1, 1)]
    assert "Rollout 2 is a rollback of it" in ask("status", 1)


def test_a_gate_halts_with_status_1_and_an_abort_sends_nothing_more(fleetctl):
    halted = fleetctl("rollout", "apply", "tariff.yaml", "--waves", "1%,100%", "--gate", *ON_FLEET, status=1)
    assert "fleetctl rollout resume 1 -f fleet.yaml --state state" in halted.stdout
    fleetctl("rollout", "abort", 1, *ON_FLEET, status=None)
    assert "aborted" in fleetctl("rollout", "resume", 1, *ON_FLEET, status=2).stderr
    plan = json.loads(fleetctl("rollout", "plan", "tariff.yaml", *ON_FLEET, "--json").stdout)
    assert (plan["meters"]["up_to_date"], plan["meters"]["to_change"]) == (2, 1)


def test_a_misspelt_target_is_refused_with_its_line_before_a_fleet_is_built(fleetctl, tmp_path):
    (tmp_path / "tariff.yaml").write_text("fields:\n  ST6.TARIF_ID: TOU27")
    error = fleetctl("rollout", "apply", "tariff.yaml", *ON_FLEET, status=2).stderr
    assert ("tariff.yaml:2" in error, "TARIFF_ID" in error) == (True, True)
    assert not (tmp_path / "state").exists()


def test_a_derived_program_runs_and_the_audit_then_finds_the_target(fleetctl):
    fleetctl("audit", "--target", "tariff.yaml", *ON_FLEET, status=1)
    fleetctl("program", "derive", "tariff.yaml", "--profile", "kv2c", "-o", "program.yaml")
    fleetctl("run", "program.yaml", *ON_FLEET)
    assert "Nothing differs." in fleetctl("audit", "--target", "tariff.yaml", *ON_FLEET).stdout


def test_the_schema_has_the_keys_of_a_target(fleetctl):
    keys = json.loads(fleetctl("rollout", "schema").stdout)["properties"]
    assert set(keys) == {"format", "only", "fields", "calendar", "like", "before", "after", "layouts"}


def test_with_no_live_fleet_the_error_offers_a_virtual_one(fleetctl):
    assert "`fleetctl up`, or give -f FILE" in fleetctl("audit", status=3).stderr
