"""Inventory, groups and named configurations, from the command line to a live fleet."""

import json
import os

import pytest

from emcm.kernel.errors import InputError
from tests.helpers.operating import FLEET, MARKUP, caller
from tests.helpers.processes import kill


def test_what_is_imported_is_used_and_exports_and_survives_a_kill(tmp_path, live, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ask, sheet = caller(".emcm"), tmp_path / "new.csv"
    sheet.write_text("Week 12\nSerial No;Endpoint;Type\n00123;0x20000;I-210+c\n=1+1;0x20007\n", "utf-16")
    (tmp_path / "ids").write_text("0x20000\n0x10001\n")
    (tmp_path / "p.yaml").write_text("steps:\n  - read: ST1\n")
    live(FLEET)
    assert ask("inventory", "import", sheet, "--dry-run").startswith(
        "Dry run; nothing has changed. Devices: 2 a"
    )
    assert ask("inventory", "import", sheet, "--json")["added"] == 2
    ask("group", "import", "=street", "ids")
    kill(tmp_path / ".emcm")

    assert [(each["name"], each["size"]) for each in ask("group", "list", "--json")] == [
        ("north", 3),
        (MARKUP, 2),
        ("inventory", 2),
        ("=street", 2),
    ]
    assert "\x1b" not in ask("group", "list") + ask("inventory", "list")
    assert ask("inventory", "export", "--to", "inventory").splitlines() == [
        "endpoint,meter_serial,meter_type",
        "0x00020000,00123,i210c",
        "0x00020007,'=1+1,generic",
    ]
    assert ask("run", "p.yaml", "--to", "=street", "--json")["outcomes"] == {"SUCCESS": 2}

    live(FLEET)
    ask("inventory", "export", "-o", "all.csv")
    assert ask("inventory", "import", "all.csv", "--json")["unchanged"] == 7
    for name in ("north", "=street"):
        ask("group", "export", name, "-o", "group.csv")
        again = ask("group", "import", name, "group.csv", "--json")
        assert (again["added"], again["removed"]) == (0, 0)
    assert ask("inventory", "import", sheet, "--remove", "--json")["removed"] == 2
    assert ask("group", "export", "=street", "--json") == ["0x00010001"]
    ask("group", "remove", "=street")
    assert len(ask("group", "list", "--json")) == 2


def test_a_named_configuration_reaches_its_group_under_a_new_order_id(tmp_path, live, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ask = caller(".emcm")
    (tmp_path / "c.yaml").write_text(
        "power_quality: 5m\nbilling_at: 02:30\nevents: off\nload_profile: [1h]\n"
    )
    live(FLEET)
    ask("clock", "advance", "5m")
    before = [each["order_id"] for each in ask("config", "show", "--json")]
    ask("config", "import", "NO", "c.yaml")
    with pytest.raises(InputError, match="did you mean 'NO'"):
        ask("config", "assign", "no")
    [new] = ask("config", "assign", "NO", "--to", "north", "--json")["order_ids"]
    ask("clock", "advance", "20m")
    assert new not in before
    assert [each["order_id"] for each in ask("config", "show", "--json")] == [new] * 3 + before[3:]
    rows = [row.split(",") for row in ask("readings", "export").splitlines()]
    assert {row[0] for row in rows if "voltage" in row[4]} == {"0x00010000", "0x00010001", "0x00010002"}
    assert ask("config", "list", "--json") == [{"name": "NO", "endpoints": 3}]

    ask("config", "export", "NO", "-o", "again.yaml")
    assert ask("config", "import", "NO", "again.yaml", "--json")["replaced"]
    assert ask("config", "assign", "NO", "--to", "north", "--json")["order_ids"] == [new]
    ask("config", "remove", "NO")
    assert ask("config", "list", "--json") == []


def test_jobs_take_the_imported_devices_along(tmp_path, live, fleetctl):
    ask = caller(tmp_path / ".emcm")
    (tmp_path / "m.csv").write_text("5,A,kv2c\n0x20000,B\n0x10001,,,remove\n")
    (tmp_path / "p.yaml").write_text("steps:\n  - read: ST1\n")
    live("radio: {endpoints_per_access_point: 2}\nendpoints: [{count: 3}]")
    ask("inventory", "import", tmp_path / "m.csv")
    ask("down")
    before = ask("inventory", "export")
    assert "4  100.0%  SUCCESS" in fleetctl("run", "p.yaml", "--state", ".emcm", "--jobs", 2).stdout
    assert ask("inventory", "export") == before


def test_a_real_meter_keeps_its_port_and_its_guard(tmp_path, live, serve_meter):
    ask, sheet = caller(tmp_path / ".emcm"), tmp_path / "m.csv"
    (tmp_path / "p.yaml").write_text("steps:\n  - {write: MT200, offset: 0, hex: ff}\n")
    port = serve_meter("--listen", "127.0.0.1:0")
    live(f"endpoints: [{{meter: {{port: '{port}'}}}}]")
    assert ask("inventory", "export").splitlines()[1] == "0x00010000,,"
    sheet.write_text("0x10000,R1,kv2c")
    assert ask("inventory", "import", sheet, "--json")["changed"] == 1
    assert ask("inventory", "export").splitlines()[1] == "0x00010000,R1,"
    assert ask("endpoint", "list", "--json")[0]["meter"] == port
    with pytest.raises(InputError, match="allow_writes"):
        ask("campaign", "start", tmp_path / "p.yaml")


def test_work_orders_are_imported_and_comments_are_counted(tmp_path, live, fleetctl):
    sheet = tmp_path / os.fsdecode(b"auftr\xe4ge.csv")
    sheet.write_text(
        "Work order,endpoint,meter_serial\n#1041,0x20005,B1\n# urgent\n1042,0x20006,B2\n#1043,0x20007,B3\n"
    )
    live("endpoints: [{count: 1}]")
    done = fleetctl("inventory", "import", sheet.name, "--json")
    assert json.loads(done.stdout)["added"] == 3
    assert done.stderr == "auftr\\xe4ge.csv: skipped 1 row of comment or title, on line 3\n"
    done = fleetctl("group", "import", "week", sheet.name)
    assert ("3 in all" in done.stdout, "skipped 1 row" in done.stderr) == (True, True)
    (tmp_path / "codes.csv").write_text("event\n#flag_*\n#relay_*\npower_fail\n")
    told = fleetctl("alarms", "--codes", "codes.csv").stderr
    assert "skipped 2 rows of comment or title, on lines 2, 3" in told
    assert "metering is off" in told
