"""Billing reads that take ST23 straight from the meter's model, with no session.

Each is made at its own time, because a meter keeps no past values of its registers. A session takes a second
or so to get as far as ST23, and the registers go on counting meanwhile. Those delays are the same in every
session of one kind, so they are learnt from one that is made in full.
"""

from functools import partial
from typing import NamedTuple

from emcm.client.meter_time import MeterClock
from emcm.endpoint.feature import Feature
from emcm.endpoint.metering.billing import Billing
from emcm.endpoint.metering.fast_billing import ON_TIME_S, FastBilling
from emcm.fleet.fleet import RunningFleet
from emcm.kernel.clock import SECOND
from emcm.meter.device import Meter
from emcm.protocols.c1219 import config as ids
from emcm.protocols.metering import PROFILE
from emcm.protocols.pb import metering_pb2 as pb


class ReadDelays(NamedTuple):
    """How long after its time a read is stamped, and how long after it the meter is asked."""

    stamp_s: int
    meter_s: int


def learn_delays(feature: Feature, meter: Meter, began_us: int) -> ReadDelays | None:
    """Return the delays of a session that has just ended, in which only `feature` had a turn.

    Returns None unless it made a plain read of the registers, and began on a whole second.
    """
    began_s, late_us = divmod(began_us, SECOND)
    if late_us or meter.metrology is None or feature.metering.now_s - began_s > ON_TIME_S:
        return None
    stamp_s = None
    if isinstance(feature, Billing):
        stamp_s = feature.plain_read_s
    elif isinstance(feature, FastBilling):
        stamp_s = began_s
    # The meter has counted up to the moment at which it was last asked.
    asked_s = meter.metrology.at_s
    if stamp_s is None or not began_s <= stamp_s <= asked_s:
        return None
    return ReadDelays(stamp_s - began_s, asked_s - began_s)


def read_billing(fleet: RunningFleet, feature: Billing, meter: Meter, delays: ReadDelays) -> bool:
    """Make the billing read that is due, and queue its report. Returns False if it needs a session."""
    if feature.due_s * SECOND != fleet.clock.now_us:
        return False
    asked_s = feature.due_s + delays.meter_s
    clock = MeterClock(asked_s, meter.offset_s(asked_s), feature.metering.client_settings.zone)
    read_image = partial(meter.read, ids.REGISTERS, asked_s * SECOND)
    return feature.take_directly(feature.due_s + delays.stamp_s, read_image, clock)


def read_fast_billing(fleet: RunningFleet, feature: FastBilling, meter: Meter, delays: ReadDelays) -> bool:
    """Make the fast billing read that is due, and store it. Returns False if it needs a session."""
    if feature.due_s * SECOND != fleet.clock.now_us:
        return False
    asked_s = feature.due_s + delays.meter_s
    report = feature.take_directly(partial(meter.read, ids.REGISTERS, asked_s * SECOND))
    if report is None:
        return False
    service = fleet.controller.metering
    assert service is not None
    service.on_report(feature.context.address, PROFILE, pb.Report(billing=report).SerializeToString())
    return True
