"""Building a response: the results of an attempt's operations, and the fields around them.

The program's verbosity decides which operations have a result:

| Verbosity         | Reads that succeed | Other successes | The failure                    |
| ----------------- | ------------------ | --------------- | ------------------------------ |
| `min`             | yes                | no              | only a read that returned data |
| `failure_details` | yes                | no              | yes                            |
| `max`             | yes                | yes             | yes                            |

A whole response has to fit in `ota.MAX_MESSAGE_SIZE`.
"""

from contextlib import suppress
from functools import lru_cache
from typing import Any

from emcm.client.errors import TooLargeError
from emcm.kernel.clock import SECOND
from emcm.program.batches import Batch
from emcm.program.plan import Plan
from emcm.protocols import ota
from emcm.protocols.c1218.services import OK, READ_DATA
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.pb.wire import delimited, fields, varint

# Values for the fields of `pb.Result`, by their names.
ResultFields = dict[str, Any]

# The most that the other fields of a successful response can take.
_OTHER_FIELDS_SIZE = 6 + 6 + 2 + 3 + 7 + 7
_ROOM_FOR_RESULTS = ota.MAX_MESSAGE_SIZE - ota.HEADER_SIZE - _OTHER_FIELDS_SIZE
# The most that the result of a read or a write takes, apart from the bytes that were read.
_MOST_BESIDE_DATA = 128
_RESULTS = pb.C1219Rsp.RESULTS_FIELD_NUMBER
_TABLE_DATA = pb.Result.TABLEDATA_FIELD_NUMBER
_ACCEPTED = {"c1218ResultCode": 0}
# Reads are most of a response, so they are put together from encoded pieces, in field order.
# This piece is the meter's OK and the tag of `operationIndex`, whose value is cut off.
_READ_ACCEPTED = pb.Result(c1218ResultCode=0, operationIndex=0).SerializeToString()[:-1]


class ResponseBuilder:
    """Collects the encoded results of one attempt.

    Adding a read or a success raises TooLargeError if it does not fit.
    """

    __slots__ = ("_encoded", "_plan", "_reports_everything")

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._reports_everything = plan.verbosity == pb.C1219_RSP_VERBOSITY_TYPE_MAX
        self._encoded = bytearray()

    def add_read(self, index: int, data: bytes) -> None:
        self._add(_read_result_prefix(self._plan.echoes[index], index, len(data)) + data)

    def add_success(self, index: int, found: ResultFields | None) -> None:
        """Add the result of any other operation that succeeded. None stands for the meter's plain OK."""
        if self._reports_everything:
            self._add(self._result(index, _ACCEPTED if found is None else found))

    def has_room_for(self, batch: Batch) -> bool:
        """Return whether the results of all of a batch's steps are sure to fit."""
        most_for_each = _MOST_BESIDE_DATA + batch.expected.longest
        return len(self._encoded) + len(batch.indices) * most_for_each <= _ROOM_FOR_RESULTS

    def add_replies(self, indices: range, replies: list[bytes]) -> None:
        """Add the results of reads and writes that each succeeded with one reply."""
        for index, reply in zip(indices, replies, strict=True):
            if reply != OK:
                self.add_read(index, reply[READ_DATA])
            elif self._reports_everything:
                self.add_success(index, None)

    def add_failure(self, index: int, found: ResultFields) -> None:
        """Add as much of a failed operation's result as fits: all, all but its bytes, or nothing.

        It does not raise, so that the failure keeps its own result code.
        """
        is_read_with_data = bool(found.get("tableData"))
        if self._plan.verbosity == pb.C1219_RSP_VERBOSITY_TYPE_MIN and not is_read_with_data:
            return
        without_bytes = {name: value for name, value in found.items() if not isinstance(value, bytes)}
        for reported in (found, without_bytes):
            with suppress(TooLargeError):
                self._add(self._result(index, reported))
                return

    def encoded(self) -> bytes:
        return bytes(self._encoded)

    def _result(self, index: int, found: ResultFields) -> bytes:
        own = pb.Result(operationIndex=index, **found).SerializeToString()
        return delimited(_RESULTS, self._plan.echoes[index] + own)

    def _add(self, part: bytes) -> None:
        if len(self._encoded) + len(part) > _ROOM_FOR_RESULTS:
            raise TooLargeError(f"the response would exceed {ota.MAX_MESSAGE_SIZE:,} bytes")
        self._encoded += part


@lru_cache(maxsize=4096)
def _read_result_prefix(echo: bytes, index: int, size: int) -> bytes:
    """Encode a read's result up to its data. Meters share it, as it holds nothing of theirs but the size."""
    whole = delimited(_RESULTS, echo + _READ_ACCEPTED + varint(index) + delimited(_TABLE_DATA, bytes(size)))
    return whole[: len(whole) - size]


def build_response(
    plan: Plan,
    code: pb.ResultCode,
    results: bytes,
    *,
    started_us: int | None,
    ended_us: int,
    attempts: int,
    failure_cause: pb.FailureCause = pb.FAILURE_CAUSE_UNSET,
    may_have_written: bool = False,
) -> bytes:
    """Return a `C1219Rsp` in its envelope. It has no start time if no attempt began."""
    head = pb.C1219Rsp(corrId=plan.corr_id or 0, rspVerbosityType=plan.verbosity)
    if started_us is not None:
        head.startTime = _seconds(started_us)
    tail = pb.C1219Rsp(resultCode=code, endTime=_seconds(ended_us), numRetriesUsed=max(0, attempts - 1))
    if failure_cause:
        tail.failureCause = failure_cause
    if may_have_written and code != pb.SUCCESS:
        tail.meterMayHaveChanged = True
    room = ota.MAX_MESSAGE_SIZE - ota.HEADER_SIZE - head.ByteSize() - tail.ByteSize()
    while len(results) > room:
        # The results were given all the room that a success leaves, and a failure says a little more.
        each_result = [whole for _, _, _, whole in fields(results)]
        results = b"".join(each_result[:-1])
    return ota.seal(ota.Opcode.RESPONSE, head.SerializeToString() + results + tail.SerializeToString())


def without_results(message: bytes) -> bytes:
    """Return a response, in its envelope, with the results of its operations taken out."""
    response = pb.C1219Rsp.FromString(message[ota.HEADER_SIZE :])
    response.ClearField("results")
    return ota.seal(ota.Opcode.RESPONSE, response.SerializeToString())


def _seconds(time_us: int) -> int:
    """Return a time as the 32 bits of seconds that a response holds."""
    return time_us // SECOND & 0xFFFF_FFFF
