"""The verdict on a user's own program: in one scenario, over a soak, and in `program check`."""

import json
from xml.etree import ElementTree

import pytest

from emcm.kernel.clock import MINUTE
from emcm.program.source import advise, load
from emcm.scenario.file import load_scenario, parse_scenario
from emcm.scenario.play import play
from emcm.scenario.soak.drawing import SoakOptions
from emcm.scenario.soak.own_inputs import own_fleet, own_programs
from emcm.scenario.soak.own_verdict import FaultFreeResult, try_without_faults
from emcm.scenario.soak.running import run_seed

FIRST = "{write: ST6, offset: 0, text: NEW}"
SECOND = "{write: ST6, offset: 20, text: NEW}"
RESET = "{call: SP9, hex: '01'}"
DOUBLE_RESET = f"retries: 2\nsteps:\n- {RESET}\n- {{wait: 5s}}\n- {FIRST}"
NEVER = f"steps:\n- {FIRST}\n- {{verify: ST6, offset: 0, text: OLD}}"
FOR_KV2C = f"steps:\n- {{require: ST1, offset: 4, text: kV2}}\n- {FIRST}"
KV2C = "endpoints: [{count: 2, meter: {profile: kv2c}}]"
MIXED = "endpoints: [{meter: {profile: kv2c}}, {meter: {profile: generic}}]"
CUT = "{fault: power, after: operation 0, for: 1s}"
WAIT = "{wait: 10m}"


def send(*operations, retries=0):
    return f"{{send: {{retries: {retries}, steps: [{', '.join(operations)}]}}}}"


def scenario_of(steps, fleet="endpoints: [{meter: {profile: kv2c}}]", strict=False):
    return parse_scenario(
        f"strict: {strict}\nfleet: {{{fleet}}}\nsteps: [{', '.join(steps)}, {WAIT}]", "case.yaml"
    )


# fmt: off
VERDICTS = {
    "no fault": ([send(FIRST, SECOND)], ["done"]),
    "a cut between two writes": ([CUT, send(FIRST, SECOND)], ["partial"]),
    "a retry finishes it": ([CUT, send(FIRST, SECOND, retries=1)], ["done"]),
    "a failure after the only write": ([CUT, send(FIRST, "{read: ST1}")], ["done"]),
    "a success that lost a write": (["{fault: dropped_write}", send(FIRST, SECOND)], ["partial"]),
    "a success that lost its only write": (["{fault: dropped_write}", send(FIRST)], ["untouched"]),
    "the rest was there already": ([send(SECOND), WAIT, CUT, send(FIRST, SECOND)], ["done", "done"]),
    "it wrote only what was there": ([send(FIRST), WAIT, CUT, send(FIRST, SECOND)], ["done", "untouched"]),
    "another program finishes it": ([CUT, send(FIRST, SECOND), WAIT, send(SECOND)], ["partial", "done"]),
    "another program undoes it": ([send(FIRST), WAIT, send(FIRST.replace("NEW", "OLD"))], ["done", "done"]),
    "left alone": ([send("{require: ST1, offset: 0, text: nope}", FIRST)], ["untouched"]),
    "it only reads": ([send("{read: ST1}")], ["untouched"]),
    "only a procedure": ([send(RESET)], ["done"]),
    "a refused procedure": ([send("{call: MP999}", FIRST)], ["untouched"]),
    "a procedure without its write": ([CUT, send(RESET, FIRST)], ["partial"]),
    "a write without the time": ([CUT, send(FIRST, "set_time")], ["partial"]),
    "the time": ([send("set_time")], ["done"]),
    "a stamp": ([send("{write: ST6, offset: 0, hex: '000000000000', stamp: {offset: 0}}")], ["done"]),
    "bits": ([send("{set_bits: ST6, offset: 0, mask: 3, value: 1}")], ["done"]),
    "a retry resets again": ([CUT, send(RESET, FIRST, retries=1)], ["done, repeated"]),
    "a harmless procedure runs again": ([CUT, send("set_time", FIRST, retries=1)], ["done"]),
    "two requests reset once each": ([send(RESET), WAIT, send(RESET)], ["done", "done"]),
    "it means to reset twice": ([send(RESET, RESET)], ["done"]),
    "a retry meets another meter": (
        ["{fault: meter_swap, after: operation 0}", send(RESET, FIRST, retries=1)], ["partial"]
    ),
}
# fmt: on


