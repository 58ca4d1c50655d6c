"""Which part of a fleet a process holds.

A fleet is split by access point. Of N parts or shards, the first has access points 1, N + 1, 2N + 1 and so
on.
"""

import re
from dataclasses import dataclass
from typing import Literal

from emcm.fleet.config import EndpointSpec, FleetConfig
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError


@dataclass(frozen=True, slots=True)
class Role:
    """One process's part of a fleet. A part or a shard is `number` out of `of`, counted from 1.

    In virtual time, a "part" has a controller of its own for its access points, and the "coordinator" of the
    parts has a controller and no access points. A shard has no controller: it reaches the process of the kind
    "controller", which has no access points, over the backhaul.
    """

    kind: Literal["whole", "part", "coordinator", "controller", "shard"] = "whole"
    number: int = 1
    of: int = 1

    def __str__(self) -> str:
        # The states of the backhaul store this text.
        if self.kind == "controller":
            return "the controller"
        if self.kind == "shard":
            return f"shard {self.number}/{self.of}"
        return "a whole fleet"

    @property
    def on_backhaul(self) -> bool:
        return self.kind in ("controller", "shard")

    @property
    def runs_g3(self) -> bool:
        """Whether it has the power line. That can't be split, and feeds the controller directly."""
        return self.kind in ("whole", "controller")

    @property
    def share(self) -> slice:
        """The access points that it holds, out of all in id order."""
        if self.kind in ("controller", "coordinator"):
            return slice(0)
        return slice(self.number - 1, None, self.of)

    def roster(self, config: FleetConfig) -> dict[int, EndpointSpec]:
        """Return the ANSI endpoints that it keeps state for, in id order."""
        specs = config.by_address()
        if self.kind in ("whole", "controller"):
            return specs
        addresses = list(specs)
        size = config.endpoints_per_access_point
        first_places = range(0, len(addresses), size)[self.share]
        return {
            address: specs[address] for first in first_places for address in addresses[first : first + size]
        }


WHOLE = Role()
COORDINATOR = Role("coordinator", 0)


def assign_parts(config: FleetConfig, parts: int) -> dict[int, int]:
    """Return the number of the part that each ANSI endpoint is in, when there are that many parts."""
    size = config.endpoints_per_access_point
    return {address: place // size % parts + 1 for place, address in enumerate(config.by_address())}


def count_access_points(config: FleetConfig) -> int:
    return -(-config.count_endpoints() // config.endpoints_per_access_point)  # rounded up


def parse_shard(text: str) -> Role:
    match = re.fullmatch(r"\s*(\d{1,6})\s*/\s*(\d{1,6})\s*", text, re.ASCII)
    if match is None or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"{quoted(text)} is not a shard", "write it like 1/2; shards count from 1")
    return Role("shard", int(match[1]), int(match[2]))
