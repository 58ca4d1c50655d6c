"""Audits: what is read, what makes a variant, and what is said of those that can't be read."""

import csv
import json
from pathlib import Path

import pytest

from emcm.kernel.clock import HOUR, MINUTE
from emcm.kernel.errors import InputError
from emcm.models.profile_file import load_profile
from emcm.rollout import stored
from emcm.rollout.reports import is_clean
from emcm.rollout.request import GoldenMeter, Kind, Request
from tests.helpers.fleet import READ, T0, request
from tests.helpers.rollout_rig import TARIFF, on_fleet, reasons

DRIFT = Path(__file__).with_name("drift") / "fleet.yaml"
KV2C = "[{count: 3, meter: {profile: kv2c}}]"
MT67 = 2048 + 67
MT200 = 2048 + 200


def paths(report):
    return [[each["path"] for each in variant["differences"]] for variant in report["variants"]]


def test_an_audit_finds_the_three_variants_and_names_the_fields(fleetctl, tmp_path):
    report = json.loads(fleetctl("audit", "-f", DRIFT, "-o", "audit.csv", "--json", status=1).stdout)
    hour = "ST54.TIER_SWITCHES[{}].TIER_SWITCH.SWITCH_HOUR"
    assert (report["endpoints"], report["unread"]) == (7, [])
    assert [(each["count"], each["model"], each["differences"]) for each in report["variants"]] == [
        (3, "kV2", []),
        (2, "kV2", [{"path": hour.format(7), "expected": 14, "found": 13}]),
        (
            2,
            "kV2",
            [
                {"path": "ST13.INTERVAL_VALUE[0].INT_LENGTH", "expected": 15, "found": 30},
                {"path": hour.format(8), "expected": 19, "found": 20},
            ],
        ),
    ]
    assert report["variants"][1]["endpoints"] == ["0x00010003", "0x00010004"]
    rows = list(csv.DictReader((tmp_path / "audit.csv").read_text().splitlines()))
    assert rows[3].pop("time").startswith("2027-01-04T00:00:")
    assert rows[3] == {
        "endpoint": "0x00010003",
        "meter_serial": "0000000000065539",
        "group": "default",
        "model": "kV2",
        "firmware": "4.0",
        "variant": "2",
        "differences": f"{hour.format(7)}: expected 14, found 13",
    }
    assert "Nothing differs." in fleetctl("audit", "-f", DRIFT, "--to", "0x00010003,0x00010004").stdout


def test_saved_groups_choose_the_meters_of_later_commands(fleetctl, tmp_path):
    fleet = "-f", DRIFT, "--state", "state"
    fleetctl("audit", *fleet, "--save-groups", "found", status=1)
    (tmp_path / "t.yaml").write_text(TARIFF)
    plan = json.loads(fleetctl("rollout", "plan", "t.yaml", *fleet, "--to", "found-3", "--json").stdout)
    assert plan["variants"][0]["endpoints"] == ["0x00010005", "0x00010006"]


@on_fleet("[{count: 3, meter: {profile: kv2c}}, {count: 2, meter: {profile: i210}}]", "metering: true")
async def test_own_values_readings_and_other_models_are_no_difference(rig):
    for index in range(5):
        rig.set(index, "ST6.CUSTOMER_ID", f"CUSTOMER {index}")
        rig.set(index, "ST5.IDENTIFICATION", f"METER {index}")
    await rig.pass_("2h")
    before = rig.tables()
    report = await rig.audit()
    assert ([each["count"] for each in report["variants"]], is_clean(report)) == ([3, 2], True)
    assert paths(await rig.audit(tables=[23, 52])) == [[], []]
    assert len((await rig.audit(tables=[5]))["variants"]) == 5
    assert rig.tables() == before


@on_fleet(
    "[{count: 2, meter: {profile: kv2c}}, {meter: {profile: kv2c, byte_order: big, firmware_version: 5}}]"
)
async def test_another_byte_order_is_one_difference_and_not_one_in_each_table(rig):
    assert paths(await rig.audit()) == [[], ["ST0.FORMAT_CONTROL_1.DATA_ORDER", "ST1.FW_VERSION_NUMBER"]]


@on_fleet(KV2C)
async def test_a_golden_meter_or_a_target_is_the_reference(rig):
    golden = GoldenMeter.of(load_profile("d1.yaml", DRIFT.parent))
    [variant] = (await rig.audit(golden=golden))["variants"]
    assert [(each["expected"], each["found"]) for each in variant["differences"]] == [(13, 14)]
    assert is_clean(await rig.audit(golden=GoldenMeter.of(load_profile("kv2c"))))

    [variant] = (await rig.audit(change=rig.change(TARIFF)))["variants"]
    assert variant["differences"] == [{"path": "ST6.TARIFF_ID", "expected": "TOU27", "found": ""}]
    assert not is_clean(await rig.audit(change=rig.change("fields: {ST6.TARIFF_ID: MUCH TOO LONG}")))


