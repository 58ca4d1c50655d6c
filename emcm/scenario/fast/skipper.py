"""Deciding which of one endpoint's sessions with its meter can be skipped.

Each time that the endpoint's scheduler is about to open a session, it asks its `PollSkipper` first. That
looks for the next moment at which a session may be needed, such as a billing read or the poll after a sag.
It then moves each poll that is due before that moment on to its first time after it.

A poll can be skipped only if it has been made in full, and nothing has changed since that it would notice.
So the endpoint polls in full for a while after it boots, and after a change of daylight saving, of the
meter's clock, of its programming or of the data order.

A session may have to wait for the one before it, which changes its time stamps. So nothing is skipped within
a *margin* before a session that is needed.
"""

from collections.abc import Callable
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
from emcm.kernel.store import TICK_US
from emcm.links.usp.transfer import Listener, TransferEvent
from emcm.meter import scheduled_actions
from emcm.meter.memory import SCHEDULED_ACTIONS, next_zone_change_s, zone_at
from emcm.models.load import DAY_S
from emcm.protocols.metering import BILLING, PROFILE
from emcm.scenario.fast import intervals, registers, sags
from emcm.scenario.fast.registers import ReadDelays

# The features whose turns can be skipped.
_POLLS = (LoadProfile, QualityEvents, FlagReports, TimeSync)
# The features whose turns change nothing in the meter that a poll would find.
_READS = (*_POLLS, Billing, FastBilling, QualityMetrics)
# A poll is made in full this often after a change. The first finds the change, and the second finds no more.
_TURNS_AFTER_A_CHANGE = 2
# The margin is twice the longest session so far, and this for one that has more to read.
_SPARE_S = 5
_HOUR_S = 3600
_ENDPOINTS_PER_TICK = 128
_LONGEST_SKIP_S = 2 * DAY_S


