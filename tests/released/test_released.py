"""What users stored with a release still opens, whole. The files in each folder never change."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

FIRST = Path(__file__).with_name("0.1")
SECOND = Path(__file__).with_name("0.2")


def test_the_state_of_0_1(fleetctl, live, tmp_path):
    def ask(*words):
        return json.loads(fleetctl(*words, "--json").stdout)

    (tmp_path / ".emcm").mkdir()
    with closing(sqlite3.connect(tmp_path / ".emcm/fleet.db")) as database:
        database.executescript((FIRST / "state.sql").read_text())
    intervals = "readings", "export", "--to", "north,0x00020000", "--kind", "interval"
    assert fleetctl(*intervals).stdout == (FIRST / "intervals.csv").read_text()
    assert len(ask("readings", "export")) == 449
    assert [each["state"] for each in ask("campaign", "list")] == ["done", "running"]
    assert [each["name"] for each in ask("config", "list")] == ["hourly"]
    assert {each["name"]: each["size"] for each in ask("group", "list")} == {
        "north": 2,
        "street": 1,
        "inventory": 1,
        "canary": 1,
    }

    live((FIRST / "fleet.yaml").read_text())
    fleetctl("clock", "advance", "2h")
    # The second campaign was waiting for its start, and verifies what the first one wrote.
    assert ask("campaign", "wait", 2)["outcomes"] == {"SUCCESS": 2}
    assert ask("relay", "state", "--to", "0x00020000")[0]["relays"][0]["state"] == "open"
    assert set((FIRST / "intervals.csv").read_text().split()) < set(fleetctl(*intervals).stdout.split())
    assert ask("status")["g3_joined"] == 1


def test_the_files_of_0_1(fleetctl, serve_meter):
    port = serve_meter("--profile", FIRST / "clone.yaml", "--pty")
    assert json.loads(fleetctl("meter", "info", "--port", port, "--json").stdout)["model"] == "I210"
    shown = json.loads(fleetctl("program", "show", FIRST / "update.bin", "--json").stdout)
    assert len(shown["operations"]) == 11
    assert fleetctl("replay", FIRST / "replay.yaml").returncode == 0


def test_the_rollout_and_the_target_of_0_2(fleetctl, tmp_path):
    def ask(*words, status=0):
        done = fleetctl(*words, "-f", SECOND / "fleet.yaml", "--state", "state", "--json", status=status)
        return json.loads(done.stdout)

    def tariffs_before():
        changing = ask("rollout", "plan", SECOND / "target.yaml")["variants"]
        changes = [(each["count"], change) for each in changing for change in each["changes"]]
        return [(count, change["before"]) for count, change in changes if change["path"] == "ST6.TARIFF_ID"]

    (tmp_path / "state").mkdir()
    with closing(sqlite3.connect(tmp_path / "state/fleet.db")) as database:
        database.executescript((SECOND / "rollout.sql").read_text())
    assert tariffs_before() == [(2, "")]
    assert ask("rollout", "resume", 1)["meters"]["done"] == 4
    assert tariffs_before() == []
    assert ask("rollout", "rollback", 1)["meters"]["done"] == 4
    assert tariffs_before() == [(3, ""), (1, "OLD")]


def test_the_mapping_of_0_2(fleetctl):
    codes = json.loads(fleetctl("mdms", "mapping", SECOND / "mapping.yaml", "--json").stdout)
    assert (codes["bare_control"], codes["results"]["arm"]) == ("arm", "3.31.0.11.r")
    assert codes["events"]["flag_manufacturer"] == "3.0.1.7.x"
    assert codes["tiers"]["energy_received"] == "0.0.0.9.19.1.12.0.0.0.0.t.0.0.0.0.72.0"


def test_the_spoilt_meter_and_the_faults_of_0_2(fleetctl, tmp_path):
    (tmp_path / ".emcm").mkdir()
    with closing(sqlite3.connect(tmp_path / ".emcm/fleet.db")) as database:
        database.executescript((SECOND / "bad-data.sql").read_text())
    fleetctl("simulate", "--for", "50m", "-f", SECOND / "bad-data.yaml")
    strikes = json.loads(fleetctl("fault", "history", "--json").stdout)
    assert [each["end"][11:16] for each in strikes] == ["00:10", "00:20", *["01:10"] * 4]
    export = "readings", "export", "--kind", "interval", "--quantity", "energy_delivered", "--json"
    values = [each["value"] for each in json.loads(fleetctl(*export).stdout)]
    assert values == ["25.195", "0.153", "0.055", "0.000", "0.023", "0.173", "0.084"]


def test_the_scheduled_export_of_0_2(fleetctl, live, tmp_path):
    (tmp_path / ".emcm").mkdir()
    with closing(sqlite3.connect(tmp_path / ".emcm/fleet.db")) as database:
        database.executescript((SECOND / "exports.sql").read_text())
    live((SECOND / "exports.yaml").read_text())
    fleetctl("clock", "advance", "1h")
    period, late = sorted((tmp_path / "out").iterdir())
    assert period.name == "hourly.2027-01-04T0100+0000.csv"
    assert late.name == "hourly.late-before.2027-01-04T0100+0000.csv"
    assert [row.split(",")[2] for row in late.read_text().splitlines()] == [
        "time",
        "2027-01-04T01:00:00+00:00",
    ]
