"""A scenario's steps for audits and rollouts, and rollouts in a soak."""

import json
from collections import Counter

import pytest

from emcm.fleet.file import load_fleet_config
from emcm.kernel.clock import MINUTE
from emcm.kernel.errors import EmcmError, InputError
from emcm.scenario.file import parse_scenario
from emcm.scenario.play import play
from emcm.scenario.simulation import run_simulation
from emcm.scenario.soak.drawing import SoakOptions, draw_scenario
from emcm.scenario.soak.own_inputs import own_programs

TARIFF = "{fields: {ST6.TARIFF_ID: TOU27}}"
APPLY = f"- apply: {TARIFF}\n"
TWO_METERS = "fleet: {endpoints: [{count: 2}]}\n"
VERDICTS = ("done", "untouched", "partial", "unknown", "up_to_date", "left_alone", "blocked")


def played(steps, fleet="", name="case.yaml"):
    return play(parse_scenario(f"steps:\n{steps}\n{fleet}", name))


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ("{expect_rollout: halted}", "the state of rollout 1: expected halted, found done"),
        ("{expect_rollout: done, meters: {done: 0}}", "meters that are done: expected 0, found 1 of 1"),
        ("{expect_rollout: done, at_least: {partial: 50%}}", "expected at least 50%, found 0 of 1"),
    ],
)
def test_an_expectation_of_a_rollout_can_fail(step, words):
    explanation = played(f"{APPLY}- {step}").explain()
    assert explanation.startswith("case.yaml:3: expectation")
    assert words in explanation


@pytest.mark.parametrize(
    ("steps", "line", "words"),
    [
        ("- apply:\n    fields:\n      ST6.OWNER_NAME: a, b\n      ST6.TARIF_ID: X", 5, "'TARIFF_ID'"),
        ("- apply:\n    fields:\n      ST6.OWNER_NAME: Unit #4", 4, "starts a comment"),
        ("- apply:\n    fields:\n      ST6.OWNER_NAME:", 4, "has no value"),
        ("- apply: {steps: [{read: ST1}]}", 2, "changes nothing"),
        ("- apply: missing.yaml", 2, "missing.yaml"),
        ("- plan: ''", 2, "nothing to roll out"),
        (f"- {{apply: {TARIFF}, gate: true}}", 2, "between waves"),
        (f"- {{apply: {TARIFF}, start_in: 2m, expire_in: 1m}}", 2, "expiry"),
        ("- rollback: all", 2, "no such rollout"),
        ("- audit: all\n- rollout: check", 3, "an audit or a plan"),
        ("- {rollout: abort, every_meter: true}", 2, "`rollout: check`"),
        (f"{APPLY}- {{expect_rollout: done, meters: {{dnoe: 1}}}}", 3, "did you mean 'done'"),
        (f"{APPLY}- apply: {{fields: {{ST6.TARIFF_ID: OTHER}}}}", 3, "rollout 1 is running"),
    ],
)
def test_a_mistake_is_refused_with_its_line(steps, line, words):
    with pytest.raises(InputError) as caught:
        played(steps)
    assert (caught.value.file, caught.value.line) == ("case.yaml", line)
    assert words in str(caught.value)


def test_a_blocked_meter_is_named_with_the_line_in_the_scenario():
    steps = "- apply:\n    fields:\n      'ST13.INTERVAL_VALUE[0].INT_LENGTH': 30\n"
    result = played(
        steps + "- {expect_rollout: blocked, meters: {done: 1}}",
        "fleet: {endpoints: [{meter: {profile: i210}}]}",
    )
    assert "this one is blocked: case.yaml:4: " in result.explain()


@pytest.mark.parametrize("change", [TARIFF, "{steps: [{write: ST6, offset: 0, text: NEW}]}"])
@pytest.mark.parametrize("table", ["{absent: true}", "{disabled: true}", "{writable: false}"])
def test_a_meter_that_cannot_take_the_change_is_rightly_blocked(change, table):
    fleet = f"fleet: {{endpoints: [{{meter: {{profile: generic, tables: {{ST6: {table}}}}}}}]}}"
    result = played(f"- apply: {change}", fleet)
    assert (result.violation, result.rollout_verdicts) == (None, {"blocked": 1})


def test_files_are_found_beside_the_scenario_and_a_program_can_be_rolled_back(tmp_path):
    (tmp_path / "label.yaml").write_text("steps: [{write: ST5, offset: 0, text: NEW}]")
    steps = """
- {set_table: ST5, text: OLD}
- apply: label.yaml
- {expect_rollout: done, meters: {done: 1}}
- {expect_table: ST5, text: NEW}
- rollback: all
- {expect_rollout: done, meters: {done: 1}}
- {expect_table: ST5, text: OLD}"""
    result = played(steps, name=str(tmp_path / "case.yaml"))
    assert result.violation is None
    assert result.rollout_verdicts == {"done": 2}


