"""Reading tables from many meters, with ordinary programs.

A program stops at its first failure, so meters are read in rounds. In each round, the meters that lack the
same tables get one program. A table that a meter refuses is noted, and the next round goes on after it. Each
program reads ST1 first, which shows that all the tables come from one meter.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from emcm.kernel.clock import SECOND, Clock
from emcm.program.source import yaml_steps as verbs
from emcm.protocols.c1218.services import ResponseCode, describe_code
from emcm.protocols.c1219 import config as ids
from emcm.protocols.pb import program_pb2 as pb
from emcm.rollout.change import TableReads
from emcm.rollout.configuration import TOO_LONG, Configuration, split_serial
from emcm.rollout.sender import Answer, Sender

# What to read from a meter, given what has been read so far.
WantedTables = Callable[[Configuration], TableReads]
# Each table of one program, with its length.
_Reads = tuple[tuple[int, int], ...]

_NOTHING = Configuration({})
_RETRIES = 2
_RETRY_DELAY_S = 5
# A meter is given up after this many rounds that brought nothing new.
_MOST_FAILED_ROUNDS = 2
# With these codes, a meter may give the table if it is asked again.
_PASSING_REFUSALS = (ResponseCode.BSY, ResponseCode.DNR, ResponseCode.RNO, ResponseCode.ISSS)
_PASSWORD_FAILURES = (pb.PASSWORD_REFUSED, pb.PASSWORD_UNANSWERED)
_SILENT = "it did not answer"


class MeterTables(NamedTuple):
    """What one meter gave. Its ST1 has zeros in place of the serial number."""

    configuration: Configuration
    serial: bytes
    read_us: int


@dataclass(slots=True)
class _Progress:
    """How far the reading of one meter has got."""

    wanted: WantedTables
    found: Configuration = _NOTHING
    serial: bytes = b""
    read_us: int = 0
    failed_rounds: int = 0


class MeterReader:
    """Reads some meters, once. It keeps nothing on disk itself: after a restart they are read again.

    `on_result` is called for each meter, with what it gave or why it could not be read. `on_campaigns` is
    called with the campaigns that are under way, whenever those change.
    """

    def __init__(
        self,
        sender: Sender,
        clock: Clock,
        name: str,
        patience_us: int,
        on_result: Callable[[int, MeterTables | str], None],
        on_campaigns: Callable[[list[int]], None],
    ) -> None:
        self._sender = sender
        self._clock = clock
        self._name = name
        self._patience_us = patience_us
        self._on_result = on_result
        self._on_campaigns = on_campaigns
        self._pending: dict[int, _Progress] = {}
        # Most meters give the same bytes, and so share these.
        self._configurations: dict[Configuration, Configuration] = {}
        self._tables: dict[bytes, bytes] = {}
        self._next_reads: dict[tuple[WantedTables, Configuration], _Reads] = {}
        # How long the answers took, not counting the waits for those that never came.
        self.answering_us = 0

    async def read(self, wanted: Mapping[int, WantedTables]) -> None:
        """Read each of these endpoints' meters, or give it up."""
        for address, tables in wanted.items():
            if not self._sender.is_in_fleet(address):
                self._on_result(address, "it is no longer in the fleet")
            elif self._sender.may_cut_tables(address):
                self._on_result(address, "with `full_reads: as-is`, a cut table would pass for a whole one")
            else:
                self._pending[address] = _Progress(tables)
        busy_until_us = self._clock.now_us + self._patience_us
        while self._pending:
            if not self._free_endpoints():
                await self._sender.wait_until_free(self._pending, busy_until_us)
            if free := self._free_endpoints():
                await self._read_round(free)
                continue
            for address in list(self._pending):
                self._end(address, self._sender.why_busy(address) or "it was busy")

    def _free_endpoints(self) -> list[int]:
        return [address for address in self._pending if not self._sender.why_busy(address)]

    async def _read_round(self, addresses: list[int]) -> None:
        sender = self._sender
        groups: defaultdict[_Reads, list[int]] = defaultdict(list)
        for address in addresses:
            groups[self._reads_for(self._pending[address])].append(address)
        campaigns = {
            sender.send(self._name, _request(reads), group): reads for reads, group in groups.items()
        }
        self._on_campaigns(list(campaigns))

        sent_us = self._clock.now_us
        await sender.wait(campaigns, self._patience_us)
        silent = dict.fromkeys(addresses)
        last_answer_us = sent_us
        async for answers in sender.answers(campaigns):
            for (id_, address), answer in answers.items():
                if not answer.is_silence:
                    del silent[address]
                    last_answer_us = max(last_answer_us, answer.ended_us)
                    self._take_answer(address, campaigns[id_], answer)
        self.answering_us += last_answer_us - sent_us
        for address in silent:
            self._end(address, _SILENT)
        for id_ in campaigns:
            sender.discard(id_)
        self._on_campaigns([])

    def _reads_for(self, progress: _Progress) -> _Reads:
        """Return what the next program reads: ST1, and then each table that is still missing."""
        found = progress.found
        key = progress.wanted, found
        if key not in self._next_reads:
            asked = {ids.MANUFACTURER_ID, *found.tables, *found.refused}
            missing = [read for read in sorted(progress.wanted(found).items()) if read[0] not in asked]
            self._next_reads[key] = ((ids.MANUFACTURER_ID, 0), *missing)
        return self._next_reads[key]

    def _take_answer(self, address: int, reads: _Reads, answer: Answer) -> None:
        """Add a round's answer to what is known of a meter, and end its reading if that is all."""
        progress = self._pending[address]
        response = answer.decode_response()
        if response is not None and self._add_results(progress, reads, response):
            has_all = len(self._reads_for(progress)) == 1
            if has_all:
                self._end(address, MeterTables(progress.found, progress.serial, progress.read_us))
            return
        progress.failed_rounds += 1
        # A meter locks out a client that keeps sending a wrong password.
        is_password_failure = response is not None and response.failureCause in _PASSWORD_FAILURES
        if is_password_failure or progress.failed_rounds >= _MOST_FAILED_ROUNDS:
            self._end(address, _explain(answer))

    def _add_results(self, progress: _Progress, reads: _Reads, response: pb.C1219Rsp) -> bool:
        """Take the tables and the refusal that a response holds. Return whether it brought anything new."""
        tables = {}
        failed = None
        for result in response.results:
            if result.HasField("tableData") and not result.c1218ResultCode:
                table, _length = reads[result.operationIndex]
                tables[table] = result.tableData
            else:
                failed = result
        if ids.MANUFACTURER_ID not in tables:
            return False
        identity, serial = split_serial(tables[ids.MANUFACTURER_ID])
        tables[ids.MANUFACTURER_ID] = identity
        earlier = progress.found
        is_another_meter = (earlier.tables.get(ids.MANUFACTURER_ID), progress.serial) != (identity, serial)
        if earlier is not _NOTHING and is_another_meter:
            progress.found = _NOTHING
            return False

        refused = dict(earlier.refused)
        if failed is not None and (code := _lasting_refusal(response, failed, progress.failed_rounds)):
            refused[reads[failed.operationIndex][0]] = code
        shared = {table: self._tables.setdefault(data, data) for table, data in tables.items()}
        found = Configuration({**earlier.tables, **shared}, refused)
        progress.found = self._configurations.setdefault(found, found)
        progress.serial = serial
        progress.read_us = response.endTime * SECOND
        return found != earlier

    def _end(self, address: int, result: MeterTables | str) -> None:
        del self._pending[address]
        self._on_result(address, result)


