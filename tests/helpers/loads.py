"""Varied loads as a fleet draws them, and the figures that they are judged by."""

from itertools import pairwise

from emcm.fleet.file import FIRST_ID
from emcm.kernel.chance import derive
from emcm.models.load import DAY_S, SLOT_S, Load, subtract_energy
from emcm.models.varied_load import VariedLoad
from tests.helpers.emulated_meter import profile


def varied_loads(count, name="i210c", changes="", seed=1):
    """Those of a fleet's first meters, in UTC."""
    service = profile(changes, name).service
    keys = (derive(seed, FIRST_ID + number, "meter") for number in range(count))
    return [VariedLoad.of(Load.of(service, key, 0), seed) for key in keys]


def energies(load, start_s, days, step_s=SLOT_S):
    """The energy of each step."""
    totals = [load.energy(time_s) for time_s in range(start_s, start_s + days * DAY_S + 1, step_s)]
    return [subtract_energy(after, before) for before, after in pairwise(totals)]


def load_factor(intervals):
    return sum(intervals) / len(intervals) / max(intervals)


def check_load_factors(intervals_by_meter):
    """At least one home in twenty is under 0.12, and one in twenty over 0.25, so that no freak decides."""
    factors = sorted(map(load_factor, intervals_by_meter))
    twentieth = len(factors) // 20
    assert factors[twentieth] < 0.12
    assert factors[-1 - twentieth] > 0.25
