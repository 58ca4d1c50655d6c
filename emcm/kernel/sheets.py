"""CSV that a spreadsheet takes as text."""

import csv
import io
from collections.abc import Iterable, Sequence

from emcm.kernel.values import printable

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def to_cell(value: object) -> object:
    """Text that would start a formula gets an apostrophe. So does an apostrophe, to keep that reversible."""
    if not isinstance(value, str):
        return value
    return "'" + printable(value) if value.startswith(_FORMULA_STARTS) else printable(value)


def to_csv(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(map(to_cell, row) for row in rows)
    return text.getvalue()
