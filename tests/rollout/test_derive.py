"""A derived program turns any configuration into its target, and can run twice.

The meter that a program should leave is built by the profile loader, which shares no code with `derive`.
"""

import json
from functools import cache
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emcm.client.settings import ClientSettings
from emcm.fleet.file import parse_fleet_config
from emcm.fleet.fleet import VIRTUAL_START_US
from emcm.formats.yaml_tree import parse_yaml
from emcm.kernel import event_loop
from emcm.program.direct import DirectRun
from emcm.program.plan import plan_request
from emcm.program.source.yaml_form import read_tree
from emcm.program.steps import WriteStep
from emcm.protocols.c1219.calendar import calendar_problems, describe_calendar
from emcm.rollout.configuration import Configuration
from emcm.rollout.fitting import TargetFitter
from emcm.rollout.for_profile import derive_for_profile
from emcm.rollout.target import parse_target
from emcm.rollout.target_change import TargetChange
from emcm.workbench.rehearsal_meter import RehearsalMeter
from tests.helpers.calendars import EXAMPLE
from tests.helpers.rollout_rig import RATE, TARIFF

TEXT = st.text("AB 27=#'", max_size=8)
FIELDS = {
    "ST6.TARIFF_ID": TEXT,
    "ST6.OWNER_NAME": TEXT,
    "ST6.CUSTOMER_ID": st.text("0123456789", min_size=20, max_size=20),
    "ST6.EX1_SW_VERSION_NUMBER": st.integers(0, 255),
    "ST12.UOM_ENTRY[8].SEGMENTATION": st.integers(0, 7),
    "ST12.UOM_ENTRY[8].HARMONIC": st.integers(0, 1),
    "ST12.UOM_ENTRY[8].MULTIPLIER": st.sampled_from(["0.01", "1e-3"]),
    "ST13.INTERVAL_VALUE[0].INT_LENGTH": st.sampled_from([5, 15, 30, 300]),
    "ST13.INTERVAL_VALUE[2].INT_LENGTH": st.sampled_from([5, 15, 30, 300]),
    "ST15.SELECTION[1].MULTIPLIER": st.integers(1, 70_000),
    "ST27.PRESENT_VALUE_SELECT[1]": st.integers(0, 11),
    "ST61.MAX_INT_TIME_SET1": st.sampled_from([5, 15, 60]),
}
SWITCHES = {
    "ST54.TIER_SWITCHES[7].SWITCH_HOUR": st.integers(8, 18),
    "ST54.TIER_SWITCHES[7].SWITCH_MIN": st.integers(0, 59),
    "ST54.TIER_SWITCHES[8].NEW_TIER": st.integers(0, 3),
}
KINDS = st.fixed_dictionaries(
    {
        "profile": st.sampled_from(["generic", "kv2c", "i210c", "sgm3000"]),
        "byte_order": st.sampled_from(["little", "big"]),
        "access": st.sampled_from(["both", "offset", "whole"]),
        "id_form": st.sampled_from(["text", "bcd"]),
        "ni_format1": st.sampled_from([0, 7, 8, 11]),
    }
)
SOME_FIELDS = st.fixed_dictionaries({}, optional=FIELDS | SWITCHES)


def profile_of(keys, fields=()):
    tables = {}
    for path, value in dict(fields).items():
        table, _, inner = path.partition(".")
        tables.setdefault(table, {"fields": {}})["fields"][inner] = value
    text = json.dumps({"endpoints": [{"meter": {**keys, "history": "1m", "tables": tables}}]})
    return parse_fleet_config(text).specs[0].meter


def derive(text, profile):
    """Return the plan of a target's program, by way of its YAML."""
    target = parse_target(text, "t.yaml")
    configuration = Configuration.of_profile(profile)
    derivation = TargetChange(target).derive(TargetFitter(target, configuration).fit(), configuration)
    source = read_tree(parse_yaml(derivation.to_yaml(["A test."]), "derived.yaml"), None)
    assert source.payload == derivation.request().SerializeToString()
    return plan_request(source.payload)


def run(plan, subject):
    direct = DirectRun(plan, subject.line(), ClientSettings(allow_writes=True), clock=subject.clock)
    return event_loop.run(subject.clock.run(direct.finish())).result.removeprefix("PROGRAM_SEQUENCE_")


def tables_of(subject):
    return {table: subject.meter.stored(table) for table in subject.meter.profile.writable - {7}}


def new_meter(profile):
    return RehearsalMeter(profile, VIRTUAL_START_US)


