"""The demand reset command. The meter's count of resets is stored first, so none is made twice."""

from emcm.client import billing
from emcm.client.meter_config import MeterConfig
from emcm.endpoint.metering.meter_session import MeterSession, require_done
from emcm.endpoint.metering.scheduled_command import ScheduledCommand
from emcm.protocols.pb import metering_pb2 as pb

# The meter counts its resets in one byte.
_COUNT_WRAP = 256


class DemandReset(ScheduledCommand):
    """Resets the meter's demands. If asked, it answers with the demands from just before."""

    __slots__ = ()

    kind = "demandReset"

    def check(self, meter: MeterConfig, request: pb.Request) -> None:
        billing.require_demand(meter)

    async def run(self, session: MeterSession, slot: pb.Slot) -> pb.Answer | None:
        meter = session.meter
        image = await billing.read_image(session.tables, meter)
        count = billing.reset_count(meter, image)
        slot.resetCount = count or 0
        if slot.request.demandReset.returnDemands:
            picked = billing.register_indices(meter, summations=False)
            slot.before.CopyFrom(await session.billing_report(pb.BillingReport.BEFORE_RESET, image, picked))
        if not await self.note_attempt(session, slot):
            return None
        require_done(billing.REMOTE_RESET, await billing.reset_demand(session.tables, meter, count))
        return _done(slot, None if count is None else (count + 1) % _COUNT_WRAP)

    async def find_outcome(self, session: MeterSession, slot: pb.Slot) -> pb.Answer | None:
        count = billing.reset_count(session.meter, await billing.read_image(session.tables, session.meter))
        if count is None:
            reason = "it may have run: it was cut short, and this meter does not count its resets"
            return pb.Answer(status=pb.UNKNOWN, reason=reason, billing=_demands_before(slot))
        return None if count == slot.resetCount else _done(slot, count)


def _done(slot: pb.Slot, count: int | None) -> pb.Answer:
    values = {} if count is None else {"reset_count": count}
    return pb.Answer(billing=_demands_before(slot), values=values)


def _demands_before(slot: pb.Slot) -> pb.BillingReport | None:
    return slot.before if slot.HasField("before") else None
