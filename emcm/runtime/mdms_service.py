"""Connects the MDMS interfaces of `emcm.mdms` to a live fleet."""

from collections.abc import AsyncIterator, Container, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from emcm.controller.metering import queries
from emcm.controller.metering.meter_registry import KnownOrder
from emcm.controller.metering.reply import ReplyListener
from emcm.controller.metering.scaling import Reading
from emcm.fleet.fleet import RunningFleet
from emcm.mdms import outbox
from emcm.protocols.pb import metering_pb2 as pb
from emcm.runtime.metering_commands import operations_of

if TYPE_CHECKING:
    from emcm.mdms.service import MdmsService


async def prepare_mdms(fleet: RunningFleet) -> "MdmsService | None":
    """Prepare the fleet's MDMS service, or return None if this process has none.

    Call this before time moves, so that no report slips past the outbox. Enter its `running` once time is
    moving: that opens the port, starts delivery, and gives the URL.
    """
    if fleet.role.kind == "shard":
        return None
    if fleet.config.mdms is None:
        await _warn_of_stranded_messages(fleet, delivered_dialects=())
        return None
    from emcm.mdms.service import MdmsService

    service = MdmsService(_FleetBackend(fleet), fleet.config.mdms, fleet.config.seed, fleet.log)
    await service.dispatcher.restore()
    fleet.controller_host.subscribers.append(service.dispatcher)
    await _warn_of_stranded_messages(fleet, service.dispatcher.channels)
    return service


async def _warn_of_stranded_messages(fleet: RunningFleet, delivered_dialects: Container[str]) -> None:
    """Say so if an earlier run has left messages in a dialect for which the fleet file now has no URL."""
    for dialect in outbox.DIALECTS:
        if dialect not in delivered_dialects and (count := await outbox.count_messages(fleet.store, dialect)):
            fleet.log.warning(
                "messages wait in the outbox, and have no URL to go to",
                dialect=dialect,
                messages=count,
                fix="set deliver_to in the fleet file's `mdms`",
            )


class _FleetBackend:
    """All that the MDMS service sees of the fleet, which it may not import."""

    def __init__(self, fleet: RunningFleet) -> None:
        self._fleet = fleet
        self.store = fleet.store
        self.zone = fleet.config.zone

    @property
    def endpoints(self) -> Mapping[int, object]:
        return self._fleet.specs

    @property
    def groups(self) -> Mapping[str, Sequence[int]]:
        return self._fleet.groups

    def device(self, address: int) -> pb.EndDeviceInfoRsp:
        if not self._fleet.controller_host.is_up:
            return pb.EndDeviceInfoRsp()
        return operations_of(self._fleet).service.registry.record(address).device

    def data_order(self, address: int) -> KnownOrder | None:
        if not self._fleet.controller_host.is_up:
            return None
        registry = operations_of(self._fleet).service.registry
        record = registry.record(address)
        return registry.orders.get(record.orderId) if record.HasField("orderId") else None

    def stored_readings(
        self, addresses: Iterable[int], since_us: int, until_us: int
    ) -> AsyncIterator[list[Reading]]:
        return queries.reading_pages(self.store, addresses, since_us, until_us)

    def check_up(self) -> None:
        operations_of(self._fleet)  # raises if the controller is down or metering is off

    def check(self, address: int, request: pb.Request) -> None:
        operations_of(self._fleet).check_request([address], request)

    def start(
        self, addresses: Sequence[int], request: pb.Request, on_reply: ReplyListener, timeout_us: int | None
    ) -> int:
        return operations_of(self._fleet).service.requests.start(addresses, request, on_reply, timeout_us)
