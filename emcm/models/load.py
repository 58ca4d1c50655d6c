"""A customer's use of energy, as a function of time that needs no state and no simulation.

The function is the running total. Chance moves its points without ever making it fall, so the energy of
any span is one subtraction, and spans always add up. There is no trigonometry, whose last digit differs
between machines.

This file has the plain load, and what it shares with the varied one of `varied_load`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from operator import add, sub
from typing import Any, NamedTuple, Protocol

from emcm.kernel.chance import draw
from emcm.models.profile import ElectricService

DAY_S = 86_400
# A load is steady within each quarter hour, which is called a slot.
SLOT_S = 900
SLOTS_PER_DAY = DAY_S // SLOT_S

# Watt hours: delivered to the customer, and received from them. A varied load has a third part: how much of
# the delivered energy went to inductive loads, from which reactive and apparent energy follow.
Energy = tuple[int, ...]

_LEAP_CYCLE_DAYS = 1461
# What solar panels export on an average day, as a share of the customer's daily use.
_EXPORTED_SHARE = 0.35


class LoadTraits(NamedTuple):
    """What makes a load what it is. They are stored, in this order."""

    key: int
    daily_wh: float
    # A profile's `load`.
    kind: str
    has_solar: bool


class CustomerLoad(Protocol):
    """What a meter measures: a plain `Load`, or a `VariedLoad`."""

    @property
    def key(self) -> int:
        """What seeds its chance, and that of its meter's instruments."""

    @property
    def zone_s(self) -> int:
        """From UTC to the customer's standard time."""

    @property
    def traits(self) -> tuple[object, ...]:
        """What makes this load what it is, as plain values for storing."""

    @property
    def is_varied(self) -> bool: ...

    def energy(self, time_s: int) -> Energy:
        """Return the energy from 1970 to `time_s`, had the power never been off."""

    def energies(self, times_s: range) -> Iterable[Energy]:
        """Return the `energy` up to each of these times."""


# Each poll of a meter calls these two about ten times, so they have a fast path for a plain load.


def add_energy(first: Sequence[int], second: Sequence[int]) -> Energy:
    if len(first) == 2:
        return first[0] + second[0], first[1] + second[1]
    return tuple(map(add, first, second))


def subtract_energy(first: Sequence[int], second: Sequence[int]) -> Energy:
    if len(first) == 2:
        return first[0] - second[0], first[1] - second[1]
    return tuple(map(sub, first, second))


