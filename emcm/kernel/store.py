"""One SQLite file, behind one ordered queue of writes.

A write commits at the next tick of fleet time. Under a paced clock it reaches the disk then.
In virtual time, committed rows gather, the newest of each key only, and reach the disk in one
transaction: when there are many, and before any read.
"""

import asyncio
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from emcm.kernel.clock import MILLISECOND, SECOND, Clock, monotonic_us
from emcm.kernel.database import Change, Database
from emcm.kernel.database import Row as Row
from emcm.kernel.database import Schema as Schema
from emcm.kernel.errors import StorageError
from emcm.kernel.sqlite_files import damaged

if TYPE_CHECKING:
    from structlog.typing import FilteringBoundLogger

TICK_US = 20 * MILLISECOND
_ROWS_PER_FLUSH = 20_000
_LIVE_WAITERS_PER_TURN = 64
_LOOK_FOR_LOCK_EVERY_S = 0.1


class Table:
    """Rows are tuples: the key's columns, then the others."""

    def __init__(self, name: str, key: str, others: str) -> None:
        keys = key.split()
        columns = keys + others.split()
        self.key_size = len(keys)
        self.select = f"SELECT {', '.join(columns)} FROM {name}"
        self.put = f"REPLACE INTO {name} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})"
        self.delete = f"DELETE FROM {name} WHERE " + " AND ".join(f"{column} = ?" for column in keys)


_KERNEL = Schema("kernel", ["CREATE TABLE fleet_time (id INTEGER PRIMARY KEY, now_us INTEGER NOT NULL)"])
_TIME = Table("fleet_time", "id", "now_us")


# A row, or None for a deletion; its writer; and another's write of that key, in case this one is lost.
_Write = tuple[Row | None, "Journal", "_Write | None"]

# Committed rows by table and key, with None for a deletion.
_Rows = dict[Table, dict[Row, Row | None]]


class _Tick:
    __slots__ = ("committed", "waiters", "writes")

    def __init__(self) -> None:
        self.writes: defaultdict[Table, dict[Row, _Write]] = defaultdict(dict)
        self.waiters: deque[tuple[Journal, Callable[..., object], Row]] = deque()
        self.committed = False


class Journal:
    """One writer's place in the queue. It waits for its own writes only, and can lose them."""

    __slots__ = ("_store", "_tick", "alive")

    def __init__(self, store: "Store") -> None:
        self._store = store
        self._tick: _Tick | None = None
        self.alive = True

    def put(self, table: Table, row: Row) -> None:
        tick = self._tick = self._store.tick or self._store.open_tick()
        writes, key = tick.writes[table], row[: table.key_size]
        old = writes.get(key)
        writes[key] = row, self, (old[2] if old is not None and old[1] is self else old)

    def delete(self, table: Table, key: Row) -> None:
        tick = self._tick = self._store.tick or self._store.open_tick()
        writes = tick.writes[table]
        writes[key] = None, self, writes.get(key)

    def then(self, callback: Callable[..., object], *args: object) -> None:
        """Call back once all that was written so far is committed: at once, if it already is."""
        if self._tick is not None and not self._tick.committed:
            self._tick.waiters.append((self, callback, args))
        elif self.alive:
            callback(*args)

    def committed(self) -> asyncio.Future[None]:
        future = asyncio.get_running_loop().create_future()
        self.then(self._store.clock.wake, future)
        return future

    def abandon(self) -> None:
        """Lose the writes that are not committed yet, and never call back."""
        self.alive = False


