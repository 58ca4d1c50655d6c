"""The record of each fault that has had an effect. All SQL on it is here.

A strike is stored when it first has an effect, in the same commit as that effect, and with the time at which
it is due to end. If it ends at another time, its record is corrected. Records are kept as long as readings
are, and the state remembers up to when some have been deleted.
"""

from collections.abc import AsyncIterator
from typing import NamedTuple

from emcm.fleet.faults.state import Ending
from emcm.kernel.clock import DAY
from emcm.kernel.split_database import SplitRule
from emcm.kernel.store import Journal, Schema, Store, Table

SCHEMA = Schema(
    "faults",
    [
        """
        CREATE TABLE strikes (
            start_us INTEGER, endpoint INTEGER, number INTEGER, kind TEXT NOT NULL, end_us INTEGER NOT NULL,
            ending TEXT NOT NULL, size REAL, unit TEXT,
            PRIMARY KEY (start_us, endpoint, number)) WITHOUT ROWID;
        CREATE INDEX strikes_by_end ON strikes (end_us);
        CREATE TABLE strikes_deleted (id INTEGER PRIMARY KEY, until_us INTEGER NOT NULL)
        """
    ],
)
SPLIT_RULES = (SplitRule("strikes_deleted", greatest=("until_us",)),)
_STRIKES = Table("strikes", "start_us endpoint number", "kind end_us ending size unit")
_ROWS_PER_PAGE = 5000


class StrikeRecord(NamedTuple):
    """One fault that has struck one endpoint."""

    start_us: int
    endpoint: int
    # It tells apart the strikes of one instant.
    number: int
    kind: str
    end_us: int
    ending: Ending
    size: float | None
    unit: str | None


class FaultHistory:
    """Writes the record of one fleet's faults. Call `restore` first."""

    def __init__(self, store: Store, retention_us: int) -> None:
        self._store = store
        self._clock = store.clock
        self._journal = Journal(store)
        self._retention_us = retention_us
        self._stopped_us = store.stored_time_us
        self._next_number = 0
        # No stored strike ended before this.
        self._oldest_end_us = self._clock.now_us
        # By endpoint and kind, the latest strike that healing would end. It may be over already.
        self._healable: dict[tuple[int, str], StrikeRecord] = {}

    async def restore(self) -> None:
        """Take over from the last run, whose faults have not outlasted it."""
        stopped_us = self._stopped_us
        if stopped_us is None:
            return
        [(oldest_end_us,)] = await self._store.read("SELECT min(end_us) FROM strikes")
        if oldest_end_us is None:
            return
        self._oldest_end_us = min(oldest_end_us, stopped_us)
        numbers = "SELECT coalesce(max(number), 0) + 1 FROM strikes WHERE start_us >= ?"
        [(self._next_number,)] = await self._store.read(numbers, stopped_us)
        correction = "UPDATE strikes SET end_us = ? WHERE end_us > ? AND ending = ?"
        await self._store.read(correction, stopped_us, stopped_us, Ending.HEALING.value)
        await self._store.read(correction, self._clock.now_us, stopped_us, Ending.BOOT.value)

    def add(self, record: StrikeRecord) -> None:
        """Store a strike, under a `number` of the history's own."""
        record = record._replace(number=self._next_number)
        self._next_number += 1
        self._store_record(record)
        if record.ending is Ending.HEALING:
            self._healable[record.endpoint, record.kind] = record
        self._prune()

    def end(self, address: int, kind: str) -> None:
        """Note that an endpoint's fault of that kind ends now, if it has one that healing can end."""
        record = self._healable.pop((address, kind), None)
        if record is not None and record.end_us > self._clock.now_us:
            self._store_record(record._replace(end_us=self._clock.now_us))

    def heal(self) -> None:
        for address, kind in list(self._healable):
            self.end(address, kind)

    async def commit(self) -> None:
        """Return once all that has been recorded is on disk. Call it while the fleet's clock runs."""
        await self._clock.run(self._journal.committed())
        await self._store.flush_unless_locked()

    def _store_record(self, record: StrikeRecord) -> None:
        start_us, endpoint, number, kind, end_us, ending, size, unit = record
        self._journal.put(_STRIKES, (start_us, endpoint, number, kind, end_us, ending.value, size, unit))

    def _prune(self) -> None:
        """Delete the strikes that ended on a day whose readings are no longer kept."""
        kept_from_us = (self._clock.now_us - self._retention_us) // DAY * DAY
        if self._oldest_end_us < kept_from_us:
            self._oldest_end_us = kept_from_us
            self._clock.spawn(self._delete_before(kept_from_us))

    async def _delete_before(self, time_us: int) -> None:
        read = self._store.read
        [(last_end_us,)] = await read("SELECT max(end_us) FROM strikes WHERE end_us < ?", time_us)
        if last_end_us is not None:
            # The note comes first, so that no crash can leave a history that is cut and does not say so.
            await read("REPLACE INTO strikes_deleted VALUES (0, ?)", last_end_us)
            await read("DELETE FROM strikes WHERE end_us < ?", time_us)


async def read_strikes(store: Store, since_us: int, until_us: int) -> AsyncIterator[StrikeRecord]:
    """Yield the strikes that lasted into a span of time, by their start and then their endpoint."""
    page = (
        f"{_STRIKES.select} WHERE (start_us, endpoint, number) > (?, ?, ?) AND start_us <= ? AND +end_us >= ?"
        f" ORDER BY start_us, endpoint, number LIMIT {_ROWS_PER_PAGE}"
    )
    last_key = (-1, 0, 0)
    while rows := await store.read(page, *last_key, until_us, since_us):
        for start_us, endpoint, number, kind, end_us, ending, size, unit in rows:
            yield StrikeRecord(start_us, endpoint, number, kind, end_us, Ending(ending), size, unit)
        last_key = rows[-1][:3]


async def deleted_until_us(store: Store) -> int | None:
    """Return the end of the last strike that has been deleted for its age, if any has."""
    rows = await store.read("SELECT until_us FROM strikes_deleted")
    return rows[0][0] if rows else None
