"""The executor, through real packets, against a model that is a bytearray."""

from hypothesis import given
from hypothesis import strategies as st

from emcm.kernel import event_loop
from emcm.media.serial_line import MemoryLine, QuickLine
from emcm.program.executor import Attempt
from emcm.program.plan import plan_request
from emcm.protocols.pb import program_pb2 as pb
from tests.helpers.emulated_meter import MT200, Bench

SIZE = 20_480
FAILED = pb.PROGRAM_SEQUENCE_COMPLETED_WITH_OPERATION_LEVEL_FAILURE
CHECKS = {
    pb.C1219_ACTION_TYPE_COMPATIBILITY_TEST: pb.PROGRAM_SEQUENCE_COMPATIBILITY_FAILURE,
    pb.C1219_ACTION_TYPE_AUDIT_TEST: pb.PROGRAM_SEQUENCE_AUDIT_FAILURE,
}
OFFSETS = st.integers(0, 3) | st.integers(SIZE - 3, SIZE - 1)
BYTES = st.sampled_from([0, 1, 0x0F, 0xEE, 0xFF])


def operation(action, **fields):
    return st.builds(
        pb.Operation,
        action=st.just(action),
        tableType=st.just(pb.MFG_TBL),
        tableNum=st.just(200),
        offset=OFFSETS,
        **fields,
    )


VALIDATIONS = st.one_of(
    st.builds(pb.Validation, isNot=st.booleans(), number=BYTES),
    st.builds(
        pb.Validation, isNot=st.booleans(), rangeLower=st.integers(0, 1), rangeUpper=st.integers(1, 255)
    ),
    st.builds(pb.Validation, isNot=st.booleans(), hexStringCompare=BYTES.map(lambda byte: bytes([byte]))),
    st.builds(
        pb.Validation, isNot=st.booleans(), hexBitFieldMask=st.just(0x0F), bitFieldValue=st.integers(0, 15)
    ),
)
DATA = st.builds(lambda byte, size: bytes([byte]) * size, BYTES, st.sampled_from([1, 2, 3, 3000]))
OPERATIONS = st.one_of(
    operation(pb.C1219_ACTION_READ, maxLength=st.sampled_from([1, 3, 2500])),
    operation(
        pb.C1219_ACTION_READ,
        maxLength=st.just(1),
        actionType=st.sampled_from(list(CHECKS)),
        validation=VALIDATIONS,
    ),
    operation(pb.C1219_ACTION_WRITE, tableData=DATA),
    operation(
        pb.C1219_READ_MODIFY_BITFIELD_WRITE,
        hexBitFieldMask=st.just(0x3C),
        hexBitFieldValue=st.sampled_from([0, 0x14]),
    ),
    st.just(pb.Operation(action=pb.C1219_DELAY, delayMsec=20_000)),
    st.just(pb.Operation(action=pb.C1219_ACTION_READ)),
)
REQUESTS = st.builds(
    pb.C1219Req, rspVerbosityType=st.integers(0, 3), operations=st.lists(OPERATIONS, min_size=1, max_size=10)
)


def holds(test, byte):
    if test.HasField("number"):
        return byte == test.number
    if test.HasField("rangeLower"):
        return test.rangeLower <= byte <= test.rangeUpper
    if test.HasField("hexStringCompare"):
        return bytes([byte]) == test.hexStringCompare
    return byte & test.hexBitFieldMask == test.bitFieldValue


def step(table, op):
    """The result code if it fails, and what it read."""
    if op.action == pb.C1219_DELAY:
        return None, b""
    if not op.HasField("tableNum"):
        return pb.PROGRAM_SEQUENCE_INVALID_OPERATION, b""
    if op.action == pb.C1219_ACTION_READ:
        data = bytes(table[op.offset : op.offset + op.maxLength])
        wrong = op.actionType in CHECKS and holds(op.validation, data[0]) == op.validation.isNot
        return CHECKS[op.actionType] if wrong else None, data
    data = op.tableData or bytes([table[op.offset] & ~op.hexBitFieldMask | op.hexBitFieldValue])
    if op.offset + len(data) > SIZE:
        return FAILED, b""
    table[op.offset : op.offset + len(data)] = data
    return None, b""


def model(request):
    table, shown = bytearray(SIZE), []
    for index, op in enumerate(request.operations):
        code, data = step(table, op)
        if code is not None:
            minimal = request.rspVerbosityType == pb.C1219_RSP_VERBOSITY_TYPE_MIN
            return code, shown if minimal and not data else [*shown, (index, data)], bytes(table)
        if op.action == pb.C1219_ACTION_READ or request.rspVerbosityType == pb.C1219_RSP_VERBOSITY_TYPE_MAX:
            shown.append((index, data))
    return pb.SUCCESS, shown, bytes(table)


class SettlingLine(MemoryLine):
    async def read(self, until_us):
        await self.settle()
        return await super().read(until_us)


def execute(request, line=MemoryLine):
    bench = Bench(line=line)
    attempt = Attempt(plan_request(request.SerializeToString()))
    ending = event_loop.run(bench.clock.run(attempt.run(bench.line, bench.settings)))
    return ending, bench.table(MT200), bench.clock.now_us


@given(REQUESTS)
def test_it_agrees_with_the_model(request):
    ending, table, _ = execute(request)
    results = pb.C1219Rsp.FromString(ending.results).results
    assert (ending.code, [(r.operationIndex, r.tableData) for r in results], table) == model(request)


@given(REQUESTS)
def test_settling_after_every_packet_changes_nothing(request):
    assert execute(request, QuickLine) == execute(request) == execute(request, SettlingLine)
