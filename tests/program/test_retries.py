"""A retry goes on only with the meter that the program began on, and a failure says what it left behind."""

import pytest

from emcm.kernel.errors import InputError
from emcm.meter.device import Meter
from emcm.program import direct
from emcm.program.backup import save_backup
from emcm.program.history import AttemptHistory
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.services import ResponseCode
from emcm.protocols.pb import program_pb2 as pb
from tests.helpers.emulated_meter import MT200, Bench, QuirkyPort, profile
from tests.helpers.fleet import A, check, delay, rig, write
from tests.helpers.programs import indices, outcome_on, run_on

REQUIRE = "{require: ST1, offset: 4, text: GENERIC}"
WRITE = "{write: MT200, offset: 0, hex: '07'}"
FAIL = "{verify: MT200, offset: 1, hex: '09'}"
PASSWORD = b"right".ljust(20, b"\0")
READ_ST1 = services.read(1)


def program(*steps, retries=1):
    return f"retries: {retries}\nsteps: [{', '.join(steps)}]"


def moving_probe(bench, meter, quirk=None):
    """An `on_progress` that moves the probe to another meter once an attempt has failed."""

    def move(text):
        if "failed" in text:
            bench.cable.port = bench.port = QuirkyPort(meter, quirk)

    return move


def refusing_st1(request, honest):
    return bytes((ResponseCode.ISC,)) if request == READ_ST1 else honest(request)


@pytest.mark.parametrize("steps", [(REQUIRE, WRITE, FAIL), (WRITE, FAIL), (REQUIRE, FAIL)])
@pytest.mark.parametrize(("changes", "serial"), [("model: OTHER", 7), ("manufacturer: ACME", 7), ("", 8)])
async def test_a_retry_leaves_another_meter_alone(steps, changes, serial):
    bench, other = Bench(), Meter(profile(changes), serial)
    outcome = await outcome_on(bench, program(*steps, retries=3), on_progress=moving_probe(bench, other))
    response = outcome.response
    assert outcome.result == "PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE"
    assert (response.failureCause, response.numRetriesUsed) == (pb.ANOTHER_METER, 1)
    assert "another meter" in outcome.failure
    assert response.meterMayHaveChanged == (WRITE in steps)
    assert not other.changed


async def test_a_retry_on_the_same_meter_skips_only_the_compatibility_reads():
    outcome = await outcome_on(Bench(), program(REQUIRE, "{read: ST5}", WRITE, FAIL))
    assert (outcome.result, indices(outcome.response)) == ("PROGRAM_SEQUENCE_AUDIT_FAILURE", [1, 3])


async def test_a_retry_repeats_compatibility_reads_until_all_have_passed():
    outcome = await outcome_on(Bench(), program(REQUIRE, FAIL, REQUIRE))
    assert indices(outcome.response) == [0, 1]


async def test_a_retry_checks_a_meter_again_whose_firmware_has_changed():
    bench, updated = Bench(), Meter(profile("firmware_version: 99"), 7)
    steps = "{require: ST1, offset: 14, length: 1, max: 50}", WRITE, FAIL
    outcome = await outcome_on(bench, program(*steps), on_progress=moving_probe(bench, updated))
    assert (outcome.result, indices(outcome.response)) == ("PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE", [0])
    assert not outcome.response.HasField("failureCause")
    assert not updated.changed


async def test_a_retry_that_cannot_read_st1_writes_nothing_and_is_tried_again():
    bench, other = Bench(), Meter(profile(), 7)
    outcome = await outcome_on(
        bench, program(WRITE, FAIL, retries=2), on_progress=moving_probe(bench, other, refusing_st1)
    )
    assert (outcome.response.failureCause, outcome.response.numRetriesUsed) == (pb.METER_UNIDENTIFIED, 2)
    assert outcome.failure.startswith("the meter refused a read of ST1")
    assert not other.changed


async def test_a_meter_that_never_gives_st1_is_checked_in_each_attempt():
    outcome = await outcome_on(Bench(quirk=refusing_st1), program(REQUIRE, WRITE, FAIL))
    assert (outcome.result, indices(outcome.response)) == ("PROGRAM_SEQUENCE_AUDIT_FAILURE", [0, 2])


async def test_a_mark_that_release_0_1_stored_is_trusted():
    bench = Bench()
    run = run_on(bench, program("{require: ST1, offset: 4, text: OTHER}", WRITE))
    run.history = AttemptHistory(meter_identity=None, compatible=True)
    assert (await bench.clock.run(run.finish())).succeeded


@pytest.mark.parametrize("text", [program(REQUIRE, WRITE, retries=0), program("{read: ST5}")])
async def test_st1_is_not_read_where_no_retry_depends_on_it(text):
    bench = Bench()
    assert (await outcome_on(bench, text)).succeeded
    assert READ_ST1 not in bench.port.requests


