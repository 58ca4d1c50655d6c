"""Reading leaves a database's files as they are, and writing keeps them private."""

import errno
import fcntl
import os
import shutil
import sqlite3
import stat
import subprocess
import sys
from contextlib import asynccontextmanager, closing

import pytest

from emcm.kernel.clock import Clock
from emcm.kernel.errors import InputError, StorageError
from emcm.kernel.log import make_logger
from emcm.kernel.read_only import ReadOnlyConnection, step_around_readers
from emcm.kernel.sqlite_files import create_private, make_private
from emcm.kernel.store import Schema, Store, Table

NOTES = Table("notes", "id", "text")
SCHEMA = Schema("test", ["CREATE TABLE notes (id INTEGER PRIMARY KEY, text TEXT)"])
LATER = Schema("test", [*SCHEMA.migrations, "INSERT INTO notes VALUES (9, 'migrated')"])
NOBODY = 65534
WRITE_AND_DIE = (
    "import os, sqlite3, sys; database = sqlite3.connect(sys.argv[1], isolation_level=None);"
    "database.execute(\"INSERT INTO notes VALUES (2, 'in the WAL')\"); os._exit(0)"
)


def files_in(folder):
    found = {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}
    return found, folder.stat().st_mtime_ns


async def write(path, *rows):
    store = await Store.open(path, [SCHEMA])
    await store.prepare([(NOTES.put, rows)])
    await store.close()


@asynccontextmanager
async def reading(path, schema=SCHEMA):
    store = await Store.open_to_read(path, [schema])
    try:
        yield store
    finally:
        await store.close()


@pytest.mark.parametrize("schema", [SCHEMA, LATER], ids=["current", "lacks a migration"])
@pytest.mark.parametrize(
    "history",
    [
        "closed",
        "killed",
        "killed and copied without its shared memory",
        "closed, but for an empty WAL",
        "closed, but for its shared memory",
    ],
)
async def test_reading_changes_no_file(tmp_path, tmp_path_factory, monkeypatch, history, schema):
    monkeypatch.setattr("tempfile.tempdir", str(scratch := tmp_path_factory.mktemp("scratch")))
    path, expected = tmp_path / "a b?#%41.db", [(1, "first")]
    await write(path, *expected)
    if "but for" in history:
        path.with_name(path.name + ("-wal" if "WAL" in history else "-shm")).touch()
    if "killed" in history:
        subprocess.run([sys.executable, "-S", "-c", WRITE_AND_DIE, path], check=True)
        expected.append((2, "in the WAL"))
    if "copied" in history:
        os.unlink(f"{path}-shm")
    if schema is LATER:
        expected.append((9, "migrated"))
    before = files_in(tmp_path)
    async with reading(path, schema) as store:
        assert await store.read(NOTES.select) == expected
        with pytest.raises(StorageError, match="readonly"):
            await store.read("DELETE FROM notes")
        assert files_in(tmp_path) == before
        assert list(scratch.iterdir()) == []
    assert files_in(tmp_path) == before


async def test_a_reader_keeps_its_moment_while_a_writer_comes_and_goes(tmp_path):
    rows = [(number, "old" * 100) for number in range(200)]
    await write(tmp_path / "db", *rows)
    if os.geteuid() == 0:
        os.chown(tmp_path / "db", NOBODY, NOBODY)
    owner = (tmp_path / "db").stat().st_uid
    async with reading(tmp_path / "db") as early:
        await write(tmp_path / "db", *((number, "new") for number in range(199)))
        assert await early.read(NOTES.select) == rows
    async with reading(tmp_path / "db") as late:
        assert await late.read("SELECT DISTINCT text FROM notes") == [("new",), ("old" * 100,)]
    assert (tmp_path / "db").stat().st_uid == owner
    assert [path.name for path in tmp_path.iterdir()] == ["db"]


async def test_a_reader_keeps_its_moment_beside_a_writer(tmp_path, monkeypatch):
    # A copy of files that are being written could be torn.
    monkeypatch.delattr("shutil.copyfile")
    writer = await Store.open(tmp_path / "db", [SCHEMA])
    await writer.prepare([(NOTES.put, [(1, "old")])])
    async with reading(tmp_path / "db") as reader:
        await writer.prepare([(NOTES.put, [(1, "new")])])
        with pytest.raises(StorageError, match="no such table"):
            await reader.read("SELECT * FROM missing")
        assert await reader.read(NOTES.select) == [(1, "old")]
    await writer.close()


