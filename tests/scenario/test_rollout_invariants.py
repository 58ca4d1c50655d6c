"""Each invariant of rollouts has to catch the bugs that are planted here."""

from pathlib import Path

import pytest

from emcm.kernel.clock import MINUTE
from emcm.protocols.pb import program_pb2 as pb
from emcm.rollout import auditing, reading, writing
from emcm.rollout.change import Proposal, Verdict
from emcm.rollout.edit import Edit
from emcm.rollout.fitting import TargetFitter
from emcm.rollout.restoring import Restoring
from emcm.rollout.service import Rollouts
from emcm.rollout.target_change import TargetChange
from emcm.rollout.verdicts import VariantJudge
from emcm.scenario.file import load_scenario, parse_scenario
from emcm.scenario.play import play
from emcm.scenario.soak.drawing import SoakOptions
from emcm.scenario.soak.running import run_seed

APPLY = "- apply: {fields: {ST6.OWNER_NAME: North, ST6.TARIFF_ID: NEW}}\n"
WAIT = "- wait: 20m\n"
CUT_SHORT = f"- {{fault: power, after: write 1, for: 10m}}\n{APPLY}  expire_in: 5m\n{WAIT}"
APPLY_TO_KV2 = "- apply: {only: {ST1.ED_MODEL: kV2}, fields: {ST6.TARIFF_ID: NEW}}\n"
OWN_TARIFF = "- {set_table: ST6, to: '0x00010001', offset: 170, text: OLD}\n"
ROLLBACK = "- rollback: all\n"


def rename_verdict(true, false):
    def plant(patch):
        judge = VariantJudge.judge

        def lying(*args):
            finding = judge(*args)
            return finding._replace(verdict=false) if finding.verdict == true else finding

        patch.setattr(VariantJudge, "judge", lying)

    return plant


def always_propose(verdict, kind=TargetChange):
    return lambda patch: patch.setattr(kind, "propose", lambda *_: Proposal(verdict))


def ignore_only(patch):
    patch.setattr(TargetFitter, "why_left_alone", lambda _: None)


def copy_own_values(patch):
    patch.setattr(TargetFitter, "_is_own_value", lambda *_: False)


def restore_the_first_variants_bytes(patch):
    changes_of_rollback = auditing.changes_of_rollback

    def confused(request, undone):
        for meter in undone.meters.values():
            meter.variant = 1
        return changes_of_rollback(request, undone)

    patch.setattr(auditing, "changes_of_rollback", confused)


def restore_without_a_serial_number(patch):
    patch.setattr(writing, "require_serial", lambda *_: [])


def restore_whatever_it_holds(patch):
    patch.setattr(Restoring, "_holds_old_or_new", lambda *_: True)


def restore_only_the_first_field(patch):
    undoing = Edit.undoing

    def short(edit, before, **_):
        return Edit({place: bits for place, bits in undoing(edit, before).wanted.items() if place[1] < 20})

    patch.setattr(Edit, "undoing", short)


def store_the_first_meters_snapshot_for_all(patch):
    end = reading.MeterReader._end
    found = []

    def mixed_up(reader, address, result):
        found.append(result.configuration)
        end(reader, address, result._replace(configuration=found[0]))

    patch.setattr(reading.MeterReader, "_end", mixed_up)


def write_while_reading(patch):
    request = reading._request
    write = pb.Operation(
        action=pb.C1219_ACTION_WRITE, tableType=pb.STD_TBL, tableNum=5, offset=0, tableData=b"X"
    )
    patch.setattr(
        reading,
        "_request",
        lambda reads: request(reads) + pb.C1219Req(operations=[write]).SerializeToString(),
    )


def crash_while_writing(patch):
    patch.setattr(writing.WaveWriter, "_send_wave", None)


def never_end(patch):
    async def stuck(writer):
        await writer._clock.sleep(10**6 * MINUTE)

    patch.setattr(writing.WaveWriter, "write_waves", stuck)


def ignore_a_check(patch):
    patch.setattr(Rollouts, "check", lambda rollouts, number, **_: rollouts.find(number))


