"""Deciding which of one endpoint's polls can be skipped.

Each time that the endpoint's scheduler is about to open a session, it asks its `PollSkipper` first. That
looks for the next moment at which a real session is needed, such as a billing read or the poll after a sag.
It then moves every poll that is due before that moment on to its first time after it.

A poll can be skipped only if the same poll has lately been made in full, and nothing has changed since that
it would notice. So the endpoint polls in full for a while after it boots, and after a change of daylight
saving, of the meter's clock, of its programming or of the data order.
"""

from math import gcd

from emcm.controller.stored import RUNNING
from emcm.endpoint.endpoint import Endpoint
from emcm.endpoint.feature import NEVER, Feature
from emcm.endpoint.metering.billing import Billing
from emcm.endpoint.metering.fast_billing import FastBilling
from emcm.endpoint.metering.firmware import FirmwareUpdate
from emcm.endpoint.metering.flags import FlagReports
from emcm.endpoint.metering.load_profile import LoadProfile
from emcm.endpoint.metering.quality import QualityMetrics
from emcm.endpoint.metering.quality_events import QualityEvents
from emcm.endpoint.metering.time_sync import TimeSync
from emcm.fleet.fleet import RunningFleet
from emcm.kernel.clock import SECOND
from emcm.meter import metrology, scheduled_actions
from emcm.meter.memory import SCHEDULED_ACTIONS, next_zone_change_s, zone_at
from emcm.models.load import DAY_S
from emcm.scenario.fast import intervals, summations

# The features whose turns can be skipped.
_POLLS = (LoadProfile, QualityEvents, FlagReports, TimeSync)
# The features whose turns change nothing in the meter that a poll would find.
_READS = (*_POLLS, Billing, FastBilling, QualityMetrics)
# A poll is made in full this often after a change. The first finds the change, and the second finds no more.
_TURNS_AFTER_A_CHANGE = 2
# Added to the time that the sessions so far have taken, for one that has more to read.
_SPARE_S = 5
_HOUR_S = 3600
_LONGEST_SKIP_S = 2 * DAY_S


