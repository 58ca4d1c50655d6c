"""Target files: what is refused at once, and what does not fit a meter."""

import json
from pathlib import Path

import jsonschema
import pytest
from ruamel.yaml import YAML

from emcm.fleet.file import parse_fleet_config
from emcm.kernel.errors import InputError
from emcm.rollout.change import Verdict
from emcm.rollout.configuration import Configuration
from emcm.rollout.planning import propose
from emcm.rollout.target import TargetForm, parse_target, target_from_plain, target_schema
from emcm.rollout.target_change import TargetChange
from tests.helpers.calendars import EXAMPLE

SCHEMA = json.loads(target_schema())
EVERY_KEY = Path(__file__).parents[1] / "released/0.2/target.yaml"


def meter(keys="profile: kv2c"):
    return Configuration.of_profile(parse_fleet_config(f"endpoints: [{{meter: {{{keys}}}}}]").specs[0].meter)


def proposal(text, keys="profile: kv2c", folder=Path()):
    return propose(TargetChange(parse_target(text, "t.yaml", folder)), meter(keys))


def changed(text, keys="profile: kv2c", folder=Path()):
    target = parse_target(text, "t.yaml", folder)
    return proposal(text, keys, folder).edit.applied_to(meter(keys)).layouts(target.catalog)


