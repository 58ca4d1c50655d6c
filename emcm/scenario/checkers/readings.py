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
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.numbers import rollover
from emcm.protocols.c1219.sources import sources
from emcm.scenario.checkers import Checker, CheckerContext, Violation, limits

ONCE, KEPT, ADDS_UP = "stored_once", "no_reading_lost", "intervals_add_up"

_QUARTER_US = 15 * MINUTE
_ENERGY = "energy_delivered"
_CLOCK_SET = {"1.4.64", "1.4.128"}
_SKIPPED, _RECONFIGURED = "1.4.4", "1.4.6"
# A program can leave a meter in a state that no endpoint can read. These events then say so.
_ERRORS = ("meter_programming_error", "meter_comm_error")
# Well within a meter's memory and the controller's retention.
_WINDOW_US = 20 * DAY
# An endpoint that can't read its meter waits an hour before it tries again.
_LEAST_PATIENCE_US = 3 * HOUR


class _Sample(NamedTuple):
    """A meter's forward energy at a quarter hour, read past its endpoint."""

    time_us: int
    kwh: Decimal | None
    rollover_kwh: Decimal
    setup: object
    clock_error_s: int
    # How often the endpoint's meter had been swapped by then.
    swaps: int


class ReadingChecker(Checker):
    def __init__(self, post: CheckerContext) -> None:
        super().__init__(post)
        self._fleet = fleet = post.fleet
        self._radio_has_room = limits.has_room_for_readings(fleet.config)
        self._seen: set[tuple[object, ...]] = set()
        self._samples: dict[int, list[_Sample]] = {}
        if fleet.config.metering:
            fleet.controller_host.subscribers.append(self)
            self._sample()

    def on_readings(self, journal: Journal, readings: Sequence[Reading]) -> None:
        journal.then(self._note, readings)

    def on_event(self, journal: Journal, event: EventRecord) -> None:
        journal.then(
            self.post.timeline.note, event.endpoint, f"event {event.name} {event.state or ''}".strip()
        )

    async def at_end(self) -> None:
        fleet = self._fleet
        if not fleet.config.metering:
            return
        until_us = fleet.clock.now_us + _QUARTER_US
        # A backlog shrinks by at least one interval in each period.
        backlog_us = min(until_us - self.post.timeline.start_us, DAY)
        await fleet.advance(2 * _QUARTER_US)
        while (breach := await self._check(until_us)) and breach.invariant == KEPT:
            if (
                fleet.clock.now_us
                >= until_us + _LEAST_PATIENCE_US + backlog_us + await self._longest_wait_us()
            ):
                break
            await fleet.advance(2 * _QUARTER_US)
        if breach is not None:
            self.post.report(breach)

    async def _longest_wait_us(self) -> int:
        """How long the data orders may keep a reading in its meter."""
        hub = (await self._fleet.controller_host.up()).metering
        assert hub is not None
        waits_s = [
            max(order.fastBillingPeriod, *order.loadProfilePeriods, 0) + order.spread
            for _, order in hub.registry.orders.values()
        ]
        return max(waits_s, default=0) * SECOND

    def _note(self, readings: Sequence[Reading]) -> None:
        for each in readings:
            key = each.endpoint, each.time_us, each.kind, each.quantity, each.tier, each.source
            if key in self._seen and each.source not in ("on_demand", "power_quality"):
                what = f"the {each.kind} of {each.quantity} at {format_time(each.time_us)}"
                self.post.report(Violation(ONCE, f"{what} was stored twice", each.endpoint))
            self._seen.add(key)

    def _sample(self) -> None:
        clock = self._fleet.clock
        clock.call_later(_QUARTER_US - clock.now_us % _QUARTER_US, self._sample)
        for address in self._fleet.radio.specs:
            if (meter := self._fleet.radio.meter(address)) is not None:
                self._samples.setdefault(address, []).append(
                    _read(meter, clock.now_us, self._fleet.radio.meter_lines.swaps[address])
                )

    async def _check(self, until_us: int) -> Violation | None:
        store, since_us = (
            self._fleet.store,
            until_us - min(_WINDOW_US, self._fleet.config.keep_readings_us // 2),
        )
        hub, stored = (await self._fleet.controller_host.up()).metering, {}
        assert hub is not None
        async for own in queries.readings(store, self._samples, since_us):
            stored[own[0].endpoint] = own
        events = await queries.events(store)
        unmarried = {event.endpoint for event in events if event.name == "not_married"}
        misprogrammed = {event.endpoint for event in events if event.name in _ERRORS} & self._reprogrammed()
        for address in sorted(self._samples.keys() & self._fleet.radio.specs.keys()):
            samples = [each for each in self._samples[address] if since_us <= each.time_us <= until_us]
            own = [each for each in stored.get(address, ()) if each.quantity == _ENERGY and each.tier is None]
            if address in unmarried or address in misprogrammed or not self._must_deliver_all(address):
                problem = _check_what_arrived(own, samples)
            else:
                problem = _check_all_arrived(hub.registry, address, own, samples, until_us)
            if problem := problem or _check_derived(own) or _check_registers(own, samples):
                return Violation(*problem, address)
        return None

    def _reprogrammed(self) -> set[int]:
        return {address for address, taken in self._samples.items() if taken[0].setup is not taken[-1].setup}

    def _must_deliver_all(self, address: int) -> bool:
        """False if readings can be lost through no fault of emcm's."""
        field = self._fleet.radio
        meter = field.meter(address)
        assert meter is not None
        was_swapped = field.meter_lines.swaps[address] > 0
        return self._radio_has_room and limits.gives_readings(meter.profile) and not was_swapped


def _check_all_arrived(
    office: MeterRegistry, address: int, own: list[Reading], samples: list[_Sample], until_us: int
) -> tuple[str, str] | None:
    record = office.record(address)
    if not record.HasField("orderId"):
        return KEPT, "the endpoint was never authorised"
    config, order = office.orders[record.orderId]
    if config.interval_s.get(0) == 900 and any(order.loadProfilePeriods[:1]):
        began_us = record.installations[0].since * SECOND
        return _check_profile(own, [each for each in samples if each.time_us >= began_us], samples)
    is_current = any(each.time_us >= until_us - _QUARTER_US for each in own)
    if order.fastBillingPeriod and config.summations and not is_current:
        return KEPT, "fast billing has stopped"
    return None


def _read(meter: Meter, now_us: int, swaps: int) -> _Sample:
    layouts, kwh, limit = meter.setup.layouts, None, Decimal(0)
    try:
        source = sources(layouts)[layouts.value(ids.REGISTER_SELECTION, "SUMMATION_SELECT")[0]]
        if source.unit == "Wh" and source.delivered and not source.received:
            registers = layouts.decode(ids.REGISTERS, meter.read(ids.REGISTERS, now_us) or b"")
            kwh = source.scaled(registers["TOT_DATA_BLOCK"]["SUMMATIONS"][0]) / 1000
            limit = rollover(meter.profile.config.number_formats[0]) * source.scale / 1000
    except (LayoutError, IndexError):
        pass
    return _Sample(now_us, kwh, limit, meter.setup, round(meter.ahead_us / SECOND), swaps)


def _check_profile(
    own: list[Reading], authorised: list[_Sample], samples: list[_Sample]
) -> tuple[str, str] | None:
    found = {each.time_us: each for each in own if each.source == "load_profile_1"}
    # New programming drops what had not been sent under the old.
    setup, calm = samples[-1].setup if samples else None, list[_Sample]()
    changed_us = max((each.time_us for each in samples if each.setup is not setup), default=0)
    for sample in authorised:
        if (
            sample.kwh is None
            or sample.time_us % _QUARTER_US
            or sample.time_us <= changed_us + 3 * _QUARTER_US * bool(changed_us)
        ):
            continue
        if calm and sample.time_us not in found:
            return KEPT, f"the interval to {format_time(sample.time_us)} is missing"
        calm.append(sample)
    total, before = Decimal(0), None
    for sample, following in pairwise(calm):
        total += found[sample.time_us].value if before is not None else 0
        # While its clock is wrong, a meter's intervals don't end on the quarter hour.
        near = [found[each.time_us] for each in (sample, following) if each.time_us in found]
        if (
            sample.clock_error_s
            or following.clock_error_s
            or any(_CLOCK_SET & set(each.quality) for each in near)
        ):
            continue
        if before is not None and (rise := _rise(before, sample)) != total:
            span = f"{format_time(before.time_us)} to {format_time(sample.time_us)}"
            return ADDS_UP, f"from {span} the intervals give {total} kWh, and the meter's register {rise}"
        total, before = Decimal(0), sample
    return None


def _check_what_arrived(own: list[Reading], samples: list[_Sample]) -> tuple[str, str] | None:
    """Where readings may be missing, the intervals that are stored still have to add up."""
    recorded = {
        each.time_us
        for each in own
        if each.source == "load_profile_1" and each.duration_s == 900 and _SKIPPED not in each.quality
    }
    for (_, is_recorded), group in groupby(samples, lambda each: (each.swaps, each.time_us in recorded)):
        run = list(group)
        if is_recorded and (problem := _check_profile(own, run, run)):
            return problem
    return None


def _rise(before: _Sample, after: _Sample) -> Decimal:
    rise = (after.kwh or Decimal(0)) - (before.kwh or Decimal(0))
    return rise if rise >= 0 else rise + after.rollover_kwh


def _check_derived(own: list[Reading]) -> tuple[str, str] | None:
    registers = {
        each.time_us: each.value for each in own if each.kind != INTERVAL and each.source == "fast_billing"
    }
    for each in own:
        is_across_a_change = {_SKIPPED, _RECONFIGURED} <= set(each.quality)
        if each.source != "derived" or is_across_a_change:
            continue
        start = registers.get(each.time_us - (each.duration_s or 0) * SECOND)
        end = registers.get(each.time_us)
        if not start or end is None:
            continue
        has_rolled_over = end < start
        if not has_rolled_over and end != start + each.value:
            return ADDS_UP, f"the interval to {format_time(each.time_us)} is not the rise of its register"
    return None


def _check_registers(own: list[Reading], samples: list[_Sample]) -> tuple[str, str] | None:
    """Each lies between what the meter showed at the quarter hours around it."""
    spans = {before.time_us // _QUARTER_US: (before, after) for before, after in pairwise(samples)}
    for each in own:
        before, after = spans.get(each.time_us // _QUARTER_US, (None, None))
        if (
            each.kind == INTERVAL
            or before is None
            or after is None
            or before.setup is not after.setup
            or before.swaps != after.swaps
            or before.clock_error_s
        ):
            continue
        if (
            before.kwh is not None
            and after.kwh is not None
            and before.kwh <= after.kwh
            and not before.kwh <= each.value <= after.kwh
        ):
            shown = f"the meter showed {before.kwh} to {after.kwh}"
            return ADDS_UP, f"the register at {format_time(each.time_us)} is {each.value} kWh, but {shown}"
    return None


CHECKERS = (ReadingChecker,)
