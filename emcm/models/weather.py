"""The weather of a fleet with varied loads: a function of a key and the day, the same at every meter.

The climate is our own invention: northern, with cold winters and hot summers. Days count from 1970, in the
customer's standard time.
"""

from functools import lru_cache
from typing import NamedTuple

from emcm.kernel.chance import draw
from emcm.models.load import SLOTS_PER_DAY

_YEAR_DAYS = 365.25
# In the middle of each month, from January on.
_MEAN_CELSIUS = (0, 2, 7, 13, 18, 23, 26, 25, 21, 14, 8, 2)
_DAYLIGHT_HOURS = (9.5, 10.5, 12, 13.3, 14.5, 15, 14.8, 13.8, 12.4, 11, 9.8, 9)
# What solar panels make under a clear sky, in average days' worth.
_CLEAR_SKY_SUN = (0.85, 1.15, 1.5, 1.8, 2.0, 2.05, 2.0, 1.85, 1.55, 1.2, 0.9, 0.75)
# How far the temperature is from the day's mean under a clear sky, every two hours from midnight on.
_CELSIUS_BY_TIME = (-2.5, -4, -5, -5.5, -3, 1, 4, 5.5, 5.5, 4, 1, -1)
_HEATING_BELOW_CELSIUS = 16
_COOLING_ABOVE_CELSIUS = 19
# How many degrees beyond those two a day is, on average over the years.
_MEAN_HEATING_DEGREES = 5.7
_MEAN_COOLING_DEGREES = 1.8
# The share of the sun that a wholly overcast sky takes away.
_OVERCAST_LOSS = 0.85

# Added to the key, so that each thing has chance of its own.
_FRONT_DRAW, _SPELL_DRAW, _CLOUD_DRAW, _PASSING_CLOUD_DRAW = range(4)


class DayWeather(NamedTuple):
    """One day's weather, and what follows from it in average days' worth."""

    celsius: float
    # From 0 for a clear sky to 1 for an overcast one.
    cloud: float
    heating: float
    cooling: float
    sun: float


class WeatherShapes(NamedTuple):
    """How a day's heating, cooling and sun are spread: a weight for each quarter hour."""

    heating: list[float]
    cooling: list[float]
    sun: list[float]


@lru_cache(maxsize=1024)
def weather_on(key: int, day: int) -> DayWeather:
    """Return a day's weather. Fronts pass in a few days, and warm or cold spells last for a week or two."""
    front = 12 * (smooth_chance(key + _FRONT_DRAW, day / 2.5) - 0.5)
    spell = 10 * (smooth_chance(key + _SPELL_DRAW, day / 9) - 0.5)
    celsius = _in_season(_MEAN_CELSIUS, day) + front + spell
    cloud = min(1, max(0, 1.6 * smooth_chance(key + _CLOUD_DRAW, day / 1.5) - 0.45))
    return DayWeather(
        celsius=celsius,
        cloud=cloud,
        heating=max(0, _HEATING_BELOW_CELSIUS - celsius) / _MEAN_HEATING_DEGREES,
        cooling=max(0, celsius - _COOLING_ABOVE_CELSIUS) / _MEAN_COOLING_DEGREES,
        sun=_in_season(_CLEAR_SKY_SUN, day) * (1 - _OVERCAST_LOSS * cloud),
    )


@lru_cache(maxsize=8)
def weather_shapes(key: int, day: int) -> WeatherShapes:
    """Return how a day's weather is spread over its quarter hours. Some heating and cooling never stops."""
    temperatures = [_celsius_in(key, day, slot) for slot in range(SLOTS_PER_DAY)]
    return WeatherShapes(
        heating=[1 + max(0, _HEATING_BELOW_CELSIUS - celsius) for celsius in temperatures],
        cooling=[0.5 + max(0, celsius - _COOLING_ABOVE_CELSIUS) for celsius in temperatures],
        sun=[_sun_in(key, day, slot) for slot in range(SLOTS_PER_DAY)],
    )


def smooth_chance(key: int, position: float) -> float:
    """Return chance in [0, 1) that moves in a straight line from one whole position to the next."""
    whole, part = divmod(position, 1)
    return draw(key, int(whole)) * (1 - part) + draw(key, int(whole) + 1) * part


def interpolate(cycle: tuple[float, ...], position: float) -> float:
    """Return the value at a position between two of a cycle's points. After the last comes the first."""
    whole, part = divmod(position, 1)
    return cycle[int(whole) % len(cycle)] * (1 - part) + cycle[(int(whole) + 1) % len(cycle)] * part


def _in_season(by_month: tuple[float, ...], day: int) -> float:
    return interpolate(by_month, 12 * day / _YEAR_DAYS - 0.5)


def _celsius_in(key: int, day: int, slot: int) -> float:
    """Return the temperature in a quarter hour. Clouds narrow the swing between day and night."""
    today = weather_on(key, day)
    time_of_day = slot / SLOTS_PER_DAY
    nearest_day = weather_on(key, day - 1 if time_of_day < 0.5 else day + 1)
    mean = today.celsius + (nearest_day.celsius - today.celsius) * abs(time_of_day - 0.5)
    swing = interpolate(_CELSIUS_BY_TIME, time_of_day * len(_CELSIUS_BY_TIME))
    return mean + swing * (1 - 0.5 * today.cloud)


def _sun_in(key: int, day: int, slot: int) -> float:
    """Return the weight of a quarter hour's sun: a bell around noon, with dips where clouds pass."""
    hours_from_noon = 24 * (slot + 0.5) / SLOTS_PER_DAY - 12
    toward_dark = 2 * hours_from_noon / _in_season(_DAYLIGHT_HOURS, day)
    height = max(0, 1 - toward_dark * toward_dark)
    deepest_dip = min(0.85, 2 * weather_on(key, day).cloud)
    passing_cloud = smooth_chance(key + _PASSING_CLOUD_DRAW, (day * SLOTS_PER_DAY + slot) / 3)
    return height * height * (1 - deepest_dip * passing_cloud)
