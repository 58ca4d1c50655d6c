"""Each operation against an emulated meter: what it does there, and what the response says."""

import asyncio
from datetime import datetime

import pytest

from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.log import make_logger
from emcm.links.line import LinkError
from emcm.program.executor import Attempt
from emcm.program.history import AttemptHistory
from emcm.program.results import build_response
from emcm.program.source import check
from emcm.protocols import ota
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.services import ResponseCode
from emcm.protocols.pb import program_pb2 as pb
from tests.helpers.emulated_meter import MT200, START_US, Bench
from tests.helpers.programs import indices, outcome_on, plan_of, source_of

FAILED = pb.PROGRAM_SEQUENCE_COMPLETED_WITH_OPERATION_LEVEL_FAILURE
READS = (services.READ, services.READ_OFFSET)
WRITES = (services.WRITE, services.WRITE_OFFSET)
STAMP = bytes((27, 1, 4, 10, 20, 30))
PATCH = "{raw: {action: C1219_PATCH, patchType: C1219_PATCH_TYPE_LOCAL_TIME, offset: 0, maxLength: 2}}"


def answering(codes, table, reply):
    """A quirk: the meter gives `reply` to those services on that table."""

    def quirk(request, honest):
        is_meant = request[0] in codes and int.from_bytes(request[1:3]) == table
        return reply if is_meant else honest(request)

    return quirk


def clock_showing(year):
    """A quirk, for a meter whose ST52 counts minutes since 1970."""
    minutes = (datetime(year, 1, 2) - datetime(1970, 1, 1)).days * 24 * 60
    return answering(READS, 52, services.read_reply(minutes.to_bytes(4, "little") + bytes(2)))


async def test_set_bits_applies_only_the_bits_under_its_mask():
    program = (
        "steps: [{write: MT200, offset: 0, hex: a5a5}, {set_bits: MT200, offset: 0, mask: 0x3c, value: 0x5a}]"
    )
    bench = Bench()
    assert (await outcome_on(bench, program)).succeeded
    assert bench.table(MT200)[:3].hex() == "99a500"
    with pytest.raises(InputError, match=r"operation 1: value 0x5a has bits outside mask 0x3c"):
        check(source_of(program))


@pytest.mark.parametrize(("mask", "value"), [(0x100, 0), (0xFF, 0x100)])
async def test_set_bits_takes_a_byte_at_most(mask, value):
    place = "action: C1219_READ_MODIFY_BITFIELD_WRITE, tableType: MFG_TBL, tableNum: 200, offset: 0"
    program = f"steps: [{{raw: {{{place}, hexBitFieldMask: {mask}, hexBitFieldValue: {value}}}}}]"
    assert (await outcome_on(Bench(), program)).result == "PROGRAM_SEQUENCE_INVALID_OPERATION"


async def test_set_bits_reads_its_one_byte_and_writes_nothing_past_the_end():
    bench = Bench(quirk=answering(READS, MT200, services.read_reply(b"")))
    outcome = await outcome_on(bench, "steps: [{set_bits: MT200, offset: 9, mask: 1, value: 1}]")
    [result] = outcome.response.results
    assert (outcome.response.resultCode, result.HasField("c1218ResultCode")) == (FAILED, True)
    assert result.c1218ResultCode == 0
    assert outcome.failure.endswith(": the table ends before the offset")
    assert services.read_offset(MT200, 9, 1) in bench.port.requests
    assert not set(WRITES) & set(bench.services())


@pytest.mark.parametrize("bits", ["mask: 0xff, value: 0x77", "mask: 0xff", "value: 0x77"])
@pytest.mark.parametrize(
    ("text", "result"), [("EMCM", "SUCCESS"), ("wrong", "PROGRAM_SEQUENCE_AUDIT_FAILURE")]
)
async def test_beside_a_string_a_bit_field_check_is_ignored(bits, text, result):
    program = f"steps: [{{verify: ST1, offset: 0, text: {text}, {bits}}}]"
    assert (await outcome_on(Bench(), program)).result == result
    with pytest.raises(InputError, match="can't stand beside"):
        check(source_of(program))


@pytest.mark.parametrize("verb", ["require", "verify"])
async def test_min_verbosity_reports_a_read_that_failed_its_check(verb):
    program = f"verbosity: min\nsteps: [{{read: ST5}}, {{wait: 1s}}, {{{verb}: ST1, offset: 0, text: ACME}}]"
    outcome = await outcome_on(Bench(), program)
    assert indices(outcome.response) == [0, 2]
    failed = outcome.response.results[1]
    assert (failed.tableData, failed.HasField("c1218ResultCode"), failed.c1218ResultCode) == (
        b"EMCM",
        True,
        0,
    )
    assert outcome.failure.endswith('expected "ACME", found "EMCM"')