class PollSkipper:
    """Skips the polls of one endpoint, from its boot to the time `end_s`. It is a scheduler's `Shortcut`."""

    __slots__ = (
        "_conditions",
        "_end_s",
        "_endpoint",
        "_events_polled_s",
        "_fleet",
        "_margin_s",
        "_meter",
        "_metering",
        "_read_delays",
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
        self._margin_s = _SPARE_S
        # The polls before this time are skipped.
        self._resume_s = 0
        self._events_polled_s = 0
        # What `_present_conditions` gave last.
        self._conditions: tuple[object, ...] = ()
        # The polls that are to be made in full, each as often as it is listed.
        self._turns_owed: list[Feature] = []
        self._read_delays: dict[Feature, ReadDelays] = {}

    def take_turns(self) -> bool:
        """Deal with all the features that are due without a session, or return False."""
        now_s = self._metering.now_s
        if now_s >= self._resume_s and self._is_settled(now_s):
            self._skip_polls(now_s)
        due = [feature for feature in self._scheduler.features if feature.due_s <= now_s]
        if not due:
            return True
        fast_billing = self._scheduler.feature(FastBilling)
        delays = self._read_delays.get(fast_billing)
        if due != [fast_billing] or delays is None or now_s >= self._resume_s:
            return False
        return registers.read_fast_billing(self._fleet, fast_billing, self._meter, delays)

    def on_session(self, began_us: int, due: list[Feature]) -> None:
        """Learn from a session that was made in full, in which the `due` features had their turns."""
        began_s = began_us // SECOND
        took_s = self._metering.now_s - began_s + 1
        self.sessions += 1
        self._margin_s = max(self._margin_s, 2 * took_s + _SPARE_S)
        for feature in due:
            if not isinstance(feature, _READS):
                self._on_change()
            elif feature in self._turns_owed:
                self._turns_owed.remove(feature)
            if isinstance(feature, QualityEvents):
                self._events_polled_s = began_s
        if len(due) == 1 and not self._scheduler.has_errors:
            delays = registers.learn_delays(due[0], self._meter, began_us)
            if delays is not None:
                self._read_delays[due[0]] = delays

    def deliver(self, stream: int, message: bytes, listener: Listener) -> bool:
        """Take a report of readings to the controller with no radio, from the first skip until `end_s`."""
        has_skipped = self._resume_s > 0
        if not (has_skipped and self._metering.now_s < self._end_s and stream in (BILLING, PROFILE)):
            return False

        def arrive() -> None:
            address = self._endpoint.address
            self._fleet.controller.on_message(address, stream, number=0, mark=0, message=message)
            listener(address, TransferEvent.DELIVERED, 0)

        # The sender expects to have returned before it is told.
        self._fleet.clock.call_later(0, arrive)
        return True

    def store_skipped(self) -> None:
        """Report at once what the polls that have been skipped so far would have found."""
        if self._metering.now_s < self._resume_s:
            self._store_intervals()
            self._report_events()

    # Whether to skip

    def _is_settled(self, now_s: int) -> bool:
        """Return whether nothing has changed since the last look, and nothing is under way."""
        conditions = self._present_conditions(now_s)
        if conditions != self._conditions or self._is_busy():
            self._conditions = conditions
            self._on_change()
            return False
        is_clock_right = abs(self._meter.ahead_us) <= intervals.LARGEST_CLOCK_ERROR_S * SECOND
        is_healthy = is_clock_right and not self._scheduler.has_errors
        return is_healthy and self._metering.reports.is_empty and not self._may_delay_fast_billing()

    def _present_conditions(self, now_s: int) -> tuple[object, ...]:
        """Return all that a poll's result depends on, besides the meter's counting."""
        meter = self._meter
        zone = self._metering.client_settings.zone
        return (
            self._metering.authority,
            meter.setup,
            meter.changed.get(SCHEDULED_ACTIONS),
            meter.offset_s(now_s),
            None if zone is None else zone_at(zone, now_s)[0],
        )

    def _on_change(self) -> None:
        """Have each kind of poll and read made in full again, before any of that kind is skipped."""
        self._turns_owed = [self._scheduler.feature(kind) for kind in _POLLS * _TURNS_AFTER_A_CHANGE]
        self._read_delays.clear()

    def _is_busy(self) -> bool:
        """Return whether a program, a firmware image or a request may reach the endpoint at any time."""
        address = self._endpoint.address
        controller = self._fleet.controller
        assert controller.metering is not None
        return (
            self._endpoint.programs.is_busy
            or bool(controller.busy_with(address))
            or any(campaign.state == RUNNING for campaign in controller.campaigns.known.values())
            or controller.metering.has_work_for(address)
        )

    def _may_delay_fast_billing(self) -> bool:
        """Return whether some polls come so shortly before a fast billing read that it has to wait."""
        order = self._metering.order
        if not order.fastBillingPeriod:
            return False
        periods = (*order.loadProfilePeriods, order.powerQualityPeriod, order.eventPeriod, order.flagPeriod)
        # All polls have one offset from a multiple of this, and the reads have none.
        common_s = gcd(order.fastBillingPeriod, _HOUR_S, *periods)
        return -self._scheduler.feature(TimeSync).due_s % common_s <= self._margin_s

    # Skipping

    def _skip_polls(self, now_s: int) -> None:
        """Move the polls on to the next time at which a session may be needed, if that is still to come."""
        scheduler = self._scheduler
        billing = scheduler.feature(Billing)
        others = [each for each in scheduler.features if each.due_s != NEVER and each is not billing]
        needed_s = min(map(self._first_needed_s, others), default=NEVER)
        needed_s = self._next_change_s(now_s, needed_s)
        if billing.due_s <= now_s < needed_s - self._margin_s:
            self._read_billing(billing)
        resume_s = min(needed_s, billing.due_s) - self._margin_s
        if resume_s <= now_s:
            return
        self._resume_s = resume_s

        self._plan_reports()
        for poll in others:
            if poll.due_s < resume_s and isinstance(poll, _POLLS):
                poll.due_s = poll.next_due_s(resume_s - 1)

    def _plan_reports(self) -> None:
        """Have what the polls before `_resume_s` would find reported at the time of the last of them."""
        load_profile = self._scheduler.feature(LoadProfile)
        if load_profile.due_s < self._resume_s:
            last_poll_s = intervals.last_poll_s(load_profile, self._resume_s - 1)
            self._call_in_second(last_poll_s, self._store_intervals)
        events = self._scheduler.feature(QualityEvents)
        if events.due_s < self._resume_s:
            sags.skip_next_poll(events, self._meter)
            last_poll_s = events.next_due_s(self._resume_s - 1) - self._metering.order.eventPeriod
            if sags.has_event(self._meter, self._events_polled_s, last_poll_s):
                self._call_in_second(last_poll_s, self._report_events)
            self._events_polled_s = last_poll_s

    def _call_in_second(self, time_s: int, callback: Callable[[], None]) -> None:
        """Call back in one of that second's ticks, so that a fleet's rows never wait in memory at once."""
        clock = self._fleet.clock
        within_us = self._endpoint.address // _ENDPOINTS_PER_TICK * TICK_US % SECOND
        clock.call_at(max(clock.now_us, time_s * SECOND + within_us), callback)

    def _store_intervals(self) -> None:
        load_profile = self._scheduler.feature(LoadProfile)
        intervals.store_polled(self._fleet, load_profile, self._meter, self._metering.now_s)

    def _report_events(self) -> None:
        events = self._scheduler.feature(QualityEvents)
        now_s = self._metering.now_s
        sags.report_logged(events, self._meter)
        if not sags.has_event(self._meter, now_s - self._metering.order.eventPeriod, now_s):
            sags.skip_next_poll(events, self._meter)

    def _read_billing(self, billing: Billing) -> None:
        """Make the billing read that is due without a session, if it can be."""
        delays = self._read_delays.get(billing)
        # A fast billing read may share the session, or have to wait for it.
        if delays is not None and not self._metering.order.fastBillingPeriod:
            registers.read_billing(self._fleet, billing, self._meter, delays)

    def _first_needed_s(self, feature: Feature) -> int:
        """Return the first of a feature's turns that needs a session, or a time before it."""
        if feature in self._turns_owed:
            return feature.due_s
        if isinstance(feature, LoadProfile):
            return feature.due_s + intervals.skippable_s(feature, self._meter)
        if isinstance(feature, QualityEvents):
            span_s = range(self._events_polled_s, self._metering.now_s + _LONGEST_SKIP_S + self._margin_s)
            return sags.first_needed_s(feature, self._meter, span_s, self._margin_s)
        if isinstance(feature, FlagReports):
            is_known = self._metering.reported_status is not None and not self._metering.is_status_in_doubt
            return NEVER if is_known else feature.due_s
        if isinstance(feature, TimeSync) or feature in self._read_delays:
            return NEVER
        return feature.due_s

    def _next_change_s(self, now_s: int, latest_s: int) -> int:
        """Return when something besides a feature's turn ends the skipping, or `latest_s` if not before."""
        meter = self._meter
        until_s = min(
            latest_s,
            self._end_s,
            now_s + _LONGEST_SKIP_S,
            self._scheduler.feature(FirmwareUpdate).activation_s,
            *(action.true_due_s(meter) for action in scheduled_actions.load(meter)),
        )
        for zone in {meter.zone, self._metering.client_settings.zone or meter.zone}:
            until_s = next_zone_change_s(zone, now_s, until_s)
        return until_s
