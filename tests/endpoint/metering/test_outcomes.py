"""Whatever cuts a command short, its reply, its event and the stored relay state say only what is so."""

import json
from functools import partial

import pytest

from emcm.cli import request_flags
from emcm.cli.request_flags import RequestFlags
from emcm.kernel.notation import format_time
from emcm.protocols.c1219.config import PROCEDURE_RESPONSE
from emcm.runtime import socket_client
from tests.helpers.fleet import A
from tests.helpers.metering import metered

LEVEL = "ST112.STATUS_ENTRIES[0].OUTPUT_LEVEL"
ARMED = "ST112.STATUS_ENTRIES[0].WAITING_TO_BE_TURNED_ON_FLAG"
QUIET = "{load_profile: off, events: off, flags: off}"

# The request, its keys, its event, and a field with the value that it has once the request has run.
COMMANDS = {
    "disconnect": ({}, "relay", LEVEL, 0),
    "connect": ({}, "relay", LEVEL, 100),
    "arm": ({}, "relay", ARMED, 1),
    "demand_reset": ({}, "demand_reset", "ST23.NBR_DEMAND_RESETS", 1),
    "season": ({"season": "2"}, "season", "ST55.SEASON", 2),
    "price_signal": ({"on": "on"}, "price_signal", "MT1.PRICE_SIGNAL", 1),
    "write_table": ({"table": "ST5", "hex": "41" * 20}, "table_write", "ST5.IDENTIFICATION", "A" * 20),
}
INTERRUPTIONS = {
    "unplug": {"for_": "10s"},
    "meter_busy": {"for_": "15s"},
    "meter_reset": {},
    "reset": {},
    "power_cut": {"for_": "30s"},
}


async def prepare(rig, command):
    await rig.wait("1m")
    if command in ("connect", "arm"):
        rig.radio.meter(A).set_field(LEVEL, 0)
        rig.radio.meter(A).set_field("ST112.STATUS_ENTRIES[0].SENSED_LEVEL", 0)


def each_pair(quick):
    for command in COMMANDS:
        for fault in INTERRUPTIONS:
            is_quick = fault in quick or command in ("disconnect", "demand_reset")
            yield pytest.param(command, fault, marks=() if is_quick else pytest.mark.accept)


@pytest.mark.parametrize(("command", "fault"), list(each_pair(quick=("unplug", "reset"))))
async def test_a_command_that_is_cut_short_after_its_write_is_found_to_have_run(tmp_path, command, fault):
    keys, event, field, value = COMMANDS[command]
    async with metered(tmp_path, "sgm3000", order=QUIET) as rig:
        await prepare(rig, command)
        assert rig.value(field) != value
        rig.after_write(partial(rig.fault, fault, **INTERRUPTIONS[fault]))
        reply = await rig.ask(command, **keys)
        await rig.wait("3m")
        assert (reply.status, await rig.statuses(event), rig.value(field)) == ("OK", ["OK"], value)
        assert len(rig.watch_line().writes) == 1
        assert ("relay_0_open" in await rig.conditions()) == (rig.value(LEVEL) == 0)


@pytest.mark.parametrize("fault", ["unplug", "reset"])
async def test_a_disconnect_that_is_cut_short_before_its_write_is_found_to_have_failed(tmp_path, fault):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        rig.after_read(PROCEDURE_RESPONSE, partial(rig.fault, fault, **INTERRUPTIONS[fault]))
        reply = await rig.ask("disconnect")
        assert (reply.status, await rig.statuses("relay"), rig.value(LEVEL)) == ("FAILED", ["FAILED"], 100)
        assert reply.to_json()["relays"][0]["state"] == "closed"
        assert not rig.watch_line().writes


async def test_a_disconnect_whose_meter_stays_silent_is_unknown_until_the_meter_is_back(tmp_path):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        rig.after_write(partial(rig.fault, "unplug", for_="10m"))
        reply = await rig.ask("disconnect")
        assert (reply.status, reply.ok, await rig.statuses("relay")) == ("UNKNOWN", False, ["UNKNOWN"])
        assert reply.answer.reason.startswith("it may have run")
        assert "relays" not in reply.to_json()
        assert await rig.conditions() == {"relay_0_state_unknown"}
        await rig.wait("15m")
        assert await rig.conditions() == {"relay_0_open"}
        assert len(rig.watch_line().writes) == 1


@pytest.mark.parametrize("as_json", [False, True])
def test_the_command_line_shows_unknown_and_exits_1(monkeypatch, capsys, as_json):
    replies = [{"endpoint": "0x00010000", "status": "UNKNOWN", "reason": "it may have run"}]
    monkeypatch.setattr(
        socket_client, "call", lambda _, **call: replies if "metering" in call else {"time": format_time(0)}
    )
    with pytest.raises(request_flags.typer.Exit) as ending:
        request_flags.request("disconnect", RequestFlags(as_json=as_json))
    shown = capsys.readouterr().out
    assert ending.value.exit_code == 1
    assert json.loads(shown) == replies if as_json else "UNKNOWN  it may have run" in shown