async def test_min_verbosity_leaves_out_a_read_that_returned_nothing():
    outcome = await outcome_on(Bench(), "verbosity: min\nsteps: [{read: ST5}, {read: MT9}]")
    assert (outcome.response.resultCode, indices(outcome.response)) == (FAILED, [0])


async def test_max_verbosity_reports_every_operation():
    steps = [
        "{read: ST5}",
        "{write: MT200, offset: 0, hex: '01'}",
        "{write: MT200, offset: 0, hex: '010203', stamp: {offset: 0, length: 1}}",
        "{set_bits: MT200, offset: 1, mask: 1, value: 1}",
        "{wait: 1ms}",
        "set_time",
        "{call: SP7}",
    ]
    response = (await outcome_on(Bench(), f"verbosity: max\nsteps: [{', '.join(steps)}]")).response
    assert (response.resultCode, indices(response)) == (pb.SUCCESS, list(range(8)))
    # A delay asks nothing of the meter.
    assert [result.HasField("c1218ResultCode") for result in response.results] == [
        index != 5 for index in range(8)
    ]
    assert {result.c1218ResultCode for result in response.results} == {0}
    assert [result.HasField("C1219ProcedureResultCode") for result in response.results[-3:]] == [
        False,
        True,
        True,
    ]


@pytest.mark.parametrize(("order", "number"), [("little", 0x0201), ("big", 0x0102)])
async def test_numbers_are_in_the_meters_byte_order(order, number):
    program = (
        f"steps: [{{write: MT200, offset: 0, hex: '0102'}}, {{verify: MT200, length: 2, number: {number}}}]"
    )
    assert (await outcome_on(Bench(f"byte_order: {order}"), program)).succeeded


@pytest.mark.parametrize("wanted", ["hex: '0000'", "length: 1, number: 0"])
async def test_st0_is_not_needed_unless_the_byte_order_matters(wanted):
    bench = Bench(quirk=answering(READS, 0, bytes((ResponseCode.ISC,))))
    assert (await outcome_on(bench, f"steps: [{{verify: MT200, offset: 0, {wanted}}}]")).succeeded


@pytest.mark.parametrize(
    ("size", "result"), [(20_480, "SUCCESS"), (20_481, "PROGRAM_SEQUENCE_RESPONSE_TOO_LARGE")]
)
async def test_the_longest_read(size, result):
    bench = Bench(f"tables: {{MT9: {{size: {size}}}}}")
    assert (await outcome_on(bench, "retries: 1\nsteps: [{read: MT9}]")).result == result
    assert bench.services().count(services.LOGON) == 1


@pytest.mark.parametrize("length", [1, 5, 6])
async def test_a_patch_replaces_only_its_own_bytes(length):
    bench = Bench()
    program = f"steps: [{{write: MT200, offset: 0, text: abcdefghi, stamp: {{offset: 2, length: {length}}}}}]"
    assert (await outcome_on(bench, program)).succeeded
    assert bench.table(MT200)[:10] == b"ab" + STAMP[:length] + b"cdefghi\0"[length:]


async def test_a_patch_reaches_the_parameters_of_a_procedure():
    bench = Bench()
    await outcome_on(bench, "steps: [{call: MP99, text: abc, stamp: {offset: 1, length: 2}}]")
    [request] = [each for each in bench.port.requests if each[0] in WRITES]
    assert request[-4:-1] == b"a" + STAMP[:2]


async def test_a_patch_is_dropped_unless_a_write_comes_next():
    bench = Bench()
    write = "{write: MT200, offset: 0, text: abc}"
    assert (await outcome_on(bench, f"steps: [{PATCH}, {{read: ST5}}, {write}]")).succeeded
    assert bench.table(MT200)[:3] == b"abc"


@pytest.mark.parametrize(("year", "byte"), [(1999, None), (2000, 0), (2255, 255), (2256, None)])
async def test_a_patch_holds_the_years_2000_to_2255(year, byte):
    bench = Bench("time_format: 3", quirk=clock_showing(year))
    outcome = await outcome_on(bench, f"steps: [{PATCH}, {{write: MT200, offset: 0, text: abc}}]")
    assert outcome.response.resultCode == (FAILED if byte is None else pb.SUCCESS)
    assert bench.table(MT200)[:3] == (bytes(3) if byte is None else bytes((byte, 1)) + b"c")


