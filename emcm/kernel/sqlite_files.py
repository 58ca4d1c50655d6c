"""A database's files on disk: who may read them, whose they are, and what SQLite's errors mean."""

import os
import sqlite3
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from emcm.kernel.errors import InputError, StorageError

OWNER_ONLY = 0o600
WAL = "-wal"
SHARED_MEMORY = "-shm"
JOURNAL = "-journal"
_SMALLEST_DATABASE = 512


class LockedError(StorageError):
    """Another program held the database's lock for longer than we could wait."""


def beside(path: Path, suffix: str) -> Path:
    """Return the path of a file that SQLite keeps next to a database, following any symbolic link."""
    return Path(os.path.realpath(path) + suffix)


def create_private(path: Path) -> None:
    """Make an empty file that only its owner can read, unless there is one. Its WAL gets the same mode."""
    with suppress(FileExistsError):
        os.close(os.open(os.path.realpath(path), os.O_WRONLY | os.O_CREAT | os.O_EXCL, OWNER_ONLY))


def make_private(path: Path) -> bool:
    """Take a plain file's permissions from all but its owner. False if the system does not let us."""
    try:
        mode = path.lstat().st_mode
        if stat.S_ISREG(mode) and mode & (stat.S_IRWXG | stat.S_IRWXO):
            path.chmod(mode & stat.S_IRWXU)
    except FileNotFoundError:
        pass
    except OSError:
        return False
    return True


def stored_versions(connection: sqlite3.Connection, path: Path) -> dict[str, int]:
    """Return the version of each schema in the database. Raises InputError if it is another program's."""
    # SQLite takes a file of one byte for an empty database, and would write over it.
    if 0 < path.stat().st_size < _SMALLEST_DATABASE:
        raise damaged(path, "file is not a database")
    if not connection.execute("SELECT 1 FROM sqlite_master LIMIT 1").fetchall():
        return {}
    columns = connection.execute("SELECT name FROM pragma_table_info('versions')").fetchall()
    if columns != [("room",), ("version",)]:
        raise InputError(f"{path} is another program's database, not a fleet's state", "use another --state")
    return dict(connection.execute("SELECT room, version FROM versions"))


def is_busy(error: sqlite3.Error) -> bool:
    """Whether the statement failed only because another connection holds a lock."""
    return _primary_code(error) == sqlite3.SQLITE_BUSY


def _primary_code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn the errors of SQLite and of the file system into a StorageError with the cause and the fix."""
    disk_fix = "check the disk's space and permissions"
    try:
        yield
    except sqlite3.DatabaseError as error:
        if is_busy(error):
            raise LockedError(describe_lock(path), "end its transaction, and try again") from error
        lacks_table_or_column = _primary_code(error) == sqlite3.SQLITE_ERROR
        if isinstance(error, sqlite3.OperationalError) and not lacks_table_or_column:
            raise StorageError(f"can't use {path}: {error}", disk_fix) from error
        raise damaged(path, str(error)) from error
    except OSError as error:
        raise StorageError(f"can't use {path}: {error.strerror}", disk_fix) from error


def describe_lock(path: Path) -> str:
    return f"another program holds the write lock of {path}"


def damaged(path: Path, cause: str) -> StorageError:
    """Return the error for a database that can't be trusted."""
    return StorageError(f"{path} is damaged: {cause}", "restore it, or use another --state")
