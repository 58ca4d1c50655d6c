"""A command that waits on disk for its time. Each kind has one slot, which a newer one overwrites.

The slot is marked as attempted before the meter is written to. After a broken session or a reboot, the
endpoint looks at the meter first, and runs an attempted command again only if it has plainly not run.
"""

from typing import ClassVar

from emcm.client.errors import MeterError
from emcm.client.meter_config import MeterConfig
from emcm.client.polled_tables import MARGIN_US, TooLateError
from emcm.endpoint.feature import NEVER, Feature, RequestHandler, WithoutMeter
from emcm.endpoint.metering.meter_session import MeterSession, is_temporary
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.pb import metering_pb2 as pb

# How long after a failed turn the command is due again.
_RETRY_S = 60
_TOO_LATE = "its end has passed"


class ScheduledCommand(Feature):
    """The base of such a command. A subclass gives `kind`, `run` and `find_outcome`."""

    __slots__ = ()

    # Its field of the protobuf `Request`, which is also the name of its slot in the endpoint's memory.
    kind: ClassVar[str]

    def check(self, meter: MeterConfig, request: pb.Request) -> None:
        """Raise InputError if this meter can't do it."""

    async def run(self, session: MeterSession, slot: pb.Slot) -> pb.Answer | None:
        """Carry out the command, calling `note_attempt` first. Returns None if a newer one has the slot."""
        raise NotImplementedError

    async def find_outcome(self, session: MeterSession, slot: pb.Slot) -> pb.Answer | None:
        """Read from the meter what came of an attempt. Returns None if it has not run."""
        raise NotImplementedError

    def plan_return(self, slot: pb.Slot) -> None:
        """Set `returnAt` for a command that has run, or may have."""

    async def restore(self, session: MeterSession, slot: pb.Slot) -> None:
        """Put the earlier state back, because `returnAt` has come."""

    def handlers(self) -> dict[str, RequestHandler]:
        return {self.kind: WithoutMeter(self._store)}

    def _store(self, request: pb.Request) -> None:
        """Put a command in the slot, unless it is plain already that it can't run."""
        metering = self.metering
        try:
            metering.require_writes()
            metering.require_marriage()
            if metering.meter is not None:
                self.check(metering.meter, request)
        except (InputError, MeterError) as error:
            metering.answer(request, _failure(error))
            return
        self._give_up(pb.REPLACED, "a newer command took its place")
        metering.save(self.kind, _new_slot(self._slot(), request))
        if request.start > metering.now_s:
            metering.answer(request, pb.Answer(status=pb.SCHEDULED))
        # The old due time is cleared first, or `next_due_s` would take this for a retry.
        self.due_s = NEVER
        self.due_s = self.next_due_s(metering.now_s)
        self.context.station.journal.then(metering.scheduler.reschedule)

    def on_meter_swapped(self) -> None:
        """Empty the slot, so that what was meant for the old meter is not done to the new one."""
        self._give_up(pb.FAILED, "the meter was exchanged")
        self.metering.save(self.kind, pb.Slot())

    def on_not_married(self) -> None:
        if self._slot().request.start <= self.metering.now_s:
            self._give_up(pb.FAILED, self.metering.marriage_fault)

    def next_due_s(self, after_s: int) -> int:
        slot = self._slot()
        due_s = min(
            slot.request.start if slot.HasField("request") else NEVER,
            slot.returnAt if slot.HasField("returnAt") else NEVER,
        )
        was_tried_in_vain = due_s <= self.due_s <= after_s
        return after_s + _RETRY_S if was_tried_in_vain else max(due_s, after_s)

    async def run_scheduled(self, session: MeterSession) -> None:
        """Settle an attempt that was cut short, restore an earlier state, and run the command: each if due.

        The slot is read afresh for each, as the step before, or a newer command, may have changed it.
        """
        slot = self._slot()
        if slot.attempted:
            await self._finish(session, slot.request, await self._look_again(session, slot))
        slot = self._slot()
        if slot.HasField("returnAt") and slot.returnAt <= session.now_s:
            await self.restore(session, slot)
        slot = self._slot()
        if slot.HasField("request") and slot.request.start <= session.now_s:
            await self._finish(session, slot.request, await self._attempt(session, slot))

    async def note_attempt(self, session: MeterSession, slot: pb.Slot) -> bool:
        """Commit `slot` as attempted. Returns False if a newer command has taken it."""
        await session.settle()
        if self._slot().request.id != slot.request.id:
            return False
        slot.attempted = True
        await session.commit(self.kind, slot)
        return True

    async def _attempt(self, session: MeterSession, slot: pb.Slot) -> pb.Answer | None:
        """Run the command, unless it is too late. A broken session raises, and leaves it in the slot."""
        request = slot.request
        writes_before = session.writes_sent
        if request.HasField("end"):
            session.tables.deadline_us = request.end * SECOND
            if session.tables.session.line.now_us + 2 * MARGIN_US > session.tables.deadline_us:
                return pb.Answer(status=pb.EXPIRED, reason=_TOO_LATE)
        try:
            self.check(session.meter, request)
            return await self.run(session, slot)
        except TooLateError:
            if session.writes_sent == writes_before:
                await self._finish(session, request, pb.Answer(status=pb.EXPIRED, reason=_TOO_LATE))
            raise
        except (MeterError, LayoutError, InputError) as error:
            if not session.may_have_run(error, writes_before):
                return _failure(error)
            return await self._look_again(session, slot) or _failure(error)

    async def _look_again(self, session: MeterSession, slot: pb.Slot) -> pb.Answer | None:
        """Return what came of an attempt. That is None only if it has not run, and is not about to."""
        # Asked first, so that a procedure which ends meanwhile is not taken for one that never ran.
        is_running = await session.is_procedure_running()
        try:
            answer = await self.find_outcome(session, slot)
        except (MeterError, LayoutError) as error:
            if is_temporary(error):
                raise
            return pb.Answer(status=pb.UNKNOWN, reason=f"it may have run: {error}")
        if answer is None and is_running:
            return pb.Answer(status=pb.UNKNOWN, reason="it may yet run: the meter is still working on it")
        return answer

    async def _finish(self, session: MeterSession, request: pb.Request, answer: pb.Answer | None) -> None:
        """Send an answer, if there is one and no newer command has taken the slot meanwhile."""
        await session.settle()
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
        self.metering.save(self.kind, _new_slot(slot, None))
        self.metering.answer(slot.request, answer)

    def _slot(self) -> pb.Slot:
        return self.metering.load(self.kind, pb.Slot)


def _failure(error: Exception) -> pb.Answer:
    return pb.Answer(status=pb.REFUSED if isinstance(error, InputError) else pb.FAILED, reason=str(error))


def _new_slot(slot: pb.Slot, request: pb.Request | None) -> pb.Slot:
    """Return a slot that holds `request`. It keeps any return to an earlier state that `slot` has planned."""
    if slot.HasField("returnAt"):
        return pb.Slot(request=request, earlier=slot.earlier, returnAt=slot.returnAt)
    return pb.Slot(request=request)
