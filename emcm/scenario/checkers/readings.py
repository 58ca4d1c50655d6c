"""The invariants of readings: what the controller stored, against what the meters themselves show."""

from collections.abc import Sequence
from decimal import Decimal
from itertools import groupby, pairwise
from typing import NamedTuple

from emcm.controller.metering import queries
from emcm.controller.metering.meter_registry import MeterRegistry
from emcm.controller.metering.records import EventRecord
from emcm.controller.metering.scaling import INTERVAL, Reading
from emcm.kernel.clock import DAY, HOUR, MINUTE, SECOND
from emcm.kernel.notation import format_time
from emcm.kernel.store import Journal
from emcm.meter.device import Meter
from emcm.meter.metrology_state import MetrologyState
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.numbers import rollover
from emcm.protocols.c1219.sources import sources
from emcm.scenario.checkers import Checker, CheckerContext, Violation, limits
from emcm.scenario.checkers.observing import meter_of

ONCE = "stored_once"
KEPT = "no_reading_lost"
ADDS_UP = "intervals_add_up"

_QUARTER_US = 15 * MINUTE
_ENERGY = "energy_delivered"
_CLOCK_SET = {"1.4.64", "1.4.128"}
_OVERFLOW = "1.4.1"
_SKIPPED = "1.4.4"
_RECONFIGURED = "1.4.6"
# A program can leave a meter in a state that no endpoint can read. These events then say so.
_ERRORS = ("meter_programming_error", "meter_comm_error")
# An endpoint that can't read its meter waits an hour before it tries again.
_LEAST_PATIENCE_US = 3 * HOUR
# A clock that is out by no more than this ends its intervals nearest to the right quarter hours.
_SMALL_CLOCK_ERROR_S = 240


class _Sample(NamedTuple):
    """A meter's forward energy at a quarter hour, read past its endpoint."""

    time_us: int
    kwh: Decimal | None
    rollover_kwh: Decimal
    setup: object
    clock_error_s: int
    # How often the endpoint's meter had been swapped by then.
    swaps: int
    # What faults have added to the register alone. `data_faults.py` checks that against their history.
    error_kwh: Decimal
    state: MetrologyState | None


