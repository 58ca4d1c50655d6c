"""The `g3` commands, and G3 endpoints in the others."""

import csv
import json
import subprocess

import pytest

from tests.helpers.processes import eventually

SECRETS = {"PSK": "00112233445566778899aabbccddeeff", "PASSWORD": "open sesame"}
MIXED = """
g3: {hops: 3, loss: 10%, psk_env: PSK, password_env: PASSWORD}
endpoints:
  - {group: north, count: 2}
  - {group: street, kind: g3, count: 4}
"""


def tshark(file, *flags):
    command = ["tshark", "-n", "-r", file, "-o", "udp.check_checksum:TRUE", *flags]
    return subprocess.run(
        command, capture_output=True, text=True, check=True, timeout=100
    ).stdout.splitlines()


def test_a_run_its_capture_and_what_it_leaves(fleetctl, tmp_path):
    (tmp_path / "fleet.yaml").write_text(MIXED)
    flags = "--state", "kept", "--json"
    found = json.loads(fleetctl("g3", "run", "--pcap", "line.pcap", *flags, env=SECRETS).stdout)
    assert (found["joined"], found["polled"], found["success_rate"]) == (4, 4, 1)

    fields = "udp.checksum.status", "udp.dstport", "_ws.malformed", "_ws.expert"
    packets = tshark(tmp_path / "line.pcap", "-T", "fields", *(f"-e{field}" for field in fields))
    assert (len(packets) > 4 * 2 * 6, set(packets)) == (True, {"1\t61617\t\t"})
    for path in (tmp_path / "line.pcap", *(tmp_path / "kept").glob("fleet.db*")):
        assert b"sesame" not in path.read_bytes()
        assert bytes.fromhex(SECRETS["PSK"]) not in path.read_bytes()

    assert json.loads(fleetctl("g3", "status", *flags).stdout)["digest"] == found["digest"]
    assert [
        line.split()[3] for line in fleetctl("g3", "topology", *flags[:2]).stdout.splitlines()[3:]
    ] == list("1233")
    exported = fleetctl("readings", "export", "--format", "csv", "--to", "street", *flags[:2]).stdout
    rows = [row for row in csv.DictReader(exported.splitlines()) if row["quantity"] == "energy_delivered"]
    assert len({(row["endpoint"], row["time"]) for row in rows}) == len(rows) == 4 * 48
    assert {(row["kind"], row["unit"], row["tier"]) for row in rows} == {("interval", "kWh", "")}


@pytest.mark.parametrize("nodes", [8, pytest.param(500, marks=pytest.mark.accept)])
def test_one_seed_gives_one_digest(fleetctl, nodes):
    def digest(seed, **env):
        flags = "--nodes", nodes, "--hops", 6, "--seed", seed, "--json"
        return json.loads(fleetctl("g3", "run", *flags, env=env).stdout)["digest"]

    assert digest(1, PYTHONHASHSEED="1") == digest(1, PYTHONHASHSEED="2") != digest(2)


def test_a_node_that_stays_out_fails_the_run(fleetctl, tmp_path):
    (tmp_path / "fleet.yaml").write_text("endpoints: [{kind: g3, modem: {psk: wrong}}]")
    assert "declined the PSK" in fleetctl("g3", "run", status=1).stdout


def test_a_live_fleet_of_both_kinds(fleetctl, live, tmp_path):
    def ask(*words, **keys):
        return json.loads(fleetctl(*words, "--json", **keys).stdout)

    (tmp_path / "read.yaml").write_text("steps: [{read: ST1}]")
    live(MIXED, env=SECRETS)
    assert ask("clock", "advance", "15m")
    assert ask("g3", "status")["polled"] == 4
    assert "speaks DLMS" in ask("campaign", "start", "read.yaml", "--to", "north,street", status=2)["error"]
    assert ask("campaign", "start", "read.yaml")["endpoints"] == 2
    assert ask("fault", "power", "--to", "street", "--for", "1h")["endpoints"] == 4
    assert not any(each["joined"] for each in ask("g3", "topology")["endpoints"])
    assert "speaks DLMS" in ask("run", "read.yaml", "--to", "0x00010002", status=2, env=SECRETS)["error"]


@pytest.mark.parametrize("dialect", ["harmony", pytest.param("asf", marks=pytest.mark.accept)])
def test_the_host_joins_through_the_modem_on_a_pty(background, dialect):
    flags = "--dialect", dialect, "--psk-env", "PSK", "--password-env", "PASSWORD", "--speed", 15
    modem = background("g3", "modem", "--pty", "--idle-wait", "5s", *flags, env=SECRETS)
    host = background("g3", "host", "--port", modem.first_line(), *flags, env=SECRETS)
    eventually(lambda: "\n" in host.stderr, seconds=90)
    assert "event=joined" in host.stderr.splitlines()[0]
    eventually(lambda: "event=polled endpoint=0x00010000" in modem.stderr, seconds=90)