SET_MARK = "{write: ST6, offset: 229, text: P}"
CLEAR_MARK = "{write: ST6, offset: 229, text: ' '}"


@pytest.mark.parametrize(
    "change",
    [
        f"{{steps: [{SET_MARK}, {{write: ST6, offset: 170, text: NEW}}, {CLEAR_MARK}]}}",
        f"{{before: [{SET_MARK}], fields: {{ST6.TARIFF_ID: NEW}}, after: [{CLEAR_MARK}]}}",
    ],
)
def test_a_mark_that_a_cut_leaves_set_is_partial_and_is_rolled_back(change):
    steps = f"""
- {{fault: power, after: write 1, for: 10m}}
- {{apply: {change}, expire_in: 5m}}
- {{expect_rollout: done, meters: {{partial: 1}}}}
- rollback: all
- {{expect_rollout: done, meters: {{done: 1}}}}
- {{expect_table: ST6, offset: 229, text: " "}}"""
    result = played(steps)
    assert result.violation is None, result.explain()


def test_an_abort_ends_a_halted_rollout_and_healing_resumes_one():
    gated = f"- {{apply: {TARIFF}, waves: [50%, 100%], gate: true}}\n- expect_rollout: halted\n"
    aborted = played(
        gated + "- rollout: abort\n- {expect_rollout: aborted, meters: {untouched: 1}}", TWO_METERS
    )
    assert (aborted.violation, aborted.rollout_verdicts["done"]) == (None, 1)
    left_halted = played(gated, TWO_METERS)
    assert (left_halted.violation, left_halted.rollout_verdicts["done"]) == (None, 2)


def test_a_step_that_may_be_refused_does_not_stand_for_an_earlier_rollout():
    refused = "- {apply: {fields: {ST6.TARIFF_ID: OTHER}}, may_be_refused: true}\n"
    with pytest.raises(InputError, match="no such rollout"):
        played(f"{APPLY}{refused}- expect_rollout: done")


def test_simulate_plays_rollouts_in_one_job_and_says_what_it_had_no_time_for(tmp_path):
    (tmp_path / "fleet.yaml").write_text("endpoints: [{count: 2}]")
    config = load_fleet_config(tmp_path / "fleet.yaml")
    scenario = tmp_path / "case.yaml"
    scenario.write_text(
        f"steps:\n- {{apply: {TARIFF}, start_in: 5m}}\n- {{expect_rollout: done, meters: {{done: 2}}}}"
    )
    notes = []
    run_simulation(config, tmp_path / "long", 10 * MINUTE, scenario, jobs=2, on_note=notes.append)
    assert notes == ["running 1 job, not 2: the scenario has a `apply` step"]
    with pytest.raises(EmcmError, match="time ran out"):
        run_simulation(config, tmp_path / "short", MINUTE, scenario)


def test_every_fourth_seed_has_rollouts():
    drafts = {seed: draw_scenario(seed, SoakOptions(MINUTE)) for seed in range(1, 12)}
    assert [seed for seed, draft in drafts.items() if any("apply" in step for step in draft.steps)] == [
        3,
        7,
        11,
    ]


def test_a_seed_with_rollouts_gives_the_same_digest_wherever_its_file_is():
    text = draw_scenario(3, SoakOptions(2 * MINUTE)).text()
    first, second = (play(parse_scenario(text, name)) for name in ("here.yaml", "elsewhere/there.yaml"))
    assert first.rollout_verdicts
    assert first.timeline.digest == second.timeline.digest


def test_a_target_is_refused_as_a_soaks_program(tmp_path):
    (tmp_path / "rate.yaml").write_text(TARIFF)
    with pytest.raises(InputError, match=r"this is a target.*program derive"):
        own_programs([tmp_path / "rate.yaml"], None)


def test_a_soak_says_how_many_verdicts_it_checked(fleetctl):
    shown = fleetctl("soak", "--rollouts", "--seeds", "1..2", "--for", "5m", "--jobs", "1").stdout
    assert "checked against the meters" in shown


@pytest.mark.accept
def test_no_verdict_is_false_and_no_meter_gets_anothers_bytes_in_300_seeds(fleetctl):
    summary = json.loads(fleetctl("soak", "--rollouts", "--seeds", "1..300", "--json", timeout=850).stdout)
    assert (summary["seeds"], summary["failed"]) == (300, [])
    verdicts = Counter(summary["verdicts"])
    assert min(verdicts[verdict] for verdict in VERDICTS) >= 100
    faults = summary["faults"]
    assert min(faults[kind] for kind in ("power_cut", "jam", "controller_restart", "meter_swap")) >= 100
