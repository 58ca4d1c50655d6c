import json
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest

from emcm.fleet.controller_host import ControllerHost
from emcm.fleet.faults.kinds import DATA, G3, KINDS
from emcm.kernel.errors import InputError
from emcm.kernel.store import Store
from emcm.protocols.usp import frames
from emcm.scenario.file import load_scenario, parse_scenario, shipped_scenarios
from emcm.scenario.play import play
from emcm.scenario.soak.drawing import SoakOptions, draw_scenario

ROOT = Path(__file__).parents[2]
SEND = "- send: {steps: [{write: MT200, offset: 0, text: ab}, {read: MT200, offset: 0, length: 2}]}\n"
ROWS = {"1.1": 7, "1.2": 2, "2.1": 5, "2.2": 4, "3": 3, "4": 2, "5.1": 7, "5.2": 6, "6.1": 7, "6.2": 6}
ROWS |= {"7.1": 3, "8.1": 1, "9": 3}


def played(steps, fleet=""):
    return play(parse_scenario(f"{fleet}steps:\n{steps}", "case.yaml"))


def test_selftest_passes_with_a_case_for_each_number(fleetctl, tmp_path):
    fleetctl("selftest", "--junit", "out.xml")
    numbers = [
        case.get("name").split()[0] for case in ElementTree.parse(tmp_path / "out.xml").iter("testcase")
    ]
    wanted = [f"{row}.{number}" for row, count in ROWS.items() for number in range(1, count + 1)]
    assert numbers[: len(wanted)] == wanted


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ("{expect: TIME_EXPIRE}", "expected PROGRAM_SEQUENCE_TIME_EXPIRE, found SUCCESS"),
        ("{expect: SUCCESS, retries: 1}", "retries: expected 1, found 0"),
        ("{expect: SUCCESS, sessions: 2}", "expected 2, found 1"),
        ("{expect: SUCCESS, started: 1m}", "the start: expected 1m"),
        ("{expect: SUCCESS, ended: 0s, within: 0s}", "the end: expected"),
        ("{expect: SUCCESS, operations: [0, 1]}", "expected [0, 1], found [1]"),
        ("{expect: SUCCESS, most_fragments: 0}", "at most 0, found 1"),
        ("{expect: SUCCESS, results: [{operation: 0}]}", "found none"),
        ("{expect: SUCCESS, results: [{operation: 1, text: ba}]}", "expected 'ba', found 'ab'"),
        ("{expect: SUCCESS, results: [{operation: 1, hex: '00'}]}", "expected 00, found 61 62"),
        ("{expect: SUCCESS, results: [{operation: 1, size: 3}]}", "expected 3, found 2"),
        ("{expect: SUCCESS, results: [{operation: 1, refused: iar}]}", "expected iar, found ok"),
        ("{expect_table: MT200, text: ab}", "expected 61 62, found 00 00"),
        ("{expect: SUCCESS, least_fragments: 2}", "at least 2, found 1"),
        ("{expect: SUCCESS, resent_after_ack: 1}", "after their ACK: expected 1, found 0"),
        ("{expect: SUCCESS, logons: 2}", "logons: expected 2, found 1"),
        ("{expect: SUCCESS, cause: another_meter}", "expected another_meter, found none"),
        ("{expect: SUCCESS, results: [{operation: 1, procedure_result: 0}]}", "expected 0, found none"),
        ("{expect_table: MT200, hex: varied 100}", "from byte 0 of 100"),
        ("{expect_table: MT999, hex: '00'}", "found no bytes"),
        ("{expect_stamp: MT200}", "found 00 00 00 00 00 00"),
        ("{expect_clock: 1h}", "expected +3600s"),
        ("{fault: jam, in: 1d}", "never struck"),
    ],
)
def test_every_expectation_can_fail(step, words):
    explanation = played(f"{SEND}- {step}").explain()
    assert explanation.startswith("case.yaml:3: expectation")
    assert words in explanation


def test_a_failure_shows_the_endpoints_timeline_and_goes_into_junit(fleetctl, tmp_path):
    (tmp_path / "bad.yaml").write_text(f"name: a <b>\nsteps:\n- fault: meter_dead\n{SEND}- expect: SUCCESS")
    shown = fleetctl("scenario", "run", "bad.yaml", "--junit", "out.xml", status=1).stdout
    assert re.search(
        r"bad.yaml:5: .*found C1218_LINK_FAILURE.*fault kind=meter_dead.*attempt failed", shown, re.S
    )
    case = next(ElementTree.parse(tmp_path / "out.xml").iter("testcase"))
    assert (case.get("name"), "meter_dead" in case.find("failure").text) == ("a <b>", True)


