"""What follows an endpoint's boot: learning its meter, and giving it the data order that authorises it.

An endpoint sends a boot indication when it starts, and when the link is synchronised anew. That has only
hashes, so the controller asks for what it does not know:

1. **Who is the meter?** If the hash of the device's identity is new, ask for `endDeviceInfo`.
2. **Is it the right one?** An endpoint is *married* to one serial number, by default the first that it
   reports. With any other meter it gets `handleError`, and the boot ends here.
3. **How is it programmed?** If the configuration's hash is new, or the endpoint needs it authorised, ask for
   `meterConfigReport`.
4. **What should it read?** Send `setDataOrder`, unless the endpoint has the right order already.

A record is `unsettled` from a boot or a new order until that order is delivered, or turns out not to be due.
"""

from collections.abc import Callable, Sequence
from functools import partial

from emcm.controller.metering.load_profile import cover
from emcm.controller.metering.meter_registry import MeteringConfig, MeterRegistry
from emcm.controller.metering.scaling import ReportedConfig
from emcm.controller.metering.stored import DAY_S
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint
from emcm.links.usp.transfer import TransferEvent
from emcm.protocols.metering import CONTROL_PLANE
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import pick

_QUARTER_HOUR_S = 900
_INSTALLATIONS_KEPT = 1000


def default_order(config: ReportedConfig, spread_s: int) -> pb.DataOrder:
    """Return the order that a meter gets if nobody chooses. Fast billing stands in for a load profile."""
    has_profile = bool(config.channels)
    return pb.DataOrder(
        spread=spread_s,
        billingPeriod=DAY_S,
        fastBillingPeriod=0 if has_profile else _QUARTER_HOUR_S,
        loadProfilePeriods=[_QUARTER_HOUR_S] if has_profile else [],
        eventPeriod=_QUARTER_HOUR_S,
        eventRecords=5,
        flagPeriod=_QUARTER_HOUR_S,
    )


