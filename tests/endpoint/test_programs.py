"""The life of a request, seen from the controller and from the meter."""

import pytest

from emcm.endpoint import service_port
from emcm.kernel.errors import EmcmError
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb
from tests.helpers.emulated_meter import MT200
from tests.helpers.fleet import READ, T0, A, check, delay, read, request, rig, write

ABORTED, EXPIRED = "PROGRAM_SEQUENCE_ABORTED", "PROGRAM_SEQUENCE_TIME_EXPIRE"


@pytest.fixture
async def one(tmp_path):
    async with rig(tmp_path) as made:
        yield made


async def test_a_request_runs_once_the_endpoint_has_network_time(tmp_path):
    async with rig(tmp_path, time_delay="90s") as one:
        response = await one.response(await one.start(READ))
    assert (response.resultCode, response.corrId, response.startTime) == (pb.SUCCESS, 1, T0 + 90)
    assert response.results[0].tableData.startswith(b"EMCMGENERIC ")


@pytest.mark.parametrize(
    ("times", "code", "ends"),
    [
        (f"startTime: {T0 - 500}", pb.SUCCESS, 1),
        (f"startTime: {T0 + 3 * 86400}", pb.SUCCESS, 3 * 86400),
        (f"expiryTime: {T0}", pb.PROGRAM_SEQUENCE_TIME_EXPIRE, 1),
        (f"startTime: {T0 + 900} expiryTime: {T0 + 600}", pb.PROGRAM_SEQUENCE_TIME_EXPIRE, 600),
    ],
)
async def test_the_schedule(one, times, code, ends):
    response = await one.response(await one.start(times, write(b"x")))
    assert (response.resultCode, response.endTime - T0) == (code, ends)
    assert one.scratch(1) == (b"x" if code == pb.SUCCESS else b"\0")


@pytest.mark.parametrize(
    ("off", "code", "ends"),
    [(50, pb.SUCCESS, 100), (140, pb.SUCCESS, 151), (300, pb.PROGRAM_SEQUENCE_TIME_EXPIRE, 311)],
)
async def test_timers_survive_a_power_cut(one, off, code, ends):
    id_ = await one.start(f"startTime: {T0 + 100} expiryTime: {T0 + 200}", READ)
    await one.pass_(10)
    one.cut(off)
    response = await one.response(id_)
    assert (response.resultCode, response.endTime - T0) == (code, ends)


async def test_expiry_never_cuts_an_attempt_short(one):
    assert await one.outcomes(await one.start(f"expiryTime: {T0 + 10}", delay(30), READ)) == {"SUCCESS": 1}


async def test_a_cut_attempt_counts_and_leaves_the_meter_half_done(one):
    id_ = await one.start(write(b"a"), delay(30), write(b"b", 1))
    await one.pass_(10)
    one.cut(5)
    assert await one.outcomes(id_) == {"PROGRAM_SEQUENCE_NUM_EXCEPTION_RETRIES_EXCEEDED": 1}
    assert one.scratch(2) == b"a\0"


async def test_a_retry_after_a_cut_skips_compatibility_reads_that_passed(one):
    id_ = await one.start(
        "numRetries: 1", check(0, action="COMPATIBILITY"), write(b"a"), delay(30), write(b"b", 1)
    )
    await one.pass_(10)
    one.cut(5)
    response = await one.response(id_)
    assert (response.resultCode, response.numRetriesUsed, one.scratch(2)) == (pb.SUCCESS, 1, b"ab")


async def test_an_audit_is_retried_after_the_delay_and_compatibility_is_not(one):
    audit = await one.response(await one.start("numRetries: 2 retryDelay: 100", check(7)))
    assert (audit.resultCode, audit.numRetriesUsed, len(audit.results)) == (
        pb.PROGRAM_SEQUENCE_AUDIT_FAILURE,
        2,
        1,
    )
    assert 200 <= audit.endTime - audit.startTime <= 202
    wrong = await one.response(
        await one.start("numRetries: 2", check(7, action="COMPATIBILITY"), write(b"x"))
    )
    assert (wrong.resultCode, wrong.numRetriesUsed) == (pb.PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE, 0)
    assert one.scratch(1) == b"\0"


async def test_a_newer_request_displaces_one_that_waits(one):
    older = await one.start(f"startTime: {T0 + 100}", write(b"old"))
    await one.pass_(5)
    newer = await one.start(write(b"N" * 2000, 3), on_busy="replace")
    assert (await one.outcomes(older), await one.outcomes(newer)) == ({ABORTED: 1}, {"SUCCESS": 1})
    await one.pass_(200)
    assert one.scratch(4) == b"\0\0\0N"


async def test_a_running_attempt_pauses_reception_and_is_not_displaced(one):
    older = await one.start(delay(60), write(b"1"))
    await one.pass_(5)
    newer = await one.start(check(ord("1")), on_busy="replace")
    await one.pass_(30)
    assert (await one.fleet.report(newer))["states"] == {"sending": 1}
    assert (await one.outcomes(older), await one.outcomes(newer)) == ({"SUCCESS": 1}, {"SUCCESS": 1})
    assert (await one.fleet.report(newer))["fleet_seconds"] < 60