@pytest.mark.parametrize(
    ("steps", "line", "words"),
    [
        ("- wait: 1s\n- expct: SUCCESS", 3, "did you mean 'expect'"),
        ("- send:\n    steps:\n    - read: XT1", 4, "not a table"),
        ("- send: missing.yaml", 2, "missing.yaml"),
        ("- fault: powr", 2, "did you mean 'power'"),
        ("- fault: jam\n  rate: 1%", 3, "takes no 'rate'"),
        ("- fault: jam\n  after: lunch", 3, "fragment"),
        ("- fault: jam\n  to: north", 2, "no group"),
        ("- wait: 1s\n- expect: SUCCESS", 3, "`send`"),
        ("- fault: jam\n  to: ''", 2, "empty"),
        ("- send: ''", 2, "empty"),
        ("- {set_table: ST5, hex: varied}", 2, "like 'varied 3000'"),
        ("- {set_table: ST5, hex: varied 21}", 2, "only 20 bytes"),
        ("- {set_table: ST23, hex: '00'}", 2, "does not store"),
        ("- {set_table: MT200, hex: varied 60000}\n" * 70, 71, "limit of 4,194,304 varied bytes"),
        ("- {send: {steps: [{write: ST5, hex: varied 9000}]}, repeat: 9999, unchecked: true}", 2, "limit"),
        ("- {send: {steps: [{read: ST1}]}, start_in: -30000d}", 2, "1970 to 2106"),
        ("- {expect_events: power_fail, count: 0}", 2, "without metering"),
        ("- {expect_readings: energy_delivered, count: 0}", 2, "without metering"),
    ],
)
def test_a_mistake_is_refused_with_its_line(steps, line, words):
    with pytest.raises(InputError) as caught:
        played(steps)
    assert (caught.value.file, caught.value.line) == ("case.yaml", line)
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ("{expect_events: power_fial, count: 0}", "did you mean 'power_fail'"),
        ("{expect_events: power_fail, at_least: 0}", "at_least"),
        ("{expect_readings: energy_deliverd, count: 0}", "did you mean 'energy_delivered'"),
        ("{expect_readings: energy_delivered, quality: dst, count: 0}", "not a quality code"),
        ("{request: ping, says: ''}", "any reply would do"),
        ("{abort: south}", "none of these endpoints"),
    ],
)
def test_a_step_that_could_match_nothing_is_refused(step, words):
    fleet = "fleet: {metering: true, endpoints: [{group: north}, {group: south}]}\n"
    with pytest.raises(InputError, match=words):
        played(f"- {{send: {{steps: [{{read: ST1}}]}}, to: north}}\n- {step}", fleet)


def test_a_fragment_that_is_sent_again_after_its_ack_is_counted(monkeypatch):
    # The controller takes no notice of which fragments an endpoint says that it holds, for a while.
    receive, heard = ControllerHost.receive, []

    def forgetful(head_end, address, raw):
        frame = frames.decode(raw)
        if frame.kind == frames.FrameKind.STATUS and frame.body and not heard:
            heard.append(frame)
            raw = frames.encode(frame._replace(body=b""))
        receive(head_end, address, raw)

    monkeypatch.setattr(ControllerHost, "receive", forgetful)
    [file] = [path for path in shipped_scenarios() if path.name.startswith("1.1.5-")]
    assert "sent again after their ACK: expected 0" in play(load_scenario(file)).explain()


def test_a_failure_does_not_show_a_password():
    secret = "73 65 63 72 65 74"
    explanation = played(
        f"- send: {{steps: [{{write: ST42, offset: 0, hex: {secret}}}]}}\n"
        f"- {{expect_table: ST42, hex: {secret}}}"
    ).explain()
    assert "other bytes than expected" in explanation
    assert secret not in explanation


def test_a_scenario_refuses_fields_that_the_meter_lays_out_otherwise():
    [big_endian] = {path.with_name("big-endian-meter.yml") for path in shipped_scenarios()}
    program = "{profile: generic, steps: [{write: 'ST13.INTERVAL_VALUE[0].INT_LENGTH', value: 30}]}"
    with pytest.raises(InputError, match="INT_LENGTH"):
        played(f"- send: {program}", f"fleet: {{endpoints: [{{meter: {{profile: '{big_endian}'}}}}]}}\n")


