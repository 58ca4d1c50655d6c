"""A varied load: a customer who follows the weather, switches appliances, and may have a car or go away.

Theory of operation
-------------------

Like a plain load, it is a running total that never falls and depends on nothing but the time. It is worked
out from the top down, so that no time needs the history before it:

1. Every 365 days from 1970 on have the same energy, which is the customer's average.
2. Those days share it in proportion to what the customer uses on each (`customer`).
3. A day's quarter hours share its energy in proportion to their weights (`customer_day`).

Each step is done apart for resistive, inductive and received energy. Shares are taken of running sums, so
nothing is lost in rounding. A load keeps the last day that it was asked for, and finds the next from that.

Floats are only added, multiplied and divided, which every machine does alike. `fsum` stands for `sum`, whose
result for floats differs between versions of Python.
"""

from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple, Self

from emcm.kernel.chance import derive, draw
from emcm.models.customer import Customer
from emcm.models.customer_day import shapes_on
from emcm.models.customer_kinds import KINDS
from emcm.models.load import (
    DAY_S,
    SLOT_S,
    SLOTS_PER_DAY,
    Energy,
    Load,
    LoadTraits,
    add_energy,
    subtract_energy,
)

_YEAR_DAYS = 365
# A meter starts with the energy of between a sixth of this many years and all of them.
_MOST_YEARS_IN_SERVICE = 12
_YEARS_IN_SERVICE_DRAW = -4
_MOST_PAST_TIMES = 4
_NO_ENERGY_ALL_DAY = array("I", [0] * (SLOTS_PER_DAY + 1))

# Resistive, inductive and received energy, as in a `MeteredEnergy`.
_Parts = tuple[int, ...]


class _Day(NamedTuple):
    """One day of a load, with what it takes to find another in the same year."""

    number: int
    # The nominal energy of the whole year, and of its days before this one.
    nominal_in_year: _Parts
    nominal_before: _Parts
    # The running totals at its start, and for each of them what is added by each quarter hour's start.
    at_start: _Parts
    added: tuple[Sequence[int], ...]


@dataclass(slots=True)
class VariedLoad:
    """One customer's varied load. All the loads of a fleet have the same `weather_key`."""

    plain_traits: LoadTraits
    weather_key: int
    # From UTC to the customer's standard time.
    zone_s: int
    _day: _Day | None = field(default=None, compare=False)
    # The last few times that led back to an earlier day. A meter keeps asking for when an outage began.
    _past: dict[int, Energy] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, plain: Load, seed: int) -> Self:
        """Return the varied load of the customer who has this plain one, in the weather of a fleet's seed."""
        return cls(plain.traits, derive(seed, "weather"), plain.zone_s)

    @classmethod
    def from_traits(cls, traits: Sequence[Any], zone_s: int) -> Self:
        """Return the load that has these `traits`. Raises ValueError or TypeError if they are damaged."""
        key, daily_wh, kind, has_solar, weather_key = traits
        if kind not in KINDS:
            raise ValueError(kind)
        return cls(LoadTraits(int(key), float(daily_wh), kind, bool(has_solar)), int(weather_key), zone_s)

    @property
    def is_varied(self) -> bool:
        return True

    @property
    def key(self) -> int:
        return self.plain_traits.key

    @property
    def traits(self) -> tuple[object, ...]:
        return *self.plain_traits, self.weather_key

    def energy(self, time_s: int) -> Energy:
        """Return the energy from 1970 to `time_s`, had the power never been off."""
        # Midnight counts as the end of a day, so that a day's last interval needs no other day.
        number, last_second = divmod(time_s + self.zone_s - 1, DAY_S)
        day = self._day
        if day is not None and day.number == number:
            return _energy_after(day, last_second)
        if time_s in self._past:
            return self._past[time_s]
        self._day = self._work_out_day(number)
        energy = _energy_after(self._day, last_second)
        if day is not None and number < day.number:
            self._past[time_s] = energy
            if len(self._past) > _MOST_PAST_TIMES:
                del self._past[next(iter(self._past))]
        return energy

    def energies(self, times_s: range) -> Iterable[Energy]:
        """Return the `energy` up to each of these times."""
        return map(self.energy, times_s)

    def energy_of_earlier_years(self, most_wh: float) -> Energy:
        """Return what the meter's registers start with, as if it had been in service for years.

        Those years are fewer if delivered and received energy would otherwise add up to over `most_wh`.
        """
        resistive, inductive, received = _energy_of_a_year(Customer.of(self.plain_traits, self.weather_key))
        most_years = min(_MOST_YEARS_IN_SERVICE, most_wh / max(1, resistive + inductive + received))
        years = most_years * (1 + 5 * draw(self.key, _YEARS_IN_SERVICE_DRAW)) / 6
        return int(years * (resistive + inductive)), int(years * received), int(years * inductive)

    def _work_out_day(self, number: int) -> _Day:
        customer = Customer.of(self.plain_traits, self.weather_key)
        in_year, before = self._nominal_sums(customer, number)
        after = add_energy(before, customer.metered_on(number))
        yearly = _energy_of_a_year(customer)
        years = number // _YEAR_DAYS

        def running_totals(nominal: _Parts) -> _Parts:
            shares = zip(yearly, nominal, in_year, strict=True)
            return tuple(years * energy + energy * part // max(1, whole) for energy, part, whole in shares)

        at_start = running_totals(before)
        energies = subtract_energy(running_totals(after), at_start)
        added = tuple(map(_share_out, energies, shapes_on(customer, number)))
        return _Day(number, in_year, before, at_start, added)

    def _nominal_sums(self, customer: Customer, number: int) -> tuple[_Parts, _Parts]:
        """Return the nominal energy of the year that a day is in, and of that year's days before it."""
        known = self._day
        first = number - number % _YEAR_DAYS
        if known is None or not first <= known.number < first + _YEAR_DAYS:
            before = _add_up(customer, range(first, number))
            return add_energy(before, _add_up(customer, range(number, first + _YEAR_DAYS))), before
        if known.number < number:
            before = add_energy(known.nominal_before, _add_up(customer, range(known.number, number)))
        else:
            before = subtract_energy(known.nominal_before, _add_up(customer, range(number, known.number)))
        return known.nominal_in_year, before


def _energy_of_a_year(customer: Customer) -> _Parts:
    return tuple(int(_YEAR_DAYS * customer.scale * part) for part in customer.metered_on_average())


def _add_up(customer: Customer, days: Iterable[int]) -> _Parts:
    """Return the nominal energy of some days."""
    return tuple(map(sum, zip((0, 0, 0), *map(customer.metered_on, days), strict=True)))


def _share_out(energy_wh: int, weights: list[float]) -> Sequence[int]:
    """Return how much of a day's energy has passed by each quarter hour's start, and by the day's end."""
    if not energy_wh:
        return _NO_ENERGY_ALL_DAY
    sums = [0.0, *accumulate(weights)]
    whole = sums[-1]
    return array("I", [int(energy_wh * (part / whole)) for part in sums])


def _energy_after(day: _Day, second: int) -> Energy:
    """Return the running totals at the end of one of a day's seconds."""
    slot, into = divmod(second, SLOT_S)
    resistive, inductive, received = [
        start + added[slot] + (added[slot + 1] - added[slot]) * (into + 1) // SLOT_S
        for start, added in zip(day.at_start, day.added, strict=True)
    ]
    return resistive + inductive, received, inductive
