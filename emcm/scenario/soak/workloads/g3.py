"""Faults on a G3 network, which polls by itself."""

from collections.abc import Iterator

from emcm.fleet.faults.kinds import G3_ONLY, G3_SHARED, KINDS
from emcm.kernel.clock import MILLISECOND, MINUTE, SECOND
from emcm.scenario.soak.draft import Data, RandomSource, ScenarioDraft
from emcm.scenario.soak.drawing import SoakOptions


def g3_faults(random: RandomSource, draft: ScenarioDraft, options: SoakOptions) -> Iterator[tuple[int, Data]]:
    """Draw faults for the G3 endpoints, a second to ten minutes apart."""
    addresses = draft.of_kind("g3")
    at_us = 0
    while addresses and (at_us := at_us + random.span_us(SECOND, 10 * MINUTE)) < options.span_us:
        kind = KINDS[random.pick((*G3_SHARED, *G3_ONLY, *G3_ONLY))]
        step: Data = {"fault": kind.name, "to": random.some(addresses), "may_miss": True}
        if kind.lasts_us is not None and kind.name not in ("reset", "blink"):
            step["for"] = random.span(100 * MILLISECOND, 10 * MINUTE)
        if random.chance(0.3):
            step |= {"every": random.span(SECOND, MINUTE), "times": random.between(2, 6), "chance": 0.5}
        yield at_us, step


WORKLOADS = (("g3_faults", g3_faults),)