def check_fields(kind, present, wanted):
    profile = profile_of(kind, present)
    subject = new_meter(profile)
    before = tables_of(subject)
    expected = tables_of(new_meter(profile_of(kind, present | wanted)))
    plan = derive(json.dumps({"fields": wanted}), profile)

    assert run(plan, subject) == "SUCCESS"
    assert tables_of(subject) == expected
    for write in (step for step in plan.steps if isinstance(step, WriteStep)):
        assert before[write.table][write.offset or 0 :][: len(write.data)] != write.data
    stops = kind["access"] == "whole" and expected != before
    assert run(plan, subject) == ("COMPATIBILITY_FAILURE" if stops else "SUCCESS")
    assert tables_of(subject) == expected


@settings(max_examples=40)
@given(KINDS, SOME_FIELDS, SOME_FIELDS)
def test_a_derived_program_reaches_its_target_and_twice_equals_once(kind, present, wanted):
    check_fields(kind, present, wanted)


@pytest.mark.accept
@settings(max_examples=2000)
@given(KINDS, SOME_FIELDS, SOME_FIELDS)
def test_the_same_for_many_configurations(kind, present, wanted):
    check_fields(kind, present, wanted)


@settings(max_examples=15)
@given(KINDS, SOME_FIELDS, st.integers(1, 19), st.integers(1, 3))
def test_a_derived_program_gives_any_meter_the_calendar(kind, present, hour, tier):
    profile = profile_of(kind, present)
    subject = new_meter(profile)
    others = {table: data for table, data in tables_of(subject).items() if table != 54}
    plan = derive(EXAMPLE.replace('"16:00": 2', f'"{hour:02}:00": {tier}'), profile)

    assert run(plan, subject) == "SUCCESS"
    once = tables_of(subject)
    layouts = subject.meter.setup.layouts
    calendar = describe_calendar(layouts)
    summer = calendar["days"][calendar["seasons"][1]["weekdays"]]
    assert (summer, calendar_problems(layouts)) == ({"00:00": 0, f"{hour:02}:00": tier, "20:00": 0}, [])
    assert once == others | {54: once[54]}
    run(plan, subject)
    assert tables_of(subject) == once


@cache
def rate_program():
    return derive(RATE, profile_of({"profile": "kv2c"}))


@pytest.mark.parametrize(
    ("keys", "fields"),
    [
        ({"profile": "sgm3000"}, {}),
        ({"profile": "kv2c", "firmware_version": 5}, {}),
        ({"profile": "kv2c", "firmware_revision": 1}, {}),
        ({"profile": "kv2c", "byte_order": "big"}, {}),
        ({"profile": "kv2c", "id_form": "bcd"}, {}),
        ({"profile": "kv2c"}, {"ST51.NBR_RECURR_DATES": 8}),
        ({"profile": "kv2c"}, {"ST21.NBR_TIERS": 3}),
        # The program does not write this date, and would leave it in the new calendar.
        ({"profile": "kv2c"}, {"ST54.NON_RECURR_DATES[0].NON_RECURR_DATE": "2027-04-02"}),
    ],
)
def test_a_derived_program_does_not_touch_another_kind_of_meter(keys, fields):
    subject = new_meter(profile_of(keys, fields))
    assert (run(rate_program(), subject), subject.writes) == ("COMPATIBILITY_FAILURE", [])


def test_it_writes_whole_fields_so_it_serves_a_meter_with_another_value():
    subject = new_meter(profile_of({"profile": "kv2c"}, {"ST6.TARIFF_ID": "OLDTARIF"}))
    assert (run(rate_program(), subject), subject.meter.field("ST6.TARIFF_ID")) == ("SUCCESS", "TOU27")


def test_it_does_not_overwrite_other_bits_of_a_byte_that_it_writes():
    plan = derive('fields: {"ST12.UOM_ENTRY[8].HARMONIC": 1}', profile_of({"profile": "kv2c"}))
    subject = new_meter(profile_of({"profile": "kv2c"}, {"ST12.UOM_ENTRY[8].SEGMENTATION": 1}))
    assert (run(plan, subject), subject.writes) == ("COMPATIBILITY_FAILURE", [])


def test_the_table_that_chooses_the_meters_is_written_last():
    plan = derive('only: {ST6.TARIFF_ID: ""}\n' + RATE, profile_of({"profile": "kv2c"}))
    assert [step.table for step in plan.steps if isinstance(step, WriteStep)] == [54, 6]


async def test_the_vendors_steps_stand_around_the_writes_and_their_effects_are_named():
    text = TARIFF + "before: [{call: MP84}]\nafter: [{call: SP9, parameters: {DEMAND_RESET_FLAG: 1}}]"
    derived = await derive_for_profile(parse_target(text, "t.yaml", Path()), profile_of({"profile": "kv2c"}))
    plan = plan_request(derived.source.payload)
    steps = [
        "call MP84",
        "write ST6 at offset 170, 8 bytes",
        "call SP9 with 01",
        "verify ST6 at offset 170, 8 bytes",
    ]
    assert list(map(str, plan.steps[plan.first_write :])) == steps
    assert "#   resets demand twice after a cut\n" in derived.text