class _LoadShape:
    """How one kind of customer's use is spread over the day, the week and the year.

    `hours` are 24 weights. `weekdays` are percentages from Thursday on, as 1970 began on one, and `months`
    are percentages from January on.
    """

    def __init__(self, hours: str, weekdays: str, months: str) -> None:
        by_hour, by_weekday, by_month = (
            [int(word) for word in text.split()] for text in (hours, weekdays, months)
        )
        self._day = [total / sum(by_hour) for total in accumulate([0, *by_hour, 0])]
        self._week = list(accumulate([0, *by_weekday]))
        month_of_day = (day * 48 // _LEAP_CYCLE_DAYS % 12 for day in range(_LEAP_CYCLE_DAYS))
        self._years = list(accumulate([0, *(by_month[month] - 100 for month in month_of_day)]))

    def total(self, key: int, time_s: int, today: list[float]) -> float:
        """Return the use since 1970, in average days' worth.

        `today` is the caller's cache: the last day asked for, the total at its start, and its use.
        """
        day, second = divmod(time_s, DAY_S)
        slot, into = divmod(second, SLOT_S)
        share = self._share_of_day(key, day, slot)
        if into:
            share += (self._share_of_day(key, day, slot + 1) - share) * into / SLOT_S
        if not today or today[0] != day:
            before = self._total_before(key, day)
            today[:] = day, before, self._total_before(key, day + 1) - before
        return today[1] + today[2] * share

    def watt_hours(self, key: int, times_s: range, daily_wh: float, today: list[float]) -> list[int]:
        """Return the `total` up to each of these times, for a customer who averages `daily_wh`."""
        total = self.total
        return [int(daily_wh * total(key, time_s, today)) for time_s in times_s]

    def _total_before(self, key: int, day: int) -> float:
        """Return the use from 1970 to the start of a day."""
        weeks, weekday = divmod(day, 7)
        cycles, rest = divmod(day, _LEAP_CYCLE_DAYS)
        percent = weeks * self._week[7] + self._week[weekday] + cycles * self._years[-1] + self._years[rest]
        return percent / 100 + 0.15 * draw(key + 1, day)

    def _share_of_day(self, key: int, day: int, slot: int) -> float:
        """Return the share of a day's use that comes before one of its quarter hours."""
        moved = slot + 0.7 * (draw(key, day * SLOTS_PER_DAY + slot) - 0.5) if slot % SLOTS_PER_DAY else slot
        hour = int(moved / 4)
        return self._day[hour] + (self._day[hour + 1] - self._day[hour]) * (moved / 4 - hour)


_HOME_WEEK_AND_YEAR = "97 97 107 108 97 97 97", "115 108 92 82 86 110 128 126 100 82 84 107"
_WORK_WEEK_AND_YEAR = "115 112 70 58 115 115 115", "102 100 94 92 98 108 116 116 104 92 90 98"
# For each kind of customer: without solar panels, and with them.
_DELIVERED = {
    "residential": (
        _LoadShape("6 5 5 5 5 6 9 12 11 9 8 8 8 8 8 9 11 15 18 18 16 14 11 8", *_HOME_WEEK_AND_YEAR),
        _LoadShape("6 5 5 5 5 6 9 11 7 3 0 0 0 0 0 3 7 14 18 18 16 14 11 8", *_HOME_WEEK_AND_YEAR),
    ),
    "commercial": (
        _LoadShape("5 5 5 5 5 6 8 12 16 18 19 19 19 19 19 18 17 14 10 8 7 6 5 5", *_WORK_WEEK_AND_YEAR),
        _LoadShape("5 5 5 5 5 6 8 11 11 6 0 0 0 0 0 6 12 13 10 8 7 6 5 5", *_WORK_WEEK_AND_YEAR),
    ),
}
_RECEIVED = _LoadShape(
    "0 0 0 0 0 0 0 0 0 0 6 9 10 9 6 0 0 0 0 0 0 0 0 0",
    "100 100 100 100 100 100 100",
    "55 72 98 120 136 142 142 130 110 86 60 49",
)


@dataclass(frozen=True, slots=True)
class Load:
    """One customer's plain load. `key` seeds its chance, so that no two customers are alike."""

    key: int
    daily_wh: float
    # From UTC to the customer's standard time.
    zone_s: int
    delivered: _LoadShape
    has_solar: bool
    # What was worked out last, as a meter that is read often asks for it again.
    _days: tuple[list[float], list[float]] = field(default_factory=lambda: ([], []), compare=False)
    _recent: dict[int, Energy] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, service: ElectricService, key: int, zone_s: int) -> "Load":
        """Draw a customer's load, around the averages of a profile's service."""
        has_solar = draw(key, -1) < service.solar_share
        daily_wh = 1000 * service.daily_kwh * (0.5 + draw(key, -2))
        return cls(key, daily_wh, zone_s, _DELIVERED[service.load][has_solar], has_solar)

    @classmethod
    def from_traits(cls, traits: Sequence[Any], zone_s: int) -> "Load":
        """Return the load that has these `traits`."""
        key, daily_wh, kind, has_solar = traits
        return cls(key, daily_wh, zone_s, _DELIVERED[kind][has_solar], has_solar)

    @property
    def traits(self) -> LoadTraits:
        """What makes this load what it is, as plain values for storing."""
        kind = next(name for name, shapes in _DELIVERED.items() if self.delivered in shapes)
        return LoadTraits(self.key, self.daily_wh, kind, self.has_solar)

    @property
    def is_varied(self) -> bool:
        return False

    def energy(self, time_s: int) -> Energy:
        """Return the energy from 1970 to `time_s`, had the power never been off."""
        recent = self._recent
        known = recent.get(time_s)
        if known is not None:
            return known
        if len(recent) > 2:
            del recent[next(iter(recent))]
        local_s = time_s + self.zone_s
        delivered = self.daily_wh * self.delivered.total(self.key, local_s, self._days[0])
        received = 0.0
        if self.has_solar:
            received = _EXPORTED_SHARE * self.daily_wh * _RECEIVED.total(self.key + 2, local_s, self._days[1])
        energy = int(delivered), int(received)
        recent[time_s] = energy
        return energy

    def energies(self, times_s: range) -> Iterable[Energy]:
        """Return the `energy` up to each of these times."""
        local_s = range(times_s.start + self.zone_s, times_s.stop + self.zone_s, times_s.step)
        delivered = self.delivered.watt_hours(self.key, local_s, self.daily_wh, self._days[0])
        received = [0] * len(times_s)
        if self.has_solar:
            received = _RECEIVED.watt_hours(
                self.key + 2, local_s, _EXPORTED_SHARE * self.daily_wh, self._days[1]
            )
        return zip(delivered, received, strict=True)
