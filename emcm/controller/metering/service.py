"""Takes each metering message to its feature."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from emcm.controller.downlink import Counters
from emcm.controller.metering import billing, flags, load_profile, outage, quality
from emcm.controller.metering.boot import BootHandler
from emcm.controller.metering.firmware import FirmwareSender
from emcm.controller.metering.meter_registry import MeteringConfig, MeterRegistry, Rows
from emcm.controller.metering.records import POWER_FAIL
from emcm.controller.metering.requests import RequestReply, RequestTracker
from emcm.controller.metering.scaling import Reading
from emcm.protocols.metering import FIRST_DATAGRAM, MeteringDatagram, decode_datagram
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.usp import frames


class MeteringService:
    def __init__(self, office: MeterRegistry, counters: Counters, plan: MeteringConfig) -> None:
        self.registry = office
        self.boot = BootHandler(office, plan)
        self._firmware = FirmwareSender(office, counters)
        self.requests = RequestTracker(office, counters, plan.policy, self._firmware.send)
        self._parts: dict[tuple[int, int], list[bytes]] = {}
        self._filling: set[int] = set()
        # By the kind of report. One that stores readings returns their rows.
        self._handlers: dict[str, Callable[[int, pb.MeterRecord, Any], Any]] = {
            "boot": self._on_boot,
            "endDeviceInfo": self.boot.on_device_info,
            "meterConfigReport": self.boot.on_config_report,
            "billing": self._on_billing,
            "loadProfile": self._on_load_profile,
            "flags": partial(flags.on_flags, office),
            "powerQuality": partial(quality.on_metrics, office),
            "powerQualityEvents": partial(quality.on_events, office),
            "meterCommErr": self._on_meter_comm_err,
            "appEvents": self._on_app_events,
            "crashRecord": self._on_crash_record,
            "answer": self._on_answer,
        }

    async def restore(self, exists: Callable[[int], bool]) -> None:
        await self.registry.restore()
        await self._firmware.restore(exists)
        self.boot.restore(exists)

    def halt(self) -> None:
        self.registry.journal.abandon()
        self.requests.halt()

    def intercept(self, address: int, raw: bytes) -> bool:
        """Look at a frame before USP does. True if it is none of USP's."""
        datagram = decode_datagram(raw) if raw[0] >= FIRST_DATAGRAM else None
        if datagram is not None and datagram[0] == MeteringDatagram.GASP:
            outage.on_gasp(self.registry, address, datagram[1])
            return True
        if self.registry.records.holds(address, POWER_FAIL) and (datagram or frames.decode(raw)):
            outage.on_sign_of_life(self.registry, address)
        if datagram is not None:
            self.requests.on_answer(address, pb.Answer(id=datagram[1]))
        return datagram is not None

    def on_report(self, address: int, stream: int, payload: bytes) -> None:
        report = pb.Report.FromString(payload)
        kind = report.WhichOneof("kind")
        if kind == "part":
            self._on_part(address, stream, report.part)
            return
        record = self.registry.record(address)
        if report.serial:
            if report.serial <= record.serials[stream]:
                return
            record.serials[stream] = report.serial
        outcome = kind and self._handlers[kind](address, record, getattr(report, kind))
        self.registry.save(address, record)
        if kind == "answer":
            self.requests.on_answer(address, report.answer, outcome or ())

    def _on_part(self, address: int, stream: int, part: pb.Part) -> None:
        parts = self._parts.pop((address, stream), [])[: part.index]
        if len(parts) == part.index == part.total - 1:
            self.on_report(address, stream, b"".join((*parts, part.content)))
        elif len(parts) == part.index:
            self._parts[address, stream] = [*parts, part.content]

    def _on_boot(self, address: int, record: pb.MeterRecord, boot: pb.BootInd) -> None:
        outage.on_boot(self.registry, address, record, boot)
        self.boot.on_boot(address, record, boot)
        if boot.HasField("flags"):
            flags.on_flags(self.registry, address, record, boot.flags)

    def _on_billing(self, address: int, record: pb.MeterRecord, report: pb.BillingReport) -> Rows:
        known = self._knows(address, record, report.orderId)
        return billing.on_billing(self.registry, address, record, report) if known else ()

    def _on_load_profile(self, address: int, record: pb.MeterRecord, report: pb.LoadProfileReport) -> Rows:
        if not self._knows(address, record, report.orderId):
            return ()
        rows = load_profile.on_load_profile(self.registry, address, record, report)
        self._fill(address, record, report.orderId, report.set)
        return rows

    def _fill(self, address: int, record: pb.MeterRecord, order_id: int, set_: int) -> None:
        if address not in self._filling and (
            gap := load_profile.old_gap(self.registry, record, order_id, set_)
        ):
            self._filling.add(address)
            self.requests.start([address], pb.Request(loadProfile=gap), partial(self._filled, gap, order_id))

    def _filled(self, gap: pb.LoadProfileReq, order_id: int, reply: RequestReply) -> None:
        self._filling.discard(reply.endpoint)
        if reply.answer.status in (pb.OK, pb.REFUSED):
            # What did not come, the meter does not have.
            record = self.registry.record(reply.endpoint)
            load_profile.cover(record.held[gap.set - 1].edges, gap.after, gap.until)
            self.registry.save(reply.endpoint, record)
            if load_profile.is_read_rarely(self.registry, order_id, gap.set - 1):
                self._fill(reply.endpoint, record, order_id, gap.set - 1)

    def _on_meter_comm_err(self, address: int, _: pb.MeterRecord, error: pb.MeterCommErrInd) -> None:
        self.registry.note(address, error.time, "meter_comm_error", cause=error.cause)

    def _on_app_events(self, address: int, _: pb.MeterRecord, event: pb.AppEventsInd) -> None:
        self.registry.note(address, event.time, event.event, cause=event.detail)

    def _on_crash_record(self, address: int, _: pb.MeterRecord, crash: pb.CrashRecord) -> None:
        self.registry.note(address, crash.time, "crash", cause=crash.cause)

    def _on_answer(self, address: int, record: pb.MeterRecord, answer: pb.Answer) -> list[Reading]:
        office = self.registry
        readings: list[Reading] = []
        for name in ("billing", "loadProfile", "powerQuality"):
            if answer.HasField(name):
                report = getattr(answer, name)
                if rows := self._handlers[name](address, record, report):
                    readings = office.scaled(address, record, getattr(report, "orderId", 0), sorted(rows))
        if answer.command:
            detail = {
                "request": answer.id,
                "status": pb.Status.Name(answer.status),
                **dict(sorted(answer.values.items())),
            }
            detail |= {"reason": answer.reason} if answer.reason else {}
            office.note(address, answer.time, _snake(answer.command), None, **detail)
        if answer.HasField("flags"):
            flags.on_flags(office, address, record, answer.flags)
        elif answer.command == "relay" and answer.status == pb.UNKNOWN:
            flags.on_relay_unknown(office, address, record, answer)
        return readings

    def _knows(self, address: int, record: pb.MeterRecord, order_id: int) -> bool:
        if order_id not in self.registry.orders:
            self.registry.note(address, self.registry.now_s, "unknown_order", order=order_id)
            self.boot.send_order(address, record)
        return order_id in self.registry.orders


def _snake(name: str) -> str:
    return re.sub("([A-Z])", r"_\1", name).lower()
