"""The boot handshake, without which an endpoint sends no readings.

After each sync the endpoint reads its meter and sends a boot indication. That has a hash of the meter's
identity and a hash of its configuration. The controller asks for whichever of the two it does not know, and
ends the handshake in one of two ways:

- `setDataOrder` authorises the configuration, and says what to read and when.
- `handleError` refuses the meter, for example because the endpoint is married to another.

The authorisation is stored, so an endpoint whose meter is unchanged needs no answer. The handshake begins
again if the meter or its configuration changes, and after a while if it has failed or got no answer.
"""

from collections.abc import Callable
from functools import partial
from zlib import crc32

from emcm.client.meter_config import MeterConfig, field_text
from emcm.endpoint.feature import Feature, FeatureContext, RequestHandler, WithoutMeter
from emcm.endpoint.metering.state import DEVICE, FIRMWARE
from emcm.endpoint.services import BootInfo
from emcm.kernel.clock import HOUR, Timer
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.metering import ANSWERS
from emcm.protocols.pb import metering_pb2 as pb

# When the handshake begins again: after it has failed, and after it has got no answer.
_RETRY_US = HOUR
_PATIENCE_US = 6 * HOUR
_FIRST_FIRMWARE = "1.0"
_CORRELATION_IDS = 256
_LONGEST_PROBLEM = 200


