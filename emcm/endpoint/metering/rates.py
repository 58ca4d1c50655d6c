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

# In the one parameter byte of SP9: the flag that asks for a season change, and the place of the new season.
_SEASON_CHANGE = 0x04
_SEASON_SHIFT = 3


class _RateCommand(ScheduledCommand):
    """A command that sets one number in the meter, which can be read back."""

    __slots__ = ()

    # The key of that number among an answer's values.
    name: ClassVar[str]

    def wanted(self, request: pb.Request) -> int:
        """Return the number that a request asks for."""
        raise NotImplementedError

    async def read(self, session: MeterSession) -> int:
        """Return the number that the meter has now."""
        raise NotImplementedError

    async def write(self, session: MeterSession, value: int) -> None:
        """Run the procedure that sets the number."""
        raise NotImplementedError

    async def run(self, session: MeterSession, slot: pb.Slot) -> pb.Answer | None:
        found = await self.read(session)
        wanted = self.wanted(slot.request)
        # Over a command that is still in force, the state from before that one is what returns.
        if not slot.HasField("returnAt"):
            slot.earlier = found
        if not await self.note_attempt(session, slot):
            return None
        await self._set(session, found, wanted)
        return pb.Answer(values={self.name: wanted})

    async def find_outcome(self, session: MeterSession, slot: pb.Slot) -> pb.Answer | None:
        wanted = self.wanted(slot.request)
        return pb.Answer(values={self.name: wanted}) if await self.read(session) == wanted else None

    def plan_return(self, slot: pb.Slot) -> None:
        if slot.request.HasField("end"):
            slot.returnAt = slot.request.end
        else:
            slot.ClearField("returnAt")

    async def restore(self, session: MeterSession, slot: pb.Slot) -> None:
        writes_before = session.writes_sent
        try:
            self.metering.require_writes()
            await self._set(session, await self.read(session), slot.earlier)
            outcome = pb.Answer(values={self.name: slot.earlier}, reason="the earlier state has returned")
        except (MeterError, LayoutError, InputError) as error:
            if is_temporary(error):
                raise
            if session.may_have_run(error, writes_before):
                outcome = pb.Answer(status=pb.UNKNOWN, reason=f"the earlier state may have returned: {error}")
            else:
                outcome = pb.Answer(status=pb.FAILED, reason=f"the earlier state has not returned: {error}")
        await session.settle()
        slot = self._slot()
        slot.ClearField("returnAt")
        self.metering.save(self.kind, slot)
        self.metering.answer(pb.Request(**{self.kind: {}}), outcome)  # type: ignore[arg-type]

    async def _set(self, session: MeterSession, found: int, value: int) -> None:
        """Change the number from `found` to `value`, and check by reading it back."""
        if found == value:
            return
        await self.write(session, value)
        if await self.read(session) != value:
            words = self.name.replace("_", " ")
            raise ProcedureRefusedError(f"the meter took the command, but its {words} is as it was")


class SeasonChange(_RateCommand):
    """Puts a time-of-use meter into another season."""

    __slots__ = ()

    kind = "season"
    name = "season"

    def check(self, meter: MeterConfig, request: pb.Request) -> None:
        if not meter.seasons or REMOTE_RESET not in meter.config.procedures:
            mode = f"is in {meter.report.mode} mode" if meter.report.mode else "has no calendar"
            raise InputError(f"only a time-of-use meter has seasons, and this one {mode}")
        if request.season.season >= meter.seasons:
            raise InputError(f"this meter has seasons 0 to {meter.seasons - 1}")

    def wanted(self, request: pb.Request) -> int:
        return request.season.season

    async def read(self, session: MeterSession) -> int:
        clock_state = session.meter.decode(ids.CLOCK_STATE, await session.tables.read(ids.CLOCK_STATE))
        return int(clock_state["STATUS"]["SEASON"])

    async def write(self, session: MeterSession, value: int) -> None:
        await session.call(REMOTE_RESET, bytes((_SEASON_CHANGE | value << _SEASON_SHIFT,)))


class PriceSignal(_RateCommand):
    """Turns a meter's price signal on or off, by its vendor's procedure."""

    __slots__ = ()

    kind = "priceSignal"
    name = "price_signal"

    def check(self, meter: MeterConfig, request: pb.Request) -> None:
        if meter.dialect.price_signal is None:
            raise InputError("this meter takes no price signal")
        if meter.report.mode == "tou" and not meter.dialect.price_with_tou:
            raise InputError("this meter takes a price signal only outside time-of-use mode")

    def wanted(self, request: pb.Request) -> int:
        return int(request.priceSignal.on)

    async def read(self, session: MeterSession) -> int:
        table = session.meter.dialect.price_table or 0
        return at_least(table, await session.tables.read(table), 1)[0]

    async def write(self, session: MeterSession, value: int) -> None:
        await session.call(session.meter.dialect.price_signal or 0, bytes((value,)))
