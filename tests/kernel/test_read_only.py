"""Reading leaves a database's files as they are, and writing keeps them private."""

import os
import shutil
import sqlite3
import stat
import subprocess
import sys
from contextlib import asynccontextmanager, closing

import pytest

from emcm.kernel.errors import InputError, StorageError
from emcm.kernel.store import Schema, Store, Table

NOTES = Table("notes", "id", "text")
SCHEMA = Schema("test", ["CREATE TABLE notes (id INTEGER PRIMARY KEY, text TEXT)"])
LATER = Schema("test", [*SCHEMA.migrations, "INSERT INTO notes VALUES (9, 'migrated')"])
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
@pytest.mark.parametrize("history", ["closed", "killed", "killed and copied without its shared memory"])
async def test_reading_changes_no_file(tmp_path, history, schema):
    path, expected = tmp_path / "a b?#%41.db", [(1, "first")]
    await write(path, *expected)
    if history != "closed":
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
    assert files_in(tmp_path) == before


async def test_a_reader_keeps_its_moment_while_a_writer_comes_and_goes(tmp_path):
    rows = [(number, "old" * 100) for number in range(200)]
    await write(tmp_path / "db", *rows)
    async with reading(tmp_path / "db") as early:
        await write(tmp_path / "db", *((number, "new") for number in range(200)))
        assert await early.read(NOTES.select) == rows
    async with reading(tmp_path / "db") as late:
        assert await late.read("SELECT DISTINCT text FROM notes") == [("new",)]
    assert [path.name for path in tmp_path.iterdir()] == ["db"]


async def test_a_reader_keeps_its_moment_beside_a_writer(tmp_path):
    writer = await Store.open(tmp_path / "db", [SCHEMA])
    await writer.prepare([(NOTES.put, [(1, "old")])])
    async with reading(tmp_path / "db") as reader:
        await writer.prepare([(NOTES.put, [(1, "new")])])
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


async def test_a_file_of_one_byte_is_not_taken_for_an_empty_database(tmp_path):
    (tmp_path / "db").write_text("x")
    with pytest.raises(StorageError, match="not a database"):
        await Store.open(tmp_path / "db", [SCHEMA])
    assert (tmp_path / "db").read_text() == "x"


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
