"""A connection to an SQLite database that is kept in memory, for a fleet whose state nobody will open."""

import sqlite3
from collections.abc import Iterable, Sequence
from typing import Any


class MemoryConnection:
    """The calls of aiosqlite's connection that `Database` makes, run on the caller's own thread.

    No statement can wait for a disk or a lock here, and handing one to a thread costs more than running it.
    """

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    async def execute(self, sql: str) -> None:
        self._connection.execute(sql)

    async def execute_fetchall(self, sql: str, parameters: Sequence[Any] = ()) -> list[Any]:
        return self._connection.execute(sql, parameters).fetchall()

    async def executemany(self, sql: str, rows: Iterable[Sequence[Any]]) -> None:
        self._connection.executemany(sql, rows)

    async def executescript(self, script: str) -> None:
        self._connection.executescript(script)

    async def commit(self) -> None:
        self._connection.commit()

    async def rollback(self) -> None:
        self._connection.rollback()

    async def close(self) -> None:
        self._connection.close()
