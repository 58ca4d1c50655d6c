import json
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
UPDATE = ROOT / "examples/kv2c-update.yaml"
MIXED = """
radio: {loss: 20%, jitter: 300ms, duplicate: 5%}
endpoints:
  - {group: north, count: 30, meter: {profile: KV2C}}
  - {group: "=odd<\\e[31m", count: 2}
"""


def test_the_demo(fleetctl):
    shown = fleetctl("run", UPDATE, "-f", ROOT / "fleet.yaml").stdout
    assert "200  100.0%  SUCCESS" in shown


def test_a_newcomer_needs_no_files(fleetctl, tmp_path):
    assert "built-in" in fleetctl("run", UPDATE).stderr
    assert list(tmp_path.iterdir()) == []
    fleetctl("init")
    assert json.loads(fleetctl("run", "program.yaml", "--json").stdout)["outcomes"] == {"SUCCESS": 20}
    assert "exists already" in fleetctl("init", status=2).stderr


def test_failures_are_grouped_and_every_response_is_written(fleetctl, tmp_path):
    (tmp_path / "fleet.yaml").write_text(MIXED)
    shown = fleetctl("run", UPDATE, "--responses", "out.jsonl", status=1).stdout
    assert "PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE: 2 endpoints" in shown
    assert all(words in shown for words in ("operation 0", "ST1", "kV2", "GENERIC"))
    lines = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    assert [line["endpoint"] for line in lines] == [f"0x{0x10000 + index:08x}" for index in range(32)]
    assert (lines[0]["outcome"], lines[0]["response"]["results"][-1]["tableData"]) == ("SUCCESS", "2477")


def test_one_seed_gives_one_report_under_any_hash_seed(fleetctl, tmp_path):
    (tmp_path / "fleet.yaml").write_text(MIXED)
    first, second, other = (
        json.loads(fleetctl("run", UPDATE, "--json", "--to", "north", *seed, env=env).stdout)
        for env, seed in (({"PYTHONHASHSEED": "1"}, ()), ({"PYTHONHASHSEED": "2"}, ()), ({}, ("--seed", 2)))
    )
    assert first == second
    assert first["digest"] != other["digest"]
    assert set(first) >= {
        "campaign",
        "state",
        "endpoints",
        "pending",
        "fleet_seconds",
        "request_bytes",
        "radio",
    }


def test_a_kept_state_answers_queries_in_every_form(fleetctl, tmp_path):
    (tmp_path / "fleet.yaml").write_text(MIXED)
    shutil.copy(UPDATE, tmp_path / "=1+1.yaml")
    fleetctl("run", "=1+1.yaml", "--state", ".emcm", status=1)
    assert json.loads(fleetctl("campaign", "list", "--json").stdout)[0]["succeeded"] == 30
    assert json.loads(fleetctl("campaign", "status", 1, "--json").stdout)["state"] == "done"
    rows = fleetctl("campaign", "results", 1).stdout.splitlines()
    assert (len(rows), rows[1].split(",")[:2]) == (33, ["0x00010000", "SUCCESS"])
    assert fleetctl("campaign", "results", 1, "--format", "xml").stdout.count("<outcome>SUCCESS<") == 30
    assert 'failures="2"' in fleetctl("campaign", "results", 1, "--format", "junit").stdout
    assert "no campaign 2" in fleetctl("campaign", "status", 2, status=2).stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--to", "nort"), "did you mean 'north'"),
        (("--to", "0x99"), "no endpoint 0x00000099"),
        (("--waves", "50%,10%"), "--waves"),
        (("--responses", "missing/out.jsonl"), "missing"),
        (("-f", "none.yaml"), "none.yaml"),
    ],
)
def test_bad_input_changes_nothing(fleetctl, tmp_path, flags, words):
    assert words in fleetctl("run", UPDATE, "--state", "kept", *flags, status=2).stderr
    assert list(tmp_path.iterdir()) == []


def test_a_terminal_that_knows_only_ascii_gets_escapes(fleetctl, tmp_path):
    shutil.copy(UPDATE, tmp_path / "café.yaml")
    assert "caf\\xe9.yaml" in fleetctl("run", "café.yaml", env={"PYTHONIOENCODING": "ascii"}).stdout