@pytest.mark.parametrize(
    ("text", "line", "says"),
    [
        ("format: 1\nfeilds: {}", 2, "did you mean 'fields'"),
        ("format: 2", 1, "newer than this emcm"),
        ("fields:\n  ST6.TARIF_ID: A", 2, "did you mean 'TARIFF_ID'"),
        ("only:\n  ST1.MODEL: kV2", 2, "did you mean 'ED_MODEL'"),
        ("fields:\n  TS6.TARIFF_ID: A", 2, "is not a table"),
        ("fields:\n  ST6: A", 2, "is a whole table"),
        ("fields:\n  ST6.TARIFF_ID:", 2, "has no value"),
        ("only:\n  ST1.ED_MODEL: []", 2, "has no value"),
        ("fields:\n  ST6.TARIFF_ID: null", 2, "YAML's word for no value"),
        ("only:\n  ST55.CURR_TIER: 0", 2, "changes ST55 by itself"),
        ("fields:\n  ST6.TARIFF_ID: {a: b}", 2, "needs a single value"),
        ("fields:\n  ST6.TARIFF_ID: TOU #2", 2, "starts a comment"),
        ("fields:\n  ST6.TARIFF_ID: A\n    B", 2, "several lines"),
        ("fields:\n  ST6.TARIFF_ID: A\n  ST6.TARIFF_ID: B", 3, "duplicate key"),
        ("fields:\n  MT111.MONITORING_ENABLED: 0", 2, "no known layout"),
        ("fields:\n  ST42.PASSWORD: x", 2, "may hold a secret"),
        ("fields:\n  ST3.METERING_FLAG: 1", 2, "changes ST3 by itself"),
        ("fields:\n  ST1.ED_MODEL: X", 2, "use 'only'"),
        ('fields:\n  "ST54.TIER_SWITCHES[0].NEW_TIER": 1\n' + EXAMPLE, 2, "already gives all of ST54"),
        ("like:\n  profile: kv3c\n  tables: [ST13]", 2, "did you mean 'kv2c'"),
        ("like:\n  profile: i210\n  tables:\n  - ST13", 4, "has no ST13 to copy"),
        ("like:\n  profile: kv2c\n  tables: [ST5]", 3, "must not be copied"),
        ("layouts:\n- nothing.layout", 2, "neither a layout file nor a shipped profile"),
        ("fields: {ST6.TARIFF_ID: A}\nafter:\n- {call: SP2}\n- {cal: SP2}", 4, "did you mean 'call'"),
        ("format: 1\nafter: [{call: SP2}]", 2, "sets nothing"),
        ("format: 1\nsteps: [{read: ST1}]", 2, "this is a program"),
        ("format: 1\n" + EXAMPLE.replace("Jun 1", "Jun 31"), 8, "not a real date"),
    ],
)
def test_a_mistake_is_refused_with_its_line_and_cause(text, line, says):
    with pytest.raises(InputError) as refusal:
        parse_target(text, "t.yaml")
    assert str(refusal.value).startswith(f"t.yaml:{line}: ")
    assert says in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "keys", "line", "says"),
    [
        ("fields:\n  ST6.TARIFF_ID: NINE CHARS", "profile: kv2c", 2, "does not fit 8 bytes"),
        ('fields:\n  "ST13.INTERVAL_VALUE[3].INT_LENGTH": 5', "profile: kv2c", 2, "has 3 elements"),
        ('fields:\n  "ST13.INTERVAL_VALUE[0].INT_LENGTH": 5', "profile: i210", 2, "has no ST13"),
        ("fields:\n  ST6.TARIFF_ID: A", "tables: {ST6: {refuse: isc}}", 2, "refuses to give ST6"),
        ("only:\n  ST6.TARIFF_ID: A", "tables: {ST6: {refuse: isc}}", 2, "refuses to give ST6"),
        ("only:\n  ST1.FW_VERSION_NUMBER: four", "profile: kv2c", 2, "four"),
        ("only:\n  ST13.INT_LENGTH: 15", "profile: kv2c", 2, "has no field INT_LENGTH"),
        ("fields:\n  ST21.NBR_TIERS: 2", "profile: kv2c", 2, "can't be written"),
        ("fields:\n  ST22.SUMMATION_SELECT: [0, 1]", "profile: kv2c", 2, "has 5 elements in this meter"),
        ("fields:\n  ST6.TARIFF_ID: A\n  st6.tariff_id: B", "profile: kv2c", 3, "another value on line 2"),
        ("fields:\n  ST61.NBR_CHNS_SET1: 2\n  ST62.INT_FMT_CDE1: UINT32", "profile: kv2c", 2, "two rollouts"),
        ("like:\n  profile: generic\n  tables: [ST22]", "profile: kv2c", 3, "this meter has ST22.SUMM"),
        ("like:\n  profile: kv2c\n  tables: [MT67]", "profile: kv2c, firmware_version: 5", 3, "no layout"),
        ("format: 1\n" + EXAMPLE, "profile: i210", 2, "has no calendar"),
        ("format: 1\n" + EXAMPLE.replace(": 2,", ": 5,"), "profile: kv2c", 4, "this meter has 4"),
        (
            "fields: {ST6.TARIFF_ID: A}\nafter:\n- {verify: ST13.X, value: 1}",
            "profile: kv2c",
            3,
            "no field X",
        ),
    ],
)
def test_a_target_that_does_not_fit_blocks_the_meter_with_its_line(text, keys, line, says):
    found = proposal(text, keys)
    assert (found.verdict, found.request) == (Verdict.BLOCKED, None)
    assert found.reason.startswith(f"t.yaml:{line}: ")
    assert says in found.reason


@pytest.mark.parametrize("typed", ["0102", "NO", "1.10", "22:00:00", "0x10", "1e3"])
def test_text_means_what_was_typed(typed):
    assert changed(f"fields:\n  ST6.TARIFF_ID: {typed}").value(6, "TARIFF_ID") == typed


@pytest.mark.parametrize(("order", "data"), [("little", "2c010f000f00"), ("big", "012c000f000f")])
def test_a_number_is_written_in_each_meters_byte_order(order, data):
    text = 'fields: {"ST13.INTERVAL_VALUE[0].INT_LENGTH": 300}'
    assert changed(text, f"profile: kv2c, byte_order: {order}").tables[13].hex() == data


