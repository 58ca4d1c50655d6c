"""A command that waits on disk for its time. Each kind has one slot, which a newer one overwrites.

The slot is marked as attempted before the meter is written to. After a broken session or a reboot, the
endpoint looks at the meter first, and runs an attempted command again only if it has plainly not run.
"""

from emcm.client.errors import MeterError
from emcm.client.meter_config import MeterConfig
from emcm.client.polled_tables import MARGIN_US, TooLateError
from emcm.endpoint.metering.context import NEVER
from emcm.endpoint.metering.duty import Duty
from emcm.endpoint.metering.meter_session import MeterSession, ProcedureRefusedError, is_temporary
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.pb import metering_pb2 as pb

_RETRY_S = 60
_TOO_LATE = "its end has passed"


class ScheduledCommand(Duty):
    __slots__ = ()

    def check(self, survey: MeterConfig, request: pb.Request) -> None:
        """Raise InputError if this meter can't do it."""

    async def run(self, visit: MeterSession, slot: pb.Slot) -> pb.Answer | None:
        """Carry out the command, calling `note_attempt` first. None if a newer command has the slot."""
        raise NotImplementedError

    async def find_outcome(self, visit: MeterSession, slot: pb.Slot) -> pb.Answer | None:
        """Read from the meter what came of an attempt. None if it has not run."""
        raise NotImplementedError

    def plan_return(self, slot: pb.Slot) -> None:
        """Set `returnAt` for a command that has run, or may have."""

    async def wind_down(self, visit: MeterSession, slot: pb.Slot) -> None:
        """Put the earlier state back, because `returnAt` has come."""

    def accept(self, request: pb.Request) -> bool:
        kit = self.kit
        try:
            kit.require_writes()
            kit.require_marriage()
            if kit.survey is not None:
                self.check(kit.survey, request)
        except (InputError, MeterError) as error:
            kit.answer(request, _failure(error))
            return True
        self._give_up(pb.REPLACED, "a newer command took its place")
        kit.save(self.takes[0], _emptied(self._slot(), request))
        if request.start > kit.now_s:
            kit.answer(request, pb.Answer(status=pb.SCHEDULED))
        self.due_s = NEVER
        self.due_s = self.next_s(kit.now_s)
        kit.parts.station.journal.then(kit.replan)
        return True

    def on_meter_swapped(self) -> None:
        """What was meant for the old meter is not done to the new one."""
        self._give_up(pb.FAILED, "the meter was exchanged")
        self.kit.save(self.takes[0], pb.Slot())

    def on_not_married(self) -> None:
        if self._slot().request.start <= self.kit.now_s:
            self._give_up(pb.FAILED, self.kit.marriage_fault)

    def next_s(self, after_s: int) -> int:
        slot = self._slot()
        due_s = min(
            slot.request.start if slot.HasField("request") else NEVER,
            slot.returnAt if slot.HasField("returnAt") else NEVER,
        )
        was_tried_in_vain = due_s <= self.due_s <= after_s
        return after_s + _RETRY_S if was_tried_in_vain else max(due_s, after_s)

    async def work(self, visit: MeterSession) -> None:
        slot = self._slot()
        if slot.attempted:
            await self._finish(visit, slot.request, await self._look_again(visit, slot))
        slot = self._slot()
        if slot.HasField("returnAt") and slot.returnAt <= visit.now_s:
            await self.wind_down(visit, slot)
        slot = self._slot()
        if slot.HasField("request") and slot.request.start <= visit.now_s:
            await self._finish(visit, slot.request, await self._attempt(visit, slot))

    async def note_attempt(self, visit: MeterSession, slot: pb.Slot) -> bool:
        """Commit `slot` as attempted. Returns False if a newer command has taken it."""
        await visit.settle()
        if self._slot().request.id != slot.request.id:
            return False
        slot.attempted = True
        await visit.commit(self.takes[0], slot)
        return True

    async def _attempt(self, visit: MeterSession, slot: pb.Slot) -> pb.Answer | None:
        """Run the command, unless it is too late. A broken session raises, and leaves it in the slot."""
        request, writes_before = slot.request, visit.writes_sent
        if request.HasField("end"):
            visit.tables.deadline_us = request.end * SECOND
            if visit.tables.session.line.now_us + 2 * MARGIN_US > visit.tables.deadline_us:
                return pb.Answer(status=pb.EXPIRED, reason=_TOO_LATE)
        try:
            self.check(visit.survey, request)
            return await self.run(visit, slot)
        except TooLateError:
            if visit.writes_sent == writes_before:
                await self._finish(visit, request, pb.Answer(status=pb.EXPIRED, reason=_TOO_LATE))
            raise
        except (MeterError, LayoutError, InputError) as error:
            if visit.writes_sent == writes_before or isinstance(error, ProcedureRefusedError):
                return _failure(error)
            return await self._look_again(visit, slot) or _failure(error)

    async def _look_again(self, visit: MeterSession, slot: pb.Slot) -> pb.Answer | None:
        """What came of an attempt. None only if it has not run, and is not about to."""
        # Asked first, so that a procedure which ends meanwhile is not taken for one that never ran.
        is_running = await visit.is_procedure_running()
        try:
            answer = await self.find_outcome(visit, slot)
        except (MeterError, LayoutError) as error:
            if is_temporary(error):
                raise
            return pb.Answer(status=pb.UNKNOWN, reason=f"it may have run: {error}")
        if answer is None and is_running:
            return pb.Answer(status=pb.UNKNOWN, reason="it may yet run: the meter is still working on it")
        return answer

    async def _finish(self, visit: MeterSession, request: pb.Request, answer: pb.Answer | None) -> None:
        """Send an answer, if there is one and no newer command has taken the slot meanwhile."""
        await visit.settle()
        if answer is not None and self._slot().request.id == request.id:
            self._answer(answer)

    def _give_up(self, status: "pb.Status", reason: str) -> None:
        """Answer for the command in the slot, if there is one, without running it."""
        slot = self._slot()
        if slot.attempted:
            self._answer(pb.Answer(status=pb.UNKNOWN, reason=f"it may have run; {reason}"))
        elif slot.HasField("request"):
            self._answer(pb.Answer(status=status, reason=reason))

    def _answer(self, answer: pb.Answer) -> None:
        """Empty the slot and answer for its command. The two commit together."""
        slot = self._slot()
        if answer.status in (pb.OK, pb.UNKNOWN):
            self.plan_return(slot)
        self.kit.save(self.takes[0], _emptied(slot, None))
        self.kit.answer(slot.request, answer)

    def _slot(self) -> pb.Slot:
        return self.kit.load(self.takes[0], pb.Slot)


def _failure(error: Exception) -> pb.Answer:
    return pb.Answer(status=pb.REFUSED if isinstance(error, InputError) else pb.FAILED, reason=str(error))


def _emptied(slot: pb.Slot, request: pb.Request | None) -> pb.Slot:
    """A return to an earlier state outlives the command that called for it."""
    if slot.HasField("returnAt"):
        return pb.Slot(request=request, earlier=slot.earlier, returnAt=slot.returnAt)
    return pb.Slot(request=request)
