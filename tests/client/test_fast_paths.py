"""The fast paths of an exchange, from the executor to the meter's tables, against the general ones."""

from contextlib import ExitStack
from dataclasses import replace
from unittest.mock import Mock, patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emcm.client import expected
from emcm.client.expected import ExpectedExchanges
from emcm.client.packet_channel import PacketChannel
from emcm.client.polled_tables import PolledTables
from emcm.client.session import Session
from emcm.client.settings import ClientSettings
from emcm.kernel import event_loop
from emcm.kernel.clock import Clock
from emcm.kernel.errors import EmcmError
from emcm.media.serial_line import MemoryLine, QuickLine
from emcm.meter.device import Meter
from emcm.meter.plain_tables import PlainTables
from emcm.meter.port import Port
from emcm.program.executor import Attempt
from emcm.program.history import AttemptHistory
from emcm.program.plan import plan_request
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.link import Link
from emcm.protocols.c1218.packet import ACK, CRC_SIZE, HEADER_SIZE, NAK, TOGGLE, build_packet
from emcm.protocols.c1218.services import OK, REPLIES, ResponseCode
from emcm.protocols.pb import program_pb2 as pb
from tests.helpers.emulated_meter import MT200, START_US, Bench, profile

MT200_SIZE = 20_480
NO_PLAIN_TABLES = PlainTables(frozenset(), frozenset(), {})


def flip(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at:][1:]


def repacked(answer, change=lambda message: message, toggle=0):
    """An answer in a good packet again, with another message or the other toggle."""
    packet = answer.removeprefix(ACK)
    if len(packet) <= HEADER_SIZE:
        return answer
    return ACK + build_packet(change(packet[HEADER_SIZE:-CRC_SIZE]), packet[2] ^ toggle, packet[3])


def cut_power(port, data, now_us):
    port.meter.power_off(now_us)
    port.meter.power_on(now_us)
    return port.receive(data, now_us)


def on_answer(change):
    def fault(port, data, now_us):
        answer = port.receive(data, now_us)
        return answer and change(answer)

    return fault


# Each takes the place of `Port.receive` for one request.
FAULTS = {
    "lost request": lambda port, data, now_us: b"",
    "damaged request": lambda port, data, now_us: port.receive(flip(data, -1), now_us),
    "doubled request": lambda port, data, now_us: port.receive(data + data.removeprefix(ACK), now_us),
    "lost ACK of the last reply": lambda port, data, now_us: port.receive(data.removeprefix(ACK), now_us),
    "NAK": lambda port, data, now_us: NAK,
    "echo": lambda port, data, now_us: data + port.receive(data, now_us),
    "power cut": cut_power,
    "lost answer": on_answer(lambda answer: b""),
    "lost ACK": on_answer(lambda answer: answer[1:]),
    "wrong CRC": on_answer(lambda answer: flip(answer, -1)),
    "cut answer": on_answer(lambda answer: answer[:-1]),
    "doubled reply": on_answer(lambda answer: answer + answer[1:]),
    "noise": on_answer(lambda answer: answer + b"\x55"),
    "stuck toggle": on_answer(lambda answer: repacked(answer, toggle=TOGGLE)),
    "wrong checksum": on_answer(lambda answer: repacked(answer, lambda reply: flip(reply, -1))),
    "empty reply": on_answer(lambda answer: repacked(answer, lambda reply: b"")),
    **{
        code.name: on_answer(lambda answer, code=code: repacked(answer, lambda reply: REPLIES[code]))
        for code in (ResponseCode.BSY, ResponseCode.RNO, ResponseCode.ONP, ResponseCode.ISSS)
    },
}


class RecordedCable:
    """Notes all that crosses, with its time. `faults` strike by the number of the client's packet."""

    def __init__(self, port, faults):
        self.port = port
        self.faults = faults
        self.packets = 0
        self.traffic = []

    @property
    def deadline_us(self):
        return self.port.deadline_us

    def receive(self, data, now_us):
        fault = None
        if len(data) > 1:
            fault = self.faults.get(self.packets)
            self.packets += 1
        answer = FAULTS[fault](self.port, data, now_us) if fault else self.port.receive(data, now_us)
        self.traffic.append((now_us, data, answer))
        return answer

    def expire(self, now_us):
        answer = self.port.expire(now_us)
        self.traffic.append((now_us, b"", answer))
        return answer


