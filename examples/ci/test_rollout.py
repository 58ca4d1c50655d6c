"""Tests of your own, with emcm's pytest fixtures."""

import subprocess
import sys

PROGRAM = """
retries: 1
steps:
  - {write: ST5, offset: 0, text: NEW}
  - {write: ST6, offset: 0, text: NEW}
"""


def test_the_program_survives_a_power_cut(emcm_fleet):
    fleet = emcm_fleet("radio: {loss: 10%}\nendpoints: [{count: 20, meter: {profile: kv2c}}]")
    fleet.fault("power", after="operation 0", for_="10m")
    report = fleet.run(PROGRAM)
    assert report["outcomes"] == {"SUCCESS": 20}
    assert fleet.faults_fired == {"power_cut": 20}
    assert fleet.responses(report["campaign"])[0]["response"]["numRetriesUsed"] == 1
    assert fleet.table("0x00010000", "ST6").startswith(b"NEW")


def test_a_client_reads_a_meter_on_a_pty(emcm_meter):
    client = [sys.executable, "-m", "emcm", "meter", "read", "ST1", "--port", emcm_meter("kv2c")]
    assert "kV2" in subprocess.run(client, capture_output=True, text=True, check=True).stdout
