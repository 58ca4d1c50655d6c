"""How a customer's use on one day is spread over its quarter hours."""

from collections.abc import Sequence
from itertools import count
from math import ceil, fsum
from operator import mul
from typing import NamedTuple

from emcm.kernel.chance import draw
from emcm.models.customer import FIRST_FREE_DRAW, Customer
from emcm.models.customer_kinds import Appliance
from emcm.models.load import SLOTS_PER_DAY
from emcm.models.weather import interpolate, weather_shapes

_SLOTS = range(SLOTS_PER_DAY)
_SLOTS_PER_HOUR = SLOTS_PER_DAY // 24
# Added to the customer's key, so that each thing has chance of its own.
_CYCLE_DRAW, _HOUR_DRAW, _SLOT_DRAW, _RUN_DRAW = range(FIRST_FREE_DRAW, FIRST_FREE_DRAW + 4)
# More than the runs of appliances in any day take.
_MOST_DRAWS_OF_RUNS = 1 << 16


class DayShapes(NamedTuple):
    """For each part of a `MeteredEnergy`, a weight for each quarter hour."""

    resistive: list[float]
    inductive: list[float]
    received: list[float]


class _Run(NamedTuple):
    """One run of an appliance."""

    wanted_hour: float
    hours: float
    appliance: Appliance


def shapes_on(customer: Customer, day: int) -> DayShapes:
    """Return when in a day a customer's energy passes through the meter."""
    use = customer.use_on(day)
    weather = weather_shapes(customer.weather_key, day)
    presence = _presence(customer, day)
    thermostat = _thermostat(customer, day, presence)
    by_end_use = (
        _spread(use.standby, _refrigerator(customer, day)),
        _spread(use.activity, _activity(customer, day, presence)),
        _run_appliances(_draw_runs(customer, day, use.appliances)),
        _spread(use.heating, list(map(mul, weather.heating, thermostat))),
        _spread(use.cooling, list(map(mul, weather.cooling, thermostat))),
        _charge_car(customer, day),
    )
    slots = list(zip(*by_end_use, strict=True))
    total = list(map(fsum, slots))
    inductive = [fsum(map(mul, slot, customer.inductive_shares)) for slot in slots]
    resistive = [whole - part for whole, part in zip(total, inductive, strict=True)]
    if not customer.solar_wh:
        return DayShapes(resistive, inductive, [])
    if surplus_wh := customer.metered_on(day).received:
        solar = _solar_with_surplus(weather.sun, total, surplus_wh)
    else:
        solar = _spread(customer.solar_on(day), weather.sun)
    bought = [max(0, 1 - made / used) for made, used in zip(solar, total, strict=True)]
    return DayShapes(
        resistive=list(map(mul, resistive, bought)),
        inductive=list(map(mul, inductive, bought)),
        received=[max(0, made - used) for made, used in zip(solar, total, strict=True)],
    )


def _spread(energy_wh: float, weights: Sequence[float]) -> list[float]:
    """Share out an energy in proportion to the weights."""
    wh_per_weight = energy_wh / fsum(weights)
    return [wh_per_weight * weight for weight in weights]


def _presence(customer: Customer, day: int) -> list[float]:
    """Return how active the routine has the customer in each quarter hour, with 1 for the most."""
    routine = customer.routine
    hours = routine.weekend if customer.is_weekend(day) else routine.workday
    most = max(hours)
    # An hour's weight holds at its middle.
    shift_hours = customer.late_hours + 0.5
    return [interpolate(hours, slot / _SLOTS_PER_HOUR - shift_hours) / most for slot in _SLOTS]


