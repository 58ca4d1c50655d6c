"""The state of a fleet: one SQLite file, behind one ordered queue of writes.

Each writer, such as an endpoint, has a `Journal`. A write goes through three stages:

1. **Queued.** It belongs to the current tick of 20 ms. If its writer loses power now, it is lost.
2. **Committed**, when that tick ends. Whatever waited for it, such as an acknowledgement, may go on.
3. **On disk.** In a live fleet this comes before the waiters go on. In virtual time nobody outside can see
   them act, so committed rows gather, the newest of each key only. They reach the disk in one transaction:
   when there are many, and before any read.
"""

import asyncio
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from emcm.kernel.clock import MILLISECOND, SECOND, Clock, monotonic_us
from emcm.kernel.database import Change, Database
from emcm.kernel.database import Row as Row
from emcm.kernel.database import Schema as Schema
from emcm.kernel.errors import StorageError
from emcm.kernel.log import Logger
from emcm.kernel.sqlite_files import damaged

TICK_US = 20 * MILLISECOND
_ROWS_PER_FLUSH = 20_000
_LIVE_WAITERS_PER_TURN = 64
_LOOK_FOR_LOCK_EVERY_S = 0.1


class Table:
    """The statements that select, replace and delete the rows of one SQL table.

    `key` and `others` are column names, separated by spaces. A row is a tuple: the key's columns, then the
    others.
    """

    def __init__(self, name: str, key: str, others: str) -> None:
        keys = key.split()
        columns = keys + others.split()
        self.key_size = len(keys)
        self.select = f"SELECT {', '.join(columns)} FROM {name}"
        self.put = f"REPLACE INTO {name} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})"
        self.delete = f"DELETE FROM {name} WHERE " + " AND ".join(f"{column} = ?" for column in keys)


_KERNEL = Schema("kernel", ["CREATE TABLE fleet_time (id INTEGER PRIMARY KEY, now_us INTEGER NOT NULL)"])
_TIME = Table("fleet_time", "id", "now_us")


# A queued write has three parts: the row, or None for a deletion; the journal that wrote it; and the write
# of that key before it, which counts if this one is lost. It is a plain tuple because there are millions.
_Write = tuple[Row | None, "Journal", "_Write | None"]

# Committed rows by table and key, with None for a deletion.
_Rows = dict[Table, dict[Row, Row | None]]


class _Tick:
    """The writes that will commit together, and the callbacks that wait for them."""

    __slots__ = ("committed", "waiters", "writes")

    def __init__(self) -> None:
        self.writes: defaultdict[Table, dict[Row, _Write]] = defaultdict(dict)
        self.waiters: deque[tuple[Journal, Callable[..., object], Row]] = deque()
        self.committed = False


class Journal:
    """One writer's access to the store. It waits for its own writes only, and a power cut can lose them."""

    __slots__ = ("_store", "_tick", "alive")

    def __init__(self, store: "Store") -> None:
        self._store = store
        self._tick: _Tick | None = None
        self.alive = True

    def put(self, table: Table, row: Row) -> None:
        """Queue a row, which replaces any with the same key."""
        tick = self._tick = self._store.tick or self._store.open_tick()
        writes = tick.writes[table]
        key = row[: table.key_size]
        earlier = writes.get(key)
        if earlier is not None and earlier[1] is self:
            # A journal's own earlier write is lost whenever this one is, so it need not be kept.
            earlier = earlier[2]
        writes[key] = row, self, earlier

    def delete(self, table: Table, key: Row) -> None:
        """Queue the deletion of the row with that key."""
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
        """Return a future that is done once all that was written so far is committed."""
        future = asyncio.get_running_loop().create_future()
        self.then(self._store.clock.wake, future)
        return future

    def abandon(self) -> None:
        """Lose the writes that are not committed yet, and never call back."""
        self.alive = False


