"""What a rehearsal says in words: effects, problems, and what it prints."""

import json
from dataclasses import replace

import pytest

from emcm.client.client import MeterClient
from emcm.client.settings import ClientSettings
from emcm.fleet.fleet import VIRTUAL_START_US
from emcm.kernel.clock import DAY, HOUR
from emcm.models.profile_file import load_profile
from emcm.program.plan import plan_request
from emcm.program.source import load
from emcm.workbench.clone import LayoutFiles, save_clone
from emcm.workbench.diff import differences
from emcm.workbench.effects import describe_effects
from emcm.workbench.rehearsal import rehearse_plan
from emcm.workbench.rehearsal_meter import RehearsalMeter
from emcm.workbench.rehearsal_text import describe_rehearsal
from emcm.workbench.trial import compare_with_twin, run_trial, time_to_compare_us, without_clock_slack

AT_US = VIRTUAL_START_US + HOUR
TARIFF = "{write: ST6.TARIFF_ID, value: TOU27}"
LABEL = "{write: ST5.IDENTIFICATION, value: north}"
RESET = "{call: SP9, parameters: {DEMAND_RESET_FLAG: 1}}"
OPEN = "{call: SP21, parameters: {NEW_LEVEL: 0, CONTROL_POINTS: [0]}}"
CLOSE = OPEN.replace("NEW_LEVEL: 0", "NEW_LEVEL: 100")
NEW_CHANNEL = "{write: 'ST62.LP_SEL_SET1[0].LP_SOURCE_SELECT', value: 1}"
HOUR_29 = "{write: 'ST54.TIER_SWITCHES[3].SWITCH_HOUR', value: 29}"
ONE_ENTRY = "adds 1 entry to the history log"
LOGGED = [ONE_ENTRY, "adds 1 entry to the event log"]


@pytest.fixture
def program(tmp_path):
    """Write a program, and return its plan and its profile. `meter` has the keys of a profile file."""

    def write(*steps, meter="extends: generic", retries=1):
        if meter:
            (tmp_path / "meter.yaml").write_text(meter)
        head = f"profile: meter.yaml\nretries: {retries}\nsteps:"
        (tmp_path / "program.yaml").write_text("\n- ".join([head, *steps]))
        return plan_request(load(tmp_path / "program.yaml").payload), load_profile("meter.yaml", tmp_path)

    return write


@pytest.fixture
def rehearse(program):
    def run(*steps, cut_power=False, **options):
        return rehearse_plan(*program(*steps, **options), cut_power=cut_power, at_us=AT_US)

    return run


CASES = [
    ([TARIFF], []),
    ([RESET], ["resets demand", ONE_ENTRY]),
    ([RESET, RESET], ["resets demand twice", "adds 2 entries to the history log"]),
    (["{write: ST7, hex: '09000001'}"], ["resets demand", ONE_ENTRY]),
    (["{call: SP9, hex: '02'}"], ["makes a self read", ONE_ENTRY]),
    (["{call: SP9, hex: '0c'}"], ["changes the season", ONE_ENTRY]),
    (["set_time"], ["sets the clock"]),
    (["call: SP7"], ["clears the status flags"]),
    (["call: SP17"], ["stops the load profile"]),
    (["{call: SP4, hex: '02'}"], ["clears the self reads", ONE_ENTRY]),
    ([RESET, OPEN, "wait: 20m"], ["opens the relay", "resets demand", "adds 2 entries to the history log"]),
    ([OPEN, "wait: 20m", CLOSE], ["opens the relay for a while", "adds 2 entries to the history log"]),
    (
        [OPEN.replace("}}", ", DURATION: '01:00:00'}}")],
        ["opens the relay", "closes the relay later", ONE_ENTRY],
    ),
    ([NEW_CHANNEL], ["erases the load profile", *LOGGED]),
    (["{write: 'ST22.SUMMATION_SELECT[0]', value: 1}"], ["changes 2 fields of ST23", *LOGGED]),
]


