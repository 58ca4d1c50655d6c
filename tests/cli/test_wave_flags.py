"""`--wave-timeout`, `--mix` and `--gate`, on the command line and in a scenario."""

import json

import pytest
from typer.testing import CliRunner

from emcm.cli.main import app
from emcm.kernel.errors import InputError
from emcm.scenario.file import load_scenario
from emcm.scenario.play import play

FLEET = """
radio: {loss: 40%, uplink_bps: 600, endpoints_per_access_point: 4}
endpoints: [{group: north, count: 6}, {group: south, count: 3}]
"""


@pytest.fixture
def run(tmp_path):
    def run(*flags, settings=""):
        (tmp_path / "fleet.yaml").write_text(FLEET)
        (tmp_path / "read.yaml").write_text(f"{settings}\nsteps: [{{read: ST0}}]")
        command = ["run", str(tmp_path / "read.yaml"), "-f", str(tmp_path / "fleet.yaml"), *flags]
        return CliRunner().invoke(app, command, catch_exceptions=False).stdout

    return run


@pytest.mark.parametrize(
    ("settings", "flags", "state"),
    [
        ("", "--wave-timeout 3s --mix", "done"),
        ("", "--wave-timeout 3s --halt-on 10% --mix", "halted"),
        ("start: 2027-01-04T00:00:05Z", "--halt-on 0%", "done"),
    ],
)
def test_jobs_end_waves_at_the_same_instants(run, settings, flags, state):
    flags = "--json", "--waves", "30%,60%,100%", *flags.split()
    one = json.loads(run(*flags, settings=settings))
    assert one["state"] == state
    assert json.loads(run(*flags, "--jobs", "3", settings=settings)) == one


def test_a_mixed_canary_has_each_group_and_the_report_names_the_gate(run):
    report = run("--waves", "1%,100%", "--mix", "--gate")
    assert "Halted at the gate after wave 1: of 2 sent, 0 failed and 0 silent." in report


@pytest.mark.parametrize(
    "flags", ["--gate", "--mix", "--wave-timeout 1h", "--waves 1%,100% --wave-timeout 0"]
)
def test_a_flag_that_could_not_work_is_refused(run, flags):
    with pytest.raises(InputError, match="wave"):
        run(*flags.split())


def test_a_scenario_s_waves_go_on_past_a_silent_canary(tmp_path):
    (file := tmp_path / "scenario.yaml").write_text("""
fleet: {endpoints: [{count: 4}]}
steps:
  - {fault: jam, to: "0x00010000", for: 3h}
  - {send: {steps: [{read: ST1}]}, waves: [25%, 100%], mix: true, wave_timeout: 5m}
  - {wait: 10m}
  - {send: {steps: [{read: ST1}]}, to: "0x00010003"}
  - {expect: SUCCESS}
""")
    result = play(load_scenario(file))
    assert result.violation is None, result.explain()