async def test_a_procedure_that_fails_reports_its_result():
    outcome = await outcome_on(Bench(), "steps: [{call: MP99}, {read: ST5}]")
    [result] = outcome.response.results
    assert (outcome.response.resultCode, result.C1219ProcedureResultCode) == (FAILED, 6)
    assert outcome.failure.startswith("operation 0, call MP99: expected result 0")


async def test_a_procedure_reports_its_response():
    outcome = await outcome_on(Bench(), "verbosity: max\nsteps: [set_time]")
    assert len(outcome.response.results[0].C1219ProcedureRespRcd) >= 12


async def test_a_procedure_with_no_response_reports_none():
    def cut_after_result(request, honest):
        reply = honest(request)
        return services.read_reply(services.table_data(reply)[:4]) if request == services.read(8) else reply

    outcome = await outcome_on(Bench(quirk=cut_after_result), "verbosity: max\nsteps: [{call: SP7}]")
    assert outcome.succeeded
    assert not outcome.response.results[0].HasField("C1219ProcedureRespRcd")


@pytest.mark.parametrize("is_live", [True, False])
async def test_only_a_live_fleet_s_line_is_settled_after_each_operation(is_live):
    bench, times = Bench(), []
    if is_live:
        bench.clock.pace(1000)
    log = make_logger(bench.clock, "debug", lambda _: times.append((bench.clock.now_us, bench.line.now_us)))
    await bench.clock.run(
        Attempt(plan_of("steps: [{read: ST5}, {read: ST6}]"), log=log).run(bench.line, bench.settings)
    )
    assert (times[1][0] == times[1][1]) == is_live


@pytest.mark.parametrize(
    ("second", "checked_after"), [("{write: MT200, offset: 0, hex: '01'}", [0]), ("{read: ST6}", [0, 1, 2])]
)
async def test_the_layout_is_checked_once_before_the_first_write_or_at_the_end(second, checked_after):
    bench, seen = Bench(), []

    async def check_layout(tables):
        seen.append(list(attempt.completed))

    attempt = Attempt(plan_of(f"steps: [{{read: ST5}}, {second}, {{read: ST5}}]"), check_layout=check_layout)
    await bench.clock.run(attempt.run(bench.line, bench.settings))
    assert seen == [checked_after]


async def test_a_line_that_fails_in_the_layout_check_blames_no_operation():
    async def check_layout(tables):
        raise LinkError("silence")

    bench = Bench()
    attempt = Attempt(plan_of("steps: [{read: ST5}, {write: ST5, hex: '01'}]"), check_layout=check_layout)
    ending = await bench.clock.run(attempt.run(bench.line, bench.settings))
    assert (ending.code, indices(pb.C1219Rsp.FromString(ending.results))) == (pb.C1218_LINK_FAILURE, [0])


async def test_a_delay_takes_its_time():
    bench = Bench()
    await outcome_on(bench, "steps: [{wait: 90s}]")
    assert 90 * SECOND < bench.clock.now_us - START_US < 91 * SECOND


async def test_a_refusal_reports_the_meters_code():
    outcome = await outcome_on(Bench(), "steps: [{read: MT9}]")
    assert (outcome.response.resultCode, outcome.response.results[0].c1218ResultCode) == (
        FAILED,
        ResponseCode.IAR,
    )


@pytest.mark.parametrize(
    ("steps", "allow_writes", "index", "reaches_meter"),
    [
        ("{read: ST5}, {write: MT200, offset: 0, hex: '01'}", False, 1, False),
        ("{raw: {action: C1219_ACTION_READ}}", True, 0, False),
        ("{read: ST5}, {raw: {action: C1219_ACTION_READ}}", True, 1, True),
    ],
)
async def test_an_invalid_operation(steps, allow_writes, index, reaches_meter):
    bench = Bench(allow_writes=allow_writes)
    outcome = await outcome_on(bench, f"retries: 1\nsteps: [{steps}]")
    assert outcome.result == "PROGRAM_SEQUENCE_INVALID_OPERATION"
    assert (indices(outcome.response)[-1], outcome.response.numRetriesUsed) == (index, 0)
    assert bool(bench.services()) == reaches_meter


async def test_a_first_check_with_nothing_to_compare_has_its_own_code():
    bench = Bench()
    program = "steps: [{verify: ST1}, {read: ST1}]"
    outcome = await outcome_on(bench, program)
    assert (outcome.result, bench.services()) == ("PROGRAM_SEQUENCE_VALIDATION_DECODE_FAILURE", [])
    assert "nothing to compare" in outcome.failure


