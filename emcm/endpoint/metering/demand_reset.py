"""The demand reset command. The meter's count of resets is stored first, so none is made twice."""

from emcm.client import billing
from emcm.client.meter_config import MeterConfig
from emcm.endpoint.metering.meter_session import MeterSession, require_done
from emcm.endpoint.metering.scheduled_command import ScheduledCommand
from emcm.protocols.pb import metering_pb2 as pb


class DemandReset(ScheduledCommand):
    __slots__ = ()

    takes = ("demandReset",)

    def check(self, survey: MeterConfig, request: pb.Request) -> None:
        billing.require_demand(survey)

    async def run(self, visit: MeterSession, slot: pb.Slot) -> pb.Answer | None:
        survey = visit.survey
        image = await billing.read_image(visit.tables, survey)
        count = billing.reset_count(survey, image)
        slot.resetCount = count or 0
        if slot.request.demandReset.returnDemands:
            picked = billing.with_roles(survey, summations=False)
            slot.before.CopyFrom(await visit.billing_report(pb.BillingReport.BEFORE_RESET, image, picked))
        if not await self.note_attempt(visit, slot):
            return None
        require_done(billing.REMOTE_RESET, await billing.reset_demand(visit.tables, survey, count))
        return _done(slot, None if count is None else (count + 1) % 256)

    async def find_outcome(self, visit: MeterSession, slot: pb.Slot) -> pb.Answer | None:
        count = billing.reset_count(visit.survey, await billing.read_image(visit.tables, visit.survey))
        if count is None:
            reason = "it may have run: it was cut short, and this meter does not count its resets"
            return pb.Answer(status=pb.UNKNOWN, reason=reason, billing=_demands_before(slot))
        return None if count == slot.resetCount else _done(slot, count)


def _done(slot: pb.Slot, count: int | None) -> pb.Answer:
    values = {} if count is None else {"reset_count": count}
    return pb.Answer(billing=_demands_before(slot), values=values)


def _demands_before(slot: pb.Slot) -> pb.BillingReport | None:
    return slot.before if slot.HasField("before") else None