class Store:
    """Commits the writes of all journals at each tick, and reads what is committed."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self.clock = Clock()
        self.tick: _Tick | None = None
        self.stored_time_us: int | None = None
        self.resumed_from_us: int | None = None  # the stored time when `start` was called
        self.on_flush: Callable[[float], None] | None = None  # given the wall seconds that each took
        self._committed: _Rows = {}
        self._flushing: asyncio.Task[None] | None = None
        self._flush_lock = asyncio.Lock()
        self._started = False

    @classmethod
    async def open(
        cls,
        path: Path,
        schemas: Sequence[Schema],
        *,
        fsync: bool = False,
        log: Logger | None = None,
    ) -> "Store":
        """Open or create the file. Without `fsync` a commit survives the process, not the machine."""
        return await cls._on(await Database.open(path, [_KERNEL, *schemas], fsync=fsync, log=log))

    @classmethod
    async def open_to_read(cls, path: Path, schemas: Sequence[Schema]) -> "Store":
        """See the file as it is at this moment. Nothing on the disk is changed or made."""
        return await cls._on(await Database.open_to_read(path, [_KERNEL, *schemas]))

    @classmethod
    async def open_in_memory(cls, schemas: Sequence[Schema]) -> "Store":
        """Make a new store that has no file. Its writes go through the same three stages."""
        return await cls._on(Database.open_in_memory([_KERNEL, *schemas]))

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
        self.resumed_from_us = self.stored_time_us
        self._started = True

    async def read(self, sql: str, *parameters: object) -> list[Row]:
        """Run a query over all that is committed, and return its rows."""
        return await self.clock.run_io(partial(self._read, sql, parameters))

    async def has_tables_of(self, schema: Schema) -> bool:
        """Return whether the state has a schema's tables. Raises StorageError if a newer emcm wrote them."""
        return await self.clock.run_io(partial(self.database.has_tables_of, schema))

    async def migrate(self, schema: Schema) -> None:
        """Make the tables of a package that stands above the one which opened the store."""
        await self.clock.run_io(partial(self.database.migrate, schema))

    async def prepare(self, changes: Sequence[Change]) -> None:
        """Run statements, each over its rows, as one transaction. Only before `start`."""
        assert not self._started
        await self.database.transact(changes)

    def damaged(self, cause: str) -> StorageError:
        """Return the error for rows that contradict each other, and write no more to the file."""
        self._started = False
        return damaged(self.database.path, cause)

    def settled(self) -> asyncio.Future[None]:
        """Return a future that is done once every write so far is committed, whoever made it."""
        journal = Journal(self)
        journal._tick = self.tick
        return journal.committed()

    def next_tick(self) -> asyncio.Future[None]:
        """Return a future that is done after the next commit, or when that would be if nothing is written.

        Unlike that of `settled`, its time does not depend on what others do, so it suits a split fleet.
        """
        return self.clock.sleep(TICK_US - self.clock.now_us % TICK_US)

    async def flush(self) -> None:
        """Write all that is committed to the disk."""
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
        """Begin a tick, which commits at the next multiple of `TICK_US`."""
        self.tick = _Tick()
        self.clock.call_first_at((self.clock.now_us // TICK_US + 1) * TICK_US, self._commit)
        return self.tick

    def _commit(self) -> None:
        """End the tick: keep the writes of journals that are still alive, and release those who waited."""
        tick = self.tick
        self.tick = None
        assert tick is not None
        committed = self._committed
        # If a KeyboardInterrupt leaves half of the tick in `committed`, none of that may reach the disk.
        started = self._started
        self._started = False
        for table, writes in tick.writes.items():
            rows = committed.setdefault(table, {})
            for key, newest in writes.items():
                write: _Write | None = newest
                while write is not None:
                    row, journal, write = write
                    if journal.alive:
                        rows[key] = row
                        break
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
        """Call up to `most` waiters. The rest follow later in this instant, so callers are answered."""
        waiters = tick.waiters
        # Until the last slice, whoever comes to wait queues behind the others.
        is_last_slice = len(waiters) <= most
        tick.committed = is_last_slice
        for _ in range(min(most, len(waiters))):
            journal, callback, args = waiters.popleft()
            if journal.alive:
                callback(*args)
        if not is_last_slice:
            self.clock.call_at_end_of_instant(partial(self._release, tick, most))

    async def _read(self, sql: str, parameters: Row) -> list[Row]:
        await self._flush()
        return await self.database.fetch(sql, parameters)

    async def _flush(self) -> None:
        """Write the committed rows and the time as one transaction. After a failure, the next tries again."""
        async with self._flush_lock:
            now_us = self.clock.now_us
            began_us = monotonic_us()
            if not self._started or (not self._committed and now_us == self.stored_time_us):
                return
            rows_to_write = self._committed
            self._committed = {}
            try:
                await self.database.transact([(_TIME.put, [(0, now_us)]), *_changes_of(rows_to_write)])
            except BaseException:
                for table, newer_rows in self._committed.items():
                    rows_to_write.setdefault(table, {}).update(newer_rows)
                self._committed = rows_to_write
                raise
            self.stored_time_us = now_us
        if self.on_flush is not None:
            self.on_flush((monotonic_us() - began_us) / SECOND)


def _changes_of(rows_to_write: _Rows) -> list[Change]:
    """Return the statements that write and delete these rows."""
    changes: list[Change] = []
    for table, rows in rows_to_write.items():
        kept = [row for row in rows.values() if row is not None]
        if kept:
            changes.append((table.put, kept))
        if len(kept) < len(rows):
            changes.append((table.delete, [key for key, row in rows.items() if row is None]))
    return changes