@pytest.mark.parametrize("command", ["disconnect", "demand_reset", "season"])
async def test_a_command_whose_deadline_passes_while_the_line_is_down_has_still_run(tmp_path, command):
    keys, event, _, _ = COMMANDS[command]
    async with metered(tmp_path, "sgm3000", order=QUIET) as rig:
        await rig.wait("1m")
        rig.after_write(partial(rig.fault, "unplug", for_="20s"))
        assert (await rig.ask(command, end="6s", **keys)).status == "OK"
        await rig.wait("2m")
        assert set(await rig.statuses(event)) == {"OK"}
        assert rig.value("ST55.SEASON") == 0


@pytest.mark.parametrize("command", ["disconnect", "demand_reset"])
async def test_a_procedure_that_never_seems_to_end_is_judged_by_its_effect(tmp_path, command):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        rig.fault("late_procedure", by="10m")
        assert (await rig.ask(command)).status == "OK"


@pytest.mark.parametrize(
    ("keys", "status"),
    [({"table": "MT200", "hex": "41" * 9000}, "UNKNOWN"), ({"table": "ST1", "hex": "41"}, "FAILED")],
    ids=["half written", "refused"],
)
async def test_a_table_write_fails_only_if_nothing_was_written(tmp_path, keys, status):
    async with metered(tmp_path, "extends: generic\nmax_packets: 2", order=QUIET) as rig:
        await rig.wait("1m")
        rig.after_write(partial(rig.fault, "unplug", for_="10s"))
        assert (await rig.ask("write_table", **keys)).status == status
        assert any(rig.scratch(9000)) == (status == "UNKNOWN")
        assert not all(rig.scratch(9000))


async def test_the_parameters_of_a_procedure_are_not_stored_for_a_second_look(tmp_path):
    log_in = b"\x12\x00\x01" + b"\0\0" + b"secret".ljust(20, b"\0")
    async with metered(tmp_path, "generic", order=QUIET) as rig:
        await rig.wait("1m")
        rig.after_write(partial(rig.fault, "reset", for_="1m"))
        replies = rig.start_request("write_table", table="ST7", hex=log_in)
        await rig.wait("30s")
        [(note,)] = await rig.fleet.store.read(
            "SELECT content FROM endpoint_memory WHERE name = 'unconfirmed'"
        )
        await rig.wait("1m")
    assert note
    assert b"secret" not in note
    assert replies[0].status == "UNKNOWN"


@pytest.mark.parametrize(("flag", "status"), [("ST3.LOW_BATTERY_FLAG", "OK"), ("MT115.BYPASSED", "UNKNOWN")])
async def test_a_flags_clear_that_is_cut_short_is_not_run_again(tmp_path, flag, status):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        rig.radio.meter(A).set_field(flag, 1)
        rig.after_write(partial(rig.fault, "unplug", for_="10s"))
        assert (await rig.ask("clear_flags")).status == status
        assert (rig.value(flag), len(rig.watch_line().writes)) == (status == "UNKNOWN", 1)


@pytest.mark.parametrize("fault", ["unplug", "reset"])
async def test_a_clock_setting_that_is_cut_short_is_still_reported(tmp_path, fault):
    async with metered(tmp_path, order=QUIET, settings="start: 2027-01-04T00:58:00Z") as rig:
        await rig.wait("1m")
        rig.shift_clock(300)
        rig.after_write(partial(rig.fault, fault, **INTERRUPTIONS[fault]))
        await rig.wait("15m")
        [event] = await rig.events("clock_set", "time_sync_error")
        assert (event.name, event.detail["cause"]) == ("clock_set", "the meter's clock was 300 s fast")
        assert len(rig.watch_line().writes) == 1


async def test_firmware_that_a_newer_image_replaces_gets_its_result(tmp_path):
    async with metered(tmp_path, "i210") as rig:
        await rig.wait("1m")
        await rig.ask("firmware", version="2", hex="01", start="10m")
        await rig.ask("firmware", version="3", hex="02")
        await rig.wait("1m")
        assert await rig.statuses("firmware") == ["SCHEDULED", "REPLACED", "SCHEDULED", "OK"]


async def test_a_command_with_no_answer_says_that_it_may_have_run(tmp_path):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        rig.after_write(partial(rig.fault, "power_cut", for_="10m"))
        reply = await rig.ask("disconnect")
        assert (reply.status, "may have run" in reply.answer.reason) == ("NO_RESPONSE", True)
        await rig.wait("10m")
        assert await rig.statuses("relay") == ["OK"]