def _request(reads: _Reads) -> bytes:
    """Encode a program of full reads, which every meter takes. A length cuts what is reported."""
    steps = [verbs.Read.model_construct(read=table, length=length or None) for table, length in reads]
    operations = [step.operation() for step in steps]
    return pb.C1219Req(
        numRetries=_RETRIES, retryDelay=_RETRY_DELAY_S, operations=operations
    ).SerializeToString()


def _lasting_refusal(response: pb.C1219Rsp, failed: pb.Result, failed_rounds: int) -> int | None:
    """Return the code with which a meter has refused a table for good, or None if it is worth another try."""
    if response.resultCode == pb.PROGRAM_SEQUENCE_RESPONSE_TOO_LARGE:
        # After ST1 alone, it is not for want of room in the response.
        return TOO_LONG if failed.operationIndex == 1 else None
    code = failed.c1218ResultCode
    is_last_round = failed_rounds >= _MOST_FAILED_ROUNDS - 1
    if code in _PASSING_REFUSALS and not is_last_round:
        return None
    return code or None


def _explain(answer: Answer) -> str:
    """Say why a meter is given up, after its last round."""
    response = answer.decode_response()
    if response is not None and response.resultCode == pb.SUCCESS:
        return "the meter on its line kept changing"
    if response is not None and response.results and response.results[0].c1218ResultCode:
        return f"the meter refuses to give ST1: {describe_code(response.results[0].c1218ResultCode)}"
    return answer.explain()
