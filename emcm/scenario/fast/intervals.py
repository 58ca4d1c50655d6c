"""Load profile intervals that go from the meter's model to the controller, with no session and no radio.

The meter encodes them as it does for its table, and the client's decoder reads those bytes, so values are
rounded and clamped as in a poll. They are stored after the skipped polls, up to a day of them at a time.
Should the process be killed before that, they are still in the meter, and are fetched like any other gap.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

from emcm.client.load_profile import fill_report
from emcm.client.meter_config import ProfileSetConfig
from emcm.client.profile_blocks import decode_interval
from emcm.controller.metering.load_profile import store_consecutive
from emcm.endpoint.metering.load_profile import LoadProfile
from emcm.fleet.fleet import RunningFleet
from emcm.meter.device import Meter
from emcm.meter.load_profile import ProfileSet, profile_sets
from emcm.models.load import DAY_S
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.intervals import BlockLayout
from emcm.protocols.metering import MAP_BITS
from emcm.protocols.pb import metering_pb2 as pb

# If a clock is further out than this, the endpoint may yet change its mind about the intervals' times.
_LARGEST_CLOCK_ERROR_S = 60
_MOST_CACHED_ROWS = 16_384


class _SteadySet(NamedTuple):
    """A set that records without a break, and whose intervals have all been delivered so far."""

    recording: ProfileSet
    # The newest interval that was delivered: its number in the meter, and the network time of its end.
    newest: int
    newest_s: int
    # What to add to network time to get the time on the meter's clock.
    offset_s: int


def skippable_s(feature: LoadProfile, meter: Meter) -> int:
    """Return for how long the load profile's polls can be skipped, which is 0 unless every set is steady."""
    span_s = DAY_S
    for profile_set, period_s in _polled_sets(feature):
        # With more than this between two polls, the controller has to ask for the rest.
        leaves_gaps = period_s > MAP_BITS * profile_set.interval_s
        if leaves_gaps or _find_steady(feature, profile_set, meter) is None:
            return 0
        held_s = (profile_set.blocks.count - 1) * profile_set.block.interval_count * profile_set.interval_s
        span_s = min(span_s, held_s // 2)
    return span_s


def store_polled(fleet: RunningFleet, feature: LoadProfile, meter: Meter, before_s: int) -> None:
    """Store the intervals that the polls before `before_s` would have brought, and mark them as delivered."""
    service = fleet.controller.metering
    assert service is not None
    for profile_set, period_s in _polled_sets(feature):
        steady = _find_steady(feature, profile_set, meter)
        if steady is None:
            continue
        length_s = profile_set.interval_s
        last_poll_s = feature.next_poll_s(period_s, before_s - 1) - period_s
        # An interval has to have ended both by the meter's clock and in network time.
        count = min(
            (last_poll_s + steady.offset_s) // length_s - steady.newest,
            (last_poll_s - steady.newest_s) // length_s,
        )
        if count <= 0:
            continue
        numbers = range(steady.newest + 1, steady.newest + 1 + count)
        data = steady.recording.encode_in_last_run(meter.profile.config, numbers)
        size = profile_set.block.interval.size
        to_row = _row_maker(profile_set.block)
        rows = [to_row(data[at : at + size]) for at in range(0, len(data), size)]
        address = feature.context.address
        order_id = feature.metering.authority.orderId
        store_consecutive(service.registry, address, order_id, profile_set.number, steady.newest_s, rows)
        feature.skip_delivered(profile_set, count, decode_interval(profile_set.block, data).status)


def _polled_sets(feature: LoadProfile) -> Iterator[tuple[ProfileSetConfig, int]]:
    """Yield each of the meter's sets that the data order has read, with the period of its polls."""
    config = feature.metering.meter
    assert config is not None
    for number, period_s in enumerate(feature.metering.profile_periods_s):
        if period_s and number in config.profile_sets:
            yield config.profile_sets[number], period_s


def _find_steady(feature: LoadProfile, profile_set: ProfileSetConfig, meter: Meter) -> _SteadySet | None:
    """Find where in the meter the next poll would go on. Returns None if that is not plain."""
    state = meter.metrology
    anchor = feature.delivered_anchor(profile_set)
    if state is None or anchor is None:
        return None
    recording = profile_sets(state, meter.setup).get(ids.PROFILE_DATA[profile_set.number])
    length_s = profile_set.interval_s
    newest = anchor.stamp // length_s + anchor.count - 1
    if recording is None or recording.place_in_last_run(newest) != (
        anchor.sequence,
        anchor.skip + anchor.count,
    ):
        return None
    if abs(anchor.stamp - anchor.first - state.offset_s) > _LARGEST_CLOCK_ERROR_S:
        return None
    return _SteadySet(recording, newest, anchor.first + (anchor.count - 1) * length_s, state.offset_s)


@lru_cache(maxsize=8)
def _row_maker(block: BlockLayout) -> Callable[[bytes], bytes]:
    """Return `_to_row` for one layout, with a cache: the same few thousand values come again and again."""
    return lru_cache(maxsize=_MOST_CACHED_ROWS)(partial(_to_row, block))


def _to_row(block: BlockLayout, data: bytes) -> bytes:
    """Turn an interval's bytes in the meter's table into what the controller stores of it."""
    report = pb.LoadProfileReport()
    fill_report(report, {0: decode_interval(block, data)}, interval_s=1)
    return report.intervals[0].SerializeToString()