@on_fleet("[{count: 3}]")
async def test_a_vendors_table_is_read_in_part_unless_it_is_named(rig):
    rig.meter(1).write(MT200, 5, b"\7", 0)
    rig.meter(2).write(MT200, 20_000, b"\7", 0)
    _, other = (await rig.audit())["variants"]
    assert other["differences"] == [{"path": "MT200", "offset": 5, "expected": "00", "found": "07"}]
    assert len((await rig.audit(tables=[MT200]))["variants"]) == 3


@on_fleet(
    "[{count: 2, meter: {profile: kv2c}}, {meter: {profile: kv2c, tables: {ST6: {refuse: isc},"
    " ST12: {refuse: bsy}, MT67: {size: 30000}, ST13: {hex: 050005000500}}}}]"
)
async def test_a_table_that_is_refused_or_too_long_does_not_end_the_audit(rig):
    _, other = (await rig.audit(tables=[6, 12, 13, MT67]))["variants"]
    assert other["refused"] == ["ST6", "ST12", "MT67"]
    assert "ST13.INTERVAL_VALUE[0].INT_LENGTH: expected 15, found 5" in other["summary"]
    assert "MT67: expected 256 bytes, found too long to read" in other["summary"]


@on_fleet("[{meter: {tables: {ST42: {size: 20, writable: true}}}}]")
async def test_security_tables_are_never_read(rig):
    rig.meter(0).write(42, 0, b"hunter2", 0)
    with pytest.raises(InputError, match="ST42 may hold a secret"):
        await rig.audit(tables=[13, 42])
    await rig.audit()
    [snapshot, *_] = (await stored.load_record(rig.fleet.store, 1)).snapshots.values()
    assert 13 in snapshot.tables
    assert snapshot.tables.keys().isdisjoint(range(40, 50))


@on_fleet("[{count: 4}, {meter: {tables: {ST1: {refuse: isc}}}}]")
async def test_each_unread_meter_has_its_reason_and_holds_up_nobody_for_long(rig):
    rig.fault("jam", 0, for_="3d")
    rig.fault("meter_dead", 1, for_="3d")
    waiting = await rig.fleet.start_campaign(
        "later", request(f"startTime: {T0 + 7200}", READ), hex(rig.addresses[2])
    )
    report = await rig.audit()
    assert report["unread"] == ["0x00010000", "0x00010001", "0x00010002", "0x00010004"]
    for cause in ("it did not answer", "the meter was silent", "busy with campaign 1", "refuses to give ST1"):
        assert cause in reasons(report)
    assert (is_clean(report), rig.fleet.clock.now_us - T0 * 10**6 < HOUR) == (False, True)
    # The audit has not displaced the program that was waiting.
    assert (await rig.fleet.wait(waiting))["outcomes"] == {"SUCCESS": 1}


@on_fleet(KV2C)
async def test_a_meter_that_is_swapped_between_two_reads_is_read_afresh(rig):
    audit = await rig.rollouts.start(Request(Kind.AUDIT))
    while 2 not in rig.fleet.campaigns.known:
        await rig.fleet.clock.sleep(1000)
    new = rig.fleet.radio.meter_lines.swap(rig.addresses[0])
    record = await rig.record(audit)
    assert record.meters[rig.addresses[0]].serial == new.read(1, 0)[16:]


@on_fleet(KV2C)
async def test_old_audits_and_their_snapshots_and_campaigns_are_deleted(rig):
    for number in range(13):
        rig.set(0, "ST6.TARIFF_ID", f"T{number}")
        await rig.audit(tables=[6])
    await rig.fleet.advance(MINUTE)
    store = rig.fleet.store
    assert [each.number for each in await stored.read_rollouts(store)] == list(range(3, 14))
    # Each of them has one of its own, and they share that of the other two meters. A variant has one too.
    assert await store.read("SELECT count(*) FROM rollout_snapshots") == [(2 * 12,)]
    assert rig.fleet.campaigns.known == {}


@on_fleet("[{count: 2}, {meter: {id_form: bcd}}]")
async def test_own_values_are_left_aside_in_another_form_of_id_too(rig):
    _, differences = paths(await rig.audit(tables=[13]))
    assert differences == ["ST0.FORMAT_CONTROL_2.ID_FORM"]


@on_fleet(KV2C)
async def test_a_table_that_no_meter_has_is_not_found_equal(rig):
    report = await rig.audit(tables=[99])
    assert (is_clean(report), report["note"]) == (False, "no meter gave ST99, so that was not compared")