@pytest.mark.parametrize(("steps", "expected"), VERDICTS.values(), ids=VERDICTS)
def test_a_verdict_is_what_really_happened_to_the_meter(steps, expected):
    result = play(scenario_of(steps), with_verdicts=True)
    assert result.violation is None, result.explain()
    sent = [member for member in result.verdicts if member.campaign != "ordinary"]
    assert [member.verdict + ", repeated" * member.is_repeated for member in sent] == expected


def test_a_strict_scenario_names_what_the_meter_lacks():
    violation = play(scenario_of([CUT, send(FIRST, SECOND)], strict=True)).violation
    assert violation.invariant == "no_partial_change"
    assert "lacks operation 1, write ST6 at offset 20" in violation.detail


def options_for(folder, fleet, *programs, **keys):
    paths = [folder / f"program-{number}.yaml" for number in range(len(programs))]
    for path, text in zip(paths, programs, strict=True):
        path.write_text(text)
    (folder / "fleet.yaml").write_text(fleet or "")
    data, config = own_fleet(folder / "fleet.yaml") if fleet else (None, None)
    return SoakOptions(MINUTE, data, own_programs(paths, config), **keys)


@pytest.mark.parametrize(
    ("fleet", "programs", "failure", "warning"),
    [
        (KV2C, [NEVER], "program-0.yaml:3: operation 1", None),
        (MIXED, [FOR_KV2C], None, None),
        ("radio: {loss: 100%}\n" + MIXED, [FOR_KV2C], None, None),
        (MIXED, [FOR_KV2C.replace("require", "verify")], None, "fails on 1 of 2 meters"),
        (KV2C, [FOR_KV2C.replace("kV2", "kV9")], "leaves every meter alone", None),
        (KV2C, ["steps: [{require: ST6, offset: 0, text: NEW}]", f"steps: [{FIRST}]"], None, None),
        (
            "transfer_timeout: 1s\nradio: {loss: 100%, latency: 1s, time_delay: 1h}\n" + KV2C,
            [NEVER],
            None,
            "unknown",
        ),
    ],
)
def test_a_program_has_to_succeed_somewhere_with_no_faults(tmp_path, fleet, programs, failure, warning):
    options = options_for(tmp_path, fleet, *programs)
    trial = try_without_faults(options.programs[0], options)
    assert failure in trial.failure if failure else trial.failure is None
    assert warning in trial.warning if warning else trial.warning is None


def test_drawn_fleets_get_the_models_that_the_program_is_for(tmp_path):
    options = options_for(tmp_path, None, FOR_KV2C)
    assert try_without_faults(options.programs[0], options).profiles == ("kv2c",)


def test_only_a_strict_soak_fails_on_a_double_reset_and_its_replay_fails_by_itself(tmp_path):
    lenient = options_for(tmp_path, KV2C, DOUBLE_RESET)
    results = (run_seed(seed, lenient, tmp_path) for seed in range(1, 21))
    result = next(each for each in results if each.tally.meters["repeated"])
    meters = result.tally.meters
    assert result.failure is None
    assert meters["repeated"] <= meters["done"] + meters["untouched"] + meters["partial"] <= 2

    failure = run_seed(
        result.seed, options_for(tmp_path, KV2C, DOUBLE_RESET, is_strict=True), tmp_path
    ).failure
    assert (failure.invariant, failure.endpoints, failure.faults) == ("no_repeated_procedure", 1, 1)
    assert "resets demand twice" in play(load_scenario(tmp_path / failure.replay)).violation.detail