class ReadingChecker(Checker):
    """Samples each meter every quarter of an hour, and checks the stored readings against those samples."""

    def __init__(self, context: CheckerContext) -> None:
        super().__init__(context)
        self._fleet = fleet = context.fleet
        self._radio_has_capacity = limits.has_capacity_for_readings(fleet.config)
        self._seen: set[tuple[object, ...]] = set()
        self._samples: dict[int, list[_Sample]] = {}
        if fleet.config.metering:
            fleet.controller_host.subscribers.append(self)
            self._sample()

    def on_readings(self, journal: Journal, readings: Sequence[Reading]) -> None:
        journal.then(self._check_stored_once, readings)

    def on_event(self, journal: Journal, event: EventRecord) -> None:
        journal.then(
            self.context.timeline.note, event.endpoint, f"event {event.name} {event.state or ''}".strip()
        )

    async def at_end(self) -> None:
        """Check the readings, giving those that are still on their way time to arrive."""
        fleet = self._fleet
        if not fleet.config.metering:
            return
        until_us = fleet.clock.now_us + _QUARTER_US
        # A backlog shrinks by at least one interval in each period.
        backlog_us = min(until_us - self.context.timeline.start_us, DAY)
        await fleet.advance(2 * _QUARTER_US)
        while (violation := await self._check(until_us)) and violation.invariant == KEPT:
            give_up_us = until_us + _LEAST_PATIENCE_US + backlog_us + await self._longest_wait_us()
            if fleet.clock.now_us >= give_up_us:
                break
            await fleet.advance(2 * _QUARTER_US)
        if violation is not None:
            self.context.report(violation)

    async def _longest_wait_us(self) -> int:
        """Return how long the data orders may keep a reading in its meter."""
        metering = (await self._fleet.controller_host.up()).metering
        assert metering is not None
        waits_s = [
            max(order.fastBillingPeriod, *order.loadProfilePeriods, 0) + order.spread
            for _, order in metering.registry.orders.values()
        ]
        return max(waits_s, default=0) * SECOND

    def _check_stored_once(self, readings: Sequence[Reading]) -> None:
        for each in readings:
            key = each.endpoint, each.time_us, each.kind, each.quantity, each.tier, each.source
            if key in self._seen and each.source not in ("on_demand", "power_quality"):
                what = f"the {each.kind} of {each.quantity} at {format_time(each.time_us)}"
                self.context.report(Violation(ONCE, f"{what} was stored twice", each.endpoint))
            self._seen.add(key)

    def _sample(self) -> None:
        clock = self._fleet.clock
        clock.call_later(_QUARTER_US - clock.now_us % _QUARTER_US, self._sample)
        for address in self._fleet.radio.specs:
            if (meter := self._fleet.radio.meter(address)) is not None:
                self._samples.setdefault(address, []).append(
                    _take_sample(meter, clock.now_us, self._fleet.radio.meter_lines.swaps[address])
                )

    async def _check(self, until_us: int) -> Violation | None:
        """Return the first violation among all endpoints' readings up to `until_us`, if there is one."""
        store = self._fleet.store
        since_us = until_us - limits.checked_span_us(self._fleet.config)
        metering = (await self._fleet.controller_host.up()).metering
        assert metering is not None
        stored = {}
        async for readings in queries.readings(store, self._samples, since_us):
            stored[readings[0].endpoint] = readings
        events = await queries.events(store)
        unmarried = {event.endpoint for event in events if event.name == "not_married"}
        misprogrammed = {event.endpoint for event in events if event.name in _ERRORS} & self._reprogrammed()
        for address in sorted(self._samples.keys() & self._fleet.radio.specs.keys()):
            samples = [each for each in self._samples[address] if since_us <= each.time_us <= until_us]
            readings = [
                each for each in stored.get(address, ()) if each.quantity == _ENERGY and each.tier is None
            ]
            if address in unmarried or address in misprogrammed or not self._must_deliver_all(address):
                problem = _check_what_arrived(readings, samples)
            else:
                problem = _check_all_arrived(metering.registry, address, readings, samples, until_us)
            problem = problem or _check_derived(readings, samples) or _check_registers(readings, samples)
            if problem:
                return Violation(*problem, address)
        return None

    def _reprogrammed(self) -> set[int]:
        return {address for address, taken in self._samples.items() if taken[0].setup is not taken[-1].setup}

    def _must_deliver_all(self, address: int) -> bool:
        """Say whether all of its readings have to arrive. Some can be lost through no fault of emcm's."""
        radio = self._fleet.radio
        meter = meter_of(self._fleet, address)
        was_swapped = radio.meter_lines.swaps[address] > 0
        return self._radio_has_capacity and limits.gives_readings(meter.profile) and not was_swapped


def _check_all_arrived(
    registry: MeterRegistry, address: int, readings: list[Reading], samples: list[_Sample], until_us: int
) -> tuple[str, str] | None:
    """Return the invariant and the detail if readings are missing, or None. The other checks do likewise."""
    record = registry.record(address)
    if not record.HasField("orderId"):
        return KEPT, "the endpoint was never authorised"
    config, order = registry.orders[record.orderId]
    if config.interval_s.get(0) == 900 and any(order.loadProfilePeriods[:1]):
        began_us = record.installations[0].since * SECOND
        return _check_profile(readings, [each for each in samples if each.time_us >= began_us], samples)
    is_current = any(each.time_us >= until_us - _QUARTER_US for each in readings)
    if order.fastBillingPeriod and config.summations and not is_current:
        return KEPT, "fast billing has stopped"
    return None