@pytest.mark.parametrize(
    ("only", "verdict"),
    [
        ("{ST1.ED_MODEL: kV2}", Verdict.TO_CHANGE),
        ("{ST1.ED_MODEL: [GENERIC, kV2], ST1.FW_VERSION_NUMBER: [3, 4]}", Verdict.TO_CHANGE),
        ("{ST1.ED_MODEL: kV2, ST1.FW_VERSION_NUMBER: 5}", Verdict.LEFT_ALONE),
        ("{ST1.ED_MODEL: kV}", Verdict.LEFT_ALONE),
        ("{ST1.ED_MODEL: A MUCH LONGER NAME}", Verdict.LEFT_ALONE),
        ("{ST0.DATA_ORDER: big-endian}", Verdict.LEFT_ALONE),
        ('{"ST0.STD_TBLS_USED[54]": 1}', Verdict.TO_CHANGE),
        ('{"ST13.INTERVAL_VALUE[3].INT_LENGTH": 15}', Verdict.LEFT_ALONE),
        ("{ST111.NBR_OF_CONTROL_POINTS: 1}", Verdict.LEFT_ALONE),
    ],
)
def test_only_chooses_the_meters(only, verdict):
    assert proposal(f"only: {only}\nfields: {{ST6.TARIFF_ID: A}}").verdict == verdict


def test_like_copies_values_across_byte_orders_but_never_a_meters_own(tmp_path):
    (tmp_path / "golden.yaml").write_text(
        "extends: kv2c\ntables:\n"
        '  ST13: {fields: {"INTERVAL_VALUE[1].INT_LENGTH": 30}}\n'
        "  ST6: {fields: {OWNER_NAME: US, TARIFF_ID: G, CUSTOMER_ID: SOMEONE ELSE}}"
    )
    text = "like: {profile: golden.yaml, tables: [ST6, ST13]}\nfields: {ST6.TARIFF_ID: F}"
    after = changed(
        text, "profile: kv2c, byte_order: big, tables: {ST6: {fields: {CUSTOMER_ID: ME}}}", tmp_path
    )
    assert after.tables[13].hex() == "000f001e000f"
    assert [after.value(6, name) for name in ("OWNER_NAME", "TARIFF_ID", "CUSTOMER_ID")] == ["US", "F", "ME"]


def test_a_stored_target_needs_none_of_its_files(tmp_path):
    (tmp_path / "vendor.layout").write_text("format 1\ntable MT67 Settings\n  SPARE UINT8\n  LIMIT UINT16\n")
    (tmp_path / "golden.yaml").write_text("extends: kv2c\ntables: {ST13: {hex: 050005000500}}")
    text = "layouts: vendor.layout\nfields: {MT67.LIMIT: 258}\nlike: {profile: golden.yaml, tables: ST13}"
    stored = json.dumps(parse_target(text, "t.yaml", tmp_path).to_plain())
    for path in tmp_path.iterdir():
        path.unlink()
    after = propose(TargetChange(target_from_plain(json.loads(stored))), meter()).edit.applied_to(meter())
    assert (after.tables[2048 + 67][:4].hex(), after.tables[13].hex()) == ("00020100", "050005000500")


def test_an_error_in_a_vendors_step_does_not_quote_a_password():
    with pytest.raises(InputError) as refusal:
        parse_target("fields: {ST6.TARIFF_ID: A}\nbefore: [{write: ST42, hex: hunter2}]", "t.yaml")
    assert "hunter2" not in str(refusal.value)


def test_the_schema_has_the_readers_keys_and_takes_a_target_with_all_of_them():
    jsonschema.Draft202012Validator.check_schema(SCHEMA)
    given = YAML(typ="safe").load(EVERY_KEY.read_text())
    assert set(SCHEMA["properties"]) == set(TargetForm.model_fields) == set(given)
    jsonschema.validate(given, SCHEMA)
    for wrong in (
        {"feilds": {}},
        {"after": [{"cal": "SP2"}]},
        {"calendar": {"dayz": {}}},
        {"fields": {"X": 1}},
    ):
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(wrong, SCHEMA)
