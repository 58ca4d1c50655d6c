"""Load profile intervals that go from the meter's model to the controller, with no session and no radio.

The meter encodes them as it does for its table, and the client's decoder reads those bytes, so values are
rounded and clamped as in a poll. They are stored after the skipped polls, up to a day of them at a time.
Should the process be killed before that, they are still in the meter, and are fetched like any other gap.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

from emcm.client.load_profile import fill_report
from emcm.client.meter_config import ProfileSetConfig
from emcm.client.profile_blocks import decode_interval
from emcm.controller.metering.load_profile import store_consecutive
from emcm.endpoint.metering.load_profile import LoadProfile
from emcm.fleet.fleet import RunningFleet
from emcm.meter.bulk import record_intervals
from emcm.meter.device import Meter
from emcm.meter.load_profile import SteadyRecording, encode_interval, profile_sets
from emcm.models.load import DAY_S
from emcm.models.setup import MeterSetup
from emcm.protocols.c1219 import config as ids
from emcm.protocols.metering import MAP_BITS
from emcm.protocols.pb import metering_pb2 as pb

# If a clock is further out than this, the endpoint may yet change its mind about the intervals' times.
LARGEST_CLOCK_ERROR_S = 60
# The caches of rows take at most about 60 MiB.
_MOST_KINDS_OF_ROW = 16
_MOST_ROWS_OF_A_KIND = 16_384


class _SteadySet(NamedTuple):
    """A set that records without a break, and whose intervals have all been delivered so far."""

    # As of the newest interval that was delivered.
    recording: SteadyRecording
    # The end of that interval in network time. With a wrong clock, that is not quite when it ended.
    newest_s: int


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


def last_poll_s(feature: LoadProfile, until_s: int) -> int:
    """Return the time of the last poll of any set, up to `until_s`."""
    periods_s = filter(None, feature.metering.profile_periods_s)
    return max(feature.next_poll_s(period_s, until_s) - period_s for period_s in periods_s)


def store_polled(fleet: RunningFleet, feature: LoadProfile, meter: Meter, until_s: int) -> None:
    """Store the intervals that the polls up to `until_s` would have brought, and mark them as delivered."""
    service = fleet.controller.metering
    assert service is not None
    for profile_set, period_s in _polled_sets(feature):
        steady = _find_steady(feature, profile_set, meter)
        if steady is None:
            continue
        length_s = profile_set.interval_s
        polled_s = feature.next_poll_s(period_s, until_s) - period_s
        recording = steady.recording
        # An interval has to have ended both in the meter and in network time.
        count = (polled_s - max(recording.end_s, steady.newest_s)) // length_s
        if count <= 0:
            continue
        table = ids.PROFILE_DATA[profile_set.number]
        ends_s = range(recording.end_s + length_s, recording.end_s + count * length_s + 1, length_s)
        values = record_intervals(meter, meter.setup.recorders[table], ends_s)
        to_row = _row_maker(meter.setup, table, recording.common_status, recording.channel_status)
        rows = list(map(to_row, values))
        address = feature.context.address
        order_id = feature.metering.authority.orderId
        store_consecutive(service.registry, address, order_id, profile_set.number, steady.newest_s, rows)
        feature.skip_delivered(profile_set, count, pb.Interval.FromString(rows[0]).status)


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
    # A meter finds that daylight saving has changed only when it is next asked.
    if state.offset_s != meter.offset_s(feature.metering.now_s):
        return None
    in_meter = profile_sets(state, meter.setup).get(ids.PROFILE_DATA[profile_set.number])
    length_s = profile_set.interval_s
    recording = in_meter and in_meter.steady_after(anchor.stamp // length_s + anchor.count - 1)
    if not recording:
        return None
    newest_s = anchor.first + (anchor.count - 1) * length_s
    is_same_block = recording.sequence == anchor.sequence
    is_same_place = is_same_block and recording.intervals_in_block == anchor.skip + anchor.count
    if not is_same_place or abs(newest_s - recording.end_s) > LARGEST_CLOCK_ERROR_S:
        return None
    return _SteadySet(recording, newest_s)


@lru_cache(maxsize=_MOST_KINDS_OF_ROW)
def _row_maker(setup: MeterSetup, table: int, common: int, code: int) -> Callable[[tuple[int, ...]], bytes]:
    """Return a function that turns the values of an interval with this status into the controller's row."""
    recorder = setup.recorders[table]

    # The same few thousand values come again and again.
    @lru_cache(maxsize=_MOST_ROWS_OF_A_KIND)
    def to_row(values: tuple[int, ...]) -> bytes:
        in_table = encode_interval(setup.layouts.config, recorder, values, common, code)
        report = pb.LoadProfileReport()
        fill_report(report, {0: decode_interval(recorder.block, in_table)}, recorder.interval_s)
        return report.intervals[0].SerializeToString()

    return to_row