@pytest.mark.parametrize(("steps", "effects"), CASES)
async def test_effects_are_named_with_harm_first(rehearse, steps, effects):
    rehearsal = await rehearse(*steps)
    assert (rehearsal.effects, rehearsal.problem) == (effects, "")


@pytest.mark.parametrize(
    "steps",
    [
        ["call: SP3"],
        ["{call: SP6, hex: '02'}", "wait: 1h"],
        ["{call: SP5, hex: '020100'}", "set_time", "wait: 1h"],
        [TARIFF, "wait: 1d"],
    ],
)
async def test_no_difference_is_hidden(program, steps):
    plan, profile = program(*steps)
    trial = await run_trial(plan, RehearsalMeter(profile, AT_US), None)
    comparison = compare_with_twin(trial)
    explained = [each for effect in describe_effects(comparison) for each in effect.explains]
    end_us = time_to_compare_us(trial.after)
    whole = differences(RehearsalMeter(profile, AT_US).peek(end_us), trial.after.peek(end_us))
    assert comparison.changes == without_clock_slack(whole) != []
    assert {each.place for each in comparison.meant + explained} == {
        each.place for each in comparison.changes
    }


async def test_a_procedure_that_was_refused_or_never_reached_has_no_effect(rehearse):
    rehearsal = await rehearse("call: MP84", RESET, retries=0)
    assert rehearsal.effects == []
    assert rehearsal.problem.startswith(f"it ends in {rehearsal.outcome.result}: operation 0, call MP84")


async def test_what_cannot_be_seen_is_still_named(rehearse):
    meter = "extends: kv2c\ntables: {ST42: {size: 8, writable: true}}"
    rehearsal = await rehearse("call: MP84", "{write: ST42, text: hunter22}", meter=meter)
    assert rehearsal.effects == [
        "calls MP84, whose effect a rehearsal can't know",
        "writes the security table ST42, which is not shown",
    ]
    assert "hunter22" not in describe_rehearsal(rehearsal, list_all=True)


async def test_a_field_that_the_meter_changes_in_a_written_table_is_not_meant(rehearse):
    rehearsal = await rehearse(
        "{write: 'ST112.STATUS_ENTRIES[0].NAME', value: HOUSE}",
        OPEN,
        meter="extends: generic\ntables: {ST112: {writable: true}}",
    )
    assert [each.path for each in rehearsal.meant] == ["ST112.STATUS_ENTRIES[0].NAME"]
    assert rehearsal.effects[0] == "opens the relay"


async def test_effects_are_seen_on_a_clone_whose_registers_stand_still(tmp_path, rehearse):
    original = RehearsalMeter(load_profile("generic"), AT_US)

    async def clone():
        files = LayoutFiles.load(())
        async with MeterClient(original.line(), ClientSettings(), files.catalog) as client:
            await save_clone(client, tmp_path / "meter.yaml", files)

    await original.clock.run(clone())
    rehearsal = await rehearse(RESET, NEW_CHANNEL, OPEN, CLOSE, meter=None)
    assert rehearsal.effects[:3] == [
        "opens the relay for a while",
        "may erase the load profile, which a clone can't show",
        "resets demand",
    ]


@pytest.mark.parametrize(
    ("steps", "retries", "effects"),
    [
        ([TARIFF], 0, []),
        ([TARIFF, LABEL], 1, []),
        ([TARIFF, LABEL], 0, ["is left half programmed by a cut, as it has no retries"]),
        ([RESET, "wait: 5s", TARIFF], 2, ["resets demand twice after a cut", "resets demand", ONE_ENTRY]),
        ([RESET], 0, ["resets demand", ONE_ENTRY]),
        (["{call: SP9, hex: '0c'}"], 1, ["changes the season", ONE_ENTRY]),
    ],
)
async def test_effects_of_cuts(rehearse, steps, retries, effects):
    rehearsal = await rehearse(*steps, retries=retries, cut_power=True)
    assert (rehearsal.effects, rehearsal.problem) == (effects, "")


