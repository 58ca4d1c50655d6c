"""The boot indication, and the authorisation without which no metrology is sent."""

from collections.abc import Callable
from functools import partial
from zlib import crc32

from emcm.client.meter_config import MeterConfig, text
from emcm.endpoint.metering.context import DEVICE, FIRMWARE, FIRST_FIRMWARE, BootInfo, FeatureContext
from emcm.kernel.clock import HOUR, Timer
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.metering import ANSWERS
from emcm.protocols.pb import metering_pb2 as pb

RETRY_US = HOUR
PATIENCE_US = 6 * HOUR


class BootIndication:
    __slots__ = (
        "_announcing",
        "_kit",
        "_on_settled",
        "_on_swap",
        "_reason",
        "_timer",
        "_unreadable",
        "_wanted",
        "settled",
    )

    takes = ("meterConfigReport", "endDeviceInfo", "setDataOrder", "handleError")

    def __init__(
        self,
        kit: FeatureContext,
        awakening: BootInfo,
        on_settled: Callable[[], None],
        on_swap: Callable[[], None],
    ) -> None:
        self._kit, self._on_settled, self._reason = kit, on_settled, awakening.reason
        self._on_swap = on_swap
        # Whether the last boot indication went without the meter's details.
        self._unreadable = False
        # Whether requests may go ahead. While authorisation is on its way, they wait for it.
        self.settled = kit.authority.authorised
        self._announcing = self._wanted = False
        self._timer: Timer | None = None
        if awakening.reason == pb.START:
            self._timer = kit.parts.site.clock.call_later(awakening.delay_us, kit.parts.station.sync)

    def halt(self) -> None:
        self._kit.parts.site.clock.cancel(self._timer)

    def begin(self) -> bool:
        """False if an indication is being put together already."""
        self.halt()
        # The controller is about to judge the meter afresh, and requests wait for that.
        self.settled, self._kit.marriage_fault = self._kit.authority.authorised, ""
        began, self._announcing = not self._announcing, True
        return began

    def wants_to_announce(self) -> bool:
        wanted, self._wanted = self._wanted, False
        return wanted and self.begin()

    def retry_if_unreadable(self) -> None:
        """Begin the handshake again at once, if it was given up because the meter could not be read."""
        if self._unreadable:
            self._again()

    def on_survey(self, survey: MeterConfig, identity: Values) -> None:
        kit, old = self._kit, self._kit.authority
        kit.survey = survey
        device = pb.EndDeviceInfoRsp(
            manufacturer=text(identity["MANUFACTURER"]),
            model=text(identity["ED_MODEL"]),
            hardware=f"{identity['HW_VERSION_NUMBER']}.{identity['HW_REVISION_NUMBER']}",
            firmware=f"{identity['FW_VERSION_NUMBER']}.{identity['FW_REVISION_NUMBER']}",
            serial=text(identity["MFG_SERIAL_NUMBER"]),
            endpointFirmware=kit.load(FIRMWARE, pb.FirmwareState).version or FIRST_FIRMWARE,
        )
        device.endDeviceInfoHash = crc32(device.SerializeToString())
        is_swapped = kit.has(DEVICE) and kit.meter_serial != device.serial
        kit.save(DEVICE, device)
        if is_swapped:
            self._on_swap()
        if (hash_ := survey.report.meterDataReportHash) != old.hash or is_swapped:
            correlation = (old.correlationId + 1) % 256
            new = pb.Authority(hash=hash_, correlationId=correlation, since=kit.now_s, changed=bool(old.hash))
            new.began = old.began or old.since
            kit.set_authority(new)
            self.settled = False
            self._again()

    def announce(self, boot: pb.BootInd, is_readable: bool, on_delivered: Callable[[], None]) -> None:
        kit, authority = self._kit, self._kit.authority
        self._announcing = self._wanted = False
        self._unreadable = not is_readable
        boot.reason, boot.hashCorrelationId = self._reason, authority.correlationId
        if is_readable:
            boot.endDeviceInfoHash = kit.load(DEVICE, pb.EndDeviceInfoRsp).endDeviceInfoHash
            boot.meterDataReportHash, boot.since = authority.hash, authority.since
            boot.needsHashAuthorized = not authority.authorised
            if authority.authorised:
                boot.orderId = authority.orderId
        self._send(pb.Report(boot=boot), partial(self._delivered, on_delivered))
        if not is_readable:
            self._give_up()
        elif not authority.authorised:
            self._wait(PATIENCE_US)
        for problem in kit.survey.problems if is_readable and kit.survey and not authority.authorised else ():
            kit.tell("meter_programming_error", problem[:200])

    def take(self, request: pb.Request) -> None:
        kit, kind, authority = self._kit, request.WhichOneof("kind"), pb.Authority()
        authority.CopyFrom(kit.authority)
        if kind == "handleError":
            authority.authorised, kit.marriage_fault = False, request.handleError.cause
            kit.set_authority(authority)
            self._give_up()
        elif (
            kind == "setDataOrder"
            and authority.hash
            and request.setDataOrder.hashCorrelationId == authority.correlationId
        ):
            authority.authorised, authority.orderId = True, request.setDataOrder.orderId
            authority.order.CopyFrom(request.setDataOrder.order)
            kit.marriage_fault = ""
            kit.set_authority(authority)
            self.halt()
            self.settled = True
            self._on_settled()
        elif kind == "setDataOrder" or kit.survey is None:
            self._again()
        elif kind == "endDeviceInfo":
            self._send(pb.Report(endDeviceInfo=kit.load(DEVICE, pb.EndDeviceInfoRsp)))
        else:
            self._send(pb.Report(meterConfigReport=kit.survey.report))

    def _send(self, report: pb.Report, on_end: Callable[[bool], None] | None = None) -> None:
        if not self._kit.post.send(ANSWERS, report, on_end):
            self._kit.parts.station.sync()

    def _delivered(self, on_delivered: Callable[[], None], delivered: bool) -> None:
        if delivered:
            self._reason = pb.SYNC
            on_delivered()

    def _give_up(self) -> None:
        self._wait(RETRY_US)
        self.settled = True
        self._on_settled()

    def _wait(self, delay_us: int) -> None:
        self.halt()
        self._timer = self._kit.parts.site.clock.call_later(delay_us, self._again)

    def _again(self) -> None:
        self._wanted = True
        self._on_settled()