def _activity(customer: Customer, day: int, presence: list[float]) -> list[float]:
    """Return the weights of everyday activity, which strays from the routine hour by hour."""
    key = customer.key + _HOUR_DRAW
    most_deviation = 1.5 * customer.kind.unsteadiness
    by_hour = [1 + most_deviation * (2 * draw(key, 25 * day + hour) - 1) for hour in range(25)]
    # Customers' hours begin at different times, or the whole fleet would step at once.
    first_slot = customer.key % _SLOTS_PER_HOUR
    return [presence[slot] * by_hour[(first_slot + slot) // _SLOTS_PER_HOUR] for slot in _SLOTS]


def _refrigerator(customer: Customer, day: int) -> list[float]:
    """Return the weights of the standby load: a steady part, and a compressor that cycles."""
    cycle_slots = 4 + 4 * draw(customer.key + _CYCLE_DRAW, 0)
    first_slot = day * SLOTS_PER_DAY
    when_running = 1 + 2 * customer.kind.unsteadiness
    return [when_running if (first_slot + slot) % cycle_slots < 2.5 else 1 for slot in _SLOTS]


def _thermostat(customer: Customer, day: int, presence: list[float]) -> list[float]:
    """Return the weights of a thermostat, which cycles, and is set back when all is quiet."""
    key = customer.key + _SLOT_DRAW
    first_slot = day * SLOTS_PER_DAY
    most_deviation = 1.5 * customer.kind.unsteadiness
    return [
        (1.5 + presence[slot]) * (1 + most_deviation * (2 * draw(key, first_slot + slot) - 1))
        for slot in _SLOTS
    ]


def _draw_runs(customer: Customer, day: int, energy_wh: float) -> list[_Run]:
    """Draw runs of appliances until they use an energy. The last is cut short."""
    chances = (draw(customer.key + _RUN_DRAW, number) for number in count(day * _MOST_DRAWS_OF_RUNS))
    runs = []
    while energy_wh > 1:
        appliance = customer.appliances[int(next(chances) * len(customer.appliances))]
        usual_hour = appliance.from_hour + (appliance.to_hour - appliance.from_hour) * next(chances)
        hours = min(appliance.minutes / 60 * (0.6 + 0.8 * next(chances)), energy_wh / appliance.watts)
        runs.append(_Run(usual_hour + customer.late_hours, hours, appliance))
        energy_wh -= appliance.watts * hours
    return runs


def _run_appliances(runs: list[_Run]) -> list[float]:
    """Return the energy of the runs in each quarter hour. A run waits if its appliance is still busy."""
    slots = [0.0] * SLOTS_PER_DAY
    busy_until_hour: dict[Appliance, float] = {}
    for wanted_hour, hours, appliance in sorted(runs):
        start_hour = max(wanted_hour, busy_until_hour.get(appliance, 0))
        busy_until_hour[appliance] = start_hour + hours
        _switch_on(slots, appliance.watts, start_hour, start_hour + hours)
    return slots


def _charge_car(customer: Customer, day: int) -> list[float]:
    slots = [0.0] * SLOTS_PER_DAY
    if customer.charger_watts:
        _switch_on(slots, customer.charger_watts, 0, customer.charge_on(day - 1).end_hour - 24)
        _switch_on(slots, customer.charger_watts, *customer.charge_on(day))
    return slots


def _switch_on(slots: list[float], watts: float, start_hour: float, end_hour: float) -> None:
    """Add a steady load to the quarter hours that it runs in, up to midnight."""
    start = start_hour * _SLOTS_PER_HOUR
    end = min(end_hour * _SLOTS_PER_HOUR, SLOTS_PER_DAY)
    for slot in range(int(start), ceil(end)):
        slots[slot] += watts / _SLOTS_PER_HOUR * (min(end, slot + 1) - max(start, slot))


def _solar_with_surplus(sun: list[float], use: list[float], surplus_wh: int) -> list[float]:
    """Return the panels' output: the sun's shape, at the height where it exceeds `use` by `surplus_wh`."""
    # Suppose a surplus whenever the sun shines. Then leave out the times that have none, until all have one.
    slots = [slot for slot in _SLOTS if sun[slot]]
    while True:
        height = (surplus_wh + fsum(use[slot] for slot in slots)) / fsum(sun[slot] for slot in slots)
        with_surplus = [slot for slot in slots if height * sun[slot] > use[slot]]
        if len(with_surplus) == len(slots):
            return [height * each for each in sun]
        slots = with_surplus
