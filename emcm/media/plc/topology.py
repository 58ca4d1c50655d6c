"""Who can hear whom. Station 0 is the coordinator, and higher numbers are further from it."""

from itertools import accumulate, count, pairwise
from typing import NamedTuple

from emcm.kernel.chance import draw

_GOOD_LQI = range(60, 200)
_ANY_LQI = range(25, 200)


class Topology(NamedTuple):
    """For each station, by its number: its hops from the coordinator, and its links."""

    depths: list[int]
    # By station: the link quality to each station that it hears.
    links: list[dict[int, int]]


def lay_out(nodes: int, hops: int, key: int) -> Topology:
    """Draw rings of stations around the coordinator. Each has good links to two of the ring inside, if it has
    two.
    """
    bounds = [0, *accumulate([1, *_ring_sizes(nodes, min(hops, nodes))])]
    rings = [range(*ends) for ends in pairwise(bounds)]
    links: list[dict[int, int]] = [{} for _ in range(nodes + 1)]
    draws = count()

    def link(one: int, other: int, qualities: range) -> None:
        if one != other and other not in links[one]:
            links[one][other] = links[other][one] = qualities[int(draw(key, next(draws)) * len(qualities))]

    for inner, ring in pairwise(rings):
        for place, station in enumerate(ring):
            nearest = place * len(inner) // len(ring)
            for offset, qualities in ((0, _GOOD_LQI), (1, _GOOD_LQI), (-1, _ANY_LQI)):
                link(station, inner[(nearest + offset) % len(inner)], qualities)
            for beside in ring[place + 1 : place + 3]:
                link(station, beside, _ANY_LQI)
    return Topology([depth for depth, ring in enumerate(rings) for _ in ring], links)


def _ring_sizes(nodes: int, hops: int) -> list[int]:
    """Return how many stations each ring has. Rings grow, so that no station has many neighbours."""
    growth = next(growth for growth in count(1) if (growth + 1) ** hops > nodes)
    weights = [growth**depth for depth in range(hops)]
    sizes = [1 + (nodes - hops) * weight // sum(weights) for weight in weights]
    sizes[-1] += nodes - sum(sizes)
    return sizes
