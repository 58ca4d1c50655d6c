"""Fast billing reads that go from the meter's model to the controller, with no session and no radio.

Each is made at its own time, because a meter keeps no past values of its registers.
"""

from functools import partial

from emcm.endpoint.metering.fast_billing import ON_TIME_S, FastBilling
from emcm.fleet.fleet import RunningFleet
from emcm.kernel.clock import SECOND
from emcm.meter.device import Meter
from emcm.protocols.c1219 import config as ids
from emcm.protocols.metering import PROFILE
from emcm.protocols.pb import metering_pb2 as pb


def read_delay_s(feature: FastBilling, meter: Meter, began_us: int) -> int | None:
    """Return how long after its time a read reaches the meter's registers, which go on counting meanwhile.

    Call it after a session that began at `began_us`, and made only that read. Returns None if that session
    was not a usual one.
    """
    period_s = feature.metering.order.fastBillingPeriod
    if meter.metrology is None or not period_s or began_us % (period_s * SECOND):
        return None
    began_s = began_us // SECOND
    if feature.metering.now_s - began_s > ON_TIME_S:
        return None
    # The meter has counted up to the moment at which it was last asked.
    return max(0, meter.metrology.at_s - began_s)


def read_directly(fleet: RunningFleet, feature: FastBilling, meter: Meter, delay_s: int) -> bool:
    """Make the read that is due at this moment, and store it. Returns False if it needs a session."""
    read_us = fleet.clock.now_us + delay_s * SECOND
    report = feature.take_directly(partial(meter.read, ids.REGISTERS, read_us))
    if report is None:
        return False
    service = fleet.controller.metering
    assert service is not None
    service.on_report(feature.context.address, PROFILE, pb.Report(billing=report).SerializeToString())
    return True
