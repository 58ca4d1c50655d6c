"""A connection to one SQLite file: migrations, whole transactions, and waiting for another program's lock."""

import asyncio
import sqlite3
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar

import aiosqlite

from emcm.kernel import sqlite_files as files
from emcm.kernel.clock import SECOND, monotonic_us
from emcm.kernel.errors import StorageError
from emcm.kernel.log import Logger
from emcm.kernel.memory_connection import MemoryConnection
from emcm.kernel.read_only import ReadOnlyConnection, step_around_readers

T = TypeVar("T")
Row = tuple[Any, ...]
# A statement, and the rows to run it over.
Change = tuple[str, Sequence[Row]]

# How long a command waits for another program's lock. A live fleet waits without limit.
LOCK_PATIENCE_US = 60 * SECOND
# SQLite waits this long at a time, in a thread that a cancellation can't reach.
_BUSY_TIMEOUT_S = 0.25
_ROWS_PER_CHUNK = 64
# SQLite's own name for a database that has no file.
_IN_MEMORY = Path(":memory:")
_CREATE_VERSIONS = "CREATE TABLE IF NOT EXISTS versions (room TEXT PRIMARY KEY, version INTEGER NOT NULL)"


@dataclass(frozen=True)
class Schema:
    """One package's tables, as the SQL scripts that make and migrate them.

    Its version is the number of migrations, so a released migration never changes. `name` is stored with the
    version, in the column `room` of the table `versions`.
    """

    name: str
    migrations: Sequence[str]