async def test_the_file_is_whole_after_a_close_though_a_reader_has_it_open(tmp_path):
    writer = await Store.open(tmp_path / "db", [SCHEMA])
    await writer.prepare([(NOTES.put, [(1, "first")])])
    async with reading(tmp_path / "db"):
        await writer.close()
    shutil.copy(tmp_path / "db", tmp_path / "backup")
    async with reading(tmp_path / "backup") as backup:
        assert await backup.read(NOTES.select) == [(1, "first")]


async def test_a_change_by_another_program_under_a_reader_is_an_error(tmp_path):
    await write(tmp_path / "db", (1, "first"))
    async with reading(tmp_path / "db") as reader:
        with closing(sqlite3.connect(tmp_path / "db")) as other, other:
            other.execute(NOTES.put, (2, "x" * 10_000))
        with pytest.raises(StorageError, match="was changed while it was being read"):
            await reader.read(NOTES.select)


@pytest.mark.parametrize("open_store", [Store.open, Store.open_to_read])
@pytest.mark.parametrize("table", ["trucks (id)", "versions (name, number)"])
async def test_another_programs_database_is_refused_and_left_alone(tmp_path, open_store, table):
    with closing(sqlite3.connect(tmp_path / "db")) as other:
        other.execute(f"CREATE TABLE {table}")
    (tmp_path / "db").chmod(0o644)
    before = files_in(tmp_path)
    with pytest.raises(InputError, match="another program's database"):
        await open_store(tmp_path / "db", [SCHEMA])
    assert files_in(tmp_path) == before
    assert stat.S_IMODE((tmp_path / "db").stat().st_mode) == 0o644


@pytest.mark.parametrize("text", ["x", "x" * 5000], ids=["one byte", "many"])
async def test_a_file_that_is_no_database_is_left_alone(tmp_path, text):
    (tmp_path / "db").write_text(text)
    with pytest.raises(StorageError, match="is damaged: file is not a database"):
        await Store.open(tmp_path / "db", [SCHEMA])
    assert (tmp_path / "db").read_text() == text


async def test_only_the_owner_can_read_a_new_database_or_one_that_was_open_to_all(tmp_path):
    usual = os.umask(0)
    try:
        for _ in ("new", "open to all"):
            store = await Store.open(tmp_path / "db", [SCHEMA])
            modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()}
            await store.close()
            assert modes == {"db": 0o600, "db-wal": 0o600, "db-shm": 0o600}
            (tmp_path / "db").chmod(0o666)
    finally:
        os.umask(usual)


def test_a_database_is_private_from_its_first_moment(tmp_path):
    create_private(tmp_path / "db")
    assert stat.S_IMODE((tmp_path / "db").stat().st_mode) == 0o600


def test_what_a_link_points_to_keeps_its_mode(tmp_path):
    (tmp_path / "shared.log").touch()
    (tmp_path / "shared.log").chmod(0o644)
    (tmp_path / "link").symlink_to("shared.log")
    make_private(tmp_path / "link")
    assert stat.S_IMODE((tmp_path / "shared.log").stat().st_mode) == 0o644


@pytest.mark.parametrize(("mode", "warnings"), [(0o660, 3), (0o600, 0)])
async def test_a_mode_that_can_not_be_changed_is_logged(tmp_path, monkeypatch, mode, warnings):
    def refuse(*_):
        raise PermissionError

    await write(tmp_path / "db")
    (tmp_path / "db").chmod(mode)
    monkeypatch.setattr("pathlib.Path.chmod", refuse)
    events = []
    await (
        await Store.open(tmp_path / "db", [SCHEMA], log=make_logger(Clock(), listener=events.append))
    ).close()
    assert ["others can read" in each["event"] for each in events] == [True] * warnings


async def test_a_place_that_can_not_hold_a_database_is_named(tmp_path):
    with pytest.raises(StorageError, match=r"can't use .*db: No such file or directory; check the disk"):
        await Store.open(tmp_path / "missing/db", [SCHEMA])
    store = await Store.open(tmp_path / "db", [SCHEMA])
    await store.read("PRAGMA max_page_count = 1")
    with pytest.raises(StorageError, match=r"can't use .*db: database or disk is full; check the disk"):
        await store.prepare([(NOTES.put, [(1, "x" * 100_000)])])
    await store.close()