class BootHandler:
    """Takes each boot through the steps at the top of this file, and changes orders and marriages.

    A method that is given a `record` changes it, and leaves it to the caller to save.
    """

    def __init__(self, registry: MeterRegistry, config: MeteringConfig) -> None:
        self._registry = registry
        self._config = config
        # By address, the boots that wait for the endpoint to answer a question.
        self._pending: dict[int, pb.BootInd] = {}

    def restore(self, exists: Callable[[int], bool]) -> None:
        """Begin again each boot that a restart broke off, by a sync.

        An endpoint that awaits its order would otherwise be silent for hours.
        """
        for address in self._registry.addresses:
            if exists(address) and self._registry.record(address).unsettled:
                self._registry.station_of(address).sync()

    # The steps of a boot

    def on_boot(self, address: int, record: pb.MeterRecord, boot: pb.BootInd) -> None:
        """Log a boot, and begin with the meter's identity."""
        registry = self._registry
        if boot.reason != pb.SYNC:
            reason = pb.BootReason.Name(boot.reason).lower()
            registry.add_event(address, registry.now_s, "boot", reason=reason)
        if not boot.HasField("endDeviceInfoHash"):
            return  # the endpoint can't read its meter
        self._pending[address] = boot
        record.unsettled = True
        knows_device = record.HasField("device") and record.device.endDeviceInfoHash == boot.endDeviceInfoHash
        if knows_device:
            self._check_marriage(address, record, boot)
        else:
            registry.send(address, CONTROL_PLANE, pb.Request(endDeviceInfo={}))

    def on_device_info(self, address: int, record: pb.MeterRecord, info: pb.EndDeviceInfoRsp) -> None:
        """Store the meter's identity, and go on with the boot that asked for it."""
        registry = self._registry
        if record.HasField("device") and record.device != info:
            versions = {"firmware": info.firmware, "endpoint_firmware": info.endpointFirmware}
            registry.add_event(address, registry.now_s, "device_changed", serial=info.serial, **versions)
        record.device.CopyFrom(info)
        # An endpoint is married to the fleet file's meter: at first, and when the file names another.
        # If that meter's serial number is unknown, the one that is reported counts.
        name = self._config.meter_name_of(address)
        was_never_married = not record.HasField("marriedTo") and not record.filedAs
        file_names_another_meter = record.filedAs not in ("", name)
        if was_never_married or file_names_another_meter:
            record.marriedTo = self._config.serial_of(address) or info.serial
        record.filedAs = name
        boot = self._pending.get(address)
        if boot is not None:
            self._check_marriage(address, record, boot)

    def _check_marriage(self, address: int, record: pb.MeterRecord, boot: pb.BootInd) -> None:
        """End the boot if the meter is the wrong one. Otherwise go on to its configuration."""
        registry = self._registry
        if not record.HasField("marriedTo"):
            record.marriedTo = record.device.serial
        mismatch = _marriage_mismatch(record)
        if mismatch:
            del self._pending[address]
            record.unsettled = False
            registry.add_event(address, registry.now_s, "not_married", cause=mismatch)
            registry.send(address, CONTROL_PLANE, pb.Request(handleError={"cause": mismatch}))
            return
        if not record.installations or record.installations[-1].serial != record.device.serial:
            # The endpoint may have found the meter long before it was married to it.
            record.installations.add(since=boot.since, serial=record.device.serial)
            if len(record.installations) > _INSTALLATIONS_KEPT:
                # The two oldest become one with no serial number, so that no reading gets a wrong one.
                record.installations[0].ClearField("serial")
                del record.installations[1]
        if boot.needsHashAuthorized or boot.meterDataReportHash not in registry.configs:
            registry.send(address, CONTROL_PLANE, pb.Request(meterConfigReport={}))
        else:
            self._authorise(address, record, boot)

    def on_config_report(self, address: int, record: pb.MeterRecord, report: pb.MeterConfigReportRsp) -> None:
        """Store the meter's configuration, and go on with the boot that named it."""
        self._registry.keep_config(report)
        boot = self._pending.get(address)
        if boot is not None and boot.meterDataReportHash == report.meterDataReportHash:
            self._authorise(address, record, boot)

    def _authorise(self, address: int, record: pb.MeterRecord, boot: pb.BootInd) -> None:
        """Accept the configuration that the boot names, and send the order for it."""
        registry = self._registry
        del self._pending[address]
        new_hash = boot.meterDataReportHash
        if record.hash != new_hash:
            if record.hash:
                registry.add_event(address, registry.now_s, "configuration_changed", hash=new_hash.hex())
            self._begin_new_sets(record, boot)
            record.hash = new_hash
        record.correlationId = boot.hashCorrelationId
        current_order_id = None if boot.needsHashAuthorized else boot.orderId
        self.send_order(address, record, current_order_id)

    def _begin_new_sets(self, record: pb.MeterRecord, boot: pb.BootInd) -> None:
        """Note from when the intervals are due in each load profile set that is new to this meter."""
        configs = self._registry.configs
        earlier_sets = configs[record.hash].channels if record.hash in configs else {}
        for set_index in configs[boot.meterDataReportHash].channels:
            if set_index not in earlier_sets:
                # Under an earlier configuration it had no intervals, so none of that time are missing.
                after_s = 0 if record.hash else boot.since - 1
                cover(record.held[set_index].edges, after_s, boot.since)

    def send_order(self, address: int, record: pb.MeterRecord, current_order_id: int | None = None) -> None:
        """Send an endpoint the order in force, unless it has that as `current_order_id`."""
        if self._update_order(address, record, current_order_id):
            self._send_to_group([address], record.orderId, record.correlationId)

    def _update_order(self, address: int, record: pb.MeterRecord, current_order_id: int | None) -> bool:
        """Work out the order in force, note it in `record`, and return whether it has to be sent.

        It is the default, overlaid with an operator's choice or else with the fleet file's. There is none
        if the meter's configuration is unknown, or the endpoint is married to another meter.
        """
        config = self._registry.configs.get(record.hash)
        if config is None or _marriage_mismatch(record):
            return False
        order = default_order(config, self._config.spread_us // SECOND)
        chosen = record.chosen if record.HasField("chosen") else self._config.order_of(address)
        if chosen is not None:
            if chosen.loadProfilePeriods:
                order.ClearField("loadProfilePeriods")  # merging would append to the list
            order.MergeFrom(chosen)
        record.orderId = self._registry.keep_order(config, order)
        record.unsettled = record.orderId != current_order_id
        return record.unsettled

    def _send_to_group(self, addresses: Sequence[int], order_id: int, correlation_id: int) -> None:
        """Send one order to endpoints that have the same correlation id."""
        registry = self._registry
        order = registry.orders[order_id].order
        request = pb.SetDataOrderReq(orderId=order_id, hashCorrelationId=correlation_id, order=order)
        message = registry.group_message(addresses, CONTROL_PLANE, pb.Request(setDataOrder=request))
        listener = partial(self._on_order_transfer_event, order_id)
        for address in addresses:
            message.send(registry.station_of(address), listener)

    def _on_order_transfer_event(self, order_id: int, address: int, event: TransferEvent, _held: int) -> None:
        """Settle a record once its order is delivered, unless a newer boot or order has come since."""
        if event is not TransferEvent.DELIVERED or address in self._pending:
            return
        record = self._registry.record(address)
        if record.orderId == order_id:
            record.unsettled = False
            self._registry.save(address, record)

    # What operators ask for

    def choose_order(self, addresses: Sequence[int], order: pb.DataOrder | None) -> None:
        """Give endpoints an order, over the default for their meters. None goes back to the fleet file's.

        Endpoints that are to get the same bytes share a multicast: those whose meters are programmed alike,
        and have been reprogrammed equally often.

        Raises InputError, and changes nothing, if its filters don't fit one of the meters.
        """
        registry = self._registry
        records = {address: registry.record(address) for address in addresses}
        for address, record in records.items():
            if order is not None and record.hash in registry.configs:
                _check_filters(address, order, registry.configs[record.hash])
        groups: dict[tuple[int, int], list[int]] = {}  # by order id and correlation id
        for address, record in records.items():
            record.ClearField("chosen")
            if order is not None:
                record.chosen.SetInParent()  # so that even an empty order counts as a choice
                record.chosen.MergeFrom(order)
            if self._update_order(address, record, current_order_id=None):
                groups.setdefault((record.orderId, record.correlationId), []).append(address)
            registry.save(address, record)
        for (order_id, correlation_id), members in groups.items():
            self._send_to_group(members, order_id, correlation_id)

    def marry(self, address: int, serial: str | None) -> None:
        """Tie an endpoint to a serial number, or with None, to whichever meter it reports next."""
        record = self._registry.record(address)
        # This keeps `on_device_info` from marrying it to the fleet file's meter instead.
        record.filedAs = self._config.meter_name_of(address)
        record.ClearField("marriedTo")
        if serial is not None:
            record.marriedTo = serial
        self._registry.save(address, record)
        self._registry.station_of(address).sync()  # which makes it send a boot indication


def _marriage_mismatch(record: pb.MeterRecord) -> str:
    """Return why the endpoint's meter is the wrong one, or "" if it is the right one."""
    if record.marriedTo != record.device.serial:
        return f"the endpoint is married to meter {record.marriedTo}, and reads {record.device.serial}"
    return ""


def _check_filters(address: int, order: pb.DataOrder, config: ReportedConfig) -> None:
    try:
        pick(order.billingFilter, [scale.name for scale in config.registers])
        pick(order.fastBillingFilter, [scale.name for scale in config.summations], "summation")
    except InputError as error:
        raise error.at(format_endpoint(address)) from None
