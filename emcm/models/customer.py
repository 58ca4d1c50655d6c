"""One customer with a varied load: what they own, how they live, and what they use on each day.

Energies here are nominal watt hours. `varied_load` scales them a little, so that a year has a known total.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import fsum
from operator import mul
from typing import NamedTuple, Self, TypeVar

from emcm.kernel.chance import derive, draw
from emcm.models.customer_kinds import KINDS, Appliance, ClimateControl, CustomerKind, Routine
from emcm.models.load import LoadTraits
from emcm.models.weather import weather_on

T = TypeVar("T")

# Days are counted from 1970, which began on a Thursday.
_WEEKEND = (2, 3)
# Whoever leaves the place empty does so once in each period, for a number of days between these.
_ABSENCE_PERIOD_DAYS = 120
_ABSENT_DAYS = 14, 42
# What an empty place still takes for heating and cooling.
_CLIMATE_WHEN_EMPTY = 0.15
_CHARGER_WATTS = 3600, 7200, 7200, 9600
# A car is charged on this share of the evenings, for a mean of this much.
_CHARGING_CHANCE = 0.45
_CHARGE_WH = 18_000
# What solar panels make over a year, as a share of the customer's use.
_SOLAR_SIZE = 0.7
# However much the panels make, at most this share of a day's use can come from them.
_DAYLIGHT_SHARE = 0.5

# Added to the customer's key, so that each thing has chance of its own. `customer_day` goes on from here.
_TRAITS_DRAW, _DAY_DRAW, _ABSENCE_DRAW, _CAR_DRAW, FIRST_FREE_DRAW = range(5)


class EndUses(NamedTuple):
    """A number for each thing that a customer uses energy for."""

    # What is always on, such as a refrigerator.
    standby: float
    # Lights, electronics and all else that follows the routine.
    activity: float
    appliances: float
    heating: float
    cooling: float
    car: float


class MeteredEnergy(NamedTuple):
    """What passes through the meter, in whole watt hours. The first two together are delivered."""

    resistive: int
    inductive: int
    received: int


class Charge(NamedTuple):
    """When a car charges, in hours from the midnight before it is plugged in. It may end after 24."""

    start_hour: float
    end_hour: float


@dataclass(frozen=True, slots=True)
class Customer:
    """All that is drawn once for a customer. It is cheap to draw again, so no meter keeps it."""

    key: int
    weather_key: int
    kind: CustomerKind
    routine: Routine
    # How much later than the routine this customer does everything.
    late_hours: float
    appliances: tuple[Appliance, ...]
    # On an average day when somebody is there.
    usual_wh: EndUses
    inductive_shares: EndUses
    solar_wh: float
    # 0 with no car.
    charger_watts: int
    is_ever_absent: bool
    # From nominal watt hours to true ones.
    scale: float

    @classmethod
    def of(cls, traits: LoadTraits, weather_key: int) -> Self:
        """Draw the customer who has these traits."""
        kind = KINDS[traits.kind]
        key = derive(traits.key, "customer")
        chances = (draw(key + _TRAITS_DRAW, count) for count in range(10))
        heating: ClimateControl = _pick(kind.heatings, next(chances))
        cooling: ClimateControl = _pick(kind.coolings, next(chances))
        has_car = next(chances) < kind.car_share
        standby_share = kind.least_standby + 0.3 * next(chances)
        nominal_wh = min(max(traits.daily_wh, kind.least_wh), kind.most_wh)
        base_wh = nominal_wh / (1 + heating.use + cooling.use)
        rarest_owned = next(chances)
        appliances = tuple(each for each in kind.appliances if each.owned_by > rarest_owned)
        appliances_wh = min(kind.runs_per_day * fsum(each.run_wh for each in appliances), 0.4 * base_wh)
        return cls(
            key=key,
            weather_key=weather_key,
            kind=kind,
            routine=_pick(kind.routines, next(chances)),
            late_hours=2 * next(chances) - 1,
            appliances=appliances,
            usual_wh=EndUses(
                standby=(base_wh - appliances_wh) * standby_share,
                activity=(base_wh - appliances_wh) * (1 - standby_share),
                appliances=appliances_wh,
                heating=base_wh * heating.use,
                cooling=base_wh * cooling.use,
                car=_CHARGING_CHANCE * _CHARGE_WH if has_car else 0,
            ),
            inductive_shares=EndUses(
                standby=0.95,
                activity=kind.activity_inductive,
                appliances=kind.appliances_inductive,
                heating=heating.inductive,
                cooling=cooling.inductive,
                car=0,
            ),
            solar_wh=_SOLAR_SIZE * nominal_wh if traits.has_solar else 0,
            is_ever_absent=next(chances) < kind.absent_share,
            charger_watts=_pick(_CHARGER_WATTS, next(chances)) if has_car else 0,
            scale=traits.daily_wh / nominal_wh,
        )

    def is_weekend(self, day: int) -> bool:
        return day % 7 in _WEEKEND

    def is_absent(self, day: int) -> bool:
        """Return whether the place is empty on a day."""
        if not self.is_ever_absent:
            return False
        # Customers' periods begin on different days, or nobody would ever be away at the turn of one.
        period, into = divmod(day + self.key % _ABSENCE_PERIOD_DAYS, _ABSENCE_PERIOD_DAYS)
        fewest, most = _ABSENT_DAYS
        length = fewest + (most - fewest) * draw(self.key + _ABSENCE_DRAW, 2 * period)
        start = (_ABSENCE_PERIOD_DAYS - length) * draw(self.key + _ABSENCE_DRAW, 2 * period + 1)
        return start <= into < start + length

    def charge_on(self, day: int) -> Charge:
        """Return the charge that begins on a day, between 17:00 and midnight. Often it has no length."""
        key = self.key + _CAR_DRAW
        if draw(key, 3 * day) >= _CHARGING_CHANCE or self.is_absent(day):
            return Charge(0, 0)
        start_hour = 20.5 + 1.5 * self.late_hours + 4 * (draw(key, 3 * day + 1) - 0.5)
        charge_wh = _CHARGE_WH * (0.4 + 1.2 * draw(key, 3 * day + 2))
        return Charge(start_hour, start_hour + charge_wh / self.charger_watts)

    def use_on(self, day: int) -> EndUses:
        """Return what the customer uses on a day."""
        usual = self.usual_wh
        weather = weather_on(self.weather_key, day)
        if self.is_absent(day):
            activity = appliances = 0.0
            climate = _CLIMATE_WHEN_EMPTY
        else:
            weekend_level = self.routine.weekend_level
            level = (weekend_level if self.is_weekend(day) else 1) * 7 / (5 + 2 * weekend_level)
            deviation = self.kind.unsteadiness * (2 * draw(self.key + _DAY_DRAW, day) - 1)
            activity = level * (1 + deviation)
            appliances = level * (1 + 2.5 * deviation)
            climate = 0.6 + 0.4 * level
        return EndUses(
            usual.standby,
            usual.activity * activity,
            usual.appliances * appliances,
            usual.heating * climate * weather.heating,
            usual.cooling * climate * weather.cooling,
            self._car_wh_on(day) if self.charger_watts else 0,
        )

    def solar_on(self, day: int) -> float:
        """Return what the customer's panels make on a day."""
        return self.solar_wh * weather_on(self.weather_key, day).sun

    def metered_on(self, day: int) -> MeteredEnergy:
        """Return what passes through the meter on a day."""
        return self._metered(self.use_on(day), self.solar_on(day))

    def metered_on_average(self) -> MeteredEnergy:
        """Return about what passes through the meter on an average day, absences included."""
        usual = self.usual_wh
        if self.is_ever_absent:
            present = 1 - sum(_ABSENT_DAYS) / 2 / _ABSENCE_PERIOD_DAYS
            usual = EndUses(usual.standby, *(present * each for each in usual[1:]))
        return self._metered(usual, self.solar_wh)

    def _car_wh_on(self, day: int) -> float:
        """Return what the car takes on a day: the end of last night's charge, and the start of tonight's."""
        tonight = self.charge_on(day)
        hours_before_midnight = min(24, tonight.end_hour) - tonight.start_hour
        hours_after_midnight = max(0, self.charge_on(day - 1).end_hour - 24)
        return self.charger_watts * (hours_before_midnight + hours_after_midnight)

    def _metered(self, use: EndUses, solar_wh: float) -> MeteredEnergy:
        """Return what a day's use comes to at the meter, once the panels have covered a part of it."""
        total_wh = fsum(use)
        inductive_wh = fsum(map(mul, use, self.inductive_shares))
        if not solar_wh:
            return MeteredEnergy(int(total_wh - inductive_wh), int(inductive_wh), 0)
        # All of a little sun is used at once. Of more and more sun, less and less is.
        daylight_wh = _DAYLIGHT_SHARE * total_wh
        covered_wh = min(solar_wh, daylight_wh * solar_wh / (0.6 * daylight_wh + solar_wh))
        bought = 1 - covered_wh / total_wh
        resistive_wh = total_wh - inductive_wh
        return MeteredEnergy(
            int(bought * resistive_wh), int(bought * inductive_wh), int(solar_wh - covered_wh)
        )


def _pick(choices: Sequence[T], chance: float) -> T:
    return choices[int(chance * len(choices))]