async def test_a_file_that_a_writer_has_open_is_never_replaced(tmp_path):
    await write(tmp_path / "db")
    writer, inode = await Store.open(tmp_path / "db", [SCHEMA]), (tmp_path / "db").stat().st_ino
    with (tmp_path / "db").open() as reader:
        fcntl.flock(reader, fcntl.LOCK_SH)
        step_around_readers(tmp_path / "db")
        await writer.close()
    assert (tmp_path / "db").stat().st_ino == inode


async def test_a_writer_copies_nothing_for_a_reader_that_soon_leaves(tmp_path, monkeypatch):
    await write(tmp_path / "db")
    reader, inode = await Store.open_to_read(tmp_path / "db", [SCHEMA]), (tmp_path / "db").stat().st_ino
    await reader.close()
    snapshot = ReadOnlyConnection(tmp_path / "db")
    monkeypatch.setattr("time.sleep", lambda _: snapshot.close())
    step_around_readers(tmp_path / "db")
    assert (tmp_path / "db").stat().st_ino == inode


async def test_a_copy_for_a_reader_that_fails_leaves_the_database_and_nothing_else(tmp_path, monkeypatch):
    def fill_the_disk(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    await write(tmp_path / "db")
    before = files_in(tmp_path)[0]
    monkeypatch.setattr("os.fsync", fill_the_disk)
    async with reading(tmp_path / "db"):
        with pytest.raises(StorageError, match="No space left"):
            await write(tmp_path / "db")
    assert files_in(tmp_path)[0] == before


async def test_a_copy_for_a_reader_is_whole_when_it_is_synced_and_needs_no_root(tmp_path, monkeypatch):
    synced = []
    await write(tmp_path / "db")
    with (tmp_path / "db").open("ab") as file:
        # Less than a write buffer.
        file.truncate(1000)
    monkeypatch.setattr("os.fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_size))
    monkeypatch.setattr("os.geteuid", lambda: NOBODY)
    monkeypatch.delattr("shutil.chown")
    with (tmp_path / "db").open("rb") as reader:
        fcntl.flock(reader, fcntl.LOCK_SH)
        step_around_readers(tmp_path / "db")
    assert synced == [1000]


async def test_the_smallest_empty_database_is_taken(tmp_path):
    with closing(sqlite3.connect(tmp_path / "db")) as database:
        database.executescript("PRAGMA page_size = 512; VACUUM")
    assert (tmp_path / "db").stat().st_size == 512
    await write(tmp_path / "db", (1, "first"))
    async with reading(tmp_path / "db") as store:
        assert await store.read(NOTES.select) == [(1, "first")]


async def test_a_reader_tries_again_while_the_files_change(tmp_path, monkeypatch):
    await write(tmp_path / "coming", (1, "first"))
    monkeypatch.setattr("time.sleep", lambda _: (tmp_path / "coming").rename(tmp_path / "db"))
    async with reading(tmp_path / "db") as store:
        assert await store.read(NOTES.select) == [(1, "first")]
    monkeypatch.setattr("time.sleep", lambda _: None)
    with pytest.raises(StorageError, match="No such file"):
        ReadOnlyConnection(tmp_path / "never")


async def test_a_copy_of_a_file_that_has_changed_is_not_used(tmp_path):
    await write(tmp_path / "db")
    with closing(ReadOnlyConnection(tmp_path / "db")) as snapshot:
        os.utime(tmp_path / "db", (0, 0))
        with pytest.raises(StorageError, match="was changed while it was being read"):
            snapshot.move_to_copy()


async def test_a_refused_reader_holds_nothing_open(tmp_path):
    await write(tmp_path / "newer")
    with closing(sqlite3.connect(tmp_path / "foreign")) as other:
        other.execute("CREATE TABLE trucks (id)")
    for name in ("newer", "foreign"):
        # The error's traceback keeps the reader alive, so the garbage collector can't be what closes it.
        with pytest.raises((StorageError, InputError)) as refusal:
            await Store.open_to_read(tmp_path / name, [Schema("test", [])])
        with (tmp_path / name).open() as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert name in str(refusal.value)