class PollSkipper:
    """Skips the polls of one endpoint, from its boot to the time `end_s`. It is a scheduler's `Shortcut`."""

    __slots__ = (
        "_conditions",
        "_end_s",
        "_endpoint",
        "_events_polled_s",
        "_fleet",
        "_has_skipped_intervals",
        "_longest_session_s",
        "_meter",
        "_metering",
        "_read_delay_s",
        "_resume_s",
        "_scheduler",
        "_turns_owed",
        "sessions",
    )

    def __init__(self, fleet: RunningFleet, endpoint: Endpoint, end_s: int) -> None:
        meter = fleet.radio.meter(endpoint.address)
        assert meter is not None
        assert endpoint.scheduler is not None
        assert endpoint.context.metering is not None
        self._fleet = fleet
        self._endpoint = endpoint
        self._scheduler = endpoint.scheduler
        self._metering = endpoint.context.metering
        self._meter = meter
        self._end_s = end_s
        # How many scheduled sessions have been made in full.
        self.sessions = 0
        self._longest_session_s = 0
        # The polls before this time are skipped.
        self._resume_s = 0
        # Whether some of those have intervals that are not stored yet.
        self._has_skipped_intervals = False
        self._events_polled_s = 0
        # What `_present_conditions` gave last.
        self._conditions: tuple[object, ...] = ()
        # The polls that are to be made in full, each as often as it is listed.
        self._turns_owed: list[Feature] = []
        # See `summations.read_delay_s`.
        self._read_delay_s: int | None = None
        self._on_change()

    # What the scheduler calls

    def take_turns(self) -> bool:
        """Deal with all the features that are due without a session, or return False."""
        now_s = self._metering.now_s
        if now_s >= self._resume_s:
            self.store_skipped()
            self._skip_polls(now_s)
        due = [feature for feature in self._scheduler.features if feature.due_s <= now_s]
        if not due:
            return True
        fast_billing = self._scheduler.feature(FastBilling)
        if due != [fast_billing] or now_s >= self._resume_s or self._read_delay_s is None:
            return False
        return summations.read_directly(self._fleet, fast_billing, self._meter, self._read_delay_s)

    def on_session(self, began_us: int, due: list[Feature]) -> None:
        """Learn from a session that was made in full, in which the `due` features had their turns."""
        began_s = began_us // SECOND
        self.sessions += 1
        self._longest_session_s = max(self._longest_session_s, self._metering.now_s - began_s + 1)
        for feature in due:
            if not isinstance(feature, _READS):
                self._on_change()
            elif feature in self._turns_owed:
                self._turns_owed.remove(feature)
            if isinstance(feature, QualityEvents):
                self._events_polled_s = began_s
        if len(due) == 1 and isinstance(due[0], FastBilling):
            self._read_delay_s = summations.read_delay_s(due[0], self._meter, began_us)

    def store_skipped(self) -> None:
        """Store the intervals of the polls that have been skipped, as far as the present."""
        if self._has_skipped_intervals:
            self._has_skipped_intervals = False
            before_s = min(self._resume_s, self._metering.now_s)
            intervals.store_polled(self._fleet, self._scheduler.feature(LoadProfile), self._meter, before_s)

    # Whether to skip

    def _skip_polls(self, now_s: int) -> None:
        """Move the polls on to the next time at which a session is needed, if that is still to come."""
        conditions = self._present_conditions(now_s)
        if conditions != self._conditions or self._is_busy():
            self._conditions = conditions
            self._on_change()
            return
        if self._scheduler.has_errors or not self._metering.reports.is_empty:
            return
        # A session may have to wait for the one before it, so that one must not be skipped.
        margin_s = 2 * self._longest_session_s + _SPARE_S
        if self._may_delay_fast_billing(margin_s):
            return
        needed_s = min([self._first_needed_s(feature, margin_s) for feature in self._scheduler.features])
        resume_s = self._next_change_s(now_s, needed_s) - margin_s
        if resume_s <= now_s:
            return
        self._resume_s = resume_s
        for kind in _POLLS:
            poll = self._scheduler.feature(kind)
            if poll.due_s < resume_s:
                poll.due_s = poll.next_due_s(resume_s - 1)
                self._has_skipped_intervals |= kind is LoadProfile

    def _present_conditions(self, now_s: int) -> tuple[object, ...]:
        """Return all that a poll's result depends on, besides the meter's counting."""
        meter = self._meter
        zone = self._metering.client_settings.zone
        return (
            self._metering.authority,
            meter.setup,
            meter.changed.get(SCHEDULED_ACTIONS),
            meter.offset_s(now_s),
            zone and zone_at(zone, now_s)[0],
        )

    def _on_change(self) -> None:
        """Have every poll made in full again, before any of its kind is skipped."""
        self._turns_owed = [self._scheduler.feature(kind) for kind in _POLLS * _TURNS_AFTER_A_CHANGE]
        self._read_delay_s = None

    def _is_busy(self) -> bool:
        """Return whether a program, a firmware image or a data order may reach the endpoint at any time."""
        address = self._endpoint.address
        controller = self._fleet.controller
        assert controller.metering is not None
        return (
            self._endpoint.programs.is_busy
            or bool(controller.busy_with(address))
            or any(campaign.state == RUNNING for campaign in controller.campaigns.known.values())
            or controller.metering.has_work_for(address)
        )

    def _may_delay_fast_billing(self, margin_s: int) -> bool:
        """Return whether some polls come so shortly before a fast billing read that it has to wait."""
        order = self._metering.order
        if not order.fastBillingPeriod:
            return False
        periods = (*order.loadProfilePeriods, order.powerQualityPeriod, order.eventPeriod, order.flagPeriod)
        # All polls have one offset from a multiple of this, and the reads have none.
        common_s = gcd(order.fastBillingPeriod, _HOUR_S, *periods)
        return -self._scheduler.feature(TimeSync).due_s % common_s <= margin_s

    # Until when to skip

    def _first_needed_s(self, feature: Feature, margin_s: int) -> int:
        """Return the first of a feature's turns that needs a session, or a time before it."""
        if feature.due_s == NEVER or feature in self._turns_owed:
            return feature.due_s
        if isinstance(feature, LoadProfile):
            return feature.due_s + intervals.skippable_s(feature, self._meter)
        if isinstance(feature, QualityEvents):
            return self._poll_of_next_event_s(feature, margin_s)
        if isinstance(feature, FlagReports):
            is_known = self._metering.reported_status is not None and not self._metering.is_status_in_doubt
            return NEVER if is_known else feature.due_s
        if isinstance(feature, FastBilling):
            return feature.due_s if self._read_delay_s is None else NEVER
        return NEVER if isinstance(feature, TimeSync) else feature.due_s

    def _poll_of_next_event_s(self, events: QualityEvents, margin_s: int) -> int:
        """Return the first poll that may find a sag or a swell, or that follows one which did."""
        poll_before_last_s = self._events_polled_s - self._metering.order.eventPeriod
        event_s = metrology.next_disturbance_after(self._meter, poll_before_last_s)
        if event_s is None:
            return NEVER
        return max(events.due_s, events.next_due_s(event_s - margin_s))

    def _next_change_s(self, now_s: int, latest_s: int) -> int:
        """Return when something besides a feature's turn ends the skipping, or `latest_s` if not before."""
        meter = self._meter
        times = [latest_s, self._end_s, now_s + _LONGEST_SKIP_S]
        times.append(self._scheduler.feature(FirmwareUpdate).activation_s)
        times.extend(action.true_due_s(meter) for action in scheduled_actions.load(meter))
        until_s = min(times)
        for zone in (meter.zone, self._metering.client_settings.zone or meter.zone):
            until_s = next_zone_change_s(zone, now_s, until_s)
        return until_s
