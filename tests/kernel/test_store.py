import sqlite3
from contextlib import asynccontextmanager, closing

import pytest

from emcm.kernel.clock import MILLISECOND, Clock
from emcm.kernel.errors import StorageError
from emcm.kernel.shelf import Shelf
from emcm.kernel.store import Journal, Schema, Store, Table

FIRST = "CREATE TABLE notes (id INTEGER PRIMARY KEY, text TEXT)"
NOTES = Table("notes", "id", "text")


@asynccontextmanager
async def opened(path, *more):
    store = await Store.open(path, [Schema("test", [FIRST, *more])])
    store.start(Clock(5 * MILLISECOND))
    try:
        yield store
    finally:
        await store.close()


async def test_a_write_commits_at_the_next_tick_unless_its_journal_is_abandoned(tmp_path):
    async with opened(tmp_path / "db") as store:
        kept, lost, calls = Journal(store), Journal(store), []
        for number, journal in enumerate((kept, lost)):
            journal.put(NOTES, (number, "x"))
            journal.then(lambda number=number: calls.append((number, store.clock.now_us)))
        assert await store.read(NOTES.select) == []
        lost.abandon()
        await store.clock.advance(50 * MILLISECOND)
        assert (calls, await store.read(NOTES.select)) == ([(0, 20 * MILLISECOND)], [(0, "x")])


async def test_under_a_paced_clock_it_is_on_disk_before_anyone_is_told(tmp_path):
    async with opened(tmp_path / "db") as store:
        store.clock.pace(1)
        journal = Journal(store)
        journal.put(NOTES, (1, "x"))
        await store.clock.run(journal.committed())
        with closing(sqlite3.connect(tmp_path / "db")) as outsider:
            assert outsider.execute(NOTES.select).fetchall() == [(1, "x")]


async def test_migrations_go_forward_only(tmp_path):
    for more in ((), ("INSERT INTO notes VALUES (1, 'added')",), ("INSERT INTO notes VALUES (1, 'added')",)):
        async with opened(tmp_path / "db", *more) as store:
            assert len(await store.read(NOTES.select)) == len(more)
    with pytest.raises(StorageError, match="newer emcm"):
        await Store.open(tmp_path / "db", [Schema("test", [FIRST])])


async def test_a_lost_write_uncovers_the_one_before_it(tmp_path):
    async with opened(tmp_path / "db") as store:
        kept, lost = Journal(store), Journal(store)
        for journal, text in ((lost, "a"), (kept, "b"), (kept, "c"), (lost, "d"), (lost, "e")):
            journal.put(NOTES, (1, text))
        lost.delete(NOTES, (1,))
        lost.abandon()
        await store.clock.run(kept.committed())
        assert await store.read(NOTES.select) == [(1, "c")]


async def test_a_live_commit_calls_many_waiters_in_order(tmp_path):
    async with opened(tmp_path / "db") as store:
        store.clock.pace(1)
        journal, calls = Journal(store), []
        journal.put(NOTES, (1, "x"))
        journal.then(journal.then, calls.append, "latecomer")
        for number in range(1000):
            journal.then(calls.append, number)
        await store.clock.run(journal.committed())
        assert calls == [*range(1000), "latecomer"]


async def test_a_spoilt_message_is_refused_and_nothing_more_is_written(tmp_path):
    shelved = Table("shelved", "digest", "content")
    made = "CREATE TABLE shelved (digest PRIMARY KEY, content); INSERT INTO shelved VALUES (x'00', x'01')"
    async with opened(tmp_path / "db", made) as store:
        with pytest.raises(StorageError, match="db is damaged: a stored message does not match"):
            await Shelf(store, shelved).load()
        await store.clock.advance(50 * MILLISECOND)
    async with opened(tmp_path / "db", made) as store:
        assert store.stored_time_us == 5 * MILLISECOND