def _take_sample(meter: Meter, now_us: int, swaps: int) -> _Sample:
    """Sample a meter's delivered energy, straight from the emulator."""
    layouts = meter.setup.layouts
    kwh = None
    limit = error_kwh = Decimal(0)
    try:
        source = sources(layouts)[layouts.value(ids.REGISTER_SELECTION, "SUMMATION_SELECT")[0]]
        if source.unit == "Wh" and source.delivered and not source.received:
            registers = layouts.decode(ids.REGISTERS, meter.read(ids.REGISTERS, now_us) or b"")
            kwh = source.scaled(registers["TOT_DATA_BLOCK"]["SUMMATIONS"][0]) / 1000
            limit = rollover(meter.profile.config.number_formats[0]) * source.scale / 1000
            error_kwh = _register_error(meter) * source.scale / 1000
    except (LayoutError, IndexError):
        pass
    clock_error_s = round(meter.ahead_us / SECOND)
    return _Sample(now_us, kwh, limit, meter.setup, clock_error_s, swaps, error_kwh, meter.metrology)


def _register_error(meter: Meter) -> int:
    """Return what faults have added to the raw value of a meter's first summation."""
    if meter.metrology is None:
        return 0
    quantity = meter.setup.registers.summations[0]
    totals = meter.metrology.blocks[0]
    shown = quantity.raw(quantity.total(totals.shown_energy))
    return shown - quantity.raw(quantity.total(tuple(totals.energy)))


def _check_profile(
    readings: list[Reading], authorised: list[_Sample], samples: list[_Sample]
) -> tuple[str, str] | None:
    """Check that no interval is missing, and that they add up to the rise of the meter's register."""
    found = {each.time_us: each for each in readings if each.source == "load_profile_1"}
    # New programming drops what had not been sent under the old.
    setup = samples[-1].setup if samples else None
    comparable = list[_Sample]()
    changed_us = max((each.time_us for each in samples if each.setup is not setup), default=0)
    settled_us = changed_us + 3 * _QUARTER_US if changed_us else 0
    for sample in authorised:
        if sample.kwh is None or sample.time_us % _QUARTER_US or sample.time_us <= settled_us:
            continue
        if comparable and sample.time_us not in found:
            return KEPT, f"the interval to {format_time(sample.time_us)} is missing"
        comparable.append(sample)
    return _check_sums(found, comparable)


def _check_sums(intervals: dict[int, Reading], samples: list[_Sample]) -> tuple[str, str] | None:
    """Check that the intervals between samples add up to the register's rise, less what faults did to it."""
    # The last sample at which the clock was right, or else the first of all, and the intervals since then.
    before = None
    slack_before = Decimal(0)
    since: list[Reading] = []
    for sample, following in pairwise(samples):
        if before is not None:
            since.append(intervals[sample.time_us])
        # While its clock is wrong, a meter's intervals don't end on the quarter hour.
        near = [intervals[each.time_us] for each in (sample, following) if each.time_us in intervals]
        clock_was_set = any(_CLOCK_SET & set(each.quality) for each in near)
        clock_error_s = max(abs(sample.clock_error_s), abs(following.clock_error_s))
        if clock_was_set or clock_error_s > _SMALL_CLOCK_ERROR_S:
            continue
        slack_here = _energy_around_kwh(sample, clock_error_s)
        if before is not None:
            total = sum(each.value for each in since)
            rise = _rise(before, sample)
            slack = slack_before + slack_here
            may_fall_short = any(_OVERFLOW in each.quality for each in since)
            if total > rise + slack or (total < rise - slack and not may_fall_short):
                span = f"{format_time(before.time_us)} to {format_time(sample.time_us)}"
                return ADDS_UP, f"from {span} the intervals give {total} kWh, and the meter's register {rise}"
        if before is None or not clock_error_s:
            before = sample
            slack_before = slack_here
            since = []
    return None