async def test_a_meter_that_refuses_the_second_reset_is_not_reset_twice(rehearse):
    meter = """extends: generic
tables:
  ST11: {fields: {RESET_EXCLUDE_FLAG: 1}}
  ST13: {fields: {RESET_EXCLUSION: 30}}"""
    rehearsal = await rehearse(RESET, TARIFF, meter=meter, cut_power=True)
    ending = rehearsal.cuts[0].outcome.result
    assert rehearsal.effects[:2] == [
        f"is left half programmed by a cut, as it then ends in {ending}",
        "resets demand",
    ]


async def test_a_new_configuration_error_is_a_problem_and_an_old_one_is_not(program):
    plan, profile = program(HOUR_29)
    rehearsal = await rehearse_plan(plan, profile, at_us=AT_US)
    assert rehearsal.outcome.succeeded
    assert not rehearsal.passed
    assert describe_rehearsal(rehearsal).startswith(
        "SUCCESS, but it leaves the meter with a configuration error"
    )
    assert "29" in rehearsal.problem

    broken = (await run_trial(plan, RehearsalMeter(profile, AT_US), None)).after.meter
    tables = {**profile.tables, 54: broken.stored(54)}
    already_broken = replace(profile, tables=tables, layouts=broken.setup.layouts)
    assert (await rehearse_plan(program(TARIFF)[0], already_broken, at_us=AT_US)).passed


async def test_a_copy_of_a_meter_goes_its_own_way(program):
    plan, profile = program(RESET, TARIFF, OPEN)
    original = RehearsalMeter(profile, AT_US)
    trial = await run_trial(plan, original, None)
    later_us = AT_US + DAY
    assert not trial.after.has_same_state(original.copy(), later_us)
    assert original.copy().peek(later_us).tables == RehearsalMeter(profile, AT_US).peek(later_us).tables
    assert (original.writes, original.calls) == ([], [])


def test_the_command_sums_up_unless_all_is_asked_for(program, fleetctl):
    program(RESET, TARIFF)
    command = ["program", "rehearse", "program.yaml", "--profile", "generic", "--cut-power"]
    short = fleetctl(*command, status=1).stdout
    assert short.startswith(
        'SUCCESS\n\nIt changes\n  ST6.TARIFF_ID: "" -> "TOU27"\n\nIt also\n  resets demand twice'
    )
    assert "ST25" not in short
    assert "ST23.NBR_DEMAND_RESETS: 0 -> 1" in fleetctl(*command, "--all", status=1).stdout
    found = json.loads(fleetctl(*command, "--json", status=1).stdout)
    assert found["meant"] == found["changes"][:1] != found["changes"]
    assert (found["passed"], found["problem"]) == (False, "")
    assert found["cuts"][0]["effects"] == found["effects"][:1] == ["resets demand twice after a cut"]


@pytest.mark.parametrize("order", ["little", "big"])
def test_equal_bytes_differ_where_the_byte_order_does(tmp_path, order):
    """A comparison passes over equal bytes only if both meters read them alike."""
    snapshots = []
    for each in ("little", order):
        (tmp_path / "meter.yaml").write_text(f"extends: generic\nbyte_order: {each}")
        snapshots.append(RehearsalMeter(load_profile("meter.yaml", tmp_path), AT_US).peek(AT_US))
    first, second = snapshots
    # ST61 starts with a number of four bytes, and ends with the length of an interval.
    second.tables[61] = first.tables[61][:-1] + b"\x1e"
    paths = [each.path for each in differences(first, second) if each.table == 61]
    assert "ST61.MAX_INT_TIME_SET1" in paths
    assert ("ST61.LP_MEMORY_LEN" in paths) == (order == "big")