class Database:
    """Runs statements on one SQLite file, one task at a time, off the event loop's thread.

    If another program holds the write lock, a statement waits for up to `lock_patience_us`, or for ever if
    that is None. Errors come out as StorageError.
    """

    def __init__(
        self, path: Path, connection: sqlite3.Connection, snapshot: ReadOnlyConnection | None = None
    ) -> None:
        self.path = path
        self.log: Logger | None = None
        self.lock_patience_us: int | None = LOCK_PATIENCE_US
        self._locked_since_us: int | None = None
        self._snapshot = snapshot
        self._blocking = connection
        self._connection: aiosqlite.Connection | MemoryConnection
        if path is _IN_MEMORY:
            self._connection = MemoryConnection(connection)
        else:
            self._connection = aiosqlite.Connection(lambda: connection, _ROWS_PER_CHUNK)
        # Statements of two tasks would otherwise end up in one transaction.
        self._lock = asyncio.Lock()

    @classmethod
    async def open(
        cls, path: Path, schemas: Sequence[Schema], *, fsync: bool, log: Logger | None
    ) -> "Database":
        """Open or create the file, make it private, and migrate it. Another program's is left as it is."""
        with files.explained(path):
            files.create_private(path)
            step_around_readers(path)
            connection = sqlite3.connect(
                path, timeout=_BUSY_TIMEOUT_S, isolation_level=None, check_same_thread=False
            )
        database = cls(path, connection)
        database.log = log
        try:
            await database._start_thread()
            await database._make_ready(schemas, fsync)
        except BaseException:
            await database._disconnect()
            raise
        return database

    @classmethod
    async def open_to_read(cls, path: Path, schemas: Sequence[Schema]) -> "Database":
        """See the file as it is at this moment, and never write. One that lacks migrations is copied."""
        snapshot = ReadOnlyConnection(path)
        try:
            with files.explained(path):
                if script := _migration_script(path, snapshot.versions, schemas):
                    snapshot.move_to_copy()
                    snapshot.connection.executescript(script)
                snapshot.connection.execute("PRAGMA query_only = ON")
            database = cls(path, snapshot.connection, snapshot)
            await database._start_thread()
        except BaseException:
            snapshot.close()
            raise
        return database

    @classmethod
    def open_in_memory(cls, schemas: Sequence[Schema]) -> "Database":
        """Make a new database that has no file and no thread. Closing it loses its rows."""
        connection = sqlite3.connect(_IN_MEMORY, isolation_level=None)
        _empty_database(_migration_script(_IN_MEMORY, {}, schemas)).backup(connection)
        return cls(_IN_MEMORY, connection)

    @property
    def is_locked(self) -> bool:
        """Whether a statement is waiting for another program's lock."""
        return self._locked_since_us is not None

    async def fetch(self, sql: str, parameters: Row = ()) -> list[Row]:
        """Run one statement, and return its rows."""
        try:
            rows = await self._run(partial(self._connection.execute_fetchall, sql, parameters))
        finally:
            if self._snapshot is not None:
                self._snapshot.check_unchanged()
        return list(rows)  # type: ignore[arg-type]

    async def transact(self, changes: Sequence[Change]) -> None:
        """Make all of the changes or none, whatever interrupts them."""

        async def write() -> None:
            await self._connection.execute("BEGIN IMMEDIATE")
            for sql, rows in changes:
                await self._connection.executemany(sql, rows)
            await self._connection.commit()

        await self._run(write)

    async def has_tables_of(self, schema: Schema) -> bool:
        """Return whether the file has a schema's tables. Raises StorageError if a newer emcm wrote them."""
        versions = await self._stored_versions()
        _migration_script(self.path, versions, [schema])
        return schema.name in versions

    async def migrate(self, schema: Schema) -> None:
        """Make or migrate the tables of a schema that was not given when the file was opened."""
        if script := _migration_script(self.path, await self._stored_versions(), [schema]):
            await self._run(partial(self._connection.executescript, script))

    async def _stored_versions(self) -> dict[str, int]:
        return dict(await self.fetch("SELECT room, version FROM versions"))

    async def close(self) -> None:
        """Move the write-ahead log's rows into the file, and disconnect."""
        try:
            # Closing moves the WAL's rows into the file only if no reader has it open.
            if self._snapshot is None:
                with suppress(sqlite3.Error):
                    await self._connection.execute_fetchall("PRAGMA wal_checkpoint(PASSIVE)")
        finally:
            await self._disconnect()

    async def _start_thread(self) -> None:
        assert isinstance(self._connection, aiosqlite.Connection)
        await self._connection

    async def _disconnect(self) -> None:
        try:
            await self._connection.close()
        finally:
            if self._snapshot is not None:
                self._snapshot.close()

    async def _make_ready(self, schemas: Sequence[Schema], fsync: bool) -> None:
        """Check that the file is ours, make it private, set its journal mode and migrate it."""

        async def read_versions() -> dict[str, int]:
            return files.stored_versions(self._blocking, self.path)

        script = _migration_script(self.path, await self._run(read_versions), schemas)
        for suffix in ("", files.WAL, files.SHARED_MEMORY):
            file = files.beside(self.path, suffix)
            if not files.make_private(file):
                self._warn("others can read this state, and its mode can't be changed", file=str(file))
        await self.fetch("PRAGMA journal_mode = WAL")
        await self.fetch("PRAGMA synchronous = FULL" if fsync else "PRAGMA synchronous = NORMAL")
        if script:
            await self._run(partial(self._connection.executescript, script))

    async def _run(self, work: Callable[[], Awaitable[T]]) -> T:
        """Do `work` alone on the connection, and again for as long as another program's lock stops it."""
        async with self._lock:
            with files.explained(self.path):
                try:
                    while True:
                        try:
                            return await self._try_once(work)
                        except sqlite3.OperationalError as error:
                            if not files.is_busy(error) or not self._keep_waiting():
                                raise
                finally:
                    self._locked_since_us = None

    async def _try_once(self, work: Callable[[], Awaitable[T]]) -> T:
        """Do `work`, and roll back whatever it has begun if it fails or is cancelled."""
        try:
            result = await work()
        except BaseException:
            # A cancelled statement still runs in its thread. This queues behind it, even if cancelled too.
            if self._snapshot is None:
                await self._connection.rollback()
            raise
        if self.is_locked:
            self._warn("the database's lock is free again")
        return result

    def _keep_waiting(self) -> bool:
        """Note that the lock is still held, and say whether there is patience left."""
        if self._locked_since_us is None:
            self._locked_since_us = monotonic_us()
            self._warn("waiting for the database", cause=files.describe_lock(self.path))
        waited_us = monotonic_us() - self._locked_since_us
        return self.lock_patience_us is None or waited_us < self.lock_patience_us

    def _warn(self, event: str, **fields: str) -> None:
        if self.log is not None:
            self.log.warning(event, **fields)


@lru_cache(maxsize=4)
def _empty_database(script: str) -> sqlite3.Connection:
    """Return a database in memory with a script's tables. Copying it is ten times as quick as the script."""
    connection = sqlite3.connect(_IN_MEMORY, isolation_level=None, check_same_thread=False)
    connection.executescript(script)
    return connection


def _migration_script(path: Path, versions: Mapping[str, int], schemas: Sequence[Schema]) -> str:
    """Return one transaction that brings the file up to date, or an empty string if it is."""
    statements: list[str] = []
    for schema in schemas:
        stored_version = versions.get(schema.name, 0)
        known_version = len(schema.migrations)
        if stored_version > known_version:
            raise StorageError(
                f"{path} was written by a newer emcm ({schema.name} tables at version {stored_version}, "
                f"this one knows {known_version})",
                "upgrade emcm, or use another --state",
            )
        if stored_version < known_version:
            statements += schema.migrations[stored_version:]
            statements.append(f"REPLACE INTO versions VALUES ('{schema.name}', {known_version})")
    if not statements:
        return ""
    return ";\n".join(["BEGIN IMMEDIATE", _CREATE_VERSIONS, *statements, "COMMIT"])
