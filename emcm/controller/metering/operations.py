"""What operators, scenarios and the MDMS may do with everyday metering, and the checks that come first."""

from collections.abc import Mapping, Sequence
from typing import NotRequired, Protocol, TypedDict

from emcm.controller.metering.order_form import to_keys
from emcm.controller.metering.reply import ReplyListener, RequestReply
from emcm.controller.metering.service import MeteringService
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint, list_endpoints
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.requests import check_content, kind_of, writes


class _WritePermission(Protocol):
    @property
    def allow_writes(self) -> bool: ...


class ConfiguredEndpoint(Protocol):
    """What the checks need of an endpoint's entry in the fleet file."""

    @property
    def settings(self) -> _WritePermission: ...


class OrderInForce(TypedDict):
    """What `fleetctl config show` says of an endpoint. Only an authorised one has the optional keys."""

    endpoint: str
    authorised: bool
    meter_serial: NotRequired[str]
    meter_type: NotRequired[str]
    mode: NotRequired[str]
    order_id: NotRequired[int]
    order: NotRequired[dict[str, object]]
    quantities: NotRequired[list[str]]


class MeteringOperations:
    """The checked way to send requests, data orders and marriages.

    A method that refuses raises InputError, and has then changed nothing. None waits for its changes to be
    committed. Don't keep this object, as a restart of the controller replaces its `service`.
    """

    def __init__(self, service: MeteringService | None, endpoints: Mapping[int, ConfiguredEndpoint]) -> None:
        """`endpoints` are the fleet's ANSI endpoints. Raises InputError if there is no `service`."""
        if service is None:
            raise InputError("metering is off in this fleet", "put `metering: true` in the fleet file")
        self.service = service
        self._endpoints = endpoints

    def check_request(self, addresses: Sequence[int], request: pb.Request) -> None:
        """Refuse a request that is invalid, or that one of these endpoints may not be sent."""
        if kind_of(request).name is None:
            raise InputError("the fleet does not know this request", "restart it with this version of emcm")
        self._check_endpoints(addresses, writing=writes(request))
        check_content(request, self.service.registry.now_s)

    def start(
        self,
        addresses: Sequence[int],
        request: pb.Request,
        on_reply: ReplyListener,
        timeout_us: int | None = None,
    ) -> int:
        """Check and send a request, and return its id. `on_reply` is called once for each endpoint."""
        self.check_request(addresses, request)
        return self.service.requests.start(addresses, request, on_reply, timeout_us)

    async def ask(
        self, addresses: Sequence[int], request: pb.Request, timeout_us: int | None = None
    ) -> dict[int, RequestReply]:
        """Check and send a request, and return each endpoint's reply. The caller keeps fleet time moving."""
        self.check_request(addresses, request)
        return await self.service.requests.ask(addresses, request, timeout_us)

    def apply_order(self, addresses: Sequence[int], order: pb.DataOrder | None) -> None:
        """Give endpoints a data order, or with None, the fleet file's again.

        An endpoint that can't be reached gets it with its next boot.
        """
        resets_demand = order is not None and order.demandReset != pb.NEVER
        self._check_endpoints(addresses, writing=resets_demand)
        self.service.boot.choose_order(addresses, order)

    def marry(self, addresses: Sequence[int], serial: str | None) -> None:
        """Tie endpoints to a serial number, or with None, each to the meter that it reports next."""
        self._check_endpoints(addresses, writing=False)
        if serial is not None and not serial.strip():
            fix = "give one, or leave it out for the meter that is there"
            raise InputError("the serial number is empty", fix)
        for address in addresses:
            self.service.boot.marry(address, serial)

    def order_ids(self, addresses: Sequence[int]) -> list[int]:
        """Return the ids of the orders in force on these endpoints, each once and sorted.

        An id stands for an order and one kind of meter. An endpoint that has not booted has none yet.
        """
        records = map(self.service.registry.record, addresses)
        return sorted({record.orderId for record in records if record.HasField("orderId")})

    def describe_order(self, address: int) -> OrderInForce:
        """Describe an endpoint's meter, and the data order that it has been given."""
        registry = self.service.registry
        record = registry.record(address)
        found = OrderInForce(endpoint=format_endpoint(address), authorised=record.HasField("orderId"))
        if not found["authorised"]:
            return found
        config, order = registry.orders[record.orderId]
        found["meter_serial"] = record.device.serial
        found["meter_type"] = config.report.meterType
        if config.report.mode:
            found["mode"] = config.report.mode
        found["order_id"] = record.orderId
        found["order"] = to_keys(order)
        found["quantities"] = [scale.name for scale in config.registers]
        return found

    def _check_endpoints(self, addresses: Sequence[int], *, writing: bool) -> None:
        unknown = [address for address in addresses if address not in self._endpoints]
        if unknown:
            raise InputError(f"only ANSI endpoints take this, not {list_endpoints(unknown)}", "give --to")
        read_only = [address for address in addresses if not self._endpoints[address].settings.allow_writes]
        if writing and read_only:
            raise InputError(
                f"this would change the meter of {list_endpoints(read_only)}",
                "set `allow_writes: true` for it in the fleet file, or leave it out with --to",
            )
