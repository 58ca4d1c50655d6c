"""A transaction is whole or absent, wherever it is cancelled, and it waits for another program's lock."""

import asyncio
import sqlite3
import threading
import types
from contextlib import asynccontextmanager, closing
from functools import partial
from itertools import count

import pytest

from emcm.kernel.clock import MILLISECOND, SECOND, Clock
from emcm.kernel.errors import StorageError
from emcm.kernel.event_loop import wall_time
from emcm.kernel.log import make_logger
from emcm.kernel.store import TICK_US, Journal, Schema, Store, Table

LEFT, RIGHT = Table("lefts", "id", "text"), Table("rights", "id", "text")
TABLES = [f"CREATE TABLE {name} (id INTEGER PRIMARY KEY, text TEXT)" for name in ("lefts", "rights")]
SCHEMA = Schema("test", [*TABLES, "INSERT INTO lefts VALUES (1, 'old')"])
BEFORE = [(1, "old")], []
AFTER = [(2, "new")], [(3, "new")]

repeated = pytest.mark.parametrize("again", [False, True], ids=["once", "at every later await too"])


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr("emcm.kernel.database._BUSY_TIMEOUT_S", 0.01)


async def cancelled_at(number, work, again=False):
    """Run `work`, and cancel it at that await, counting from 1. False if it had ended by then."""

    @types.coroutine
    def relay():
        resume = partial(work.send, None)
        for reached in count(1):
            try:
                awaited = resume()
            except StopIteration:
                return
            if reached == number or (again and reached > number):
                asyncio.current_task().cancel()
            try:
                yield awaited
                resume = partial(work.send, None)
            except BaseException as error:
                resume = partial(work.throw, error)

    async def run():
        await relay()

    task = asyncio.create_task(run())
    await asyncio.wait([task])
    return task.cancelled() or bool(task.result())


async def connections_end(threads):
    """Wait until the threads that were not among `threads` have ended. A leaked connection fails here."""
    for thread in set(threading.enumerate()) - threads:
        thread.join(30)
        assert not thread.is_alive()


def on_disk(path):
    with closing(sqlite3.connect(path)) as outsider:
        return outsider.execute(LEFT.select).fetchall(), outsider.execute(RIGHT.select).fetchall()


async def commit_a_change(store):
    journal = Journal(store)
    journal.delete(LEFT, (1,))
    journal.put(LEFT, (2, "new"))
    journal.put(RIGHT, (3, "new"))
    await store.clock.run(journal.committed())


@asynccontextmanager
async def with_a_change(path, log=None):
    """A store with a change that is committed, and not on the disk yet."""
    store = await Store.open(path, [SCHEMA], log=log)
    store.start(Clock())
    await commit_a_change(store)
    try:
        yield store
    finally:
        await store.close()


@repeated
@pytest.mark.parametrize("then", ["close", "stop writing"])
async def test_a_cancelled_flush(tmp_path, again, then):
    for number in count(1):
        path = tmp_path / str(number)
        async with with_a_change(path) as store:
            if not await cancelled_at(number, store.flush(), again):
                break
            if then == "stop writing":
                store.damaged("as a kill would")
                seen = await store.read(LEFT.select), await store.read(RIGHT.select)
                assert seen in (BEFORE, AFTER)
        assert on_disk(path) == (AFTER if then == "close" else seen)
    assert number > 5


async def test_a_flush_that_is_cancelled_and_then_cancelled_in_its_retry(tmp_path):
    for first, second in ((3, 1), (4, 2), (5, 2), (4, 3)):
        async with with_a_change(path := tmp_path / f"{first}-{second}") as store:
            assert await cancelled_at(first, store.flush())
            assert await cancelled_at(second, store.flush())
            assert on_disk(path) == BEFORE
        assert on_disk(path) == AFTER


@repeated
async def test_a_cancelled_close(tmp_path, again):
    threads, outcomes = set(threading.enumerate()), []
    for number in count(1):
        store = await Store.open(path := tmp_path / str(number), [SCHEMA])
        store.start(Clock())
        await commit_a_change(store)
        if not await cancelled_at(number, store.close(), again):
            break
        await connections_end(threads)
        outcomes.append([BEFORE, AFTER].index(on_disk(path)))
    assert outcomes == sorted(outcomes)
    assert set(outcomes) == {0, 1}


@repeated
async def test_a_cancelled_prepare(tmp_path, again):
    changes = [(LEFT.delete, [(1,)]), (LEFT.put, [(2, "new")]), (RIGHT.put, [(3, "new")])]
    outcomes = []
    for number in count(1):
        store = await Store.open(path := tmp_path / str(number), [SCHEMA])
        was_cancelled = await cancelled_at(number, store.prepare(changes), again)
        seen = await store.read(LEFT.select), await store.read(RIGHT.select)
        await store.close()
        assert on_disk(path) == seen
        outcomes.append([BEFORE, AFTER].index(seen))
        if not was_cancelled:
            break
    assert outcomes == [0, 0, 0, 0, 1, 1]


@repeated
async def test_a_cancelled_migration(tmp_path, again):
    later = Schema("test", [*SCHEMA.migrations, "UPDATE lefts SET id = id + 1, text = 'new'"])
    schemas = [later, Schema("other", ["INSERT INTO rights VALUES (3, 'new')"])]
    threads, outcomes, stores = set(threading.enumerate()), set(), []

    async def migrate():
        stores.append(await Store.open(path, schemas))

    for number in count(1):
        await (await Store.open(path := tmp_path / str(number), [SCHEMA])).close()
        if not await cancelled_at(number, migrate(), again):
            break
        await connections_end(threads)
        outcomes.add([BEFORE, AFTER].index(on_disk(path)))
        await (await Store.open(path, schemas)).close()
        assert on_disk(path) == AFTER
    await stores.pop().close()
    assert outcomes == {0, 1}


