"""What the controller's metering features share: each meter's record, the orders, and the way down."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

from emcm.controller.metering import stored
from emcm.controller.metering.records import EventRecord, RecordStore
from emcm.controller.metering.scaling import Reading, ReportedConfig, readings_of, serial_at
from emcm.kernel.clock import SECOND
from emcm.kernel.store import Journal, Store
from emcm.links.usp.station import Station
from emcm.links.usp.transfer import Listener
from emcm.protocols import ota
from emcm.protocols.metering import REQUEST
from emcm.protocols.pb import metering_pb2 as pb

Rows = Sequence[tuple[int, int, bytes]]


@dataclass(frozen=True, slots=True)
class RequestPolicy:
    # For a relay command that has no end time.
    relay_deadline_us: int
    # How long a request may wait behind an undelivered one of its kind.
    hold_us: int


@dataclass(frozen=True, slots=True)
class MeteringConfig:
    """What the fleet file says about metering."""

    policy: RequestPolicy
    order_of: Callable[[int], pb.DataOrder | None]
    meter_name_of: Callable[[int], str]
    spread_us: int


def _unheard(*_: object) -> None:
    pass


class MeterRegistry:
    def __init__(self, store: Store, records: RecordStore, station: Callable[[int], Station]) -> None:
        self.store, self.clock, self.records, self.station = store, store.clock, records, station
        # For rows that many meters share. It commits no later than theirs.
        self.journal = Journal(store)
        self.configs: dict[bytes, ReportedConfig] = {}
        self.orders: dict[int, tuple[ReportedConfig, pb.DataOrder]] = {}
        self._meters: dict[int, bytes] = {}

    async def restore(self) -> None:
        self._meters = dict(await self.store.read(stored.METERS.select))
        for hash_, content in await self.store.read(stored.CONFIGS.select):
            self.configs[hash_] = ReportedConfig.of(pb.MeterConfigReportRsp.FromString(content))
        for id_, config, content in await self.store.read(stored.ORDERS.select):
            report = pb.MeterConfigReportRsp.FromString(config)
            self.orders[id_] = ReportedConfig.of(report), pb.DataOrder.FromString(content)

    @property
    def now_s(self) -> int:
        return self.clock.now_us // SECOND

    @property
    def addresses(self) -> list[int]:
        return list(self._meters)

    def record(self, address: int) -> pb.MeterRecord:
        """A copy, as bytes take a tenth of the memory. `save` it after a change."""
        return pb.MeterRecord.FromString(self._meters.get(address, b""))

    def save(self, address: int, record: pb.MeterRecord) -> None:
        content = self._meters[address] = record.SerializeToString(deterministic=True)
        self.station(address).journal.put(stored.METERS, (address, content))

    def keep_config(self, report: pb.MeterConfigReportRsp) -> ReportedConfig:
        known = self.configs.get(report.meterDataReportHash)
        if known is None or known.report != report:
            known = self.configs[report.meterDataReportHash] = ReportedConfig.of(report)
            self.journal.put(stored.CONFIGS, (report.meterDataReportHash, report.SerializeToString()))
        return known

    def order_id(self, config: ReportedConfig, order: pb.DataOrder) -> int:
        """It comes from the content, so that no id can ever mean two scalings, in any process."""
        contents = config.report.SerializeToString(), order.SerializeToString()
        id_ = int.from_bytes(blake2b(b"".join(contents), digest_size=4).digest()) or 1
        while (known := self.orders.get(id_)) and (known[0].report, known[1]) != (config.report, order):
            id_ = id_ % 0xFFFF_FFFF + 1
        if known is None:
            self.orders[id_] = config, order
            self.journal.put(stored.ORDERS, (id_, *contents))
        return id_

    def send(self, address: int, stream: int, request: pb.Request, listener: Listener = _unheard) -> None:
        self.station(address).send(stream, ota.seal(REQUEST, request.SerializeToString()), listener)

    def note(self, address: int, time_s: int, name: str, state: str | None = None, **detail: Any) -> bool:
        event = EventRecord(address, time_s * SECOND, name, state, detail)
        return self.records.add_event(event, self.station(address).journal)

    def store_rows(self, address: int, record: pb.MeterRecord, order_id: int, rows: Rows) -> None:
        serial = serial_at(record, rows[0][0]) if rows and self.records.subscribers else ""
        order = order_id, self.orders[order_id][0] if order_id else None
        self.records.add_raw(self.station(address).journal, address, serial, order, rows)

    def scaled(self, address: int, record: pb.MeterRecord, order_id: int, rows: Rows) -> list[Reading]:
        config = self.orders[order_id][0] if order_id else None
        return [
            reading
            for time_s, series, content in rows
            for reading in readings_of(address, serial_at(record, time_s), time_s, series, config, content)
        ]
