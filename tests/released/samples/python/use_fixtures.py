"""A user's test, which writes what the fixtures gave it to `seen.json`."""

import json
from pathlib import Path

import signatures


def test_with_both_fixtures(emcm_fleet, emcm_meter):
    fleet = emcm_fleet("endpoints: [{group: north, count: 2, meter: {profile: i210}}]")
    fleet.fault("power", to="0x00010000", after="operation 0", for_="10m")
    campaign = fleet.start(Path("update.yaml"), "north")
    fleet.advance("1m")
    results = {
        "campaign": campaign,
        "wait": fleet.wait(campaign),
        "responses": fleet.responses(campaign),
        "run": fleet.run("steps: [{require: ST5, offset: 0, text: X}]", "0x00010001"),
        "faults_fired": fleet.faults_fired,
        "table": fleet.table("0x00010000", "ST5").hex(),
        "the meter is a terminal": Path(emcm_meter("i210", "--protocol", "c1221")).is_char_device(),
    }
    methods = ("run", "start", "wait", "responses", "advance", "fault", "table")
    functions = {f"fleet.{name}": getattr(fleet, name) for name in methods}
    functions |= {"emcm_fleet": emcm_fleet, "emcm_meter": emcm_meter}
    Path("seen.json").write_text(
        json.dumps({"results": results, "signatures": signatures.describe(functions)})
    )
