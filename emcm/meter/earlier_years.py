"""What the registers of a meter with a varied load start with, as if it had been in service for years."""

from collections import Counter
from math import inf

from emcm.meter.metrology_state import MetrologyState
from emcm.models.load import subtract_energy
from emcm.models.setup import MeterSetup
from emcm.models.varied_load import VariedLoad
from emcm.protocols.c1219.numbers import rollover

_HOUR_S = 3600
_WEEK_HOURS = 168


def add_earlier_years(state: MetrologyState, setup: MeterSetup) -> None:
    """Put the energy of earlier years in the registers of a state that has counted nothing yet.

    The tiers share it as they share the hours of the coming week. No demand or interval has any of it.
    """
    assert isinstance(state.load, VariedLoad)
    energy = state.load.energy_of_earlier_years(_most_wh(setup))
    first_change = state.stop_history[0]
    first_change[2:] = subtract_energy(first_change[2:], energy)
    state.blocks[0].energy[:] = energy
    hours_so_far = 0
    shared_out = state.no_energy
    for tier, hours in sorted(_hours_by_tier(state, setup).items()):
        hours_so_far += hours
        up_to_this_tier = tuple(part * hours_so_far // _WEEK_HOURS for part in energy)
        state.blocks[tier + 1].energy[:] = subtract_energy(up_to_this_tier, shared_out)
        shared_out = up_to_this_tier


def _most_wh(setup: MeterSetup) -> float:
    """Return an energy that leaves every summation at most half way to its rollover."""
    half_full = rollover(setup.layouts.config.number_formats[0]) / 2
    steps_per_wh = [quantity.most_per_wh / abs(quantity.scale) for quantity in setup.registers.summations]
    return min((half_full / steps for steps in steps_per_wh if steps), default=inf)


def _hours_by_tier(state: MetrologyState, setup: MeterSetup) -> Counter[int]:
    """Return how many hours of the coming week the calendar gives to each tier that has registers."""
    if setup.calendar is None:
        return Counter()
    times_s = range(state.wall_s, state.wall_s + _WEEK_HOURS * _HOUR_S, _HOUR_S)
    tiers = (setup.calendar.tier(wall_s, state.season)[0] for wall_s in times_s)
    return Counter(tier for tier in tiers if tier < setup.registers.tiers)
