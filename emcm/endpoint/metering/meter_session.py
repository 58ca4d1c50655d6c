"""One session with the meter, whose programming has just been checked."""

from collections.abc import Callable, Sequence

from google.protobuf.message import Message

from emcm.client import billing, procedures
from emcm.client.errors import MeterError, RefusedError
from emcm.client.meter_clock import MeterClock, read_clock
from emcm.client.meter_config import MeterConfig
from emcm.client.polled_tables import PolledTables
from emcm.client.status import read_status, to_flags
from emcm.endpoint.metering.context import FeatureContext
from emcm.kernel.clock import SECOND
from emcm.protocols.c1218.services import ResponseCode
from emcm.protocols.c1219.config import PROCEDURE_RESPONSE
from emcm.protocols.c1219.ids import procedure_name
from emcm.protocols.c1219.procedures import HEAD_SIZE, ProcedureResult, describe_result
from emcm.protocols.pb import metering_pb2 as pb


class ProcedureRefusedError(MeterError):
    """The meter has ended a procedure without doing it, so there is no doubt about the outcome."""


def is_temporary(error: Exception) -> bool:
    """Whether the meter refused only because it is busy or has lost the session."""
    return isinstance(error, RefusedError) and error.code in (
        ResponseCode.BSY,
        ResponseCode.DNR,
        ResponseCode.ISSS,
        ResponseCode.RNO,
    )


def require_done(procedure: int, result: int) -> None:
    """Raise unless ST8's result says that the procedure is done."""
    if result == ProcedureResult.UNFINISHED:
        raise MeterError(f"the meter has not finished {procedure_name(procedure)}")
    if result != ProcedureResult.DONE:
        raise ProcedureRefusedError(
            f"{procedure_name(procedure)} ended with result {describe_result(result)}"
        )


class MeterSession:
    __slots__ = ("_clock", "_kit", "later", "survey", "tables")

    def __init__(self, kit: FeatureContext, tables: PolledTables, survey: MeterConfig) -> None:
        self._kit, self.tables, self.survey = kit, tables, survey
        self._clock: MeterClock | None = None
        # Done once the session has ended, well or not, and so its time has passed.
        self.later: list[Callable[[], object]] = []

    @property
    def now_s(self) -> int:
        return self.tables.session.line.now_us // SECOND

    @property
    def writes_sent(self) -> int:
        """How many writes of this session may have changed the meter."""
        return self.tables.session.writes_sent

    async def settle(self) -> None:
        """Needed before anything is saved or sent in mid-session."""
        await self.tables.session.line.settle()

    async def commit(self, name: str, state: Message) -> None:
        await self.settle()
        self._kit.save(name, state)
        await self._kit.parts.station.journal.committed()
        await self.settle()

    async def call(self, procedure: int, parameters: bytes = b"") -> None:
        require_done(procedure, (await procedures.call(self.tables, procedure, parameters)).result)

    async def is_procedure_running(self) -> bool:
        """Whether ST8 says that the meter has yet to finish the last procedure that it was given."""
        try:
            record = await self.tables.read(PROCEDURE_RESPONSE)
        except RefusedError as refusal:
            if is_temporary(refusal):
                raise
            return False
        return len(record) > HEAD_SIZE and record[HEAD_SIZE] == ProcedureResult.UNFINISHED

    async def clock(self) -> MeterClock:
        self._clock = self._clock or await read_clock(self.tables)
        return self._clock

    async def flags(self, points: int | None = None) -> pb.Flags:
        """For an answer or a boot indication. Those may be lost, so the next poll reports them too."""
        flags = to_flags(
            self.survey,
            await read_status(self.tables, self.survey),
            self._kit.setting("closed_level"),
            points,
        )
        flags.time, self._kit.status = self.now_s, None
        return flags

    async def billing_report(
        self, kind: "pb.BillingReport.Kind", image: bytes, picked: Sequence[int], time_s: int | None = None
    ) -> pb.BillingReport:
        report = pb.BillingReport(orderId=self._kit.authority.orderId, time=time_s or self.now_s, kind=kind)
        clock = await self.clock() if billing.has_peak_times(self.survey, picked) else None
        billing.fill_report(report, self.survey, image, picked, clock, tiers=kind != pb.BillingReport.FAST)
        return report
