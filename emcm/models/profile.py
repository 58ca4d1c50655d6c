"""A profile: all that the meters of one model have in common."""

from collections.abc import Mapping
from dataclasses import dataclass

from emcm.protocols.c1218.services import ResponseCode
from emcm.protocols.c1219.config import TableFormats
from emcm.protocols.c1219.layouts import Layouts

# The access level of a meter's main password, and of everyone when it has none.
TOP_LEVEL = 255


@dataclass(frozen=True, slots=True)
class TableGuard:
    """What a session needs before it may read or write one table. Levels are those of passwords."""

    read_level: int = 1
    write_level: int = 1
    # A procedure that the session must have run.
    read_after: int | None = None
    write_after: int | None = None
    # The answer to every read and write.
    refusal: ResponseCode | None = None


@dataclass(frozen=True, slots=True)
class ElectricService:
    """The electricity that passes through the meter."""

    load: str
    daily_kwh: int
    solar_share: float
    phases: int
    volts: int
    hertz: int
    # How long a meter has been in service when it is first asked.
    history_s: int
    # The mean time between sags and swells, or 0 for none.
    disturbance_s: int


@dataclass(frozen=True, slots=True)
class RelayConfig:
    """A meter's relays, and the flags that show their state."""

    # The first `count` of ST112's control points are switches, and the first of those carries the load.
    count: int
    closed_level: int
    arm_timeout_s: int
    # Field paths that follow the main relay, by what they show: open, armed or arm_expired.
    flags: Mapping[str, str]
    # Field paths that are set while a control point is away from `closed_level`.
    point_flags: Mapping[int, str]


@dataclass(frozen=True, slots=True, eq=False)
class Profile:
    """One model of meter: its tables when new, its guards, and how it behaves. All such meters share it."""

    name: str
    mode: str | None
    config: TableFormats
    # The layouts that `tables` give.
    layouts: Layouts
    # As a new meter has them, but for ST1's serial number. Those in `live`, and ST52, are not here.
    tables: Mapping[int, bytes]
    # The tables that the emulator works out each time that they are read.
    live: frozenset[int]
    writable: frozenset[int]
    # The tables that say what it measures, or how others are laid out.
    programming: frozenset[int]
    # Those, and the tables that size only provisional layouts. A write to one of them gives a new setup.
    setup_tables: frozenset[int]
    guards: Mapping[int, TableGuard]
    default_table: int | None
    # What its manufacturer procedures do, by the names in `ACTIONS`.
    actions: Mapping[int, str]
    service: ElectricService
    relays: RelayConfig
    price_tier: int | None
    quality_log: int | None
    quality_switch: str | None
    # What the action `clear_flags` puts back as it was.
    flag_tables: tuple[int, ...]
    # Minutes east of UTC, in a meter that has a zone of its own.
    zone_offset_minutes: int | None
    max_packet_size: int
    max_packets: int
    # Whether a full read that is too large gets as much as fits, and not a refusal.
    cuts_full_reads: bool
