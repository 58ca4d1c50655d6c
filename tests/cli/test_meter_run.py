"""`meter run` and `run` off their usual paths."""

import json
import os
import signal
import subprocess
import sys

import pytest

PROGRAM = """steps:
  - {read: ST1}
  - {write: MT200, offset: 0, hex: "07"}
  - {wait: 10m}
  - {write: MT200, offset: 1, hex: "08"}
"""


@pytest.mark.parametrize(("number", "flags"), [(signal.SIGINT, []), (signal.SIGTERM, ["--json"])])
def test_a_signal_ends_the_session_and_says_what_ran(fleetctl, serve_meter, tmp_path, number, flags):
    (tmp_path / "p.yaml").write_text(PROGRAM)
    port = serve_meter("--pty")
    words = ["meter", "run", "p.yaml", "--port", port, "--allow-writes", "--trace", *flags]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-m", "emcm", *words], cwd=tmp_path, **pipes) as process:
        next(line for line in process.stderr if "wait" in line)
        process.send_signal(number)
        errors, output = process.stderr.read(), process.stdout.read()
    assert process.returncode == 128 + number
    assert "terminate" in errors
    assert "1. write MT200 at offset 0, 1 byte: done" in output + errors
    assert "The meter may be half programmed." in output + errors
    if flags:
        response = json.loads(output)
        assert (response["resultCode"], response["failureCause"]) == (
            "PROGRAM_SEQUENCE_ABORTED",
            "INTERRUPTED",
        )
        assert (response["operationsDone"], response["operationUnfinished"]) == ([0, 1], 2)
        assert response["meterMayHaveChanged"]
    read = fleetctl("meter", "read", "MT200", "--offset", 0, "--length", 2, "--port", port, "--json")
    assert json.loads(read.stdout)["hex"] == "0700"


def test_a_program_with_a_latin_1_name_runs(tmp_path):
    name = b"caf\xe9.yaml"
    (tmp_path / os.fsdecode(name)).write_text("profile: kv2c\nsteps: [{read: ST1.ED_MODEL}]")
    (tmp_path / "fleet.yaml").write_text("endpoints: [{count: 1}]")
    command = [sys.executable, "-m", "emcm", "run", name, "--json"]
    report = json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)
    assert (report["program"], report["outcomes"]) == ("caf\\xe9.yaml", {"SUCCESS": 1})


def test_a_binary_program_is_amended_in_place_and_yaml_is_not(fleetctl, tmp_path):
    (tmp_path / "p.yaml").write_text(PROGRAM)
    fleetctl("program", "build", "p.yaml", "-o", "p.bin")
    fleetctl("program", "build", "p.bin", "-o", "p.bin", "--retries", 2)
    assert json.loads(fleetctl("program", "show", "p.bin", "--json").stdout)["numRetries"] == 2
    fleetctl("program", "build", "p.yaml", "-o", "p.yaml", status=2)
    assert (tmp_path / "p.yaml").read_text() == PROGRAM