class BootIndication(Feature):
    """The endpoint's side of the handshake. The scheduler reads the meter between `begin` and `send`."""

    __slots__ = ("_is_preparing", "_is_wanted", "_reason", "_timer", "_was_unreadable", "is_settled")

    def __init__(self, context: FeatureContext) -> None:
        super().__init__(context)
        # Whether requests may go ahead. While authorisation is on its way, they wait for it.
        self.is_settled = self.metering.authority.authorised
        # Whether an indication is being put together, and whether another should be.
        self._is_preparing = False
        self._is_wanted = False
        # Whether the last indication went without the meter's details.
        self._was_unreadable = False
        self._timer: Timer | None = None

    def start(self, boot: BootInfo) -> None:
        self._reason = boot.reason
        if boot.reason == pb.START:
            self._timer = self.context.services.clock.call_later(boot.delay_us, self.context.station.sync)

    def halt(self) -> None:
        self._cancel_timer()

    def on_unlock(self) -> None:
        """Begin the handshake again at once, if it was given up because the meter could not be read."""
        if self._was_unreadable:
            self._begin_again()

    def handlers(self) -> dict[str, RequestHandler]:
        return {
            "endDeviceInfo": WithoutMeter(self._send_device_info),
            "meterConfigReport": WithoutMeter(self._send_meter_config),
            "setDataOrder": WithoutMeter(self._take_order),
            "handleError": WithoutMeter(self._take_refusal),
        }

    # Sending an indication

    def begin(self) -> bool:
        """Begin a handshake. Returns False if an indication is being put together already."""
        self._cancel_timer()
        # The controller is about to judge the meter afresh, and requests wait for that.
        self.is_settled = self.metering.authority.authorised
        self.metering.marriage_fault = ""
        was_preparing = self._is_preparing
        self._is_preparing = True
        return not was_preparing

    def begin_if_wanted(self) -> bool:
        """Call `begin` if something has called for a new handshake. Returns whether one has begun."""
        if not self._is_wanted:
            return False
        self._is_wanted = False
        return self.begin()

    def send(
        self, indication: pb.BootInd, on_delivered: Callable[[], None], *, is_meter_readable: bool
    ) -> None:
        """Complete an indication that the other features have added to, send it, and wait for the answer."""
        metering = self.metering
        authority = metering.authority
        self._is_preparing = False
        self._is_wanted = False
        self._was_unreadable = not is_meter_readable

        indication.reason = self._reason
        indication.hashCorrelationId = authority.correlationId
        if is_meter_readable:
            indication.endDeviceInfoHash = metering.load(DEVICE, pb.EndDeviceInfoRsp).endDeviceInfoHash
            indication.meterDataReportHash = authority.hash
            indication.since = authority.since
            indication.needsHashAuthorized = not authority.authorised
            if authority.authorised:
                indication.orderId = authority.orderId
        self._send_report(pb.Report(boot=indication), partial(self._on_indication_end, on_delivered))

        if not is_meter_readable:
            self._give_up()
        elif not authority.authorised:
            self._begin_again_after(_PATIENCE_US)
            for problem in metering.meter.problems if metering.meter is not None else ():
                metering.report_event("meter_programming_error", problem[:_LONGEST_PROBLEM])

    def _on_indication_end(self, on_delivered: Callable[[], None], delivered: bool) -> None:
        if delivered:
            # The controller knows now why the endpoint booted, so later indications are just for a sync.
            self._reason = pb.SYNC
            on_delivered()

    def on_meter_read(self, meter: MeterConfig, identity: Values) -> None:
        """Take the meter's configuration and its ST1, as just read. A change ends the authorisation."""
        metering = self.metering
        old = metering.authority
        metering.meter = meter
        device = self._device_info(identity)
        is_swapped = metering.has(DEVICE) and metering.meter_serial != device.serial
        metering.save(DEVICE, device)
        if is_swapped:
            metering.scheduler.on_meter_swapped()

        config_hash = meter.report.meterDataReportHash
        is_reprogrammed = old.hash not in (config_hash, meter.released_hash)
        if is_reprogrammed or is_swapped:
            unauthorised = pb.Authority(
                hash=config_hash,
                correlationId=(old.correlationId + 1) % _CORRELATION_IDS,
                since=metering.now_s,
                changed=bool(old.hash),
                began=old.began or old.since,
            )
            metering.set_authority(unauthorised)
            self.is_settled = False
            self._begin_again()

    def _device_info(self, identity: Values) -> pb.EndDeviceInfoRsp:
        device = pb.EndDeviceInfoRsp(
            manufacturer=field_text(identity["MANUFACTURER"]),
            model=field_text(identity["ED_MODEL"]),
            hardware=f"{identity['HW_VERSION_NUMBER']}.{identity['HW_REVISION_NUMBER']}",
            firmware=f"{identity['FW_VERSION_NUMBER']}.{identity['FW_REVISION_NUMBER']}",
            serial=field_text(identity["MFG_SERIAL_NUMBER"]),
            endpointFirmware=self.metering.load(FIRMWARE, pb.FirmwareState).version or _FIRST_FIRMWARE,
        )
        device.endDeviceInfoHash = crc32(device.SerializeToString())
        return device

    # The controller's requests

    def _send_device_info(self, request: pb.Request) -> None:
        if self.metering.meter is None:
            self._begin_again()
        else:
            self._send_report(pb.Report(endDeviceInfo=self.metering.load(DEVICE, pb.EndDeviceInfoRsp)))

    def _send_meter_config(self, request: pb.Request) -> None:
        if self.metering.meter is None:
            self._begin_again()
        else:
            report = pb.Report(meterConfigReport=self.metering.meter.report)
            # The controller waits for the hash of the boot indication, which may be the `released_hash`.
            report.meterConfigReport.meterDataReportHash = self.metering.authority.hash
            self._send_report(report)

    def _take_order(self, request: pb.Request) -> None:
        """Put a data order in force. One that is meant for another configuration restarts the handshake."""
        given = request.setDataOrder
        authority = self._copy_of_authority()
        if not authority.hash or given.hashCorrelationId != authority.correlationId:
            self._begin_again()
            return
        authority.authorised = True
        authority.orderId = given.orderId
        authority.order.CopyFrom(given.order)
        self.metering.marriage_fault = ""
        self.metering.set_authority(authority)
        self._cancel_timer()
        self._settle()

    def _take_refusal(self, request: pb.Request) -> None:
        authority = self._copy_of_authority()
        authority.authorised = False
        self.metering.marriage_fault = request.handleError.cause
        self.metering.set_authority(authority)
        self._give_up()

    def _copy_of_authority(self) -> pb.Authority:
        """Return an authority that may be changed. Other endpoints may share the one in force."""
        authority = pb.Authority()
        authority.CopyFrom(self.metering.authority)
        return authority

    def _send_report(self, report: pb.Report, on_end: Callable[[bool], None] | None = None) -> None:
        """Send a step of the handshake. If there is no room for it, sync, which begins another handshake."""
        if not self.metering.reports.send_once(ANSWERS, report, on_end):
            self.context.station.sync()

    # Ending a handshake, and beginning another

    def _settle(self) -> None:
        self.is_settled = True
        self.metering.scheduler.on_handshake_change()

    def _give_up(self) -> None:
        self._begin_again_after(_RETRY_US)
        self._settle()

    def _begin_again_after(self, delay_us: int) -> None:
        self._cancel_timer()
        self._timer = self.context.services.clock.call_later(delay_us, self._begin_again)

    def _begin_again(self) -> None:
        self._is_wanted = True
        self.metering.scheduler.on_handshake_change()

    def _cancel_timer(self) -> None:
        self.context.services.clock.cancel(self._timer)
