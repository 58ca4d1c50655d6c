"""Boot indications: who the meter is, how it is programmed, and the order that authorises it."""

from collections.abc import Callable, Sequence
from functools import partial

from emcm.controller.metering.load_profile import cover
from emcm.controller.metering.meter_registry import MeteringConfig, MeterRegistry
from emcm.controller.metering.scaling import ReportedConfig
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint
from emcm.links.usp.transfer import TransferEvent
from emcm.protocols.metering import CONTROL_PLANE
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import pick

_QUARTER_S, _DAY_S = 900, 86_400
_INSTALLATIONS_KEPT = 1000


def default_order(config: ReportedConfig, spread_s: int) -> pb.DataOrder:
    has_profile = bool(config.channels)
    return pb.DataOrder(
        spread=spread_s,
        billingPeriod=_DAY_S,
        fastBillingPeriod=0 if has_profile else _QUARTER_S,
        loadProfilePeriods=[_QUARTER_S] if has_profile else [],
        eventPeriod=_QUARTER_S,
        eventRecords=5,
        flagPeriod=_QUARTER_S,
    )


class BootHandler:
    def __init__(self, office: MeterRegistry, plan: MeteringConfig) -> None:
        self._office, self._plan = office, plan
        # Boots whose questions are yet to be answered.
        self._pending: dict[int, pb.BootInd] = {}

    def restore(self, exists: Callable[[int], bool]) -> None:
        """An endpoint that awaits its order is silent for hours, so a broken boot is begun again."""
        for address in self._office.addresses:
            if exists(address) and self._office.record(address).unsettled:
                self._office.station(address).sync()

    def on_boot(self, address: int, record: pb.MeterRecord, boot: pb.BootInd) -> None:
        if boot.reason != pb.SYNC:
            self._office.note(
                address, self._office.now_s, "boot", reason=pb.BootReason.Name(boot.reason).lower()
            )
        if not boot.HasField("endDeviceInfoHash"):
            return
        self._pending[address], record.unsettled = boot, True
        if not record.HasField("device") or record.device.endDeviceInfoHash != boot.endDeviceInfoHash:
            self._office.send(address, CONTROL_PLANE, pb.Request(endDeviceInfo={}))
        else:
            self._check_marriage(address, record, boot)

    def on_device_info(self, address: int, record: pb.MeterRecord, info: pb.EndDeviceInfoRsp) -> None:
        office = self._office
        if record.HasField("device") and record.device != info:
            versions = {"firmware": info.firmware, "endpoint_firmware": info.endpointFirmware}
            office.note(address, office.now_s, "device_changed", serial=info.serial, **versions)
        record.device.CopyFrom(info)
        # A fleet file that names another meter has married the endpoint to that one.
        name = self._plan.meter_name_of(address)
        if not record.HasField("marriedTo") or record.filedAs not in ("", name):
            record.marriedTo = info.serial
        record.filedAs = name
        if (boot := self._pending.get(address)) is not None:
            self._check_marriage(address, record, boot)

    def on_config_report(self, address: int, record: pb.MeterRecord, report: pb.MeterConfigReportRsp) -> None:
        self._office.keep_config(report)
        boot = self._pending.get(address)
        if boot is not None and boot.meterDataReportHash == report.meterDataReportHash:
            self._authorise(address, record, boot)

    def choose(self, addresses: Sequence[int], order: pb.DataOrder | None) -> None:
        """Give endpoints an order, over the default for their meters. None goes back to the fleet file's."""
        office = self._office
        records = {address: office.record(address) for address in addresses}
        for address, record in records.items():
            if order is not None and record.hash in office.configs:
                _check(address, order, office.configs[record.hash])
        for address, record in records.items():
            record.ClearField("chosen")
            if order is not None:
                record.chosen.SetInParent()
                record.chosen.MergeFrom(order)
            self.send_order(address, record)
            office.save(address, record)

    def marry(self, address: int, serial: str | None) -> None:
        """Tie an endpoint to a serial number, or with None, to whichever meter it reports next."""
        record = self._office.record(address)
        record.ClearField("marriedTo")
        if serial is not None:
            record.marriedTo = serial
        self._office.save(address, record)
        self._office.station(address).sync()

    def send_order(self, address: int, record: pb.MeterRecord, unless: int | None = None) -> None:
        """The order in force, if the meter is known and married, and unless it has that id."""
        config = self._office.configs.get(record.hash)
        if config is None or _marriage_fault(record):
            return
        order = default_order(config, self._plan.spread_us // SECOND)
        chosen = record.chosen if record.HasField("chosen") else self._plan.order_of(address)
        if chosen is not None:
            if chosen.loadProfilePeriods:
                order.ClearField("loadProfilePeriods")
            order.MergeFrom(chosen)
        record.orderId = self._office.order_id(config, order)
        record.unsettled = record.orderId != unless
        if record.unsettled:
            request = pb.SetDataOrderReq(
                orderId=record.orderId, hashCorrelationId=record.correlationId, order=order
            )
            self._office.send(
                address, CONTROL_PLANE, pb.Request(setDataOrder=request), partial(self._hear, record.orderId)
            )

    def _hear(self, order_id: int, address: int, news: TransferEvent, _held: int) -> None:
        if (
            news is TransferEvent.DELIVERED
            and address not in self._pending
            and (record := self._office.record(address)).orderId == order_id
        ):
            record.unsettled = False
            self._office.save(address, record)

    def _check_marriage(self, address: int, record: pb.MeterRecord, boot: pb.BootInd) -> None:
        office = self._office
        if not record.HasField("marriedTo"):
            record.marriedTo = record.device.serial
        if cause := _marriage_fault(record):
            del self._pending[address]
            record.unsettled = False
            office.note(address, office.now_s, "not_married", cause=cause)
            office.send(address, CONTROL_PLANE, pb.Request(handleError={"cause": cause}))
            return
        if not record.installations or record.installations[-1].serial != record.device.serial:
            # The endpoint may have found the meter long before it was married to it.
            record.installations.add(since=boot.since, serial=record.device.serial)
            if len(record.installations) > _INSTALLATIONS_KEPT:
                # The two oldest become one with no serial number, so that no reading gets a wrong one.
                record.installations[0].ClearField("serial")
                del record.installations[1]
        if boot.needsHashAuthorized or boot.meterDataReportHash not in office.configs:
            office.send(address, CONTROL_PLANE, pb.Request(meterConfigReport={}))
        else:
            self._authorise(address, record, boot)

    def _authorise(self, address: int, record: pb.MeterRecord, boot: pb.BootInd) -> None:
        office = self._office
        del self._pending[address]
        if record.hash != boot.meterDataReportHash:
            if record.hash:
                office.note(
                    address, office.now_s, "configuration_changed", hash=boot.meterDataReportHash.hex()
                )
            self._begin_new_sets(record, boot)
            record.hash = boot.meterDataReportHash
        record.correlationId = boot.hashCorrelationId
        self.send_order(address, record, None if boot.needsHashAuthorized else boot.orderId)

    def _begin_new_sets(self, record: pb.MeterRecord, boot: pb.BootInd) -> None:
        """For each load profile set that is new to this meter, note from when its intervals are due."""
        configs = self._office.configs
        earlier = configs[record.hash].channels if record.hash in configs else {}
        for number in configs[boot.meterDataReportHash].channels:
            if number not in earlier:
                # Under an earlier configuration it had no intervals, so none of that time are missing.
                after_s = 0 if record.hash else boot.since - 1
                cover(record.held[number].edges, after_s, boot.since)


def _marriage_fault(record: pb.MeterRecord) -> str:
    if record.marriedTo != record.device.serial:
        return f"the endpoint is married to meter {record.marriedTo}, and reads {record.device.serial}"
    return ""


def _check(address: int, order: pb.DataOrder, config: ReportedConfig) -> None:
    try:
        pick(order.billingFilter, [scale.name for scale in config.registers])
        pick(order.fastBillingFilter, [scale.name for scale in config.summations], "summation")
    except InputError as error:
        raise error.at(format_endpoint(address)) from None
