"""Which part of a fleet a process holds. Access points are dealt out in turn, like cards."""

import re
from dataclasses import dataclass
from typing import Literal

from emcm.fleet.config import EndpointSpec, FleetConfig
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError

# Calls of the control socket. A shard takes no others, and the controller takes all but the first.
_ON_ENDPOINTS = ("upload", "download", "trace", "fault", "show", "unlock")
_ON_SHARD = (*_ON_ENDPOINTS, "status", "down", "advance", "endpoints")


@dataclass(frozen=True, slots=True)
class Role:
    """A job has a controller of its own for its access points. A shard has none."""

    kind: Literal["whole", "job", "controller", "shard"] = "whole"
    number: int = 1
    of: int = 1

    def __str__(self) -> str:
        return {"controller": "the controller", "shard": f"shard {self.number}/{self.of}"}.get(
            self.kind, "a whole fleet"
        )

    @property
    def on_backhaul(self) -> bool:
        return self.kind in ("controller", "shard")

    @property
    def runs_g3(self) -> bool:
        """The power line can't be split, and its readings go straight to the controller."""
        return self.kind in ("whole", "controller")

    @property
    def share(self) -> slice:
        """Its access points, out of all in id order."""
        return slice(0) if self.kind == "controller" else slice(self.number - 1, None, self.of)

    def check_command(self, name: str) -> None:
        if self.kind == "shard" and name not in _ON_SHARD:
            raise InputError(f"this is {self}", "ask the controller, with its --state")
        if self.kind == "controller" and name in _ON_ENDPOINTS:
            fix = "ask the shard that `fleetctl endpoint list` names, with its --state"
            raise InputError("this is the controller, which has no endpoints of its own", fix)

    def roster(self, layout: FleetConfig) -> dict[int, EndpointSpec]:
        """The endpoints that it keeps state for, in id order."""
        everyone, size = layout.by_address(), layout.endpoints_per_access_point
        if self.of == 1:
            return everyone
        dealt = enumerate(everyone.items())
        return dict(entry for place, entry in dealt if place // size % self.of == self.number - 1)


WHOLE = Role()


def count_access_points(layout: FleetConfig) -> int:
    return -(-sum(len(batch.addresses) for batch in layout.specs) // layout.endpoints_per_access_point)


def parse_shard(text: str) -> Role:
    match = re.fullmatch(r"\s*(\d{1,6})\s*/\s*(\d{1,6})\s*", text, re.ASCII)
    if match is None or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"{quoted(text)} is not a shard", "write it like 1/2; shards count from 1")
    return Role("shard", int(match[1]), int(match[2]))
