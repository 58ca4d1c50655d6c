"""What the state remembers for scheduled exports: how far each has got, and which readings came late.

An export *closes* a period before it writes that period's file. A reading that then arrives with a time in a
closed period is *late*, and its key is noted in the transaction that stores it. That also happens while no
export runs, as in `simulate`. `emcm.runtime.exports` writes the files.
"""

from collections.abc import Iterable
from typing import NamedTuple

from emcm.formats.values import LAST_TIME_US
from emcm.kernel.clock import DAY
from emcm.kernel.store import Journal, Schema, Store, Table

SCHEMA = Schema(
    "exports",
    [
        """
        CREATE TABLE export_progress (
            name TEXT PRIMARY KEY, first_us INTEGER NOT NULL, written_us INTEGER NOT NULL,
            closed_us INTEGER NOT NULL, late_received_us INTEGER NOT NULL, stage TEXT NOT NULL,
            draft TEXT, draft_received_us INTEGER);
        CREATE TABLE late_readings (
            endpoint INTEGER, received_us INTEGER, time_us INTEGER, series INTEGER,
            PRIMARY KEY (endpoint, received_us, time_us, series)) WITHOUT ROWID
        """
    ],
)
_PROGRESS = Table(
    "export_progress", "name", "first_us written_us closed_us late_received_us stage draft draft_received_us"
)
_LATE = Table("late_readings", "endpoint received_us time_us series", "")

# The `series` of a late reading that is in `stored.SCALED`.
SCALED_SERIES = -1

# The stages of an export. They are stored.
WAITING = "waiting"
LATE_FILE = "late_file"
PERIOD_FILE = "period_file"

# An SQL condition on a table of readings: no export has yet to write a reading of this `day` or an earlier.
DAY_IS_EXPORTED = (
    f"day < (SELECT ifnull(min(written_us), {LAST_TIME_US}) FROM export_progress) / {DAY}"
    f" AND day < (SELECT ifnull(min(time_us), {LAST_TIME_US}) FROM late_readings) / {DAY}"
)


class ExportProgress(NamedTuple):
    """How far one export has got. The periods from `first_us` to `written_us` have their files."""

    name: str
    first_us: int
    written_us: int
    closed_us: int  # the end of the period that is being written; while WAITING, it is `written_us`
    late_received_us: int  # the late readings that arrived up to this time are dealt with
    stage: str = WAITING
    # The path of the stage's file, while that is whole but may not have its final name yet,
    draft: str | None = None
    # and what `late_received_us` will be once it has.
    draft_received_us: int | None = None

    @property
    def unwritten_us(self) -> int:
        """The first time of the next period. A period includes its end, and only the first one its start."""
        return self.first_us if self.written_us == self.first_us else self.written_us + 1


class LateReadings:
    """Notes the readings that arrive for a period which some export has closed."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._closed_us = -1

    async def restore(self) -> None:
        for progress in await read_progress(self._store):
            self.close_until(progress.closed_us)

    def close_until(self, time_us: int) -> None:
        """From now on, count each reading with this time or an earlier one as late."""
        self._closed_us = max(self._closed_us, time_us)

    def note_if_late(self, journal: Journal, address: int, time_us: int, series: int) -> None:
        if time_us <= self._closed_us:
            journal.put(_LATE, (address, self._store.clock.now_us, time_us, series))


async def read_progress(store: Store) -> list[ExportProgress]:
    return [ExportProgress(*row) for row in await store.read(_PROGRESS.select)]


def save_progress(journal: Journal, progress: ExportProgress) -> None:
    journal.put(_PROGRESS, tuple(progress))


def delete_progress(journal: Journal, name: str) -> None:
    journal.delete(_PROGRESS, (name,))


async def last_late_arrival_us(store: Store) -> int:
    """Return when the newest late reading arrived, or 0. Those of one instant commit together."""
    [(received_us,)] = await store.read("SELECT ifnull(max(received_us), 0) FROM late_readings")
    return int(received_us)


async def late_spans(store: Store, progress: ExportProgress) -> dict[int, tuple[int, int]]:
    """Return the first and the last time of the late readings that an export lacks, by address."""
    rows = await store.read(
        "SELECT endpoint, min(time_us), max(time_us) FROM late_readings"
        " WHERE received_us > ? AND time_us < ? GROUP BY endpoint",
        progress.late_received_us,
        progress.unwritten_us,
    )
    return {address: (first_us, last_us) for address, first_us, last_us in rows}


async def late_keys(store: Store, addresses: Iterable[int], after_us: int) -> set[tuple[int, int, int]]:
    """Return the address, time and series of these endpoints' late readings that arrived after a time."""
    endpoints = ", ".join(map(str, addresses))
    sql = f"SELECT endpoint, time_us, series FROM late_readings WHERE endpoint IN ({endpoints})"
    return set(await store.read(f"{sql} AND received_us > ?", after_us))


async def forget_exported(store: Store) -> None:
    """Delete the notes of late readings that every export has dealt with."""
    await store.read(
        "DELETE FROM late_readings"
        f" WHERE received_us <= (SELECT ifnull(min(late_received_us), {LAST_TIME_US}) FROM export_progress)"
    )
