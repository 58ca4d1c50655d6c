"""`readings latest`: each meter's newest values, found without reading the history."""

import json
import sqlite3
from contextlib import closing

FLEET = """
metering: true
endpoints:
  - {group: north, meter: {profile: kv2c}, order: {power_quality: 6h}}
  - {group: south, count: 2, meter: {profile: i210}}
  - {kind: g3}
"""


def newest_of_each(readings):
    newest = {
        (each["endpoint"], each["kind"], each["quantity"], each.get("tier", -1)): each for each in readings
    }
    return [newest[key] for key in sorted(newest)]


def test_it_gives_the_last_of_each_value_and_reads_no_older_day(fleetctl, tmp_path):
    def ask(*words):
        return json.loads(fleetctl("readings", *words, "--json").stdout)

    (tmp_path / "fleet.yaml").write_text(FLEET)
    (tmp_path / "silence.yaml").write_text("steps: [{fault: power, to: 0x00010002, in: 2h, for: 9d}]")
    fleetctl("simulate", "--for", "25h", "--scenario", "silence.yaml")
    latest = ask("latest")
    assert latest == newest_of_each(ask("export"))
    assert len({each["endpoint"] for each in latest}) == 4
    assert len({each["time"] for each in latest if "tier" in each}) > 1  # some tiers had not changed

    with closing(sqlite3.connect(tmp_path / ".emcm/fleet.db")) as database, database:
        old_and_undecodable = "SELECT day - 30, endpoint, time_s - 30 * 86400, series, order_id, x'ff'"
        database.execute(f"INSERT INTO raw_readings {old_and_undecodable} FROM raw_readings")
    assert ask("latest") == latest

    table = fleetctl("readings", "latest", "--to", "0x00010001", "--quantity", "energy_delivered").stdout
    interval, register = ask("latest", "--to", "0x00010001", "--quantity", "energy_delivered")
    assert [" ".join(line.split()) for line in table.strip().splitlines()] == [
        "0x00010001, meter 0000000000065537",
        "quantity kind tier value unit time quality",
        f"energy_delivered interval of 15m {interval['value']} kWh {interval['time']} 1.0.0",
        f"energy_delivered register {register['value']} kWh {register['time']} 1.0.0",
    ]
    assert "no such readings of 0x00010001" in fleetctl("readings", "latest", "--quantity=voltage_a").stderr


def test_on_a_live_fleet_it_leaves_out_the_meter_that_was_exchanged(live, fleetctl, tmp_path):
    live("start: 2027-01-04T00:00:00Z\nmetering: true\nendpoints: [{meter: {profile: kv2c}}]")
    assert fleetctl("readings", "latest", "--json").stdout == "[]\n"
    fleetctl("clock", "advance", "40m")
    (tmp_path / "new.csv").write_text("endpoint,meter_serial,meter_type\n0x00010000,NEW,i210\n")
    fleetctl("inventory", "import", "new.csv")
    fleetctl("clock", "advance", "1h")
    latest = json.loads(fleetctl("readings", "latest", "--json").stdout)
    assert {each["meter_serial"] for each in latest} == {"NEW"}
