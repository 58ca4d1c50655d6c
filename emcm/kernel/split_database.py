"""Splitting a SQLite file into parts by endpoint, and merging the parts again.

A table with an `endpoint` column is divided by that column. Every part gets the whole of any other table,
and merging takes the union of their rows. The owner of a table that needs more gives it a `SplitRule`.
"""

import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from emcm.kernel.clock import monotonic_us
from emcm.kernel.database import LOCK_PATIENCE_US
from emcm.kernel.read_only import step_around_readers
from emcm.kernel.sqlite_files import WAL, LockedError, beside, create_private, describe_lock, explained

# The name under which `extract` attaches the file that it splits.
WHOLE_DATABASE = "whole"
_TRY_LOCK_EVERY_S = 0.05


@dataclass(frozen=True, slots=True)
class SplitRule:
    """How one table differs from the default."""

    table: str
    # The column that holds a row's endpoint, if that is not called `endpoint`.
    endpoint_column: str | None = None
    # Where two parts have a row with the same key: the columns that take the greater value,
    greatest: tuple[str, ...] = ()
    # and those that are added up. Only the first part starts with their old values, and the others with 0.
    summed: tuple[str, ...] = ()
    # Whether the first part keeps the whole table, whatever its columns, and the others get no rows of it.
    stays_with_first: bool = False
    # A condition that the other parts' rows must meet to be merged. It may look at the first part, as `main`.
    merged_if: str = "true"


_FLEET_TIME = SplitRule("fleet_time", greatest=("now_us",))


def extract(
    whole: Path,
    part: Path,
    addresses: Iterable[int],
    rules: Sequence[SplitRule],
    *,
    is_first: bool,
    select_all_endpoints: str,
) -> None:
    """Make the new database `part`, with those rows of `whole` that the endpoints at `addresses` need.

    The first part also carries the rows of endpoints that have left the fleet, or that name no endpoint.
    The query `select_all_endpoints`, on `WHOLE_DATABASE`, gives the endpoints that have not left.
    """
    with _open_part(part) as database:
        database.execute(f"ATTACH ? AS {WHOLE_DATABASE}", (os.fspath(whole),))
        database.execute("BEGIN")
        definitions = database.execute(f"SELECT sql FROM {WHOLE_DATABASE}.sqlite_master WHERE sql NOT NULL")
        for (sql,) in definitions.fetchall():
            database.execute(sql)
        database.execute("CREATE TEMP TABLE mine (endpoint INTEGER PRIMARY KEY)")
        database.executemany("INSERT INTO mine VALUES (?)", ((address,) for address in addresses))
        for rule in _rule_for_each_table(database, rules):
            if rule.stays_with_first and not is_first:
                continue
            copy = f"INSERT INTO main.{rule.table} SELECT * FROM {WHOLE_DATABASE}.{rule.table}"
            column = rule.endpoint_column
            if column is not None and not rule.stays_with_first:
                copy += f" WHERE {column} IN mine"
                if is_first:
                    copy += f" OR {column} IS NULL OR {column} NOT IN ({select_all_endpoints})"
            database.execute(copy)
            if rule.summed and not is_first:
                zeros = ", ".join(f"{name} = 0" for name in rule.summed)
                database.execute(f"UPDATE main.{rule.table} SET {zeros}")
        database.commit()


def merge(
    parts: Sequence[Path], whole: Path, rules: Sequence[SplitRule], checkpoint: Callable[[], None]
) -> None:
    """Move the other parts' rows into the first, and then replace `whole` with it in one step.

    `checkpoint` is called between the steps. If it raises, `whole` stays as it was.
    """
    with _open_part(parts[0]) as database:
        for part in parts[1:]:
            checkpoint()
            database.execute("ATTACH ? AS part", (os.fspath(part),))
            database.execute("BEGIN")
            for rule in _rule_for_each_table(database, rules):
                if rule.stays_with_first:
                    continue
                copy = f"INSERT INTO main.{rule.table} SELECT * FROM part.{rule.table} WHERE {rule.merged_if}"
                if rule.endpoint_column is None:
                    copy += f" ON CONFLICT {_conflict_action(rule)}"
                database.execute(copy)
            database.commit()
            database.execute("DETACH part")
            # Or a large fleet would need the disk for its state twice.
            part.unlink()
        database.execute("PRAGMA journal_mode = WAL")
        checkpoint()
        # A WAL whose database was deleted would be taken for the renamed file's own.
        if os.path.lexists(whole) or beside(whole, WAL).exists():
            _overwrite(whole, database, checkpoint)
            return
    with explained(whole):
        parts[0].rename(whole)


def _conflict_action(rule: SplitRule) -> str:
    updates = [f"{name} = max({name}, excluded.{name})" for name in rule.greatest]
    updates += [f"{name} = {name} + excluded.{name}" for name in rule.summed]
    return f"DO UPDATE SET {', '.join(updates)}" if updates else "DO NOTHING"


def _overwrite(whole: Path, source: sqlite3.Connection, checkpoint: Callable[[], None]) -> None:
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
        with closing(sqlite3.connect(whole, timeout=_TRY_LOCK_EVERY_S)) as old:
            source.backup(old, progress=on_step, sleep=_TRY_LOCK_EVERY_S)


@contextmanager
def _open_part(part: Path) -> Iterator[sqlite3.Connection]:
    """Open a part with no journal. It needs none, as it is thrown away if anything fails."""
    with explained(part):
        part.parent.mkdir(mode=0o700, exist_ok=True)
        create_private(part)
        with closing(sqlite3.connect(part, isolation_level=None)) as database:
            database.executescript("PRAGMA main.journal_mode = OFF; PRAGMA main.synchronous = OFF")
            yield database


def _rule_for_each_table(database: sqlite3.Connection, rules: Sequence[SplitRule]) -> list[SplitRule]:
    """Return a rule for every table of the database, with the defaults filled in."""
    given = {rule.table: rule for rule in (_FLEET_TIME, *rules)}
    tables = database.execute(
        "SELECT t.name, max(c.name = 'endpoint') FROM main.sqlite_master t, pragma_table_info(t.name) c"
        " WHERE t.type = 'table' GROUP BY t.name"
    )
    complete = []
    for table, has_endpoint_column in tables:
        rule = given.get(table, SplitRule(table))
        complete.append(replace(rule, endpoint_column="endpoint") if has_endpoint_column else rule)
    return complete
