"""Reading a database without changing its files, or making any beside them.

SQLite's plain read-only mode still makes a WAL and a shared-memory file, and fails where it can't. So the
way to read depends on which of those files are there.

| Files                       | They mean                            | We read                            |
| --------------------------- | ------------------------------------ | ---------------------------------- |
| The database alone          | No program has it open               | It, as immutable                   |
| A WAL and shared memory     | A writer has it open, or was killed  | Them, with the memory read-only    |
| A WAL or a journal, no more | A killed writer's files, or a backup | A private copy, which is recovered |

An immutable file is read without SQLite's locks, so nothing may write to it meanwhile. The reader holds a
shared `flock` on it, and a writer calls `step_around_readers` before it connects.
"""

import fcntl
import os
import shutil
import sqlite3
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, mkstemp
from typing import IO

from emcm.kernel.errors import StorageError
from emcm.kernel.sqlite_files import JOURNAL, SHARED_MEMORY, WAL, beside, explained, stored_versions

# A writer that starts or stops changes which files there are, so a reader may need several tries.
_TRIES = 5
_RETRY_S = 0.05


class ReadOnlyConnection:
    """A connection that sees the database as it was at one moment. It may be used from any one thread."""

    connection: sqlite3.Connection
    versions: dict[str, int]

    def __init__(self, path: Path) -> None:
        self._path = path
        self._held = ExitStack()
        self._immutable: tuple[IO[bytes], tuple[int, int]] | None = None
        with explained(path):
            for _ in range(_TRIES - 1):
                with suppress(sqlite3.OperationalError, OSError):
                    self._open()
                    return
                time.sleep(_RETRY_S)
            self._open()

    def move_to_copy(self) -> None:
        """Go on with a private copy, which may be written to. It has no name, and vanishes when closed."""
        copy = sqlite3.connect("", isolation_level=None, check_same_thread=False)
        try:
            self.connection.backup(copy)
            self.check_unchanged()
        finally:
            self.close()
            self.connection = self._held.enter_context(closing(copy))

    def check_unchanged(self) -> None:
        """Raise StorageError if a program that knows nothing of our `flock` has written under us."""
        if self._immutable is None:
            return
        file, fingerprint = self._immutable
        if _fingerprint(file) != fingerprint:
            raise StorageError(f"{self._path} was changed while it was being read", "run the command again")

    def close(self) -> None:
        self._immutable = None
        self._held.close()

    def _open(self) -> None:
        try:
            if _has_shared_wal(self._path):
                self._connect(self._path, "mode=ro&readonly_shm=1")
            elif _logs_with_content(self._path):
                self._open_recovered_copy()
            else:
                self._open_immutable()
        except BaseException:
            self.close()
            raise

    def _open_immutable(self) -> None:
        file = self._held.enter_context(self._path.open("rb"))
        # Without the lock, `check_unchanged` still keeps wrong rows from being shown.
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        self._immutable = file, _fingerprint(file)
        self._connect(self._path, "immutable=1")

    def _open_recovered_copy(self) -> None:
        folder = self._held.enter_context(TemporaryDirectory(prefix="emcm-"))
        copy = Path(folder, self._path.name)
        for suffix in ("", *_logs_with_content(self._path)):
            shutil.copyfile(beside(self._path, suffix), beside(copy, suffix))
        self._connect(copy, "mode=rw")
        self.move_to_copy()

    def _connect(self, path: Path, options: str) -> None:
        uri = f"{path.absolute().as_uri()}?{options}"
        connection = sqlite3.connect(uri, timeout=1, uri=True, isolation_level=None, check_same_thread=False)
        self.connection = self._held.enter_context(closing(connection))
        connection.execute("BEGIN")
        self.versions = stored_versions(connection, self._path)


def step_around_readers(path: Path) -> None:
    """Make it safe to write to the database, though somebody may be reading it as immutable.

    If one still is after a short wait, a copy takes the file's name, and the reader keeps the old file.
    """
    if _has_shared_wal(path):
        return
    with path.open("rb") as file:
        for _ in range(_TRIES):
            with suppress(BlockingIOError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return
            time.sleep(_RETRY_S)
        _replace_with_copy(path.resolve(), file)


def _replace_with_copy(path: Path, original: IO[bytes]) -> None:
    descriptor, draft = mkstemp(prefix=f"{path.name}-", dir=path.parent)
    try:
        with open(descriptor, "wb") as copy:
            shutil.copyfileobj(original, copy)
            copy.flush()
            os.fsync(descriptor)
        if os.geteuid() == 0:
            shutil.chown(draft, path.stat().st_uid, path.stat().st_gid)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _has_shared_wal(path: Path) -> bool:
    return beside(path, WAL).exists() and beside(path, SHARED_MEMORY).exists()


def _logs_with_content(path: Path) -> list[str]:
    """The suffixes of the WAL and the journal, if they hold anything."""
    logs = {suffix: beside(path, suffix) for suffix in (WAL, JOURNAL)}
    return [suffix for suffix, log in logs.items() if log.exists() and log.stat().st_size > 0]


def _fingerprint(file: IO[bytes]) -> tuple[int, int]:
    status = os.fstat(file.fileno())
    return status.st_mtime_ns, status.st_size
