"""What a fleet file leaves it fair to demand of emcm, once everything is healed.

Healing ends all loss on the radio. It can't widen a channel, shorten a latency or lengthen a timeout, and it
can't make a meter give a table that its profile withholds.
"""

from emcm.fleet.layout import Layout, RealMeter
from emcm.kernel.clock import HOUR, MINUTE, SECOND
from emcm.models.profile import Profile
from emcm.protocols import ota
from emcm.protocols.c1219.config import MANUFACTURER_ID, REGISTERS
from emcm.protocols.c1219.ids import MANUFACTURER

# Generous bounds on one request and its answer, and on one endpoint's reports in a quarter of an hour.
_ROUND_TRIPS = 30
_REPORT_BYTES = 4000


def has_time_to_deliver(layout: Layout, after_us: int = 0) -> bool:
    """Whether the largest request and response fit well within `transfer_timeout`, for every endpoint.

    `after_us` is how long faults may have held them up first.
    """
    return after_us + HOUR + 2 * _exchange_us(layout, ota.MAX_MESSAGE_SIZE) < layout.transfer_timeout_us


def has_room_for_readings(layout: Layout) -> bool:
    """Whether the radio carries readings faster than the meters make them."""
    return has_time_to_deliver(layout) and _exchange_us(layout, _REPORT_BYTES) < 15 * MINUTE


def gives_identity(profile: Profile) -> bool:
    """Whether a plain read of ST1 can succeed."""
    return MANUFACTURER_ID in profile.tables and not _withholds(profile, MANUFACTURER_ID)


def gives_readings(profile: Profile) -> bool:
    """Whether the meter counts energy, and lets an endpoint read every standard table."""
    withholds_some = any(_withholds(profile, table) for table in profile.guards if table < MANUFACTURER)
    return REGISTERS in profile.live and gives_identity(profile) and not withholds_some


def describe_unchecked(layout: Layout) -> list[str]:
    """A sentence for each check that this fleet makes unfair, and that is therefore left out."""
    sentences = []
    if layout.batches and not has_time_to_deliver(layout):
        sentences.append("an endpoint may end in silence, as the radio is slow for the transfer_timeout")
    if layout.batches and layout.metering and not has_room_for_readings(layout):
        sentences.append("readings may be missing, as the radio may be too slow to carry them")
    profiles = {
        batch.meter.name: batch.meter for batch in layout.batches if not isinstance(batch.meter, RealMeter)
    }
    for name, profile in profiles.items():
        if not gives_identity(profile):
            sentences.append(f"the closing read of ST1 may be refused, as the profile {name} withholds it")
        if layout.metering and not gives_readings(profile):
            sentences.append(f"readings may be missing, as the profile {name} does not give them all")
    return sentences


def _withholds(profile: Profile, table: int) -> bool:
    guard = profile.guards.get(table)
    return guard is not None and (guard.refusal is not None or guard.read_after is not None)


def _exchange_us(layout: Layout, size: int) -> int:
    """The time for each endpoint of one access point to boot, and to hear and send `size` bytes."""
    radio = layout.radio
    endpoints = min(sum(len(batch.addresses) for batch in layout.batches), layout.endpoints_per_access_point)
    rates = [bps for bps in (radio.uplink_bps, radio.downlink_bps) if bps]
    airtime_us = sum(endpoints * size * 8 * SECOND // bps for bps in rates)
    return layout.time_delay_us + _ROUND_TRIPS * radio.timing().reply_us + airtime_us