def _energy_around_kwh(sample: _Sample, clock_error_s: int) -> Decimal:
    """Return how much energy a clock that is out by this much can move across a sample's time."""
    if not clock_error_s or sample.state is None:
        return Decimal(0)
    time_s = sample.time_us // SECOND
    # A drifting clock may have got further by the time that it ends the interval.
    reach_s = 2 * clock_error_s
    return Decimal(sample.state.energy_in(time_s - reach_s, time_s + reach_s)[0]) / 1000


def _check_what_arrived(readings: list[Reading], samples: list[_Sample]) -> tuple[str, str] | None:
    """Check that the stored intervals add up, where some may be missing."""
    recorded = {
        each.time_us
        for each in readings
        if each.source == "load_profile_1" and each.duration_s == 900 and _SKIPPED not in each.quality
    }
    for (_, is_recorded), group in groupby(samples, lambda each: (each.swaps, each.time_us in recorded)):
        run = list(group)
        if is_recorded and (problem := _check_profile(readings, run, run)):
            return problem
    return None


def _rise(before: _Sample, after: _Sample) -> Decimal:
    """Return how much a register rose between two samples, across a rollover too, had it had no fault."""
    rise = (after.kwh or Decimal(0)) - (before.kwh or Decimal(0))
    return _wrapped(rise - (after.error_kwh - before.error_kwh), after.rollover_kwh)


def _wrapped(difference: Decimal, rollover_kwh: Decimal) -> Decimal:
    """Return the least rise by which a register's value can change by `difference`."""
    if not rollover_kwh:
        return difference
    # The remainder of a Decimal has the sign of the dividend.
    return (difference % rollover_kwh + rollover_kwh) % rollover_kwh


def _check_derived(readings: list[Reading], samples: list[_Sample]) -> tuple[str, str] | None:
    """Check that each derived interval is the rise of the registers at its two ends, across a rollover too.

    It has to be skipped if the register would have gone more than half way round.
    """
    rollovers_kwh = {each.rollover_kwh for each in samples}
    # It is not known if the meter was programmed with another in between.
    rollover_kwh = rollovers_kwh.pop() if len(rollovers_kwh) == 1 else Decimal(0)
    registers = {
        each.time_us: each.value
        for each in readings
        if each.kind != INTERVAL and each.source == "fast_billing"
    }
    for each in readings:
        is_across_a_change = {_SKIPPED, _RECONFIGURED} <= set(each.quality)
        if each.source != "derived" or is_across_a_change:
            continue
        start = registers.get(each.time_us - (each.duration_s or 0) * SECOND)
        end = registers.get(each.time_us)
        if not start or end is None:
            continue
        rise = _wrapped(end - start, rollover_kwh)
        if rollover_kwh and rise > rollover_kwh / 2:
            is_right = _SKIPPED in each.quality
        else:
            is_right = rise < 0 or each.value == rise
        if not is_right:
            return ADDS_UP, f"the interval to {format_time(each.time_us)} is not the rise of its register"
    return None


def _check_registers(readings: list[Reading], samples: list[_Sample]) -> tuple[str, str] | None:
    """Check that each register lies between what the meter showed at the quarter hours around it."""
    spans = {before.time_us // _QUARTER_US: (before, after) for before, after in pairwise(samples)}
    for each in readings:
        before, after = spans.get(each.time_us // _QUARTER_US, (None, None))
        if each.kind == INTERVAL or before is None or after is None:
            continue
        is_same_meter = before.setup is after.setup and before.swaps == after.swaps
        if not is_same_meter or before.clock_error_s or before.kwh is None or after.kwh is None:
            continue
        shown_rise = _rise(before, after) + after.error_kwh - before.error_kwh
        if _wrapped(each.value - before.kwh, after.rollover_kwh) > shown_rise:
            shown = f"the meter showed {before.kwh} to {after.kwh}"
            return ADDS_UP, f"the register at {format_time(each.time_us)} is {each.value} kWh, but {shown}"
    return None


CHECKERS = (ReadingChecker,)
