"""The one interface of the networks that a fleet's endpoints are on.

ANSI endpoints are on the radio (`RadioNetwork`), and G3 endpoints on the power line (`G3Network`). What
holds for any endpoint goes through this interface. Programs and metering requests are for the radio alone.
"""

from collections.abc import Collection
from typing import Protocol

from emcm.fleet.results import NetworkCounts

# The names of the networks.
RADIO_NETWORK = "radio"
G3_NETWORK = "g3"


class Network(Protocol):
    """Some of a fleet's endpoints, with their meters and the medium that reaches them."""

    @property
    def name(self) -> str:
        """RADIO_NETWORK or G3_NETWORK."""

    @property
    def addresses(self) -> Collection[int]:
        """The endpoints that this process holds, whether or not they have power."""

    async def boot(self) -> None:
        """Build every endpoint from what is stored, and start it."""

    async def stop(self) -> None:
        """End every task. Unlike a power cut, this leaves what was written to be committed."""

    def is_powered(self, address: int) -> bool:
        """Whether an endpoint is running just now."""

    def cut_power(self, address: int, duration_us: int) -> None:
        """Let the mains fail for an endpoint and its meter. Overlapping cuts last until the later end."""

    def reset(self, address: int, duration_us: int = 0) -> None:
        """Stop an endpoint dead, but not its meter, and boot it again after `duration_us`."""

    def status(self) -> NetworkCounts:
        """Return this network's counts, for the fleet's status."""
