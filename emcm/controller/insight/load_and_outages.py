"""Load curves of groups, from the stored intervals, and outages, from the stored events."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from emcm.controller.insight.scope import QueryScope
from emcm.controller.metering import queries
from emcm.controller.metering.records import POWER_FAIL, SET
from emcm.controller.metering.scaling import INTERVAL, Reading
from emcm.kernel.clock import DAY, HOUR, MINUTE, SECOND
from emcm.kernel.store import Store

MOST_CURVES = 6
_DEFAULT_SPAN_US = 7 * DAY
# Scaling every interval of a large fleet takes minutes, and a sample has the same shape. So the curves share
# this many days of one meter's readings, though none has fewer than `_FEWEST_METERS` if its group has them.
_METER_DAYS = 600
_FEWEST_METERS = 5
# Power failures this close together are taken for one outage.
_TOGETHER_US = MINUTE


@dataclass(frozen=True, slots=True)
class LoadCurve:
    """The mean demand of a group's meters over time."""

    group: str
    size: int  # of the group, within the scope
    sampled: int  # how many meters the curve is made of
    step_us: int
    points: list[tuple[int, float]]  # the end of each step, and the mean kW of a meter in it


@dataclass(frozen=True, slots=True)
class OutageInterval:
    """A time for which one endpoint had no power."""

    endpoint: int
    failed_us: int
    restored_us: int | None  # None while it lasts


@dataclass(frozen=True, slots=True)
class AreaOutage:
    """The endpoints that lost power at about the same time."""

    intervals: list[OutageInterval]  # in the order in which they began

    @property
    def start_us(self) -> int:
        return self.intervals[0].failed_us

    @property
    def still_out(self) -> int:
        return sum(interval.restored_us is None for interval in self.intervals)

    @property
    def end_us(self) -> int:
        """When the latest endpoint got its power back, or 0 if none has."""
        return max(interval.restored_us or 0 for interval in self.intervals)


async def load_curves(store: Store, scope: QueryScope) -> list[LoadCurve]:
    """Return the load curves of the largest groups. If the scope has no start, they cover its last week."""
    first_day = await queries.first_day(store)
    if first_day is None:
        return []
    until_us = min(scope.until_us, scope.inventory.now_us)
    since_us = max(scope.since_us or until_us - _DEFAULT_SPAN_US, first_day * DAY)
    if since_us >= until_us:
        return []
    groups = {name: list(filter(scope.has, members)) for name, members in scope.inventory.groups.items()}
    occupied = [name for name, members in groups.items() if members]
    largest = sorted(occupied, key=lambda name: -len(groups[name]))[:MOST_CURVES]
    span_days = -(-(until_us - since_us) // DAY)  # rounded up
    step_us = _choose_step_us(span_days)
    most_meters = max(_FEWEST_METERS, _METER_DAYS // span_days // max(1, len(largest)))
    curves = []
    for name in largest:
        members = groups[name]
        count = min(most_meters, len(members))
        sample = [members[at * len(members) // count] for at in range(count)]
        energies = [
            _delivered_energy(readings)
            async for readings in queries.readings(store, sample, since_us, until_us)
        ]
        points = _mean_kw(energies, step_us)
        if points:
            sampled = sum(1 for intervals in energies if intervals)
            curves.append(LoadCurve(name, len(members), sampled, step_us, points))
    return curves


def _choose_step_us(span_days: int) -> int:
    if span_days <= 3:
        return 15 * MINUTE
    if span_days <= 31:
        return HOUR
    return 6 * HOUR


def _delivered_energy(readings: Sequence[Reading]) -> list[Reading]:
    """Return one meter's intervals of delivered kWh, from one source only, as it may record several."""
    found = [
        each
        for each in readings
        if each.kind == INTERVAL and each.quantity == "energy_delivered" and each.unit == "kWh"
    ]
    # The first by name, but derived intervals only if there are no others.
    source = min({each.source for each in found}, key=lambda name: (name == "derived", name), default="")
    return [each for each in found if each.source == source and each.duration_s]


def _mean_kw(energies: Sequence[Sequence[Reading]], step_us: int) -> list[tuple[int, float]]:
    """Return the points of a curve from each meter's intervals. A step grows to fit the longest interval."""
    lengths_us = [(intervals[0].duration_s or 0) * SECOND for intervals in energies if intervals]
    step_us = max([step_us, *lengths_us])
    # By the end of each step.
    kwh: dict[int, float] = defaultdict(float)
    hours: dict[int, float] = defaultdict(float)
    for intervals in energies:
        for interval in intervals:
            end_us = -(-interval.time_us // step_us) * step_us  # rounded up
            kwh[end_us] += float(interval.value)
            hours[end_us] += (interval.duration_s or 0) / 3600
    return [(end_us, kwh[end_us] / hours[end_us]) for end_us in sorted(kwh)]


async def outages(store: Store, scope: QueryScope) -> list[AreaOutage]:
    """Return the outages that overlap a scope's time and its endpoints, the earliest first."""
    found: list[AreaOutage] = []
    for interval in sorted(await _outage_intervals(store, scope), key=lambda each: each.failed_us):
        end_us = interval.restored_us or scope.until_us
        overlaps = interval.failed_us <= scope.until_us and end_us >= scope.since_us
        if not overlaps or not scope.has(interval.endpoint):
            continue
        begins_outage = not found or interval.failed_us - found[-1].intervals[-1].failed_us > _TOGETHER_US
        if begins_outage:
            found.append(AreaOutage([]))
        found[-1].intervals.append(interval)
    return found


async def _outage_intervals(store: Store, scope: QueryScope) -> list[OutageInterval]:
    """Return all the stored outages that have ended, and those that last on endpoints in the fleet."""
    began: dict[int, int] = {}
    intervals = []
    for address, time_us, state in await store.read(
        "SELECT endpoint, time_us, state FROM events WHERE name = ? ORDER BY received_us, endpoint, number",
        POWER_FAIL,
    ):
        if state == SET:
            began[address] = time_us
        elif address in began:
            intervals.append(OutageInterval(address, began.pop(address), time_us))
    for event in await queries.conditions(store, scope.inventory.roster):
        if event.name == POWER_FAIL:
            intervals.append(OutageInterval(event.endpoint, event.time_us, None))
    return intervals


def without_power(found: Sequence[AreaOutage]) -> list[tuple[int, int]]:
    """Return each time at which the count of endpoints without power changes, and the count from then on."""
    changes: Counter[int] = Counter()
    for outage in found:
        for interval in outage.intervals:
            changes[interval.failed_us] += 1
            if interval.restored_us is not None:
                # Even the shortest outage has to show.
                changes[max(interval.restored_us, interval.failed_us + 1)] -= 1
    times = sorted(changes)
    return list(zip(times, accumulate(changes[time_us] for time_us in times), strict=True))
