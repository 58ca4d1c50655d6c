"""A direct run and an endpoint make the same attempts at a program, and give the same response.

Each case runs on an endpoint first. A direct run then starts at the same time, on a meter of the same
profile. Both must also come to the ending that the case states, so that they can't agree on a mistake.
"""

from dataclasses import dataclass

import pytest

from emcm.kernel.clock import SECOND, Clock
from emcm.media.serial_line import MemoryLine
from emcm.program.direct import DirectRun
from emcm.program.executor import Attempt
from emcm.program.plan import plan_request
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb
from tests.helpers.emulated_meter import MT200, Bench
from tests.helpers.fleet import T0, check, delay, request, rig, write

# Long after the request has arrived and the endpoint has network time.
START = T0 + 600
WRITE = write(b"\7")
FAILING_AUDIT = check(9, offset=1)
AUDIT_FAILURE = pb.PROGRAM_SEQUENCE_AUDIT_FAILURE
EXPIRED = pb.PROGRAM_SEQUENCE_TIME_EXPIRE


@dataclass
class Run:
    """All that is compared of one run."""

    response: pb.C1219Rsp
    scratch: bytes
    attempts: list


@pytest.fixture
def attempts(monkeypatch):
    """A list of every attempt, whoever makes it: its end, result code and completed operations."""
    seen = []
    run = Attempt.run

    async def watched(attempt, line, settings):
        seen.append("cut")
        result = await run(attempt, line, settings)
        # In whole seconds, as in a response: an endpoint's commits put it some milliseconds behind.
        seen[-1] = (line.now_us // SECOND, result.code, attempt.completed)
        return result

    monkeypatch.setattr(Attempt, "run", watched)
    return seen


def direct_run_of(message):
    bench = Bench()
    bench.clock = Clock(T0 * SECOND)
    line = MemoryLine(bench.clock, bench.cable)
    plan = plan_request(message[ota.HEADER_SIZE :])
    return bench, DirectRun(plan, line, bench.settings, clock=bench.clock)


def message_of(settings, *operations):
    return request(f"corrId: 1 startTime: {START} {settings}", *operations)


CASES = {
    "success": ("numRetries: 2", [check(0, action="COMPATIBILITY"), WRITE, check(7)], pb.SUCCESS, 1),
    "no retries": ("", [WRITE, FAILING_AUDIT], AUDIT_FAILURE, 1),
    "every retry fails": ("numRetries: 3 retryDelay: 40", [WRITE, FAILING_AUDIT], AUDIT_FAILURE, 4),
    "the default delay": ("numRetries: 2", [FAILING_AUDIT], AUDIT_FAILURE, 3),
    "a retry skips compatibility reads": (
        "numRetries: 1",
        [check(0, action="COMPATIBILITY"), WRITE, FAILING_AUDIT],
        AUDIT_FAILURE,
        2,
    ),
    "incompatible": (
        "numRetries: 3",
        [check(9, action="COMPATIBILITY"), WRITE],
        pb.PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE,
        1,
    ),
    "malformed": ("numRetries: 3", [WRITE, "operations {}"], pb.PROGRAM_SEQUENCE_INVALID_OPERATION, 1),
    "a refused write": (
        "numRetries: 1",
        [write(b"\7", offset=0xFFFF)],
        pb.PROGRAM_SEQUENCE_COMPLETED_WITH_OPERATION_LEVEL_FAILURE,
        2,
    ),
    "expiry before the start": (f"expiryTime: {START - 10}", [WRITE], EXPIRED, 0),
    "expiry at the start": (f"expiryTime: {START}", [WRITE], EXPIRED, 0),
    "expiry in an attempt": (f"expiryTime: {START + 5}", [delay(10), WRITE], pb.SUCCESS, 1),
    "expiry in the last attempt": (f"expiryTime: {START + 5}", [delay(10), FAILING_AUDIT], AUDIT_FAILURE, 1),
    "expiry between retries": (
        f"expiryTime: {START + 100} numRetries: 9 retryDelay: 60",
        [WRITE, FAILING_AUDIT],
        EXPIRED,
        2,
    ),
    "expiry before a retry after 2106": (
        f"expiryTime: {START + 100} numRetries: 1 retryDelay: 3456000000",
        [FAILING_AUDIT],
        EXPIRED,
        1,
    ),
}


@pytest.mark.parametrize(("settings", "operations", "code", "count"), CASES.values(), ids=CASES)
async def test_both_make_the_same_attempts_and_response(
    tmp_path, attempts, settings, operations, code, count
):
    message = message_of(settings, *operations)
    async with rig(tmp_path) as fleet:
        response = await fleet.response(await fleet.start(message))
        on_endpoint = Run(response, fleet.scratch(2), attempts.copy())

    attempts.clear()
    bench, run = direct_run_of(message)
    outcome = await bench.clock.run(run.finish())
    direct = Run(outcome.response, bench.table(MT200)[:2], attempts)

    assert direct == on_endpoint
    assert (response.resultCode, len(attempts)) == (code, count)


@pytest.mark.parametrize(
    ("settings", "code", "count"),
    [
        ("numRetries: 0", pb.PROGRAM_SEQUENCE_NUM_EXCEPTION_RETRIES_EXCEEDED, 1),
        (f"expiryTime: {START + 1}", pb.PROGRAM_SEQUENCE_NUM_EXCEPTION_RETRIES_EXCEEDED, 1),
        ("numRetries: 1", pb.SUCCESS, 2),
        (f"numRetries: 1 retryDelay: 300 expiryTime: {START + 200}", EXPIRED, 1),
    ],
)
async def test_both_end_alike_after_a_reset_cuts_an_attempt(tmp_path, attempts, settings, code, count):
    message = message_of(settings, WRITE, delay(5), write(b"\10", offset=1))
    async with rig(tmp_path) as fleet:
        id_ = await fleet.start(message)
        await fleet.pass_(START - T0 - 1)
        await fleet.until(lambda: fleet.scratch(1) == b"\7")
        fleet.cut(1)
        response = await fleet.response(id_)
        scratch = fleet.scratch(2)
    assert (response.resultCode, len(attempts)) == (code, count)

    attempts.clear()
    bench, run = direct_run_of(message)
    assert await bench.clock.run(run.cut_after(0))
    outcome = await bench.clock.run(run.finish())

    # A direct run is not off for a while, as an endpoint is, so it may end sooner.
    response.ClearField("endTime")
    outcome.response.ClearField("endTime")
    assert (outcome.response, bench.table(MT200)[:2], len(attempts)) == (response, scratch, count)


async def test_both_say_that_the_meter_may_have_changed_after_a_reset_before_the_first_write(tmp_path):
    message = message_of("numRetries: 0", delay(5), WRITE)
    async with rig(tmp_path) as fleet:
        id_ = await fleet.start(message)
        await fleet.pass_(START - T0 + 2)
        fleet.cut(1)
        response = await fleet.response(id_)
        assert fleet.scratch(1) != b"\7"

    bench, run = direct_run_of(message)
    assert await bench.clock.run(run.cut_after(0))
    outcome = await bench.clock.run(run.finish())

    assert (response.meterMayHaveChanged, outcome.response.meterMayHaveChanged) == (True, True)
