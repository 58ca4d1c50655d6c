"""What a fleet file leaves it fair to demand of emcm, once everything is healed.

Healing ends all loss on the radio. It can't widen a channel, shorten a latency or lengthen a timeout, and it
can't make a meter give a table that its profile withholds.
"""

from emcm.fleet.config import FleetConfig, RealMeter
from emcm.fleet.g3.config import G3Config
from emcm.kernel.clock import DAY, HOUR, MINUTE, SECOND
from emcm.models.profile import Profile
from emcm.protocols import ota
from emcm.protocols.c1219.config import (
    BY_OFFSET,
    GENERAL_CONFIG,
    MANUFACTURER_ID,
    PROFILE_DATA,
    PROFILE_STATUS,
    REGISTERS,
)
from emcm.protocols.c1219.ids import MANUFACTURER

# Generous bounds on one request and its answer, and on one endpoint's reports in a quarter of an hour.
_ROUND_TRIPS = 30
_REPORT_BYTES = 4000
_WORST_LINE_LOSS = 0.4
# Well within what a meter remembers, of its intervals and of its outages.
_LONGEST_CHECKED_US = 20 * DAY


def has_time_to_deliver(config: FleetConfig, after_us: int = 0) -> bool:
    """Whether the largest request and response fit well within `transfer_timeout`, for every endpoint.

    `after_us` is how long faults may have held them up first.
    """
    return after_us + HOUR + 2 * _exchange_us(config, ota.MAX_MESSAGE_SIZE) < config.transfer_timeout_us


def has_capacity_for_readings(config: FleetConfig) -> bool:
    """Whether the radio carries readings faster than the meters make them."""
    return has_time_to_deliver(config) and _exchange_us(config, _REPORT_BYTES) < 15 * MINUTE


def checked_span_us(config: FleetConfig) -> int:
    """Return how far back both the meters and the controller surely still have their readings."""
    return min(_LONGEST_CHECKED_US, config.keep_readings_us // 2)


def has_time_to_read(config: FleetConfig, read_timeout_us: int) -> bool:
    """Whether a rollout's read of a meter's configuration is surely answered within its read timeout."""
    return has_time_to_deliver(config) and _exchange_us(config, _REPORT_BYTES) < read_timeout_us


def gives_configuration(profile: Profile) -> bool:
    """Whether a rollout can read the tables that say which meter it is, and how its tables are laid out."""
    return gives_identity(profile) and not _withholds(profile, GENERAL_CONFIG)


def gives_identity(profile: Profile) -> bool:
    """Whether a plain read of ST1 can succeed."""
    return MANUFACTURER_ID in profile.tables and not _withholds(profile, MANUFACTURER_ID)


def gives_readings(profile: Profile) -> bool:
    """Whether the meter counts energy, and lets an endpoint read all of its tables, however long."""
    if REGISTERS not in profile.live or not gives_identity(profile):
        return False
    withholds_some = any(_withholds(profile, table) for table in profile.guards)
    lacks_profile_status = PROFILE_STATUS not in profile.live and not profile.live.isdisjoint(PROFILE_DATA)
    reads_by_offset = bool(profile.config.access & BY_OFFSET)
    return reads_by_offset and not withholds_some and not lacks_profile_status


def can_poll(plan: G3Config) -> bool:
    """Whether the power line lets an answer through before the coordinator stops waiting for it."""
    line = plan.line_settings
    return (
        line.loss <= _WORST_LINE_LOSS
        and _ROUND_TRIPS * line.hops * line.latency_us <= plan.polling.silence_us
    )


def describe_unchecked(config: FleetConfig) -> list[str]:
    """Return a sentence for each check that this fleet makes unfair, and that is therefore left out."""
    sentences = []
    if config.specs and not has_time_to_deliver(config):
        sentences.append("an endpoint may end in silence, as the radio is slow for the transfer_timeout")
    if config.specs and config.metering and not has_capacity_for_readings(config):
        sentences.append("readings may be missing, as the radio may be too slow to carry them")
    if config.g3 is not None and not can_poll(config.g3):
        sentences.append("G3 nodes may go unpolled, as the power line is too lossy, or slow for its silence")
    profiles = {spec.meter.name: spec.meter for spec in config.specs if not isinstance(spec.meter, RealMeter)}
    for name, profile in profiles.items():
        if not gives_identity(profile):
            sentences.append(f"the closing read of ST1 may fail, as the profile {name} withholds it")
        if config.metering and not gives_readings(profile):
            sentences.append(f"readings may be missing, as the profile {name} does not give them all")
    return sentences


def _withholds(profile: Profile, table: int) -> bool:
    guard = profile.guards.get(table)
    if guard is None:
        return False
    # An endpoint knows which procedure a vendor's table needs first, but expects none for a standard one.
    return guard.refusal is not None or (guard.read_after is not None and table < MANUFACTURER)


def _exchange_us(config: FleetConfig, size: int) -> int:
    """Return the time for each endpoint of one access point to boot, and to receive and send `size` bytes."""
    radio = config.radio
    endpoints = min(sum(len(spec.addresses) for spec in config.specs), config.endpoints_per_access_point)
    rates = [bps for bps in (radio.uplink_bps, radio.downlink_bps) if bps]
    airtime_us = sum(endpoints * size * 8 * SECOND // bps for bps in rates)
    return config.time_delay_us + _ROUND_TRIPS * config.radio_timing().reply_us + airtime_us
