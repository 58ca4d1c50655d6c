"""Emulated meters' changes on disk."""

from collections.abc import Callable

from emcm.kernel.store import Journal, Schema, Store, Table
from emcm.meter.device import Meter

SCHEMA = Schema(
    "meter",
    [
        """CREATE TABLE meter_tables (
            serial INTEGER, number INTEGER, content BLOB NOT NULL, PRIMARY KEY (serial, number)
        ) WITHOUT ROWID"""
    ],
)
_TABLES = Table("meter_tables", "serial number", "content")


class MeterStorage:
    """Its journal is never abandoned: what a meter has taken, it keeps through an endpoint's power cut."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._journal = Journal(store)

    def save(self, serial: int, table: int, content: bytes) -> None:
        if content:
            self._journal.put(_TABLES, (serial, table, content))
        else:
            self._journal.delete(_TABLES, (serial, table))

    async def restore(self, find: Callable[[int], Meter | None]) -> None:
        """Give each meter its stored tables, and forget those of meters that `find` no longer knows."""
        for serial, table, content in await self._store.read(_TABLES.select):
            if (meter := find(serial)) is None:
                self._journal.delete(_TABLES, (serial, table))
            else:
                meter.changed[table] = content
