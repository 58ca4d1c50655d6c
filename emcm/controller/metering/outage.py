"""Power outages, as events. Each gives one power fail and one restoration, whichever of its messages arrive.

An endpoint that loses power may send a *last gasp*, which can be lost. Once power is back, its boot
indication lists its outages. The meter's record keeps the latest ones by the time at which power failed, so
that an outage that is reported both ways counts once.
"""

from emcm.controller.metering.meter_registry import MeterRegistry
from emcm.controller.metering.records import CLEAR, POWER_FAIL, SET
from emcm.protocols.pb import metering_pb2 as pb

POWER_RESTORED = "power_restored"
_OUTAGES_KEPT = 16


def on_last_gasp(registry: MeterRegistry, address: int, failed_s: int) -> None:
    """Begin an outage, unless this one or a later one is known already."""
    record = registry.record(address)
    if all(known.failed < failed_s for known in record.outages):
        # A second gasp shows that the first outage has ended.
        registry.add_event(address, failed_s, POWER_FAIL, CLEAR)
        _begin_outage(registry, address, record, failed_s, "last_gasp")
        registry.save(address, record)


def on_sign_of_life(registry: MeterRegistry, address: int) -> None:
    """Clear the power fail of an endpoint from which a frame has come."""
    registry.add_event(address, registry.now_s, POWER_FAIL, CLEAR)


def on_boot(registry: MeterRegistry, address: int, record: pb.MeterRecord, boot: pb.BootInd) -> None:
    """Log the restoration of each outage that a boot lists, and its power fail if no gasp told of that."""
    for outage in boot.outages:
        known = next((each for each in record.outages if each.failed == outage.failed), None)
        if known is None:
            known = _begin_outage(registry, address, record, outage.failed, "boot")
            registry.add_event(address, outage.restored, POWER_FAIL, CLEAR)
        if not known.restored:
            known.restored = outage.restored
            seconds = outage.restored - outage.failed
            registry.add_event(address, outage.restored, POWER_RESTORED, seconds=seconds)


def _begin_outage(
    registry: MeterRegistry, address: int, record: pb.MeterRecord, failed_s: int, source: str
) -> pb.Outage:
    registry.add_event(address, failed_s, POWER_FAIL, SET, source=source)
    del record.outages[: -(_OUTAGES_KEPT - 1)]  # make room for one more
    return record.outages.add(failed=failed_s)
