"""The tables of a profile that are mere storage, so that a read or a write of them needs few checks.

Most requests are for such tables. `table_services` answers them in line, and a test holds that equal to its
general path.
"""

from dataclasses import dataclass
from functools import lru_cache

from emcm.meter.programming import STOP_CAUSE_TABLES
from emcm.models.profile import Profile, TableGuard
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.packet import PreparedMessage
from emcm.protocols.c1219 import config as ids

# Stored tables that the passing of time adds to.
_RECORDS = frozenset((ids.PREVIOUS_SEASON, ids.PREVIOUS_DEMAND_RESET, ids.SELF_READS, ids.HISTORY_LOG))
# Tables that can't be read straight from memory, even if the profile stores them.
COMPUTED_TABLES = _RECORDS | {ids.MANUFACTURER_ID, ids.CLOCK, ids.CONTROL_STATUS}
# The replies for tables of this size or more are not built in advance.
_PREBUILT_LIMIT = 512


@dataclass(frozen=True, slots=True)
class PlainTables:
    """What any session above level 0 may do without more ado, while the meter has no action scheduled."""

    # The tables that can be read by offset, straight from memory.
    readable: frozenset[int]
    # Those of them that can be written, with no effect but that the bytes are stored.
    writable: frozenset[int]
    # By the request for its full read, a small table and its reply until it appears in a meter's `changed`.
    # Those replies are framed once, as requests are.
    prebuilt_replies: dict[bytes, tuple[int, bytes]]


@lru_cache(maxsize=64)
def plain_tables_of(profile: Profile) -> PlainTables:
    """Sort a profile's tables. All of its meters share the result."""
    stored = profile.tables.keys() - COMPUTED_TABLES - {profile.quality_log}
    read_guarded = {table for table, guard in profile.guards.items() if _guards_reads(guard)}
    write_guarded = {table for table, guard in profile.guards.items() if _guards_writes(guard)}

    has_offsets = profile.config.access & ids.BY_OFFSET
    readable = frozenset(stored - read_guarded if has_offsets else ())
    with_effects = {*profile.programming, *STOP_CAUSE_TABLES, ids.PROCEDURE}
    writable = (readable & profile.writable) - write_guarded - with_effects

    # ST112 differs from its stored form only while an action is scheduled.
    unchanging = (stored | {ids.CONTROL_STATUS}) - read_guarded
    prebuilt_replies: dict[bytes, tuple[int, bytes]] = {
        bytes(services.read(table)): (table, PreparedMessage(services.read_reply(data)))
        for table, data in profile.tables.items()
        if table in unchanging and len(data) < _PREBUILT_LIMIT
    }
    return PlainTables(readable, writable, prebuilt_replies)


def _guards_reads(guard: TableGuard) -> bool:
    return guard.read_level > 1 or bool(guard.refusal) or guard.read_after is not None


def _guards_writes(guard: TableGuard) -> bool:
    return guard.write_level > 1 or bool(guard.refusal) or guard.write_after is not None