# The swap falls between the rollback's read and its write, and the new meter holds the new bytes too.
SWAP_IN_ROLLBACK = (
    f"{APPLY}{WAIT}{ROLLBACK}  start_in: 10m\n- wait: 1m\n- fault: meter_swap\n- wait: 2m\n"
    f"- {{set_table: ST6, text: North}}\n- {{set_table: ST6, offset: 170, text: NEW}}\n{WAIT}"
)
CHANGED_SINCE = f"{APPLY}{WAIT}- {{set_table: ST6, offset: 170, text: XYZ}}\n{ROLLBACK}"
LIKE = (
    "- {set_table: ST6, offset: 120, text: Smith}\n"
    "- apply: {like: {profile: kv2c, tables: [ST6]}, fields: {ST6.TARIFF_ID: NEW}}"
)
SILENT = f"- {{fault: jam, for: 1h}}\n{APPLY}- expect_rollout: done"

PLANTS = [
    (rename_verdict("partial", "done"), CUT_SHORT, "verdict_is_true", "it is done, but ST6 at offset 170"),
    (rename_verdict("partial", "untouched"), CUT_SHORT, "verdict_is_true", "holds some of the change"),
    (rename_verdict("done", "partial"), APPLY, "verdict_is_true", "it holds all of the change"),
    (always_propose(Verdict.UP_TO_DATE), APPLY, "verdict_is_true", "it is up_to_date, but ST6"),
    (always_propose(Verdict.LEFT_ALONE), APPLY, "verdict_is_true", "the change is meant for it"),
    (always_propose(Verdict.BLOCKED), APPLY, "verdict_is_true", "the change fits it"),
    (always_propose(Verdict.BLOCKED, Restoring), APPLY + WAIT + ROLLBACK, "verdict_is_true", "nobody else"),
    (ignore_only, APPLY_TO_KV2, "verdict_is_true", "not for this meter, but ST6 was written"),
    (restore_only_the_first_field, APPLY + WAIT + ROLLBACK, "verdict_is_true", "it is done, but ST6"),
    (copy_own_values, LIKE, "own_bytes_only", "ST6 at offset 120 was altered"),
    (
        restore_the_first_variants_bytes,
        OWN_TARIFF + APPLY + WAIT + ROLLBACK,
        "own_bytes_only",
        "did not have",
    ),
    (restore_without_a_serial_number, SWAP_IN_ROLLBACK, "own_bytes_only", "in another meter"),
    (restore_whatever_it_holds, CHANGED_SINCE, "own_bytes_only", "neither the old nor the new"),
    (
        store_the_first_meters_snapshot_for_all,
        OWN_TARIFF + "- audit: all",
        "own_bytes_only",
        "never this meter's",
    ),
    (write_while_reading, "- audit: all", "audit_writes_nothing", "ST5 was written"),
    (write_while_reading, APPLY.replace("apply", "plan"), "audit_writes_nothing", "ST5 was written"),
    (crash_while_writing, APPLY, "rollouts_end", "it has failed"),
    (never_end, APPLY, "rollouts_end", "it never ended"),
    (ignore_a_check, SILENT, "rollouts_end", "unknown after a check"),
]


def played(steps):
    return play(parse_scenario(f"fleet: {{endpoints: [{{count: 2}}]}}\nsteps:\n{steps}", "case.yaml"))


@pytest.mark.parametrize(("plant", "steps", "invariant", "words"), PLANTS, ids=[each[3] for each in PLANTS])
def test_a_planted_bug_is_caught(monkeypatch, plant, steps, invariant, words):
    plant(monkeypatch)
    violation = played(steps).violation
    assert violation.invariant == invariant, violation.detail
    assert words in violation.detail


@pytest.mark.parametrize("steps", [CUT_SHORT, SWAP_IN_ROLLBACK, CHANGED_SINCE, LIKE, SILENT, APPLY_TO_KV2])
def test_without_the_bug_the_same_steps_pass(steps):
    result = played(steps)
    assert result.violation is None
    assert result.rollout_verdicts


def test_the_soak_catches_shrinks_and_replays_a_false_verdict(tmp_path):
    options = SoakOptions(MINUTE, rollouts_in_every_seed=True)
    with pytest.MonkeyPatch.context() as patch:
        rename_verdict("done", "untouched")(patch)
        failure = next(each for seed in range(1, 9) if (each := run_seed(seed, options, tmp_path).failure))
        assert (failure.invariant, failure.endpoints, failure.faults) == ("verdict_is_true", 1, 0)
        assert play(load_scenario(Path(failure.replay))).violation.invariant == failure.invariant
    assert play(load_scenario(Path(failure.replay))).violation is None
