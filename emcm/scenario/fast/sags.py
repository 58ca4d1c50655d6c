"""Sags and swells that go from the meter's log to the controller, with no session.

That is possible if the log has each one's time. Otherwise an event gets the time of the poll that finds it,
and that poll is made in full. Like intervals, the events are reported after the skipped polls, and they stay
unread in the meter until then.
"""

from math import ceil

from emcm.client.meter_time import MeterClock
from emcm.endpoint.feature import NEVER
from emcm.endpoint.metering.quality_events import QualityEvents
from emcm.kernel.clock import SECOND
from emcm.meter import logs, metrology
from emcm.meter.device import Meter

# Chance puts one event in each period of a profile's, so up to two can come close together.
_MOST_CLOSE_TOGETHER = 2


def first_needed_s(feature: QualityEvents, meter: Meter, span_s: range, margin_s: int) -> int:
    """Return the first poll that has to be made in full to find one of the events in `span_s`, or NEVER."""
    # The stamp of a clock that is fast may be later than the poll, and is then moved back to that.
    fast_s = max(0, ceil(meter.ahead_us / SECOND))
    event_s = metrology.next_disturbance_after(meter, span_s.start)
    while event_s is not None and event_s in span_s:
        poll_s = max(feature.due_s, feature.next_due_s(event_s - margin_s))
        # Of an event during a poll, only the session itself shows whether it is found then or by the next.
        if poll_s <= event_s + fast_s or not _can_take_directly(feature, meter, len(span_s)):
            return poll_s
        event_s = metrology.next_disturbance_after(meter, event_s)
    return NEVER


def has_event(meter: Meter, after_s: int, until_s: int) -> bool:
    """Return whether chance brings a sag or a swell in that span."""
    event_s = metrology.next_disturbance_after(meter, after_s)
    return event_s is not None and event_s <= until_s


def report_logged(feature: QualityEvents, meter: Meter) -> None:
    """Report the events that the meter has logged up to the present, and mark them as read."""
    table = meter.profile.quality_log
    if table is None or not _can_take_directly(feature, meter, 0):
        return
    now_s = feature.metering.now_s
    log = meter.read(table, now_s * SECOND)
    assert log is not None
    clock = MeterClock(now_s, meter.offset_s(now_s), feature.metering.client_settings.zone)
    if count := feature.take_directly(log, clock):
        logs.change_list(meter, table, lambda shape, data: shape.mark_read(data, count))


def skip_next_poll(feature: QualityEvents, meter: Meter) -> None:
    """Stand in for the poll after one that found events, which sees only that they are marked as read."""
    config = feature.metering.meter
    if config is None or config.dialect.log is None or not feature.reads_log:
        return
    if log := meter.stored(config.dialect.log):
        feature.note_read_log(log)


def _can_take_directly(feature: QualityEvents, meter: Meter, span_s: int) -> bool:
    """Return whether the polls would report each event with its own time, and the log holds a span's."""
    config = feature.metering.meter
    order = feature.metering.order
    profile = meter.profile
    if config is None or profile.quality_log is None or not (feature.reads_log and config.has_clock):
        return False
    dialect = config.dialect
    is_usual_log = (
        profile.quality_log == dialect.log and profile.actions.get(dialect.log_read or 0) == "quality_read"
    )
    event_period_s = profile.service.disturbance_s
    drops_none = 0 < order.eventPeriod < event_period_s and order.eventRecords >= _MOST_CLOSE_TOGETHER
    shape = logs.list_shape_of(meter.setup.layouts, profile.quality_log)
    if not (is_usual_log and drops_none) or shape is None:
        return False
    return span_s // event_period_s + _MOST_CLOSE_TOGETHER <= shape.slots
