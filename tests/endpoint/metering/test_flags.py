"""Clearing chosen flags, and the streams on which answers and indications travel."""

import json
from functools import partial

import pytest

from emcm.protocols.c1218 import services
from emcm.protocols.c1219.ids import procedure_name
from tests.helpers.fleet import A
from tests.helpers.metering import metered, watch_reports

QUIET = "{load_profile: off, events: off, flags: off}"
FIELDS = {
    "low_battery": ("ST3.LOW_BATTERY_FLAG", 1),
    "tamper": ("ST3.TAMPER_DETECT_FLAG", 1),
    "manufacturer_1": ("ST3.ED_MFG_STATUS", [1]),
    "under_voltage": ("MT72.UNDER_VOLTAGE", 1),
    "bypassed": ("MT115.BYPASSED", 1),
}


async def set_flags(rig):
    await rig.wait("1m")
    for path, value in FIELDS.values():
        rig.radio.meter(A).set_field(path, value)


def procedures_run(line):
    return [
        procedure_name(int.from_bytes(services.parse_write(write)[2][:2], "little")) for write in line.writes
    ]


@pytest.mark.parametrize(
    ("names", "procedures", "also_cleared", "covered_count"),
    [
        (["tamper"], ["SP7"], ["low_battery"], 13),
        (["clock_error"], ["SP7"], ["low_battery", "tamper"], 13),
        (["manufacturer_1"], ["SP8"], [], 15),
        (["Bypassed"], ["MP100"], ["under_voltage"], 22),
        (["under_voltage", "tamper", "low_battery"], ["SP7", "MP100"], ["bypassed"], 34),
    ],
)
async def test_only_the_procedures_of_the_named_flags_run(
    tmp_path, names, procedures, also_cleared, covered_count
):
    async with metered(tmp_path, order=QUIET) as rig:
        await set_flags(rig)
        line = rig.watch_line()
        reply = (await rig.ask("clear_flags", only=names)).to_json()
    named = {name.lower() for name in names}
    assert (reply["status"], procedures_run(line), reply["also_cleared"]) == ("OK", procedures, also_cleared)
    assert set(reply["flags"]) == FIELDS.keys() - named - set(also_cleared)
    assert len(reply["also_covered"]) == covered_count
    assert set(also_cleared) <= set(reply["also_covered"]) - named


@pytest.mark.parametrize(
    ("profile", "name", "reason"),
    [
        ("i210c", "tampre", "did you mean 'tamper'"),
        ("kv2c", "bypassed", "this meter has no flag 'bypassed'"),
        ("extends: generic\nprocedures: [SP8]", "tamper", "no procedure that clears tamper"),
    ],
)
async def test_one_flag_that_cannot_be_cleared_stops_them_all(tmp_path, profile, name, reason):
    async with metered(tmp_path, profile, order=QUIET) as rig:
        await rig.wait("1m")
        line = rig.watch_line()
        reply = await rig.ask("clear_flags", only=["manufacturer_0", name])
    assert (reply.status, line.writes) == ("REFUSED", [])
    assert reason in reply.answer.reason


async def test_a_flag_whose_cause_lasts_is_named(tmp_path):
    async with metered(tmp_path, "sgm3000", order=QUIET) as rig:
        await rig.ask("disconnect")
        await rig.ask("arm")
        reply = await rig.ask("clear_flags", only=["armed"])
    assert (reply.status, reply.answer.reason) == ("OK", "still set, so the cause may last: armed")


@pytest.mark.parametrize(("name", "status"), [("tamper", "OK"), ("bypassed", "UNKNOWN")])
async def test_a_clear_that_is_cut_short_is_judged_by_the_named_flags(tmp_path, name, status):
    async with metered(tmp_path, order=QUIET) as rig:
        await set_flags(rig)
        rig.after_write(partial(rig.fault, "unplug", for_="10s"))
        assert (await rig.ask("clear_flags", only=["low_battery", name])).status == status


@pytest.mark.parametrize("keys", [{}, {"only": ["clock_error"]}])
async def test_a_clear_leads_to_a_fresh_indication(tmp_path, monkeypatch, keys):
    arrivals = watch_reports(monkeypatch)
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        arrivals.clear()
        await rig.ask("clear_flags", **keys)
        await rig.wait("5s")
    assert sorted((each.stream, each.kind) for each in arrivals) == [(3, "answer"), (5, "flags")]


async def test_each_answer_comes_on_its_stream(tmp_path, monkeypatch):
    on_3 = "billing relay_state disconnect arm connect demand_reset flags clear_flags device_info setting"
    requests = [
        *((name, {}, 3) for name in on_3.split()),
        ("season", {"season": "1"}, 3),
        ("price_signal", {"on": "true"}, 3),
        ("load_profile", {}, 7),
        ("power_quality", {}, 7),
        ("read_table", {"table": "ST5"}, 8),
        ("write_table", {"table": "ST5", "offset": "0", "hex": "41"}, 8),
        ("crash_record", {}, 8),
    ]
    arrivals = watch_reports(monkeypatch)
    async with metered(tmp_path, "sgm3000", order=QUIET) as rig:
        await rig.wait("1m")
        for name, keys, _ in requests:
            assert (await rig.ask(name, **keys)).status == "OK"
    streams = [each.stream for each in arrivals if each.kind == "answer"]
    assert streams == [stream for _, _, stream in requests]


def test_the_command(fleetctl, live):
    live("metering: true\nendpoints: [{meter: {profile: kv2c}}]")
    fleetctl("clock", "advance", "1m")
    assert "these go with them: cross_phase " in fleetctl("flags", "clear", "under_voltage").stdout
    [reply] = json.loads(fleetctl("flags", "clear", "tamper", "low_battery", "--json").stdout)
    assert (reply["flags"], reply["also_cleared"], len(reply["also_covered"])) == ([], [], 12)
    assert "did you mean 'tamper'" in fleetctl("flags", "clear", "tampr", status=2).stderr
