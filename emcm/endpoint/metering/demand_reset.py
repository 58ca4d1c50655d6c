"""The demand reset command. The meter's count of resets is stored first, so none is made twice."""

from emcm.access.readout import registers
from emcm.access.readout.survey import Survey
from emcm.endpoint.metering.slots import Slotted
from emcm.endpoint.metering.visit import Visit
from emcm.protocols.c1219.procedures import describe_result
from emcm.protocols.pb import metering_pb2 as pb


class DemandReset(Slotted):
    __slots__ = ()

    takes = ("demandReset",)

    def check(self, survey: Survey, request: pb.Request) -> None:
        registers.require_demand(survey)

    async def run(self, visit: Visit, slot: pb.Slot) -> pb.Answer | None:
        survey, image = visit.survey, await registers.read_image(visit.tables, visit.survey)
        count = registers.reset_count(survey, image)
        if slot.attempted and count is None:
            return pb.Answer(
                status=pb.FAILED, reason="it was cut short, and this meter can't say if it was made"
            )
        if slot.attempted and count != slot.resetCount:
            return _done(slot, count)
        if self.is_late(visit):
            return None
        slot.resetCount = count or 0
        if slot.request.demandReset.returnDemands:
            picked = registers.with_roles(survey, summations=False)
            slot.before.CopyFrom(await visit.billing_report(pb.BillingReport.BEFORE_RESET, image, picked))
        if not await self.note_attempt(visit, slot):
            return None
        if result := await registers.reset_demand(visit.tables, survey, count):
            return pb.Answer(status=pb.FAILED, reason=f"SP9 ended with result {describe_result(result)}")
        return _done(slot, None if count is None else (count + 1) % 256)


def _done(slot: pb.Slot, count: int | None) -> pb.Answer:
    values = {} if count is None else {"reset_count": count}
    return pb.Answer(billing=slot.before if slot.HasField("before") else None, values=values)
