"""What the controller knows of each meter, and the few operations that all metering handlers need."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any, NamedTuple

from emcm.controller.downlink import GroupMessage
from emcm.controller.metering import stored
from emcm.controller.metering.records import EventRecord, RawRows, RecordStore
from emcm.controller.metering.scaling import Reading, ReportedConfig, readings_of, serial_at
from emcm.kernel.clock import SECOND
from emcm.kernel.store import Journal, Store
from emcm.links.usp.station import Station
from emcm.protocols import ota
from emcm.protocols.metering import REQUEST
from emcm.protocols.pb import metering_pb2 as pb

_LAST_ORDER_ID = 0xFFFF_FFFF


@dataclass(frozen=True, slots=True)
class RequestPolicy:
    """The fleet file's time limits for requests."""

    # How long a relay command that has no end time may still run.
    relay_deadline_us: int
    # How long a request may wait behind an undelivered one of its kind.
    hold_us: int


@dataclass(frozen=True, slots=True)
class MeteringConfig:
    """What the fleet file says about metering."""

    policy: RequestPolicy
    # The data order for an endpoint, if it has one beyond the default.
    order_of: Callable[[int], pb.DataOrder | None]
    # The profile or port of an endpoint's meter.
    meter_name_of: Callable[[int], str]
    # That meter's serial number, if it is known before the endpoint has reported.
    serial_of: Callable[[int], str | None]
    # The default order's spread: each endpoint polls at a time of its own within this.
    spread_us: int


class KnownOrder(NamedTuple):
    """What an order's id stands for: the order, and the configuration that scales its reports."""

    config: ReportedConfig
    order: pb.DataOrder


def _ignore(*_: object) -> None:
    pass


class MeterRegistry:
    """Keeps a record of each endpoint's meter, and the configurations and data orders that they share.

    What concerns one endpoint is written to its station's journal, and so commits before the report that
    caused it is acknowledged.
    """

    def __init__(self, store: Store, records: RecordStore, station_of: Callable[[int], Station]) -> None:
        """`station_of` gives the controller's connection to an endpoint."""
        self.store = store
        self.clock = store.clock
        self.records = records
        self.station_of = station_of
        # For rows that many meters share. It commits no later than theirs.
        self.journal = Journal(store)
        self.configs: dict[bytes, ReportedConfig] = {}  # by hash
        self.orders: dict[int, KnownOrder] = {}  # by id
        # Each is an encoded `pb.MeterRecord`, as bytes take a tenth of the memory.
        self._meters: dict[int, bytes] = {}

    async def restore(self) -> None:
        self._meters = dict(await self.store.read(stored.METERS.select))
        for hash_, content in await self.store.read(stored.CONFIGS.select):
            self.configs[hash_] = ReportedConfig.of(pb.MeterConfigReportRsp.FromString(content))
        for id_, config, content in await self.store.read(stored.ORDERS.select):
            report = pb.MeterConfigReportRsp.FromString(config)
            self.orders[id_] = KnownOrder(ReportedConfig.of(report), pb.DataOrder.FromString(content))

    @property
    def now_s(self) -> int:
        return self.clock.now_us // SECOND

    @property
    def addresses(self) -> list[int]:
        """The endpoints that have a record."""
        return list(self._meters)

    def record(self, address: int) -> pb.MeterRecord:
        """Return a copy of an endpoint's record, or an empty one. `save` it after a change."""
        return pb.MeterRecord.FromString(self._meters.get(address, b""))

    def save(self, address: int, record: pb.MeterRecord) -> None:
        content = self._meters[address] = record.SerializeToString(deterministic=True)
        self.station_of(address).journal.put(stored.METERS, (address, content))

    def keep_config(self, report: pb.MeterConfigReportRsp) -> None:
        """Store a meter's configuration under its hash, unless it is there already."""
        hash_ = report.meterDataReportHash
        known = self.configs.get(hash_)
        if known is None or known.report != report:
            self.configs[hash_] = ReportedConfig.of(report)
            self.journal.put(stored.CONFIGS, (hash_, report.SerializeToString()))

    def keep_order(self, config: ReportedConfig, order: pb.DataOrder) -> int:
        """Store a data order for meters of this configuration, if it is new, and return its id.

        The id comes from the content, so that no id can ever mean two scalings, in any process.
        """
        contents = config.report.SerializeToString(), order.SerializeToString()
        id_ = int.from_bytes(blake2b(b"".join(contents), digest_size=4).digest()) or 1
        while (known := self.orders.get(id_)) is not None:
            if known.config.report == config.report and known.order == order:
                return id_
            id_ = id_ % _LAST_ORDER_ID + 1  # another order has this hash, so try the next id
        self.orders[id_] = KnownOrder(config, order)
        self.journal.put(stored.ORDERS, (id_, *contents))
        return id_

    def send(self, address: int, stream: int, request: pb.Request) -> None:
        """Queue a request on a non-resumable stream to one endpoint, and don't follow its transfer."""
        self.group_message([address], stream, request).send(self.station_of(address), _ignore)

    def group_message(self, addresses: Iterable[int], stream: int, request: pb.Request) -> GroupMessage:
        """Prepare a request for these endpoints, on a non-resumable stream."""
        message = ota.seal(REQUEST, request.SerializeToString())
        return GroupMessage(map(self.station_of, addresses), stream, message)

    def add_event(
        self, address: int, time_s: int, name: str, state: str | None = None, **detail: Any
    ) -> bool:
        """Store an event of an endpoint. Return False if it is stateful and changes nothing."""
        event = EventRecord(address, time_s * SECOND, name, state, detail)
        return self.records.add_event(event, self.station_of(address).journal)

    def store_rows(self, address: int, record: pb.MeterRecord, order_id: int, rows: RawRows) -> None:
        """Store the raw readings of one report. `order_id` is 0 if they need no order to be scaled."""
        # Only subscribers are given the serial number. It is that of the first row's time.
        serial = serial_at(record, rows[0][0]) if rows and self.records.subscribers else ""
        config = self.orders[order_id].config if order_id else None
        self.records.add_raw(self.station_of(address).journal, address, serial, order_id, config, rows)

    def scale_rows(self, address: int, record: pb.MeterRecord, order_id: int, rows: RawRows) -> list[Reading]:
        """Return the readings that raw rows stand for."""
        config = self.orders[order_id].config if order_id else None
        return [
            reading
            for time_s, series, content in rows
            for reading in readings_of(address, serial_at(record, time_s), time_s, series, config, content)
        ]
