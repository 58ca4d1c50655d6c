"""Keeps what has changed in emulated meters in the state file. All SQL on `meter_tables` is here."""

from collections.abc import Callable, Sequence

from emcm.kernel.database import Change
from emcm.kernel.split_database import SplitRule
from emcm.kernel.store import Journal, Schema, Store, Table
from emcm.meter.device import Meter
from emcm.meter.memory import POWER_OFF

SCHEMA = Schema(
    "meter",
    [
        """CREATE TABLE meter_tables (
            serial INTEGER, number INTEGER, content BLOB NOT NULL, PRIMARY KEY (serial, number)
        ) WITHOUT ROWID"""
    ],
)
_TABLES = Table("meter_tables", "serial number", "content")
# How a split fleet divides the table. An emulated meter's serial number is its endpoint's address.
SPLIT_RULES = (SplitRule("meter_tables", endpoint_column="serial"),)


class MeterStorage:
    """Saves and restores the changed tables of a fleet's meters.

    Its journal is never abandoned: a meter keeps what it was sent, even through its endpoint's power cut.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._journal = Journal(store)

    def save(self, serial: int, table: int, content: bytes) -> None:
        """Store one table of one meter. Empty content deletes it."""
        if content:
            self._journal.put(_TABLES, (serial, table, content))
        else:
            self._journal.delete(_TABLES, (serial, table))

    async def restore(self, find: Callable[[int], Meter | None]) -> None:
        """Give each meter its stored tables, and forget those of meters that `find` no longer knows."""
        for serial, table, content in await self._store.read(_TABLES.select):
            meter = find(serial)
            if meter is None:
                self._journal.delete(_TABLES, (serial, table))
            else:
                meter.changed[table] = content


async def serials_without_power(store: Store) -> list[int]:
    """Return the serial numbers of the meters that are stored as being in an outage."""
    rows = await store.read("SELECT serial FROM meter_tables WHERE number = ?", POWER_OFF)
    return [serial for (serial,) in rows]


def delete_meters(serials: Sequence[int]) -> Change:
    """Return the change, for `Store.prepare`, that deletes all that is stored of these meters."""
    return "DELETE FROM meter_tables WHERE serial = ?", [(serial,) for serial in serials]
