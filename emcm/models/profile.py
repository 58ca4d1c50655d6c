"""A profile: all that the meters of one model have in common."""

from collections.abc import Mapping
from dataclasses import dataclass

from emcm.protocols.c1219.config import Config

SERIAL_SIZE = 16


@dataclass(frozen=True, slots=True, eq=False)
class Profile:
    name: str
    config: Config
    # As a new meter has them. ST1 lacks its serial number, and ST52 is worked out when it is read.
    tables: Mapping[int, bytes]
    writable: frozenset[int]
    # Minutes east of UTC, in a meter that has a zone of its own.
    zone_offset_minutes: int | None
    max_packet_size: int
    max_packets: int
