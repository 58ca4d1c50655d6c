"""Load curves and outages."""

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
# Scaling every interval of a large fleet takes minutes, and a sample has the same shape.
_METER_DAYS = 600
_FEWEST_METERS = 5
_QUARTER_US = 15 * MINUTE
# Failures this close together are taken for one outage.
_TOGETHER_US = MINUTE


@dataclass(frozen=True, slots=True)
class LoadCurve:
    group: str
    size: int
    sampled: int
    step_us: int
    points: list[tuple[int, float]]  # the end of each step, and the mean kW of a meter in it


@dataclass(frozen=True, slots=True)
class OutageInterval:
    endpoint: int
    failed_us: int
    restored_us: int | None


@dataclass(frozen=True, slots=True)
class AreaOutage:
    spells: list[OutageInterval]

    @property
    def start_us(self) -> int:
        return self.spells[0].failed_us

    @property
    def still_out(self) -> int:
        return sum(spell.restored_us is None for spell in self.spells)

    @property
    def end_us(self) -> int:
        return max(spell.restored_us or 0 for spell in self.spells)


async def load_curves(store: Store, scope: QueryScope) -> list[LoadCurve]:
    """Of the largest groups. With no start given, the last week that has readings."""
    until_us = min(scope.until_us, scope.site.now_us)
    firsts = [f"(SELECT min(day) FROM {kind}_readings)" for kind in ("raw", "scaled")]
    days = [day for day in (await store.read(f"SELECT {', '.join(firsts)}"))[0] if day is not None]
    since_us = max(scope.since_us or until_us - _DEFAULT_SPAN_US, min(days, default=0) * DAY)
    if not days or since_us >= until_us:
        return []
    groups = {name: list(filter(scope.has, members)) for name, members in scope.site.groups.items()}
    largest = sorted(filter(groups.get, groups), key=lambda name: -len(groups[name]))[:MOST_CURVES]
    span_days = -(-(until_us - since_us) // DAY)
    step_us = _QUARTER_US if span_days <= 3 else HOUR if span_days <= 31 else 6 * HOUR
    most = max(_FEWEST_METERS, _METER_DAYS // span_days // max(1, len(largest)))
    curves = []
    for name in largest:
        members = groups[name]
        count = min(most, len(members))
        sample = [members[at * len(members) // count] for at in range(count)]
        energies = [_energy(own) async for own in queries.readings(store, sample, since_us, until_us)]
        if points := _mean_kw(energies, step_us):
            curves.append(LoadCurve(name, len(members), sum(map(bool, energies)), step_us, points))
    return curves


def _energy(readings: Sequence[Reading]) -> list[Reading]:
    """Forward energy, from one source only: a meter may record it in several."""
    found = [
        each
        for each in readings
        if each.kind == INTERVAL and each.quantity == "energy_delivered" and each.unit == "kWh"
    ]
    source = min({each.source for each in found}, key=lambda name: (name == "derived", name), default="")
    return [each for each in found if each.source == source and each.duration_s]


def _mean_kw(energies: Sequence[Sequence[Reading]], step_us: int) -> list[tuple[int, float]]:
    sums: dict[int, list[float]] = defaultdict(lambda: [0, 0])
    step_us = max([step_us, *((own[0].duration_s or 0) * SECOND for own in energies if own)])
    for own in energies:
        for each in own:
            total = sums[-(-each.time_us // step_us) * step_us]
            total[0] += float(each.value)
            total[1] += (each.duration_s or 0) / 3600
    return [(time_us, kwh / hours) for time_us, (kwh, hours) in sorted(sums.items())]


async def outages(store: Store, scope: QueryScope) -> list[AreaOutage]:
    """Those that overlap the scope's time, by their start."""
    began: dict[int, int] = {}
    spells = []
    for address, time_us, state in await store.read(
        "SELECT endpoint, time_us, state FROM events WHERE name = ? ORDER BY received_us, endpoint, number",
        POWER_FAIL,
    ):
        if state == SET:
            began[address] = time_us
        elif address in began:
            spells.append(OutageInterval(address, began.pop(address), time_us))
    for event in await queries.conditions(store, scope.site.roster):
        if event.name == POWER_FAIL:
            spells.append(OutageInterval(event.endpoint, event.time_us, None))
    found: list[AreaOutage] = []
    for spell in sorted(spells, key=lambda spell: spell.failed_us):
        overlaps = (
            spell.failed_us <= scope.until_us and (spell.restored_us or scope.until_us) >= scope.since_us
        )
        if overlaps and scope.has(spell.endpoint):
            if not found or spell.failed_us - found[-1].spells[-1].failed_us > _TOGETHER_US:
                found.append(AreaOutage([]))
            found[-1].spells.append(spell)
    return found


def without_power(found: Sequence[AreaOutage]) -> list[tuple[int, int]]:
    """Each time at which the count of endpoints without power changes, and the count from then on."""
    steps: Counter[int] = Counter()
    for spell in (spell for outage in found for spell in outage.spells):
        steps[spell.failed_us] += 1
        if spell.restored_us is not None:
            steps[max(spell.restored_us, spell.failed_us + 1)] -= 1
    times = sorted(steps)
    return list(zip(times, accumulate(steps[time_us] for time_us in times), strict=True))