async def test_a_cancelled_response_still_gives_its_outcome(tmp_path):
    async with rig(tmp_path, uplink_bps=2000) as one:
        older = await one.start(read(9000))
        await one.until(lambda: one.phase() == "responding")
        newer = await one.start(READ, on_busy="replace")
        stub, whole = await one.response(older), await one.response(newer)
    assert (stub.resultCode, len(stub.results), len(whole.results)) == (pb.SUCCESS, 0, 1)


@pytest.mark.parametrize(("names", "outcome"), [(None, ABORTED), (7, ABORTED), (8, "SUCCESS")])
async def test_an_abort_has_to_name_the_request_or_none(one, names, outcome):
    id_ = await one.start(f"corrId: 7 startTime: {T0 + 100}", READ)
    await one.pass_(5)
    await one.fleet.upload(
        hex(A), ota.seal(ota.Opcode.ABORT, pb.C1219AbortReq(corrId=names).SerializeToString())
    )
    assert await one.outcomes(id_) == {outcome: 1}


@pytest.mark.parametrize(
    ("message", "point", "code"),
    [
        (request(READ)[:-1] + b"\x7f", None, "DL_RESUMABLE_STREAM_MSG_INTEGRITY_FAILURE"),
        (b"\x19", None, "DL_RESUMABLE_STREAM_MSG_INTEGRITY_FAILURE"),
        (ota.seal(0x1234, b""), None, "DL_RESUMABLE_STREAM_INVALID_MSG_ID"),
        (request(*[write(bytes(20_000))] * 3), None, "C1219REQ_NVM_ACCESS_FAILURE"),
        (request(READ), "request_storage", "C1219REQ_NVM_ACCESS_FAILURE"),
        (request(READ), "response_storage", "C1219RSP_NVM_ACCESS_FAILURE"),
        (request(READ), "response_buffer", "C1219RSP_BUFFER_ALLOCATION_FAILURE"),
        (request(READ), "uplink_start", "UL_RESUMABLE_STREAM_START_FAILURE"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
async def test_error_indications_arrive_and_the_next_request_works(tmp_path, message, point, code):
    async with rig(tmp_path, loss=0.3) as one:
        if point:
            one.radio.faults.arm(A, point)
        assert await one.outcomes(await one.start(message)) == {code: 1}
        assert await one.outcomes(await one.start(READ)) == {"SUCCESS": 1}


async def test_an_error_indication_survives_a_power_cut(one):
    id_ = await one.start(ota.seal(0x1234, b""))
    await one.until(lambda: one.phase() == "responding")
    one.jam(10)
    await one.pass_(1)
    one.cut(20)
    assert await one.outcomes(id_) == {"DL_RESUMABLE_STREAM_INVALID_MSG_ID": 1}


async def test_the_last_response_stays_until_the_next_request_runs(one):
    await one.outcomes(await one.start(READ))
    one.cut(1)
    await one.start(f"startTime: {T0 + 100}", delay(50))
    await one.pass_(50)
    assert b"EMCMGENERIC" in service_port.response_buffer(one.fleet.endpoint(hex(A)), None)
    await one.pass_(60)
    with pytest.raises(EmcmError, match="no response"):
        service_port.response_buffer(one.fleet.endpoint(hex(A)), None)


async def test_a_delivered_response_shows_as_that_while_an_error_indication_waits(one):
    await one.outcomes(await one.start(READ))
    await one.pass_(5)
    one.jam(60)
    await one.fleet.upload(hex(A), ota.seal(0x1234, b""))
    seen = one.fleet.describe(A, fully=True)
    assert (seen["state"], seen["response"]["delivered"]) == ("responding", True)


async def test_a_partial_request_is_read_by_size(tmp_path):
    message = request("corrId: 1", write(b"z" * 5000))
    async with rig(tmp_path, downlink_bps=4000) as one:
        await one.start(message)
        await one.pass_(3)
        endpoint = one.fleet.endpoint(hex(A))
        assert service_port.request_buffer(endpoint, 900) == message[:900]
        with pytest.raises(EmcmError, match="--size"):
            service_port.request_buffer(endpoint, None)


async def test_a_restarted_fleet_keeps_requests_meters_and_time(tmp_path):
    async with rig(tmp_path) as one:
        await one.outcomes(await one.start(write(b"kept")))
        id_ = await one.start(f"startTime: {T0 + 500}", read(4))
        await one.pass_(100)
    async with rig(tmp_path, settings="start: 2020-01-01T00:00:00Z") as one:
        assert one.clock.now_us > (T0 + 100) * 1_000_000
        response = await one.response(id_)
        assert (response.startTime, response.results[0].tableData) == (T0 + 500, b"kept")
        assert one.radio.meter(A).read(MT200, 0).startswith(b"kept")