async def test_reads_need_no_permission_and_no_steps_is_a_success():
    assert (await outcome_on(Bench(allow_writes=False), "steps: [{read: ST5}]")).succeeded
    assert (await outcome_on(Bench(), "steps: []")).succeeded


async def test_each_operation_and_verdict_is_logged_and_told_at_its_time():
    bench, logged, told = Bench(), [], []
    attempt = Attempt(
        plan_of("steps: [{read: ST5}, {verify: ST1, offset: 0, text: EMCM}]"),
        log=make_logger(bench.clock, "debug", logged.append),
        on_operation=lambda index: told.append((index, bench.clock.now_us == bench.line.now_us)),
    )
    await bench.clock.run(attempt.run(bench.line, bench.settings))
    assert [(each["event"], each["index"]) for each in logged] == [
        ("operation", 0),
        ("operation", 1),
        ("validation", 1),
    ]
    assert told == [(0, True), (1, True)]


@pytest.mark.parametrize(
    ("steps", "saved"),
    [
        ("{require: ST1, offset: 0, text: EMCM}, {write: MT200, offset: 0, hex: '01'}", [(True, False, 0)]),
        (
            "{write: MT200, offset: 0, hex: '01'}, {require: ST1, offset: 0, text: EMCM}",
            [(False, False, 0), (True, True, 1)],
        ),
    ],
)
async def test_the_history_is_saved_before_anything_depends_on_it(steps, saved):
    bench, seen = Bench(), []

    async def save(history):
        assert history.meter_identity == bench.table(1)
        assert bench.clock.now_us == bench.line.now_us
        seen.append((history.compatible, history.may_have_written, bench.table(MT200)[0]))
        await bench.clock.sleep(SECOND)
        saved_at_us.append(bench.clock.now_us)

    def answer_only_after_saving(request, honest):
        assert bench.line.now_us > max(saved_at_us, default=0)
        return honest(request)

    bench.port.quirk, saved_at_us = answer_only_after_saving, []
    attempt = Attempt(plan_of(f"retries: 1\nsteps: [{steps}]"), save_history=save)
    assert (await bench.clock.run(attempt.run(bench.line, bench.settings))).code == pb.SUCCESS
    assert seen == saved
    assert attempt.history == AttemptHistory(bench.table(1), compatible=True, may_have_written=True)
    assert len(saved) * SECOND < bench.clock.now_us - START_US < (len(saved) + 1) * SECOND


@pytest.mark.parametrize(
    ("service", "completed", "unfinished", "code"),
    [
        (services.LOGON, [], None, pb.PROGRAM_SEQUENCE_ABORTED),
        (services.WRITE_OFFSET, [0], 1, pb.PROGRAM_SEQUENCE_ABORTED),
        (services.LOGOFF, [0, 1], None, pb.SUCCESS),
    ],
)
async def test_a_cancelled_attempt_says_how_far_it_got(service, completed, unfinished, code):
    def cancel_there(request, honest):
        if request[0] == service:
            raise asyncio.CancelledError
        return honest(request)

    bench = Bench(quirk=cancel_there)
    attempt = Attempt(plan_of("steps: [{read: ST5}, {write: MT200, offset: 0, hex: '01'}]"))
    with pytest.raises(asyncio.CancelledError):
        await attempt.run(bench.line, bench.settings)
    assert (attempt.completed, attempt.unfinished, attempt.interrupted().code) == (
        completed,
        unfinished,
        code,
    )
    assert attempt.history.may_have_written == bool(completed)


def test_a_failure_with_full_results_still_fits_a_message():
    result = pb.C1219Rsp(results=[pb.Result(tableData=bytes(25_570))]).SerializeToString()
    plan = plan_of("corr_id: 0xffffffff\nsteps: []")
    times = {"started_us": START_US, "ended_us": START_US, "attempts": 1 << 32}
    success = build_response(plan, pb.SUCCESS, result * 2, **times)
    failure = build_response(
        plan, FAILED, result * 2, failure_cause=pb.INTERRUPTED, may_have_written=True, **times
    )
    assert len(success) > ota.MAX_MESSAGE_SIZE - 6
    assert len(pb.C1219Rsp.FromString(success[ota.HEADER_SIZE :]).results) == 2
    assert len(failure) <= ota.MAX_MESSAGE_SIZE
    assert pb.C1219Rsp.FromString(failure[ota.HEADER_SIZE :]).meterMayHaveChanged