class Store:
    def __init__(self, database: Database) -> None:
        self.database = database
        self.clock = Clock()
        self.tick: _Tick | None = None
        self.stored_time_us: int | None = None
        self.on_flush: Callable[[float], None] | None = None  # told the wall seconds that each took
        self._committed: _Rows = {}
        self._flushing: asyncio.Task[None] | None = None
        self._flush_turn = asyncio.Lock()
        self._started = False

    @classmethod
    async def open(
        cls,
        path: Path,
        schemas: Sequence[Schema],
        *,
        fsync: bool = False,
        log: "FilteringBoundLogger | None" = None,
    ) -> "Store":
        """Open or create the file. Without `fsync` a commit survives the process, not the machine."""
        return await cls._on(await Database.open(path, [_KERNEL, *schemas], fsync=fsync, log=log))

    @classmethod
    async def open_to_read(cls, path: Path, schemas: Sequence[Schema]) -> "Store":
        """See the file as it is at this moment. Nothing on the disk is changed or made."""
        return await cls._on(await Database.open_to_read(path, [_KERNEL, *schemas]))

    @classmethod
    async def _on(cls, database: Database) -> "Store":
        store = cls(database)
        try:
            for _, now_us in await store.read(_TIME.select):
                store.stored_time_us = now_us
        except BaseException:
            await database.close()
            raise
        return store

    def start(self, clock: Clock) -> None:
        """Take writes from now on, and store `clock`'s time with them."""
        self.clock = clock
        self._started = True

    async def read(self, sql: str, *parameters: object) -> list[Row]:
        """Run a statement over all that is committed."""
        return await self.clock.run_io(partial(self._read, sql, parameters))

    async def prepare(self, changes: Sequence[Change]) -> None:
        """Run statements, each over its rows, as one transaction. Only before `start`."""
        assert not self._started
        await self.database.transact(changes)

    def damaged(self, cause: str) -> StorageError:
        """The error for rows that contradict each other. From here on, nothing is written to the file."""
        self._started = False
        return damaged(self.database.path, cause)

    def settled(self) -> asyncio.Future[None]:
        """Done once every write so far is committed, whoever made it."""
        journal = Journal(self)
        journal._tick = self.tick
        return journal.committed()

    async def flush(self) -> None:
        await self.clock.run_io(self._flush)

    async def flush_unless_locked(self) -> None:
        """Flush, but return without it as soon as another program is found to hold the database's lock."""
        flushing = asyncio.ensure_future(self.flush())
        try:
            while not (flushing.done() or self.database.is_locked):
                await asyncio.wait([flushing], timeout=_LOOK_FOR_LOCK_EVERY_S)
            if flushing.done():
                flushing.result()
        finally:
            flushing.cancel()

    async def close(self) -> None:
        try:
            await self._flush()
        finally:
            await self.database.close()

    def open_tick(self) -> _Tick:
        self.tick = _Tick()
        self.clock.call_first_at((self.clock.now_us // TICK_US + 1) * TICK_US, self._commit)
        return self.tick

    def _commit(self) -> None:
        tick, self.tick = self.tick, None
        assert tick is not None
        committed = self._committed
        # If a KeyboardInterrupt leaves half of the tick in `committed`, none of that may reach the disk.
        started, self._started = self._started, False
        for table, writes in tick.writes.items():
            rows = committed.setdefault(table, {})
            for key, newest in writes.items():
                write: _Write | None = newest
                while write is not None and not write[1].alive:
                    write = write[2]
                if write is not None:
                    rows[key] = write[0]
        self._started = started
        tick.writes.clear()
        if self.clock.paced:
            self._flushing = self.clock.spawn(self._flush_and_release(tick))
            return
        self._release(tick, len(tick.waiters))
        if sum(map(len, committed.values())) >= _ROWS_PER_FLUSH:
            self._flushing = self.clock.spawn(self.flush())

    async def _flush_and_release(self, tick: _Tick) -> None:
        await self.flush()
        self._release(tick, _LIVE_WAITERS_PER_TURN)

    def _release(self, tick: _Tick, most: int) -> None:
        waiters = tick.waiters
        # Until the last slice, whoever comes to wait queues behind the others.
        tick.committed = last = len(waiters) <= most
        for _ in range(min(most, len(waiters))):
            journal, callback, args = waiters.popleft()
            if journal.alive:
                callback(*args)
        if not last:
            self.clock.call_at_end_of_instant(partial(self._release, tick, most))

    async def _read(self, sql: str, parameters: Row) -> list[Row]:
        await self._flush()
        return await self.database.fetch(sql, parameters)

    async def _flush(self) -> None:
        """Write the committed rows and the time as one transaction. After a failure, the next tries again."""
        async with self._flush_turn:
            now_us, began_us = self.clock.now_us, monotonic_us()
            if not self._started or (not self._committed and now_us == self.stored_time_us):
                return
            batch, self._committed = self._committed, {}
            try:
                await self.database.transact([(_TIME.put, [(0, now_us)]), *_changes_of(batch)])
            except BaseException:
                for table, newer_rows in self._committed.items():
                    batch.setdefault(table, {}).update(newer_rows)
                self._committed = batch
                raise
            self.stored_time_us = now_us
        if self.on_flush is not None:
            self.on_flush((monotonic_us() - began_us) / SECOND)


def _changes_of(batch: _Rows) -> list[Change]:
    changes: list[Change] = []
    for table, rows in batch.items():
        kept = [row for row in rows.values() if row is not None]
        if kept:
            changes.append((table.put, kept))
        if len(kept) < len(rows):
            changes.append((table.delete, [key for key, row in rows.items() if row is None]))
    return changes
