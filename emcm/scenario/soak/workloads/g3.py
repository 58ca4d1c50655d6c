"""Faults on a G3 network, which polls by itself."""

from collections.abc import Iterator

from emcm.fleet.faults.kinds import KINDS
from emcm.fleet.g3.faults import OWN, SHARED
from emcm.kernel.clock import MILLISECOND, MINUTE, SECOND
from emcm.scenario.soak.draft import Data, RandomSource, ScenarioDraft
from emcm.scenario.soak.drawing import SoakOptions


def g3_faults(dice: RandomSource, draft: ScenarioDraft, brief: SoakOptions) -> Iterator[tuple[int, Data]]:
    addresses, at_us = draft.of_kind("g3"), 0
    while addresses and (at_us := at_us + dice.span_us(SECOND, 10 * MINUTE)) < brief.span_us:
        kind = KINDS[dice.pick((*SHARED, *OWN, *OWN))]
        step: Data = {"fault": kind.name, "to": dice.some(addresses), "may_miss": True}
        if kind.lasts_us is not None and kind.name not in ("reset", "blink"):
            step["for"] = dice.span(100 * MILLISECOND, 10 * MINUTE)
        if dice.chance(0.3):
            step |= {"every": dice.span(SECOND, MINUTE), "times": dice.between(2, 6), "chance": 0.5}
        yield at_us, step


WORKLOADS = (("g3_faults", g3_faults),)
