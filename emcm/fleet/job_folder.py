"""The folder in which the parts of a split fleet keep their states while they run.

A state directory may be the user's own, with a `jobs` folder of theirs. So we take the first free name,
and put a marker file in what we make. We delete only where the marker is, and only files of known names.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from emcm.kernel.sqlite_files import explained

_NAME = "jobs"
_MARKER = "emcm-temporary"
_MARKER_TEXT = "fleetctl keeps the parts of a fleet here while it runs, and deletes them afterwards.\n"
_JOB_FILES = ("fleet.db", "fleet.db-wal", "fleet.db-shm", "fleet.db-journal", "lock")


@contextmanager
def job_folder(state: Path) -> Iterator[Path]:
    """Make a folder in `state` for the length of the block. The caller holds the state's lock."""
    candidates = (state / (_NAME if number == 1 else f"{_NAME}-{number}") for number in count(1))
    folder = next(each for each in candidates if not os.path.lexists(each))
    with explained(folder):
        folder.mkdir(mode=0o700)
    try:
        with explained(folder):
            (folder / _MARKER).touch(mode=0o600)
            (folder / _MARKER).write_text(_MARKER_TEXT)
        yield folder
    finally:
        _remove(folder)


def remove_leftovers(state: Path) -> None:
    """Delete what a killed run has left. The caller holds the state's lock."""
    for folder in state.glob(f"{_NAME}*"):
        if not folder.is_symlink() and os.path.isfile(folder / _MARKER):
            _remove(folder)


def unmarked_leftover(state: Path) -> Path | None:
    """Return a folder that a killed run of emcm 0.1 may have left. It could as well be the user's own."""
    folder = state / _NAME
    looks_like_jobs = os.path.isfile(folder / "1" / _JOB_FILES[0])
    return folder if looks_like_jobs and not os.path.exists(folder / _MARKER) else None


def clear_part(part_state: Path) -> None:
    """Delete the state of one part, if it has one."""
    with explained(part_state):
        for name in _JOB_FILES:
            (part_state / name).unlink(missing_ok=True)


def _remove(folder: Path) -> None:
    with explained(folder):
        for part_state in folder.iterdir():
            if part_state.name.isdecimal() and part_state.is_dir() and not part_state.is_symlink():
                clear_part(part_state)
                _remove_if_empty(part_state)
        (folder / _MARKER).unlink(missing_ok=True)
    _remove_if_empty(folder)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