def test_the_rows_that_a_step_reads_do_not_grow_with_the_steps_before_it(monkeypatch):
    read, rows = Store.read, []

    async def counting(store, *query):
        found = await read(store, *query)
        rows.append(len(found))
        return found

    def rows_read(campaigns):
        rows.clear()
        assert played("- send: {steps: [{read: ST1}]}\n- expect: SUCCESS\n" * campaigns).violation is None
        return sum(rows)

    monkeypatch.setattr(Store, "read", counting)
    assert rows_read(120) < 4 * rows_read(40)


ANSI_KINDS = [
    name for name, kind in KINDS.items() if kind.where not in (G3, DATA) and "c1218" in kind.protocols
]


# These two do not let a program succeed, or do not meet one. test_meter_faults.py covers them.
@pytest.mark.parametrize(
    "kind", [kind for kind in ANSI_KINDS if kind not in ("wrong_password", "stuck_relay")]
)
def test_each_fault_strikes_and_changes_what_happens(kind):
    program = "[{write: MT200, offset: 0, text: ab}, {call: SP7}, {verify: MT200, offset: 0, text: ab}]"
    work = f"- {{send: {{retries: 5, steps: {program}}}, repeat: 20}}\n- {{expect: SUCCESS}}"
    work = work.replace("SUCCESS", "C1219REQ_NVM_ACCESS_FAILURE") if kind == "storage" else work
    moment = {"meter_reset": ", after: packet 9", "controller_restart": ", after: status 1"}.get(kind, "")
    often = ", rate: 60%, for: 20s" if KINDS[kind].rate else ""
    result = played(f"- {{fault: {kind}{moment}{often}}}\n{work}")
    assert result.violation is None, result.explain()
    assert result.fired == {kind: 1}


def test_a_fault_with_no_chance_leaves_the_digest_alone(emcm_fleet):
    def digest(*faults, **keys):
        fleet = emcm_fleet("radio: {loss: 20%, jitter: 1s, uplink_bps: 9000}\nendpoints: [{count: 8}]")
        for kind in faults:
            fleet.fault(kind, **keys)
        return fleet.run(ROOT / "examples/reference-80.txtpb")["digest"]

    assert (
        digest()
        == digest(*ANSI_KINDS, chance=0, every="1s")
        == digest("loss", "noise", rate=0)
        != digest("loss")
    )


def test_a_replay_has_one_digest_in_any_process(fleetctl, tmp_path):
    (tmp_path / "case.yaml").write_text(text := draw_scenario(3, SoakOptions()).text())
    here = play(parse_scenario(text, "case.yaml")).timeline.digest
    for hashing, flags in (("1", ()), ("2", ("--trace", "0x10000"))):
        there = json.loads(
            fleetctl("replay", "case.yaml", "--json", *flags, env={"PYTHONHASHSEED": hashing}).stdout
        )
        assert (there["failed"], there["digest"]) == (False, here)
    assert any("logon" in line for line in there["timeline"])


def test_a_short_soak(fleetctl):
    found = json.loads(fleetctl("soak", "--seeds", "1..3,9", "--json").stdout)
    assert (found["seeds"], found["failed"]) == (4, [])
    assert set(found["faults"]) >= set(KINDS)
    assert found["faults"]["reset"] > 0


@pytest.mark.accept
def test_500_seeds_pass_and_every_kind_of_fault_fires(fleetctl):
    found = json.loads(fleetctl("soak", "--seeds", "1..500", "--json", timeout=850).stdout)
    assert (found["failed"], [kind for kind in KINDS if not found["faults"][kind]]) == ([], [])


def test_a_soak_of_your_own_fleet_fails_if_no_work_was_done(fleetctl, tmp_path):
    (tmp_path / "fleet.yaml").write_text("endpoints: [{group: 'a: b', count: 2, meter: {profile: kv2c}}]")
    (tmp_path / "late.yaml").write_text("expiry: 2001-01-01T00:00:00Z\nsteps: [{read: ST1}]")
    own = "soak", "--seeds", "1..2", "-f", "fleet.yaml", "--program"
    fleetctl(*own, ROOT / "examples/kv2c-update.yaml")
    assert "nothing was tested" in fleetctl(*own, "late.yaml", "--for", "1s", status=1).stderr


def test_the_manual_s_scenarios_pass():
    blocks = re.findall(r"```yaml\n(name: .*?)```", (ROOT / "docs/reference/scenarios.md").read_text(), re.S)
    assert blocks
    for block in blocks:
        result = play(parse_scenario(block, "manual.yaml"))
        assert result.violation is None, result.explain()
