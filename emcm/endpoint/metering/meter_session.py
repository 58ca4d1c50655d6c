"""One session with the meter, whose programming has just been checked."""

import types
from collections.abc import Callable, Generator, Sequence

from google.protobuf.message import Message

from emcm.client import billing, procedures
from emcm.client.errors import MeterError, RefusedError
from emcm.client.meter_config import MeterConfig
from emcm.client.meter_time import MeterClock, read_clock
from emcm.client.polled_tables import PolledTables
from emcm.client.status import read_status, to_flags
from emcm.endpoint.metering.state import MeteringState
from emcm.kernel.clock import SECOND
from emcm.protocols.c1218.services import ResponseCode
from emcm.protocols.c1219.config import PROCEDURE_RESPONSE
from emcm.protocols.c1219.ids import procedure_name
from emcm.protocols.c1219.procedures import HEAD_SIZE, ProcedureResult, describe_result
from emcm.protocols.pb import metering_pb2 as pb

_TEMPORARY_REFUSALS = (ResponseCode.BSY, ResponseCode.DNR, ResponseCode.ISSS, ResponseCode.RNO)


class ProcedureRefusedError(MeterError):
    """The meter has ended a procedure without doing it, so there is no doubt about the outcome."""


def is_temporary(error: Exception) -> bool:
    """Return whether the meter refused only because it is busy or has lost the session."""
    return isinstance(error, RefusedError) and error.code in _TEMPORARY_REFUSALS


def require_done(procedure: int, result: int) -> None:
    """Raise unless ST8's result says that the procedure is done."""
    if result == ProcedureResult.UNFINISHED:
        raise MeterError(f"the meter has not finished {procedure_name(procedure)}")
    if result != ProcedureResult.DONE:
        raise ProcedureRefusedError(
            f"{procedure_name(procedure)} ended with result {describe_result(result)}"
        )


class MeterSession:
    """What a feature is given for its turn: the meter's `tables`, and its configuration as `meter`.

    An in-memory line adds up its time instead of sleeping, so a session runs ahead of the fleet's clock.
    Whatever others can observe, such as a report or a save, has to wait for that time to pass. Put it in
    `after_end`, or call `settle` first.
    """

    __slots__ = ("_meter_clock", "_metering", "after_end", "meter", "tables")

    def __init__(self, metering: MeteringState, tables: PolledTables, meter: MeterConfig) -> None:
        self._metering = metering
        self.tables = tables
        self.meter = meter
        self._meter_clock: MeterClock | None = None
        # These are called once the session has ended, well or not.
        self.after_end: list[Callable[[], object]] = []

    @property
    def now_s(self) -> int:
        """Network time, as far as this session has got."""
        return self.tables.session.line.now_us // SECOND

    @property
    def writes_sent(self) -> int:
        """How many writes of this session may have changed the meter."""
        return self.tables.session.writes_sent

    def may_have_run(self, error: Exception, writes_before: int) -> bool:
        """Return whether a command that raised `error` may have run, given `writes_sent` from before it."""
        return self.writes_sent != writes_before and not isinstance(error, ProcedureRefusedError)

    async def settle(self) -> None:
        """Wait until the fleet's clock has caught up with this session."""
        await self.tables.session.line.settle()

    @types.coroutine
    def give_way(self) -> Generator[None, None, None]:
        """Let the other sessions of this instant get as far as this one. No fleet time passes.

        A whole poll's code does not fit the processor's cache, so it is quicker for many endpoints to take
        each step together. A live fleet looks at its sockets in each turn, which would cost more than that.
        """
        if not self.tables.session.line.paced:
            yield  # as `asyncio.sleep(0)` does, less two coroutines

    async def commit(self, name: str, state: Message) -> None:
        """Save a message in the endpoint's memory, and wait until it is committed."""
        await self.settle()
        self._metering.save(name, state)
        await self._metering.station.journal.committed()
        await self.settle()

    async def call(self, procedure: int, parameters: bytes = b"") -> None:
        """Run a procedure. Raises MeterError unless the meter says that it is done."""
        completion = await procedures.call(self.tables, procedure, parameters)
        require_done(procedure, completion.result)

    async def is_procedure_running(self) -> bool:
        """Return whether ST8 says that the meter has yet to finish the last procedure that it was given."""
        try:
            record = await self.tables.read(PROCEDURE_RESPONSE)
        except RefusedError as refusal:
            if is_temporary(refusal):
                raise
            return False
        return len(record) > HEAD_SIZE and record[HEAD_SIZE] == ProcedureResult.UNFINISHED

    async def meter_clock(self) -> MeterClock:
        """Return how the meter's clock stands to network time. It is read once in a session."""
        if self._meter_clock is None:
            self._meter_clock = await read_clock(self.tables)
        return self._meter_clock

    async def read_flags(self, points: int | None = None) -> pb.Flags:
        """Read the flags and relays, for an answer or a boot indication.

        Those may be lost, so this has the next poll report them too.
        """
        status = await read_status(self.tables, self.meter)
        flags = to_flags(self.meter, status, self._metering.setting("closed_level"), points)
        flags.time = self.now_s
        self._metering.reported_status = None
        return flags

    async def billing_report(
        self, kind: "pb.BillingReport.Kind", image: bytes, picked: Sequence[int], time_s: int | None = None
    ) -> pb.BillingReport:
        """Return a report of the `picked` registers of `image`, which was read at `time_s` or just now."""
        order_id = self._metering.authority.orderId
        report = pb.BillingReport(orderId=order_id, time=time_s or self.now_s, kind=kind)
        clock = await self.meter_clock() if billing.has_peak_times(self.meter, picked) else None
        billing.fill_report(report, self.meter, image, picked, clock, tiers=kind != pb.BillingReport.FAST)
        return report