def plan_of(*operations, **fields):
    """A new plan, not one that an earlier test has left in the cache."""
    return plan_request.__wrapped__(pb.C1219Req(operations=operations, **fields).SerializeToString())


def observe(request, faults, packet_size, *, is_fast):
    """Run one attempt, and return all that can be seen of it."""
    clock = Clock(START_US)
    meter = Meter(replace(profile(), max_packet_size=packet_size), serial=7)
    stored = []
    meter.on_change = lambda *change: stored.append(change)
    cable = RecordedCable(Port(meter), faults)
    plan = plan_of(
        *request.operations, rspVerbosityType=request.rspVerbosityType, numRetries=request.numRetries
    )
    with ExitStack() as patches:
        # These are told which requests an error may quote, and from when the meter's silence counts.
        waits = patches.enter_context(
            patch.object(PacketChannel, "await_reply", autospec=True, side_effect=PacketChannel.await_reply)
        )
        if not is_fast:
            plan = replace(plan, batches={})
            meter.plain_tables = NO_PLAIN_TABLES
            patches.enter_context(patch.object(Link, "send", Link._send_any))
            patches.enter_context(patch.object(Link, "receive", Link._scan))
            patches.enter_context(patch.object(Link, "accept", lambda link, data, now_us: b""))
        attempt = Attempt(plan)
        result = event_loop.run(
            clock.run(attempt.run(QuickLine(clock, cable), ClientSettings(allow_writes=True)))
        )
    progress = attempt.completed, attempt.unfinished, attempt.history, attempt._session.writes_sent
    waited_for = [call.args[2:] for call in waits.call_args_list]
    return cable.traffic, clock.now_us, result, progress, waited_for, meter.changed, stored


def write(offset, data, table=200):
    kind = pb.MFG_TBL if table == 200 else pb.STD_TBL
    fields = {"tableType": kind, "tableNum": table, "offset": offset, "tableData": data}
    return pb.Operation(action=pb.C1219_ACTION_WRITE, **fields)


def verify(offset, data, kind=pb.C1219_ACTION_TYPE_AUDIT_TEST, is_not=False):
    validation = pb.Validation(hexStringCompare=data, isNot=is_not)
    fields = {"tableType": pb.MFG_TBL, "tableNum": 200, "offset": offset, "maxLength": len(data)}
    return pb.Operation(action=pb.C1219_ACTION_READ, actionType=kind, validation=validation, **fields)


def require(offset, data):
    return verify(offset, data, pb.C1219_ACTION_TYPE_COMPATIBILITY_TEST)


def changed(operation, *cleared, **fields):
    operation.MergeFrom(pb.Operation(**fields))
    for name in cleared:
        operation.ClearField(name)
    return operation


# Most of these succeed, so that a program gets far. The rest fail, or need several packets or messages.
OFFSETS = st.sampled_from([0, 0, 0, 1, 1, 300, 300, MT200_SIZE - 2])
DATA = st.builds(bytes, st.sampled_from([1, 1, 2, 3, 30, 256, 700])) | st.just(b"\xee")
OPERATIONS = st.one_of(
    st.builds(write, OFFSETS, DATA),
    st.builds(write, st.just(0), st.just(b"site"), st.sampled_from([5, 6])),
    st.builds(lambda: changed(write(0, b"whole"), "offset")),
    st.builds(verify, OFFSETS, DATA),
    st.builds(require, OFFSETS, DATA),
    st.builds(verify, OFFSETS, st.just(b"no"), is_not=st.just(True)),
)
REQUESTS = st.builds(
    pb.C1219Req,
    rspVerbosityType=st.integers(1, 3),
    numRetries=st.integers(0, 1),
    operations=st.lists(OPERATIONS, min_size=2, max_size=12),
)
PROGRAM = pb.C1219Req(
    operations=[
        *(require(offset, bytes(2)) for offset in (0, 2)),
        *(write(offset, b"ab") for offset in (0, 2, 4)),
        *(verify(offset, b"ab") for offset in (0, 2, 4)),
    ]
)
LOW_BIT_CLEAR = pb.Validation(hexBitFieldMask=1, bitFieldValue=0)
# Identify, negotiate and logon come before a program's first request.
OPENING_PACKETS = 3
POLLED = (3, 5, 1)


