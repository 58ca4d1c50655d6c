"""Telling the user which rows of a CSV file were not taken as data."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from emcm.cli.output import note
from emcm.views.text import counted

_LINES_SHOWN = 10


@contextmanager
def reporting_skipped_rows(file: Path | None) -> Iterator[list[int]]:
    """Give a reader a list for the lines that it skips, and count them on standard error afterwards."""
    lines: list[int] = []
    yield lines
    if lines:
        shown = ", ".join(map(str, lines[:_LINES_SHOWN]))
        more = f" and {len(lines) - _LINES_SHOWN:,} more" if len(lines) > _LINES_SHOWN else ""
        where = f"line {shown}" if len(lines) == 1 else f"lines {shown}{more}"
        note(f"{file}: skipped {counted(len(lines), 'row')} of comment or title, on {where}")
