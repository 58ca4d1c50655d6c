"""Outages. Each gives one power fail and one restoration, whichever of its messages arrive."""

from emcm.controller.metering.meter_registry import MeterRegistry
from emcm.controller.metering.records import CLEAR, POWER_FAIL, SET
from emcm.protocols.pb import metering_pb2 as pb

POWER_RESTORED = "power_restored"
_OUTAGES_KEPT = 16


def on_gasp(office: MeterRegistry, address: int, failed_s: int) -> None:
    record = office.record(address)
    if all(known.failed < failed_s for known in record.outages):
        # A second gasp shows that the first outage has ended.
        office.note(address, failed_s, POWER_FAIL, CLEAR)
        _raise(office, address, record, failed_s, "last_gasp")
        office.save(address, record)


def on_sign_of_life(office: MeterRegistry, address: int) -> None:
    office.note(address, office.now_s, POWER_FAIL, CLEAR)


def on_boot(office: MeterRegistry, address: int, record: pb.MeterRecord, boot: pb.BootInd) -> None:
    for outage in boot.outages:
        known = next((each for each in record.outages if each.failed == outage.failed), None)
        if known is None:
            known = _raise(office, address, record, outage.failed, "boot")
            office.note(address, outage.restored, POWER_FAIL, CLEAR)
        if not known.restored:
            known.restored = outage.restored
            office.note(address, outage.restored, POWER_RESTORED, seconds=outage.restored - outage.failed)


def _raise(
    office: MeterRegistry, address: int, record: pb.MeterRecord, failed_s: int, source: str
) -> pb.Outage:
    office.note(address, failed_s, POWER_FAIL, SET, source=source)
    del record.outages[: 1 - _OUTAGES_KEPT]
    return record.outages.add(failed=failed_s)
