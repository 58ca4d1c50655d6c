"""A command that waits on disk for its time. Each kind has one slot, which a newer one overwrites."""

from emcm.access.errors import MeterError
from emcm.access.readout.polling import MARGIN_US
from emcm.access.readout.survey import Survey
from emcm.endpoint.metering.duty import Duty
from emcm.endpoint.metering.kit import NEVER
from emcm.endpoint.metering.visit import Visit
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.pb import metering_pb2 as pb

_RETRY_S = 60


class Slotted(Duty):
    __slots__ = ()

    def check(self, survey: Survey, request: pb.Request) -> None:
        """An InputError if this meter can't do it."""

    async def run(self, visit: Visit, slot: pb.Slot) -> pb.Answer | None:
        """None if it is too late. It is run again after a boot or a broken session, so it looks first."""
        raise NotImplementedError

    async def wind_down(self, visit: Visit, slot: pb.Slot) -> None:
        """`returnAt` has come."""

    def accept(self, request: pb.Request) -> bool:
        kit, slot = self.kit, self._slot()
        try:
            kit.require_writes()
            if kit.survey is not None:
                self.check(kit.survey, request)
        except InputError as error:
            kit.answer(request, pb.Answer(status=pb.REFUSED, reason=str(error)))
            return True
        if slot.HasField("request"):
            cause = "a newer command took its place" + ("; it may have run" if slot.attempted else "")
            kit.answer(slot.request, pb.Answer(status=pb.REPLACED, reason=cause))
        kit.save(self.takes[0], _emptied(slot, request))
        if request.start > kit.now_s:
            kit.answer(request, pb.Answer(status=pb.SCHEDULED))
        self.due_s = NEVER
        self.due_s = self.next_s(kit.now_s)
        kit.parts.station.journal.then(kit.replan)
        return True

    def next_s(self, after_s: int) -> int:
        slot = self._slot()
        due_s = min(
            slot.request.start if slot.HasField("request") else NEVER,
            slot.returnAt if slot.HasField("returnAt") else NEVER,
        )
        return after_s + _RETRY_S if due_s <= self.due_s <= after_s else max(due_s, after_s)

    async def work(self, visit: Visit) -> None:
        slot = self._slot()
        if slot.HasField("returnAt") and slot.returnAt <= visit.now_s:
            await self.wind_down(visit, slot)
            slot = self._slot()
        request = slot.request
        if not slot.HasField("request") or request.start > visit.now_s:
            return
        visit.tables.deadline_us = request.end * SECOND if request.HasField("end") else None
        try:
            self.check(visit.survey, request)
            answer = await self.run(visit, slot) or pb.Answer(status=pb.EXPIRED, reason="its end has passed")
        except (MeterError, LayoutError, InputError) as error:
            answer = pb.Answer(
                status=pb.REFUSED if isinstance(error, InputError) else pb.FAILED, reason=str(error)
            )
        await visit.settle()
        # A newer one may have come meanwhile.
        if (slot := self._slot()).request.id == request.id:
            self.kit.save(self.takes[0], _emptied(slot, None))
            self.kit.answer(request, answer)

    def is_late(self, visit: Visit) -> bool:
        deadline_us = visit.tables.deadline_us
        return deadline_us is not None and visit.tables.session.line.now_us + 2 * MARGIN_US > deadline_us

    async def note_attempt(self, visit: Visit, slot: pb.Slot) -> bool:
        """Commit `slot`, unless a newer command has taken it."""
        await visit.settle()
        if self._slot().request.id != slot.request.id:
            return False
        slot.attempted = True
        await visit.commit(self.takes[0], slot)
        return True

    def _slot(self) -> pb.Slot:
        return self.kit.load(self.takes[0], pb.Slot)


def _emptied(slot: pb.Slot, request: pb.Request | None) -> pb.Slot:
    """A return to an earlier state outlives the command that called for it."""
    if slot.HasField("returnAt"):
        return pb.Slot(request=request, earlier=slot.earlier, returnAt=slot.returnAt)
    return pb.Slot(request=request)