@settings(max_examples=120)
@given(
    REQUESTS,
    st.dictionaries(st.integers(0, 14), st.sampled_from(sorted(FAULTS)), max_size=3),
    st.sampled_from([32, 64, 1024]),
)
def test_any_program_gives_the_same_bytes_times_and_state(request, faults, packet_size):
    fast = observe(request, faults, packet_size, is_fast=True)
    assert fast == observe(request, faults, packet_size, is_fast=False)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_at_any_step_of_a_batch_has_the_same_effect(fault):
    for step in range(len(PROGRAM.operations) + 1):
        faults = {OPENING_PACKETS + step: fault}
        assert observe(PROGRAM, faults, 1024, is_fast=True) == observe(PROGRAM, faults, 1024, is_fast=False)


def test_a_healthy_program_runs_in_batches_and_each_reply_has_its_crc_checked():
    with patch.object(expected, "crc", wraps=expected.crc) as crc:
        traffic, _, result, *_ = observe(PROGRAM, {}, 1024, is_fast=True)
    answers = [answer for _, data, answer in traffic if len(data) > 1]
    assert result.code == pb.SUCCESS
    assert [ACK + call.args[0] for call in crc.call_args_list] == answers[OPENING_PACKETS:-2]


@pytest.mark.parametrize("verbosity", [pb.C1219_RSP_VERBOSITY_TYPE_MIN, pb.C1219_RSP_VERBOSITY_TYPE_MAX])
def test_a_response_that_fills_up_ends_the_program_at_the_same_step(verbosity):
    request = pb.C1219Req(
        rspVerbosityType=verbosity, operations=[verify(0, bytes(256)), write(0, b"\0")] * 200
    )
    fast = observe(request, {}, 1024, is_fast=True)
    assert fast[2].code == pb.PROGRAM_SEQUENCE_RESPONSE_TOO_LARGE
    assert fast == observe(request, {}, 1024, is_fast=False)


def observe_reads(faults, packet_size, likely):
    """Read the tables of `POLLED`, and return what crossed the line and what came of it."""
    clock = Clock(START_US)
    cable = RecordedCable(Port(Meter(replace(profile(), max_packet_size=packet_size), serial=7)), faults)

    async def converse():
        try:
            async with Session(QuickLine(clock, cable), ClientSettings()) as session:
                return await PolledTables(session).read_each(POLLED, likely)
        except EmcmError as error:
            return str(error)

    return event_loop.run(clock.run(converse())), cable.traffic


@pytest.mark.parametrize("packet_size", [32, 1024])
def test_a_guess_at_what_tables_hold_changes_neither_the_reads_nor_their_result(packet_size):
    found, _ = observe_reads({}, packet_size, ())
    right = tuple(found.values())
    guesses = [right, right[:1], (right[0], b"other", right[2]), (*right, b"more")]
    for faults in [{}, *({OPENING_PACKETS + 1: fault} for fault in FAULTS)]:
        plain = observe_reads(faults, packet_size, ())
        for likely in guesses:
            assert observe_reads(faults, packet_size, likely) == plain


def test_a_secret_is_never_encoded_in_advance():
    assert plan_of(*[write(0, b"password", table=42)] * 2).batches == {}
    with pytest.raises(ValueError, match="secret"):
        ExpectedExchanges([(services.wait(1), OK), (services.security(bytes(20)), OK)])


def spans(*operations):
    return [(batch.indices.start, batch.indices.stop) for batch in plan_of(*operations).batches.values()]


def test_batches_end_where_the_executor_has_work_of_its_own():
    audit, check, change = verify(0, b"a"), require(0, b"a"), write(0, b"a")
    operations = check, check, audit, audit, change, audit, check, check, change
    assert spans(*operations) == [(0, 2), (2, 4), (4, 6), (6, 8)]
    assert spans(*[change] * 130) == [(0, 64), (64, 128), (128, 130)]


