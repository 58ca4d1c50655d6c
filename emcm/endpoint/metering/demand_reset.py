"""The demand reset command. The meter's count of resets is stored first, so none is made twice."""

from emcm.access.readout import registers
from emcm.access.readout.survey import Survey
from emcm.endpoint.metering.slots import Slotted
from emcm.endpoint.metering.visit import Visit, require_done
from emcm.protocols.pb import metering_pb2 as pb


class DemandReset(Slotted):
    __slots__ = ()

    takes = ("demandReset",)

    def check(self, survey: Survey, request: pb.Request) -> None:
        registers.require_demand(survey)

    async def run(self, visit: Visit, slot: pb.Slot) -> pb.Answer | None:
        survey = visit.survey
        image = await registers.read_image(visit.tables, survey)
        count = registers.reset_count(survey, image)
        slot.resetCount = count or 0
        if slot.request.demandReset.returnDemands:
            picked = registers.with_roles(survey, summations=False)
            slot.before.CopyFrom(await visit.billing_report(pb.BillingReport.BEFORE_RESET, image, picked))
        if not await self.note_attempt(visit, slot):
            return None
        require_done(registers.REMOTE_RESET, await registers.reset_demand(visit.tables, survey, count))
        return _done(slot, None if count is None else (count + 1) % 256)

    async def find_outcome(self, visit: Visit, slot: pb.Slot) -> pb.Answer | None:
        count = registers.reset_count(visit.survey, await registers.read_image(visit.tables, visit.survey))
        if count is None:
            reason = "it may have run: it was cut short, and this meter does not count its resets"
            return pb.Answer(status=pb.UNKNOWN, reason=reason, billing=_demands_before(slot))
        return None if count == slot.resetCount else _done(slot, count)


def _done(slot: pb.Slot, count: int | None) -> pb.Answer:
    values = {} if count is None else {"reset_count": count}
    return pb.Answer(billing=_demands_before(slot), values=values)


def _demands_before(slot: pb.Slot) -> pb.BillingReport | None:
    return slot.before if slot.HasField("before") else None