def test_a_soak_takes_a_group_s_own_radio_and_inline_profile_keys(tmp_path):
    (tmp_path / "base.yaml").write_text("extends: kv2c")
    (tmp_path / "own.layout").write_text("format 1\ntable MT900 Own\n  COUNT  UINT8\n")
    tables = "{ST13: {fields: {'INTERVAL_VALUE[0].INT_LENGTH': 30}}, ST6: {fields: {TARIFF_ID: OLD}}}"
    meter = f"{{extends: base.yaml, layouts: own.layout, firmware_version: 5, tables: {tables}}}"
    program = "profile: kv2c\nsteps: [{verify: ST6.TARIFF_ID, value: OLD}]"
    options = options_for(tmp_path, f"endpoints: [{{radio: {{loss: 40%}}, meter: {meter}}}]", program)
    assert try_without_faults(options.programs[0], options) == FaultFreeResult(
        str(tmp_path / "program-0.yaml")
    )
    result = run_seed(1, options, tmp_path / "elsewhere")
    assert result.failure is None
    assert result.tally.meters["untouched"] == 1


def test_the_command_fails_a_program_that_cannot_succeed(fleetctl, tmp_path):
    options_for(tmp_path, KV2C, "profile: kv2c\nsteps: [{verify: ST6.TARIFF_ID, value: TOU28}]")
    flags = "--seeds", "1", "--for", "1m", "-f", "fleet.yaml", "--program", "program-0.yaml"
    run = fleetctl("soak", *flags, "--json", "--junit", "out.xml", status=1)
    found = json.loads(run.stdout)
    assert "can't succeed, even with no faults" in run.stderr
    assert "ST6.TARIFF_ID" in run.stderr
    assert list(found["meters"]) == ["done", "untouched", "partial", "repeated"]
    assert found["outcomes"]
    assert "SUCCESS" not in found["outcomes"]
    report = ElementTree.parse(tmp_path / "out.xml")
    assert [each.text for each in report.iter("failure")] == [found["cannot_succeed"][0]["cause"]]
    assert "0 partial" in next(report.iter("system-out")).text


@pytest.mark.accept
def test_twenty_seeds_find_a_double_reset(fleetctl, tmp_path):
    (tmp_path / "reset.yaml").write_text(DOUBLE_RESET)
    flags = "soak", "--program", "reset.yaml", "--json"
    assert json.loads(fleetctl(*flags, timeout=300).stdout)["meters"]["repeated"] > 0
    failed = json.loads(fleetctl(*flags, "--strict", status=1, timeout=300).stdout)["failed"]
    fleetctl("replay", failed[0]["replay"], status=1)
    assert "--program" in fleetctl("soak", "--strict", status=2).stderr


@pytest.mark.parametrize(
    ("program", "lines"),
    [
        (DOUBLE_RESET, [3]),
        ("retries: 1\nsteps: [{write: ST7, hex: '09000101'}]", [2]),
        (DOUBLE_RESET.replace("retries: 2", "retries: 0"), []),
        ("retries: 1\nsteps: [set_time, {call: SP7}]", []),
    ],
)
def test_check_warns_of_a_procedure_that_a_retry_would_repeat(tmp_path, program, lines):
    (tmp_path / "program.yaml").write_text(program)
    warnings = advise(load(tmp_path / "program.yaml"))
    assert [each.line for each in warnings if "resets demand twice" in each.text] == lines
    assert len(warnings) == len(lines)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("at_least: 75%", None),
        ("at_least: 76%", "at least 76%, found it on 3 of 4; 1 had PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE"),
        ("at_least: 75%, retries: 1", "retries: expected 1, found 0"),
    ],
)
def test_expect_can_ask_for_a_share_of_the_members(keys, words):
    fleet = "endpoints: [{meter: {profile: generic}}, {count: 3, meter: {profile: kv2c}}]"
    steps = [send("{require: ST1, offset: 4, text: kV2}"), f"{{expect: SUCCESS, {keys}}}"]
    violation = play(scenario_of(steps, fleet)).violation
    assert words in violation.detail if words else violation is None