@pytest.mark.parametrize(
    ("operation", "is_batched"),
    [
        (write(0, bytes(256)), True),
        (write(0, bytes(257)), False),
        (changed(write(0, b"a"), "offset"), True),
        (write(0, b"a", table=0), False),
        (verify(0, bytes(256)), True),
        (verify(0, bytes(257)), False),
        (verify(0, b"a", is_not=True), False),
        (changed(verify(0, b"a"), "offset"), False),
        (changed(verify(0, b"a"), maxLength=2), False),
        (changed(verify(0, b"a"), validation={"number": 97}), False),
        (changed(verify(0, b"a"), "validation", "actionType"), False),
        (changed(changed(verify(0, b"a"), "validation"), validation=LOW_BIT_CLEAR), False),
        (changed(verify(24, b"a"), tableType=pb.STD_TBL, tableNum=1), False),
    ],
)
def test_a_step_is_batched_only_if_one_known_reply_is_its_success(operation, is_batched):
    assert spans(operation, operation) == ([(0, 2)] if is_batched else [])


def test_a_patched_write_is_not_batched():
    stamp = pb.Operation(action=pb.C1219_PATCH, patchType=1, offset=0, maxLength=6)
    assert spans(stamp, *[write(0, bytes(6))] * 3) == [(2, 4)]


async def run_on_quick_line(bench, plan, **options):
    attempt = Attempt(plan, **options)
    result = await bench.clock.run(attempt.run(bench.line, bench.settings))
    assert (result.code, attempt.unfinished) == (pb.SUCCESS, None)


async def test_a_retry_skips_every_compatibility_read_of_a_batch():
    bench = Bench(line=QuickLine)
    plan = plan_of(*[require(0, b"x")] * 3, write(0, b"a"))
    await run_on_quick_line(bench, plan, history=AttemptHistory(compatible=True))
    assert bench.services().count(services.READ_OFFSET) == 0


async def test_whoever_follows_the_operations_is_shown_each():
    plan = plan_of(*[write(0, b"a")] * 3)
    followed, log = [], Mock()
    await run_on_quick_line(Bench(line=QuickLine), plan, on_operation=followed.append)
    await run_on_quick_line(Bench(line=QuickLine), plan, log=log)
    assert followed == [call.kwargs["index"] for call in log.debug.call_args_list] == [0, 1, 2]


async def test_a_live_fleet_sees_each_write_at_its_own_time():
    bench = Bench(line=QuickLine)
    bench.clock.pace(1e6)
    times_us = []
    bench.meter.on_change = lambda *change: times_us.append(bench.clock.now_us)
    await run_on_quick_line(bench, plan_of(*[write(0, b"a")] * 3))
    assert len(set(times_us)) == 3


@pytest.mark.parametrize("steps", [2, 4])
async def test_a_plan_that_is_cut_short_runs_no_further(steps):
    bench = Bench(line=QuickLine)
    plan = plan_of(write(0, bytes(300)), *[write(0, b"a")] * 3)
    await run_on_quick_line(bench, replace(plan, steps=plan.steps[:steps]))
    assert bench.services().count(services.WRITE_OFFSET) == steps


WAIT = services.wait(1)


@pytest.mark.parametrize(
    ("requests", "line", "allow_writes", "are_sent"),
    [
        ([WAIT, services.write_offset(MT200, 0, b"ab")], QuickLine, True, True),
        ([WAIT, services.write_offset(MT200, 0, b"ab")], QuickLine, False, False),
        ([WAIT, WAIT], QuickLine, False, True),
        ([WAIT, WAIT], MemoryLine, True, False),
    ],
)
async def test_expected_exchanges_need_a_prompt_line_and_permission(requests, line, allow_writes, are_sent):
    bench = Bench(line=line, allow_writes=allow_writes)

    async def send(tables):
        return tables.session.send_expected(ExpectedExchanges((request, OK) for request in requests))

    replies = await bench.do(send)
    sent = bench.port.requests[OPENING_PACKETS:-2]
    assert (sent, replies) == ((requests, [OK, OK]) if are_sent else ([], []))
