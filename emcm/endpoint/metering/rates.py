"""Season changes and price signals. With an end, each returns to the state from before."""

from typing import ClassVar

from emcm.client.billing import REMOTE_RESET
from emcm.client.errors import MeterError
from emcm.client.meter_config import MeterConfig, at_least
from emcm.endpoint.metering.meter_session import MeterSession, ProcedureRefusedError, is_temporary
from emcm.endpoint.metering.scheduled_command import ScheduledCommand
from emcm.kernel.errors import InputError
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.pb import metering_pb2 as pb

_SEASON_CHANGE = 0x04


class _Rate(ScheduledCommand):
    __slots__ = ()

    name: ClassVar[str]

    def wanted(self, request: pb.Request) -> int:
        raise NotImplementedError

    async def read(self, visit: MeterSession) -> int:
        raise NotImplementedError

    async def write(self, visit: MeterSession, value: int) -> None:
        raise NotImplementedError

    async def run(self, visit: MeterSession, slot: pb.Slot) -> pb.Answer | None:
        found, wanted = await self.read(visit), self.wanted(slot.request)
        # Over a command that is still in force, the state from before that one is what returns.
        if not slot.HasField("returnAt"):
            slot.earlier = found
        if not await self.note_attempt(visit, slot):
            return None
        await self._set(visit, found, wanted)
        return pb.Answer(values={self.name: wanted})

    async def find_outcome(self, visit: MeterSession, slot: pb.Slot) -> pb.Answer | None:
        wanted = self.wanted(slot.request)
        return pb.Answer(values={self.name: wanted}) if await self.read(visit) == wanted else None

    def plan_return(self, slot: pb.Slot) -> None:
        if slot.request.HasField("end"):
            slot.returnAt = slot.request.end
        else:
            slot.ClearField("returnAt")

    async def wind_down(self, visit: MeterSession, slot: pb.Slot) -> None:
        writes_before = visit.writes_sent
        try:
            self.kit.require_writes()
            await self._set(visit, await self.read(visit), slot.earlier)
            outcome = pb.Answer(values={self.name: slot.earlier}, reason="the earlier state has returned")
        except (MeterError, LayoutError, InputError) as error:
            if is_temporary(error):
                raise
            if visit.writes_sent == writes_before or isinstance(error, ProcedureRefusedError):
                outcome = pb.Answer(status=pb.FAILED, reason=f"the earlier state has not returned: {error}")
            else:
                outcome = pb.Answer(status=pb.UNKNOWN, reason=f"the earlier state may have returned: {error}")
        await visit.settle()
        slot = self._slot()
        slot.ClearField("returnAt")
        self.kit.save(self.takes[0], slot)
        self.kit.answer(pb.Request(**{self.takes[0]: {}}), outcome)  # type: ignore[arg-type]

    async def _set(self, visit: MeterSession, found: int, value: int) -> None:
        if found != value:
            await self.write(visit, value)
            if await self.read(visit) != value:
                raise ProcedureRefusedError(
                    f"the meter took the command, but its {self.name.replace('_', ' ')} is as it was"
                )


class SeasonChange(_Rate):
    __slots__ = ()

    takes = ("season",)
    name = "season"

    def check(self, survey: MeterConfig, request: pb.Request) -> None:
        if not survey.seasons or REMOTE_RESET not in survey.config.procedures:
            mode = f"is in {survey.report.mode} mode" if survey.report.mode else "has no calendar"
            raise InputError(f"only a time-of-use meter has seasons, and this one {mode}")
        if request.season.season >= survey.seasons:
            raise InputError(f"this meter has seasons 0 to {survey.seasons - 1}")

    def wanted(self, request: pb.Request) -> int:
        return request.season.season

    async def read(self, visit: MeterSession) -> int:
        return int(
            visit.survey.decode(ids.CLOCK_STATE, await visit.tables.read(ids.CLOCK_STATE))["STATUS"]["SEASON"]
        )

    async def write(self, visit: MeterSession, value: int) -> None:
        await visit.call(REMOTE_RESET, bytes((_SEASON_CHANGE | value << 3,)))


class PriceSignal(_Rate):
    __slots__ = ()

    takes = ("priceSignal",)
    name = "price_signal"

    def check(self, survey: MeterConfig, request: pb.Request) -> None:
        if survey.dialect.price_signal is None:
            raise InputError("this meter takes no price signal")
        if survey.report.mode == "tou" and not survey.dialect.price_with_tou:
            raise InputError("this meter takes a price signal only outside time-of-use mode")

    def wanted(self, request: pb.Request) -> int:
        return int(request.priceSignal.on)

    async def read(self, visit: MeterSession) -> int:
        table = visit.survey.dialect.price_table or 0
        return at_least(table, await visit.tables.read(table), 1)[0]

    async def write(self, visit: MeterSession, value: int) -> None:
        await visit.call(visit.survey.dialect.price_signal or 0, bytes((value,)))