async def test_a_failed_migration_leaves_the_file_as_it_was(tmp_path):
    await (await Store.open(tmp_path / "db", [SCHEMA])).close()
    broken = Schema("test", [*SCHEMA.migrations, "DELETE FROM lefts", "DELETE FROM missing"])
    with pytest.raises(StorageError, match="db is damaged: no such table: missing"):
        await Store.open(tmp_path / "db", [broken])
    assert on_disk(tmp_path / "db") == BEFORE


async def test_a_commit_that_ctrl_c_has_cut_short_never_reaches_the_disk(tmp_path):
    class Interrupting(Journal):
        @property
        def alive(self):
            raise InterruptedError

        @alive.setter
        def alive(self, _):
            pass

    store = await Store.open(tmp_path / "db", [SCHEMA])
    store.start(Clock())
    Journal(store).put(LEFT, (2, "new"))
    Interrupting(store).put(RIGHT, (3, "new"))
    with pytest.raises(InterruptedError):
        await store.clock.advance(TICK_US)
    await store.close()
    assert on_disk(tmp_path / "db") == BEFORE


async def test_rows_that_commit_during_a_failed_flush_are_kept_and_win(tmp_path):
    async with with_a_change(tmp_path / "db") as store, locked(tmp_path / "db"):
        flushing = asyncio.ensure_future(store.flush())
        await until(lambda: store.database.is_locked)
        journal = Journal(store)
        journal.put(LEFT, (2, "newer"))
        await store.clock.run(journal.committed())
        flushing.cancel()
        await asyncio.wait([flushing])
    assert on_disk(tmp_path / "db") == ([(2, "newer")], [(3, "new")])


async def test_a_flush_returns_only_once_the_one_before_it_is_on_disk(tmp_path):
    async with with_a_change(tmp_path / "db") as store:
        async with locked(tmp_path / "db"):
            first = asyncio.ensure_future(store.flush())
            await until(lambda: store.database.is_locked)
            second = asyncio.ensure_future(store.flush())
            first.cancel()
            await asyncio.wait([first])
        await second
        assert on_disk(tmp_path / "db") == AFTER


@asynccontextmanager
async def locked(path):
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        yield


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.002)


async def test_it_waits_for_another_programs_lock_and_logs_the_cause(tmp_path):
    events = []
    async with with_a_change(tmp_path / "db", make_logger(Clock(), listener=events.append)) as store:
        async with locked(tmp_path / "db"):
            flushing = asyncio.ensure_future(store.flush())
            await until(lambda: events)
            await asyncio.sleep(0.05)
            assert not flushing.done()
        await flushing
        assert (on_disk(tmp_path / "db"), store.database.is_locked) == (AFTER, False)
    assert [event.get("cause") for event in events] == [
        f"another program holds the write lock of {tmp_path / 'db'}",
        None,
    ]


async def test_when_patience_ends_the_error_names_the_lock_and_the_rows_are_kept(tmp_path):
    async with with_a_change(tmp_path / "db") as store, locked(tmp_path / "db"):
        store.database.lock_patience_us = 20 * MILLISECOND
        with pytest.raises(StorageError, match="another program holds the write lock"):
            await store.flush()
    assert on_disk(tmp_path / "db") == AFTER


async def test_a_flush_for_readers_does_not_wait_for_the_lock(tmp_path):
    async def ask():
        async with locked(tmp_path / "db"), asyncio.timeout(30):
            await store.flush_unless_locked()
            assert (on_disk(tmp_path / "db"), store.database.is_locked) == (BEFORE, True)
            for _ in range(50):
                await store.flush_unless_locked()
            assert len(store.clock._io_queue) == 1
            assert sum(not task.cancelling() for task in asyncio.all_tasks()) < 10
        await until(lambda: not store.database.is_locked)
        await store.clock.run(store.settled())
        journal = Journal(store)
        journal.put(LEFT, (2, "newer"))
        await journal.committed()
        await store.flush_unless_locked()
        assert on_disk(tmp_path / "db") == ([(2, "newer")], [(3, "new")])

    async def keep_time_moving():
        with wall_time():
            asking = asyncio.ensure_future(ask())
        while not asking.done():
            await store.clock.sleep(1)
        asking.result()

    async with with_a_change(tmp_path / "db") as store:
        await store.clock.run(keep_time_moving())


async def test_a_flush_for_readers_reports_a_failure(tmp_path):
    async with with_a_change(tmp_path / "db") as store:
        with closing(sqlite3.connect(tmp_path / "db")) as other:
            other.execute("DROP TABLE rights")
            with pytest.raises(StorageError, match="no such table"):
                await store.flush_unless_locked()
            other.execute(TABLES[1])


@pytest.mark.parametrize("is_live", [False, True])
async def test_a_command_waits_a_minute_for_a_lock_and_a_live_fleet_longer(tmp_path, monkeypatch, is_live):
    seconds = count()
    monkeypatch.setattr("emcm.kernel.database._BUSY_TIMEOUT_S", 0)
    monkeypatch.setattr("emcm.kernel.database.monotonic_us", lambda: next(seconds) * SECOND)
    async with with_a_change(tmp_path / "db") as store, locked(tmp_path / "db"):
        if is_live:
            store.database.lock_patience_us = None
        flushing = asyncio.ensure_future(store.flush())
        if is_live:
            await until(lambda: flushing.done() or next(seconds) > 200)
            assert not flushing.done()
        else:
            with pytest.raises(StorageError, match="write lock"):
                await flushing
            assert next(seconds) == 61
    await asyncio.wait([flushing])
