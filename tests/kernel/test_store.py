import sqlite3
from contextlib import asynccontextmanager, closing

import pytest

from emcm.kernel.blob_store import BlobStore
from emcm.kernel.clock import MILLISECOND, SECOND, Clock
from emcm.kernel.errors import StorageError
from emcm.kernel.event_loop import run_from_any_loop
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


async def test_any_thread_can_open_a_store_in_memory():
    async def count_notes():
        store = await Store.open_in_memory([Schema("test", [FIRST])])
        rows = await store.read(NOTES.select)
        await store.close()
        return len(rows)

    assert [await count_notes(), await run_from_any_loop(count_notes())] == [0, 0]


async def test_in_memory_too_uncommitted_writes_are_lost_and_a_transaction_is_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store = await Store.open_in_memory([Schema("test", [FIRST])])
    with pytest.raises(StorageError):
        await store.prepare([(NOTES.put, [(7, "half")]), (NOTES.put, [("no id", "x")])])
    store.start(Clock())
    kept = Journal(store)
    lost = Journal(store)
    kept.put(NOTES, (1, "kept"))
    lost.put(NOTES, (2, "lost"))
    assert await store.read(NOTES.select) == []
    lost.abandon()
    await store.clock.advance(50 * MILLISECOND)
    assert await store.read(NOTES.select) == [(1, "kept")]
    await store.close()
    assert list(tmp_path.iterdir()) == []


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


async def test_of_two_journals_that_write_one_row_in_a_tick_the_later_wins(tmp_path):
    async with opened(tmp_path / "db") as store:
        first, second = Journal(store), Journal(store)
        first.put(NOTES, (1, "earlier"))
        second.put(NOTES, (1, "later"))
        await store.clock.run(first.committed())
        assert await store.read(NOTES.select) == [(1, "later")]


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
            await BlobStore(store, shelved).load()
        await store.clock.advance(50 * MILLISECOND)
    async with opened(tmp_path / "db", made) as store:
        assert store.stored_time_us == 5 * MILLISECOND


def rows_on_disk(path):
    with closing(sqlite3.connect(path)) as outsider:
        return outsider.execute(NOTES.select).fetchall()


async def test_in_virtual_time_rows_reach_the_disk_once_there_are_many(tmp_path, monkeypatch):
    monkeypatch.setattr("emcm.kernel.store._ROWS_PER_FLUSH", 3)
    async with opened(tmp_path / "db") as store:
        journal, counts = Journal(store), []
        for number in range(6):
            journal.put(NOTES, (number, "x"))
            await store.clock.advance(50 * MILLISECOND)
            counts.append(len(rows_on_disk(tmp_path / "db")))
    assert counts == [0, 0, 3, 3, 3, 6]


async def test_a_flush_writes_only_if_a_row_or_the_time_has_changed(tmp_path, monkeypatch):
    wall_us = iter(range(0, 100 * SECOND, 2 * SECOND))
    monkeypatch.setattr("emcm.kernel.store.monotonic_us", lambda: next(wall_us))
    async with opened(tmp_path / "db") as store:
        seconds, journal = [], Journal(store)
        store.on_flush = seconds.append
        for _ in range(2):
            await store.flush()
        assert (seconds, store.stored_time_us) == ([2], 5 * MILLISECOND)
        journal.put(NOTES, (1, "x"))
        store.clock.call_first_at(
            20 * MILLISECOND, lambda: setattr(store, "stored_time_us", 20 * MILLISECOND)
        )
        await store.clock.run(journal.committed())
        await store.flush()
        assert rows_on_disk(tmp_path / "db") == [(1, "x")]


async def test_a_deletion_commits_and_is_lost_like_any_write(tmp_path):
    async with opened(tmp_path / "db", "INSERT INTO notes VALUES (1, 'a'), (2, 'b')") as store:
        kept, lost = Journal(store), Journal(store)
        lost.delete(NOTES, (1,))
        kept.delete(NOTES, (2,))
        lost.put(NOTES, (2, "c"))
        lost.abandon()
        await store.clock.run(kept.committed())
        assert await store.read(NOTES.select) == [(1, "a")]


async def test_settled_waits_for_the_writes_of_others(tmp_path):
    async with opened(tmp_path / "db") as store:
        assert store.settled().done()
        Journal(store).put(NOTES, (1, "x"))
        await store.clock.run(store.settled())
        assert await store.read(NOTES.select) == [(1, "x")]


async def test_a_journal_with_nothing_to_wait_for_calls_back_at_once_unless_abandoned(tmp_path):
    async with opened(tmp_path / "db") as store:
        journal, calls = Journal(store), []
        journal.then(calls.append, "before any write")
        journal.put(NOTES, (1, "x"))
        await store.clock.run(journal.committed())
        journal.then(calls.append, "after the commit")
        journal.abandon()
        journal.then(calls.append, "abandoned")
        assert calls == ["before any write", "after the commit"]


@pytest.mark.parametrize(("options", "level"), [({}, 1), ({"fsync": True}, 2)], ids=["normal", "full"])
async def test_commits_are_synced_to_the_disk_only_when_asked(tmp_path, options, level):
    store = await Store.open(tmp_path / "db", [], **options)
    try:
        assert await store.read("PRAGMA synchronous") == [(level,)]
        assert await store.read("PRAGMA journal_mode") == [("wal",)]
        assert store.stored_time_us is None
    finally:
        await store.close()


async def test_a_state_has_one_time_under_the_id_that_released_states_use(tmp_path):
    async with opened(tmp_path / "db") as store:
        assert await store.read("SELECT * FROM fleet_time") == [(0, 5 * MILLISECOND)]


async def test_a_key_may_have_several_columns(tmp_path):
    pairs = Table("pairs", "left_ right_", "text")
    made = "CREATE TABLE pairs (left_, right_, text, PRIMARY KEY (left_, right_))"
    async with opened(tmp_path / "db", made, "INSERT INTO pairs VALUES (1, 1, 'a'), (1, 2, 'b')") as store:
        journal = Journal(store)
        journal.delete(pairs, (1, 1))
        journal.put(pairs, (1, 3, "c"))
        journal.put(pairs, (1, 4, "d"))
        await store.clock.run(journal.committed())
        assert await store.read(pairs.select) == [(1, 2, "b"), (1, 3, "c"), (1, 4, "d")]


async def test_a_store_remembers_when_the_last_run_stopped(tmp_path):
    async with opened(tmp_path / "db") as store:
        assert store.resumed_from_us is None
        await store.clock.advance(SECOND)
        stopped_us = store.clock.now_us
    async with opened(tmp_path / "db") as store:
        await store.clock.advance(2 * SECOND)
        await store.flush()
        assert store.resumed_from_us == stopped_us < store.stored_time_us


async def test_a_higher_package_makes_its_tables_once_and_refuses_newer_ones(tmp_path):
    first = Schema("higher", ["CREATE TABLE marks (id INTEGER PRIMARY KEY)"])
    second = Schema("higher", [*first.migrations, "ALTER TABLE marks ADD COLUMN text TEXT"])
    async with opened(tmp_path / "db") as store:
        assert not await store.has_tables_of(first)
        for schema in (first, first, second):
            await store.migrate(schema)
        assert await store.has_tables_of(second)
        assert await store.read("SELECT id, text FROM marks") == []
        with pytest.raises(StorageError, match="newer"):
            await store.has_tables_of(first)
