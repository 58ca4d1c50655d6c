"""The modem's PAN information base (PIB): its attributes, and the entries of its two tables.

The host reads and writes attributes with `adp.GetRequest` and `adp.SetRequest`. A table is an attribute with
one entry at each index.
"""

import struct
from typing import NamedTuple, Self

from emcm.protocols.usi.adp import Layer
from emcm.protocols.usi.framing import Dialect, UsiError

# The layer that holds an attribute, and its id there.
Attribute = tuple[Layer, int]

PREFIX_TABLE: Attribute = ("adp", 0x01)
CONTEXT_TABLE: Attribute = ("adp", 0x07)
COORDINATOR_ADDRESS: Attribute = ("adp", 0x08)
ROUTE_TABLE: Attribute = ("adp", 0x0C)
MAX_HOPS: Attribute = ("adp", 0x0F)
ROUTE_LIFETIME: Attribute = ("adp", 0x12)
STACK_VERSION: Attribute = ("adp", 0x1C)
MAX_JOIN_WAIT: Attribute = ("adp", 0x20)
DEFAULT_ROUTE: Attribute = ("adp", 0x24)
ROUTE_COUNT: Attribute = ("adp", 0x0800_00C8)
ADP_VERSION: Attribute = ("adp", 0x0800_00CE)

PAN_ID: Attribute = ("mac", 0x50)
SHORT_ADDRESS: Attribute = ("mac", 0x53)
NEIGHBOUR_TABLE: Attribute = ("mac", 0x10A)
COST_TO_COORDINATOR: Attribute = ("mac", 0x10F)
EXTENDED_ADDRESS: Attribute = ("mac", 0x0800_0001)
# Three flags, which the modem sets when it receives a frame of that kind, and the host clears.
HEARD_BOOTSTRAP: Attribute = ("mac", 0x0800_000F)
HEARD_ROUTING: Attribute = ("mac", 0x0800_0010)
HEARD_BEACON: Attribute = ("mac", 0x0800_0011)
NEIGHBOUR_COUNT: Attribute = ("mac", 0x0800_0012)
PHY_PARAMETER: Attribute = ("mac", 0x0800_0020)
MAC_VERSION: Attribute = ("mac", 0x0800_0021)
REAL_TIME_MAC_VERSION: Attribute = ("mac", 0x0800_0022)

# The pre-shared key, with which a node proves that it may join. The dialects keep it in different places.
PSK: dict[Dialect, Attribute] = {"asf": ("adp", 0x0800_00C2), "harmony": ("lbp", 2)}

PHY_VERSION_INDEX = 0x010C  # in PHY_PARAMETER: the version of the physical layer
PSK_SIZE = 16
MOST_NEIGHBOURS = 75
MOST_ROUTES = 150
NO_ADDRESS = 0xFFFF
NO_ROUTE_COST = 0x7FFF
# A link is weak if its link quality indicator (LQI) is below this.
LOWEST_GOOD_LQI = 53

_NEIGHBOUR = struct.Struct(">H3sBBB6sBBBH")
_ROUTE = struct.Struct(">HHHB")


class Neighbour(NamedTuple):
    """An entry of the neighbour table: a node that is in direct reach, and how to transmit to it."""

    short_address: int  # its short address
    tone_map: bytes
    modulation: int
    tx_gain: int
    tx_resolution: int
    tx_coefficients: bytes
    scheme: int
    phase_difference: int
    lqi: int
    tmr_lifetime: int  # how long its tone map response (TMR) stays valid
    lifetime: int = 0  # Harmony has none

    def pack(self, dialect: Dialect) -> bytes:
        lifetime = self.lifetime.to_bytes(2) if dialect == "asf" else b""
        return _NEIGHBOUR.pack(*self[:-1]) + lifetime

    @classmethod
    def unpack(cls, entry: bytes) -> Self:
        """Decode an entry of either dialect: 19 bytes from Harmony, or 21 from ASF."""
        if len(entry) not in (19, 21):
            raise UsiError(f"a neighbour entry has 19 or 21 bytes, not {len(entry)}")
        return cls._make((*_NEIGHBOUR.unpack_from(entry), int.from_bytes(entry[19:])))


class Route(NamedTuple):
    """An entry of the routing table: the way to one destination. The addresses are short addresses."""

    destination: int
    next_hop: int
    cost: int
    hops: int
    weak_links: int
    lifetime: int

    def pack(self, dialect: Dialect) -> bytes:
        # The hop count is declared first, and compilers for these parts fill the low bits first.
        head = _ROUTE.pack(self.destination, self.next_hop, self.cost, self.weak_links << 4 | self.hops)
        media_type = b"\0" if dialect == "harmony" else b""
        return head + media_type + self.lifetime.to_bytes(2)

    @classmethod
    def unpack(cls, entry: bytes) -> Self:
        """Decode an entry of either dialect: 9 bytes from ASF, or 10 from Harmony."""
        if len(entry) not in (9, 10):
            raise UsiError(f"a route entry has 9 or 10 bytes, not {len(entry)}")
        destination, next_hop, cost, counts = _ROUTE.unpack_from(entry)
        return cls(destination, next_hop, cost, counts & 0x0F, counts >> 4, int.from_bytes(entry[-2:]))
