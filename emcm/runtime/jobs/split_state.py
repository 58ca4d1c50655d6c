"""Dealing a state out to jobs, and putting it together again.

A table with an `endpoint` column is dealt out by it, and so are those in `_OWNERS`. Every job gets the
whole of any other table, and the result is their union, but for the rules in `_MERGES`.
"""

import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from emcm.kernel.clock import monotonic_us
from emcm.kernel.database import LOCK_PATIENCE_US
from emcm.kernel.read_only import step_around_readers
from emcm.kernel.sqlite_files import WAL, LockedError, beside, create_private, describe_lock, explained
from emcm.runtime.interruption import CHECK_EVERY_S, Checkpoint, never_stop

_OWNERS = {"meter_tables": "serial", "controller_fragments": "owner"}
_MERGES = {
    "fleet_time": "DO UPDATE SET now_us = max(now_us, excluded.now_us)",
    "counters": "DO UPDATE SET value = max(value, excluded.value)",
    # A job's counts are of its own access points. Only the first job is dealt the earlier ones.
    "campaigns": "DO UPDATE SET downlink_fragments = downlink_fragments + excluded.downlink_fragments,"
    " uplink_fragments = uplink_fragments + excluded.uplink_fragments",
}


def extract(whole: Path, part: Path, addresses: Iterable[int], *, with_strays: bool) -> None:
    """Strays are the rows of endpoints that have left the fleet. One job has to carry them."""
    with _connected(part) as database:
        database.execute("ATTACH ? AS whole", (os.fspath(whole),))
        database.execute("BEGIN")
        for (sql,) in database.execute("SELECT sql FROM whole.sqlite_master WHERE sql NOT NULL").fetchall():
            database.execute(sql)
        database.execute("CREATE TEMP TABLE mine (endpoint INTEGER PRIMARY KEY)")
        database.executemany("INSERT INTO mine VALUES (?)", zip(addresses, strict=True))
        for table, owner in _tables(database):
            stray = f" OR {owner} IS NULL OR {owner} NOT IN (SELECT endpoint FROM whole.roster)" * with_strays
            where = f"WHERE {owner} IN mine{stray}" if owner else ""
            database.execute(f"INSERT INTO main.{table} SELECT * FROM whole.{table} {where}")
        if not with_strays:
            database.execute("UPDATE main.campaigns SET downlink_fragments = 0, uplink_fragments = 0")
        database.commit()


def merge(parts: Sequence[Path], whole: Path, checkpoint: Checkpoint = never_stop) -> None:
    """The first part takes in the others, and then replaces `whole` in one step."""
    with _connected(parts[0]) as database:
        for part in parts[1:]:
            checkpoint()
            database.execute("ATTACH ? AS part", (os.fspath(part),))
            database.execute("BEGIN")
            for table, owner in _tables(database):
                rule = "" if owner else f"WHERE true ON CONFLICT {_MERGES.get(table, 'DO NOTHING')}"
                database.execute(f"INSERT INTO main.{table} SELECT * FROM part.{table} {rule}")
            database.commit()
            database.execute("DETACH part")
        database.execute("PRAGMA journal_mode = WAL")
        checkpoint()
        # A WAL whose database was deleted would be taken for the renamed file's own.
        if os.path.lexists(whole) or beside(whole, WAL).exists():
            _overwrite(whole, database, checkpoint)
            return
    with explained(whole):
        parts[0].rename(whole)


def _overwrite(whole: Path, source: sqlite3.Connection, checkpoint: Checkpoint) -> None:
    """Rewrite `whole` in one transaction, under SQLite's locks, as a query may have it open."""
    give_up_us = monotonic_us() + LOCK_PATIENCE_US

    def on_step(status: int, _pages_left: int, _pages: int) -> None:
        if status != sqlite3.SQLITE_BUSY:
            return
        checkpoint()
        if monotonic_us() > give_up_us:
            raise LockedError(describe_lock(whole), "nothing of this run was kept")

    with explained(whole):
        create_private(whole)
        step_around_readers(whole)
        with closing(sqlite3.connect(whole, timeout=CHECK_EVERY_S)) as old:
            source.backup(old, progress=on_step, sleep=CHECK_EVERY_S)


@contextmanager
def _connected(scratch: Path) -> Iterator[sqlite3.Connection]:
    """A part is thrown away if anything fails, so it needs no journal."""
    with explained(scratch):
        scratch.parent.mkdir(mode=0o700, exist_ok=True)
        create_private(scratch)
        with closing(sqlite3.connect(scratch, isolation_level=None)) as database:
            database.executescript("PRAGMA main.journal_mode = OFF; PRAGMA main.synchronous = OFF")
            yield database


def _tables(database: sqlite3.Connection) -> list[tuple[str, str | None]]:
    """Each table, and the column that names the endpoint that a row belongs to."""
    rows = database.execute(
        "SELECT t.name, max(c.name = 'endpoint') FROM main.sqlite_master t, pragma_table_info(t.name) c"
        " WHERE t.type = 'table' GROUP BY t.name"
    )
    return [(name, "endpoint" if owned else _OWNERS.get(name)) for name, owned in rows]