@pytest.mark.parametrize("retries", [0, 1])
async def test_the_meter_that_was_backed_up_is_the_one_that_is_written(tmp_path, retries):
    bench, other = Bench(), Meter(profile(), 8)
    run = run_on(bench, program(WRITE, retries=retries))

    async def back_up_and_move():
        await save_backup(run.plan, bench.line, bench.settings, tmp_path / "undo.yaml")
        moving_probe(bench, other)("failed")

    outcome = await bench.clock.run(run.finish(back_up_and_move))
    assert (outcome.response.failureCause, other.changed) == (pb.ANOTHER_METER, {})


@pytest.mark.parametrize(
    ("steps", "may_have_changed"),
    [
        ((FAIL, WRITE), False),
        (("{write: MT9, hex: '01'}",), False),
        ((WRITE, FAIL), True),
        (("{call: MP99}",), True),
    ],
)
async def test_a_failure_says_whether_the_meter_may_be_half_programmed(steps, may_have_changed):
    outcome = await outcome_on(Bench(), program(*steps, retries=0))
    assert not outcome.succeeded
    assert outcome.response.meterMayHaveChanged == may_have_changed
    assert ("may be half programmed" in outcome.failure) == may_have_changed


async def test_a_write_whose_answer_is_lost_may_have_run():
    bench = Bench(cable={"to_client": lambda data: b"" if bench.table(MT200)[0] else data})
    outcome = await outcome_on(bench, program(WRITE, retries=2))
    assert (outcome.result, outcome.response.numRetriesUsed) == ("C1218_LINK_FAILURE", 2)
    assert outcome.response.meterMayHaveChanged


async def test_an_expiry_after_an_attempt_does_not_hide_it():
    outcome = await outcome_on(Bench(), "expiry: 2027-01-04T10:20:40Z\n" + program(WRITE, FAIL))
    assert (outcome.result, outcome.response.meterMayHaveChanged) == ("PROGRAM_SEQUENCE_TIME_EXPIRE", True)


@pytest.mark.parametrize(
    ("code", "cause", "sent"),
    [(ResponseCode.ISC, pb.PASSWORD_REFUSED, 1), (ResponseCode.BSY, pb.PASSWORD_UNANSWERED, 3)],
)
async def test_the_response_names_the_password(code, cause, sent):
    def answer_security(request, honest):
        return bytes((code,)) if request[0] == services.SECURITY else honest(request)

    bench = Bench(quirk=answer_security, password=PASSWORD)
    outcome = await outcome_on(bench, program(WRITE, retries=3))
    assert (outcome.result, outcome.response.failureCause) == ("C1218_LINK_FAILURE", cause)
    assert (bench.services().count(services.SECURITY), outcome.response.numRetriesUsed) == (sent, 0)
    assert "password" in outcome.failure


async def test_a_rehearsal_refuses_retries_that_would_never_end(monkeypatch):
    with pytest.raises(InputError, match="after network time ends in 2106"):
        await outcome_on(Bench(), "retry_delay: 40000d\n" + program(FAIL, retries=100))
    monkeypatch.setattr(direct, "MOST_REHEARSED_ATTEMPTS", 5)
    with pytest.raises(InputError, match=r"attempt 5 fails .* the limit of a rehearsal"):
        await outcome_on(Bench(), program(FAIL, retries=4_000_000_000))
    assert (await outcome_on(Bench(), "retry_delay: 40000d\n" + program(WRITE, retries=100))).succeeded


async def test_an_endpoint_makes_no_retry_after_network_time_has_ended(tmp_path):
    async with rig(tmp_path) as fleet:
        response = await fleet.response(await fleet.start("numRetries: 100 retryDelay: 3456000000", check(9)))
    assert (response.resultCode, response.numRetriesUsed) == (pb.PROGRAM_SEQUENCE_AUDIT_FAILURE, 0)


@pytest.mark.parametrize("is_swapped", [False, True])
async def test_an_endpoint_knows_its_meter_again_after_a_power_cut(tmp_path, is_swapped):
    async with rig(tmp_path) as fleet:
        id_ = await fleet.start("numRetries: 1", check(0, action="COMPATIBILITY"), write(b"\7"), delay(5))
        await fleet.until(lambda: fleet.scratch(1) == b"\7")
        fleet.cut(3)
        if is_swapped:
            fleet.radio.meter_lines.swap(A)
        response, report = await fleet.response(id_), await fleet.fleet.report(id_)
        assert fleet.scratch(1) == (b"\0" if is_swapped else b"\7")
    assert response.resultCode == (pb.PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE if is_swapped else pb.SUCCESS)
    causes = [
        ("another meter" in each["found"], each["meter_may_have_changed"]) for each in report["failures"]
    ]
    assert causes == ([(True, True)] if is_swapped else [])


@pytest.mark.parametrize(("retries", "completed"), [(0, [0, 1]), (1, [1])])
async def test_a_compatibility_read_that_a_retry_skips_is_not_counted_as_completed(retries, completed):
    bench = Bench()
    run = run_on(bench, program(REQUIRE, WRITE, FAIL, retries=retries))
    await bench.clock.run(run.finish())
    assert (run.attempt.completed, run.attempt.unfinished) == (completed, 2)
