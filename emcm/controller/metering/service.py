"""Hands each metering report and datagram that arrives to the code for its kind."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from emcm.controller.downlink import Counters
from emcm.controller.metering import billing, flags, load_profile, outage, quality
from emcm.controller.metering.boot import BootHandler
from emcm.controller.metering.firmware import FirmwareSender
from emcm.controller.metering.meter_registry import MeteringConfig, MeterRegistry
from emcm.controller.metering.records import POWER_FAIL, RawRows
from emcm.controller.metering.reply import READING_FIELDS, RequestReply
from emcm.controller.metering.requests import RequestTracker
from emcm.controller.metering.scaling import Reading
from emcm.protocols.metering import FIRST_DATAGRAM, MeteringDatagram, decode_datagram
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.usp import frames

# Is given the endpoint's address, its meter's record to change, and the report's content.
# A handler of readings returns their rows, and that of an answer returns its readings.
_ReportHandler = Callable[[int, pb.MeterRecord, Any], Any]


class MeteringService:
    """The metering part of the controller. It sends through the controller's stations."""

    def __init__(self, registry: MeterRegistry, counters: Counters, config: MeteringConfig) -> None:
        self.registry = registry
        self.boot = BootHandler(registry, config)
        self._firmware = FirmwareSender(registry, counters)
        self.requests = RequestTracker(registry, counters, config.policy, self._firmware.send)
        # What has come of a report that is split into parts, by address and stream.
        self._parts: dict[tuple[int, int], list[bytes]] = {}
        # The endpoints that are being asked for a gap in their load profile.
        self._filling_gaps: set[int] = set()
        # By the field of `Report.kind`.
        self._handlers: dict[str, _ReportHandler] = {
            "boot": self._on_boot,
            "endDeviceInfo": self.boot.on_device_info,
            "meterConfigReport": self.boot.on_config_report,
            "billing": self._on_billing,
            "loadProfile": self._on_load_profile,
            "flags": partial(flags.on_flags, registry),
            "powerQuality": partial(quality.on_metrics, registry),
            "powerQualityEvents": partial(quality.on_events, registry),
            "meterCommErr": self._on_meter_comm_err,
            "appEvents": self._on_app_events,
            "crashRecord": self._on_crash_record,
            "answer": self._on_answer,
        }

    async def restore(self, exists: Callable[[int], bool]) -> None:
        """Load the stored state, and go on with the firmware transfers and boots that were under way."""
        await self.registry.restore()
        await self._firmware.restore(exists)
        self.boot.restore(exists)

    def halt(self) -> None:
        """Lose what is not committed, and fail the requests that are open."""
        self.registry.journal.abandon()
        self.requests.halt()

    def has_work_for(self, address: int) -> bool:
        """Return whether an endpoint has yet to get a data order or an image, or to fill a gap."""
        record = self.registry.record(address)
        has_gap = any(load_profile.has_gap(each.edges) for each in record.held.values())
        return record.unsettled or has_gap or self._firmware.is_sending_to(address)

    # What the controller passes on

    def intercept(self, address: int, raw: bytes) -> bool:
        """Look at a frame before its station does. Return True if it is a datagram, and so not for USP.

        Any sound frame but a last gasp also shows that the endpoint has power.
        """
        datagram = decode_datagram(raw) if raw[0] >= FIRST_DATAGRAM else None
        if datagram is not None:
            kind, number = datagram
            if kind == MeteringDatagram.GASP:
                outage.on_last_gasp(self.registry, address, number)
                return True
        if self.registry.records.is_set(address, POWER_FAIL) and (datagram or frames.decode(raw)):
            outage.on_sign_of_life(self.registry, address)
        if datagram is None:
            return False
        self.requests.on_answer(address, pb.Answer(id=number))  # it is a pong, with its ping's id
        return True

    def on_report(self, address: int, stream: int, payload: bytes) -> None:
        """Handle an encoded `pb.Report`, unless it is a repeat, and save the meter's record."""
        report = pb.Report.FromString(payload)
        kind = report.WhichOneof("kind")
        if kind == "part":
            self._on_part(address, stream, report.part)
            return
        record = self.registry.record(address)
        # Only a report that the endpoint keeps on disk has a serial, and can come again after its reboot.
        if report.serial:
            if report.serial <= record.serials[stream]:
                return
            record.serials[stream] = report.serial
        result = None
        if kind is not None:
            result = self._handlers[kind](address, record, getattr(report, kind))
        self.registry.save(address, record)
        if kind == "answer":
            self.requests.on_answer(address, report.answer, result or ())

    def _on_part(self, address: int, stream: int, part: pb.Part) -> None:
        """Collect the parts of a large report. If one was missed, drop those that have come."""
        earlier = self._parts.pop((address, stream), [])[: part.index]
        if len(earlier) != part.index:
            return
        parts = [*earlier, part.content]
        if len(parts) == part.total:
            self.on_report(address, stream, b"".join(parts))
        else:
            self._parts[address, stream] = parts

    # The handlers of reports

    def _on_boot(self, address: int, record: pb.MeterRecord, boot: pb.BootInd) -> None:
        outage.on_boot(self.registry, address, record, boot)
        self.boot.on_boot(address, record, boot)
        if boot.HasField("flags"):
            flags.on_flags(self.registry, address, record, boot.flags)

    def _on_billing(self, address: int, record: pb.MeterRecord, report: pb.BillingReport) -> RawRows:
        if not self._ensure_order(address, record, report.orderId):
            return ()
        return billing.on_billing(self.registry, address, record, report)

    def _on_load_profile(self, address: int, record: pb.MeterRecord, report: pb.LoadProfileReport) -> RawRows:
        if not self._ensure_order(address, record, report.orderId):
            return ()
        rows = load_profile.on_load_profile(self.registry, address, record, report)
        self._fill_gap(address, record, report.orderId, report.set)
        return rows

    def _on_meter_comm_err(self, address: int, _: pb.MeterRecord, error: pb.MeterCommErrInd) -> None:
        self.registry.add_event(address, error.time, "meter_comm_error", cause=error.cause)

    def _on_app_events(self, address: int, _: pb.MeterRecord, event: pb.AppEventsInd) -> None:
        self.registry.add_event(address, event.time, event.event, cause=event.detail)

    def _on_crash_record(self, address: int, _: pb.MeterRecord, crash: pb.CrashRecord) -> None:
        self.registry.add_event(address, crash.time, "crash", cause=crash.cause)

    def _on_answer(self, address: int, record: pb.MeterRecord, answer: pb.Answer) -> list[Reading]:
        """Store what an answer holds, whether or not anyone still waits for it. Return its readings."""
        registry = self.registry
        readings: list[Reading] = []
        for name in READING_FIELDS:
            if answer.HasField(name):
                report = getattr(answer, name)
                rows = self._handlers[name](address, record, report)
                if rows:
                    order_id = getattr(report, "orderId", 0)  # power quality needs no order to be scaled
                    readings = registry.scale_rows(address, record, order_id, sorted(rows))
        if answer.command:
            detail = {
                "request": answer.id,
                "status": pb.Status.Name(answer.status),
                **dict(sorted(answer.values.items())),
            }
            if answer.reason:
                detail["reason"] = answer.reason
            registry.add_event(address, answer.time, _to_snake_case(answer.command), None, **detail)
        if answer.HasField("flags"):
            flags.on_flags(registry, address, record, answer.flags)
        elif answer.command == "relay" and answer.status == pb.UNKNOWN:
            flags.on_relay_unknown(registry, address, record, answer)
        return readings

    def _ensure_order(self, address: int, record: pb.MeterRecord, order_id: int) -> bool:
        """Return whether a report's data order is known, which it has to be for the report to be scaled.

        If it is not, send the endpoint the order in force. That may turn out to have the very same id.
        """
        if order_id not in self.registry.orders:
            self.registry.add_event(address, self.registry.now_s, "unknown_order", order=order_id)
            self.boot.send_order(address, record)
        return order_id in self.registry.orders

    # Gaps in the load profile

    def _fill_gap(self, address: int, record: pb.MeterRecord, order_id: int, set_index: int) -> None:
        """Ask for old intervals that are missing, with one request at a time to each endpoint."""
        if address in self._filling_gaps:
            return
        gap = load_profile.find_old_gap(self.registry, record, order_id, set_index)
        if gap is not None:
            self._filling_gaps.add(address)
            on_reply = partial(self._on_gap_reply, gap, order_id)
            self.requests.start([address], pb.Request(loadProfile=gap), on_reply)

    def _on_gap_reply(self, gap: pb.LoadProfileReq, order_id: int, reply: RequestReply) -> None:
        address = reply.endpoint
        self._filling_gaps.discard(address)
        if reply.answer.status not in (pb.OK, pb.REFUSED):
            return
        # What did not come, the meter does not have.
        set_index = gap.set - 1
        record = self.registry.record(address)
        load_profile.cover(record.held[set_index].edges, gap.after, gap.until)
        self.registry.save(address, record)
        if load_profile.is_read_rarely(self.registry, order_id, set_index):
            self._fill_gap(address, record, order_id, set_index)


def _to_snake_case(name: str) -> str:
    return re.sub("([A-Z])", r"_\1", name).lower()
