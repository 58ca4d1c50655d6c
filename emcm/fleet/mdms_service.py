"""The MDMS interfaces of a live fleet."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import TypeVar

from emcm.controller.metering.requests import Hearer
from emcm.fleet.fleet import Fleet
from emcm.fleet.metering_commands import check_request, hub_of
from emcm.protocols.pb import metering_pb2 as pb

T = TypeVar("T")


async def run_with_mdms(fleet: Fleet, work: Callable[[dict[str, str]], Awaitable[T]]) -> T:
    """Keep time moving until `work` is done, and serve meanwhile if the fleet file says so.

    `work` starts once the port is open, and is given what to add to the fleet's status.
    """
    settings = fleet.layout.mdms
    if settings is None or fleet.role.kind == "shard":
        return await fleet.run(work({}))
    from emcm.mdms.service import Service

    service = Service(_Backend(fleet), settings, fleet.layout.seed, fleet.log)

    async def serve() -> T:
        async with service.running() as url:
            return await work({"mdms": url})

    # Before time moves, so that no report can slip past the outbox.
    await service.dispatcher.restore()
    fleet.head_end.subscribers.append(service.dispatcher)
    try:
        return await fleet.run(serve())
    finally:
        fleet.head_end.subscribers.remove(service.dispatcher)


class _Backend:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self.store, self.zone = fleet, fleet.store, fleet.layout.zone

    @property
    def endpoints(self) -> Mapping[int, object]:
        return self._fleet.batches

    @property
    def groups(self) -> Mapping[str, Sequence[int]]:
        return self._fleet.groups

    def device(self, address: int) -> pb.EndDeviceInfoRsp:
        if not self._fleet.head_end.is_up:
            return pb.EndDeviceInfoRsp()
        return hub_of(self._fleet).office.record(address).device

    def check_up(self) -> None:
        hub_of(self._fleet)

    def check(self, address: int, request: pb.Request) -> None:
        check_request(self._fleet, [address], request)

    def start(
        self, addresses: Sequence[int], request: pb.Request, hear: Hearer, timeout_us: int | None
    ) -> int:
        return hub_of(self._fleet).requests.start(addresses, request, hear, timeout_us)
