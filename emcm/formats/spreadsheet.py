"""Reading CSV as spreadsheets save it, and writing CSV in which a spreadsheet finds no formula.

A saved sheet may have any of four separators, a title above its header, comments, and columns in any order.
`read_sheet` looks for the header in the first lines, which also shows the separator. It skips a row only if
that is plainly a title or a comment, and refuses one that could also be data.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice
from pathlib import Path

from emcm.formats.spreadsheet_damage import is_error_value, refuse_error_value
from emcm.formats.spreadsheet_rows import Row, SheetFile
from emcm.formats.values import printable, quoted
from emcm.kernel.errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_SEPARATORS = ",;\t|"
_KEY = 0  # the index of the key among a caller's columns
_HEAD_LINES = 100  # in which the header is looked for
_LONGEST_HEADER = 10_000
_MISSPELLING_SIMILARITY = 0.82  # how like a known heading another has to be, to count as a misspelling
_STARTS_WITH_NUMBER = re.compile(r"""[\s,;|"'=]*\d""")
# An id or a serial, which a title would not be.
_ID_OR_SERIAL = re.compile(r"0x[0-9a-f]+|\d{5,}", re.IGNORECASE)
# One word with a digit, an underscore or a star, as ids and the names of events are.
_KEY_LIKE = re.compile(r"(?=.*[\d_*])\S+")
_TICKET_NUMBER = re.compile(r"#\S*\d")


def to_cell(value: object) -> object:
    """Make a value safe for a cell, by putting an apostrophe before text that would start a formula.

    Text that starts with an apostrophe gets one too, so that reading can always remove the first.
    """
    if not isinstance(value, str):
        return value
    return "'" + printable(value) if value.startswith(_FORMULA_STARTS) else printable(value)


def to_csv(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(map(to_cell, row) for row in rows)
    return text.getvalue()


@dataclass(frozen=True, slots=True)
class Column:
    """A column that a caller wants. A heading names it whatever its case, spaces and punctuation."""

    name: str
    aliases: str = ""  # other headings for it, separated by spaces
    required: bool = False
    is_free_text: bool = False  # so that a value may start with #


def read_sheet(
    path: Path, columns: Sequence[Column], *, bare: int = 0, skipped: list[int] | None = None
) -> Iterator[Row]:
    """Yield each row's line, and its cells in the order of `columns`. Other columns are left out.

    The first of `columns` is the key, which says what a row is about. If it holds numbers, a file may do
    without a header, and then has up to `bare` columns. The line of each comment and title goes into
    `skipped`, for the caller to report.
    """
    skipped = [] if skipped is None else skipped
    # The index in `columns` of each heading that is known.
    names = {
        _fold(heading): index
        for index, column in enumerate(columns)
        for heading in (column.name, *column.aliases.split())
    }
    try:
        file = SheetFile(path)
        head = [line[:_LONGEST_HEADER] for line in islice(file.lines(), _HEAD_LINES)]
        if found := _find_header(head, names):
            separator, start = found
            rows = _rows_under_header(file.rows(separator), start, columns, names, skipped)
        else:
            rows = _rows_without_header(file, _guess_separator(head), columns, bare, skipped)
        for line, cells in rows:
            yield line, _read_cells(cells, line)
    except InputError as error:
        raise error.at(str(path), error.line) from None


def _read_cells(cells: list[str], line: int) -> list[str]:
    """Return the values of a row's cells, and refuse any that is a spreadsheet's error value."""
    try:
        values = list(map(_from_cell, cells))
        for value in values:
            if value.startswith(("#", "Err:")):
                refuse_error_value(value)
    except InputError as error:
        raise InputError(error.cause, error.fix, line=line) from None
    return values


def _fold(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _from_cell(cell: str) -> str:
    """Remove what marks a cell as text for a spreadsheet: `'007` and `="007"` are both 007."""
    if cell[:1] == "'":
        return cell[1:]
    return cell[2:-1] if cell[:2] == '="' and cell[-1] == '"' else cell


def _find_header(head: Sequence[str], names: Mapping[str, int]) -> tuple[str, int] | None:
    """Return the separator and the line that give the most known headings, the key's among them."""
    best_score = (0, 0)
    found = None
    for line, text in enumerate(head, 1):
        for separator in _SEPARATORS:
            cells = next(csv.reader([text.rstrip("\n")], delimiter=separator, skipinitialspace=True), [])
            known = {names.get(_fold(cell)) for cell in cells} - {None}
            # Of equals, the one that splits the line finest, and then the first.
            score = (len(known), len(cells))
            if _KEY in known and score > best_score:
                best_score = score
                found = (separator, line)
    return found


def _guess_separator(head: Sequence[str]) -> str:
    """Return the separator that is most frequent in the lines that start with a number."""
    data = "".join(line for line in head if _STARTS_WITH_NUMBER.match(line))
    return max(_SEPARATORS, key=data.count)


def _rows_under_header(
    rows: Iterator[Row], start: int, columns: Sequence[Column], names: Mapping[str, int], skipped: list[int]
) -> Iterator[Row]:
    """Yield the data of a file whose header is on line `start`."""
    above: list[Row] = []
    for line, header in rows:
        if line >= start:
            break
        above.append((line, header))
    else:
        return
    places = _place_columns(header, columns, names, start)
    for line, cells in above:
        if _is_data_above_header(cells, places):
            raise InputError(f"this row is above the header on line {start}", "move it down", line=line)
        skipped.append(line)
    width = max(at for at, heading in enumerate(header) if heading) + 1
    first_column = columns[places.index(0)] if 0 in places else None
    for line, cells in rows:
        if cells == header or _is_blank(cells):
            continue
        if cells[0].startswith("#") and _is_comment(cells, _cell_at(cells, places[_KEY]), first_column, line):
            skipped.append(line)
            continue
        if not _is_blank(cells[width:]):
            fix = "give each column a title, and quote a cell that holds the separator"
            raise InputError("this row has more cells than the header", fix, line=line)
        yield line, [_cell_at(cells, place) for place in places]


def _cell_at(cells: Sequence[str], place: int | None) -> str:
    return cells[place] if place is not None and place < len(cells) else ""


def _is_blank(cells: Sequence[str]) -> bool:
    return not any(map(_from_cell, filter(None, cells)))


def _is_data_above_header(cells: Sequence[str], places: Sequence[int | None]) -> bool:
    """Whether a row above the header has an id or a serial, so that it can't be skipped as a title."""
    first = _from_cell(next(filter(None, cells)))
    key = _from_cell(_cell_at(cells, places[_KEY])).lower()
    return bool(_ID_OR_SERIAL.fullmatch(first) or (key.startswith("0x") and _ID_OR_SERIAL.fullmatch(key)))


def _is_comment(cells: Sequence[str], key: str, first_column: Column | None, line: int) -> bool:
    """Whether a row that starts with # is a comment. A work order's number, `#1041`, starts a row of data.

    `first_column` is the file's leftmost, or None if the caller does not want that one. A row that could be
    either a comment or data is refused.
    """
    first = cells[0]
    has_others = any(cells[1:])
    if is_error_value(first):
        return False
    if not has_others:
        return True
    if first_column is not None and not first_column.is_free_text:
        # No value of this column starts with #. But `###` is a number that was too wide for its column.
        return not re.fullmatch(r"#{3,}", first)
    may_be_data = _KEY_LIKE.fullmatch(key) or is_error_value(key) or _TICKET_NUMBER.match(first)
    if not may_be_data:
        return True
    if first_column is None and not first.startswith("# "):
        return False
    fix = "remove the row if it is a comment, or else put an apostrophe before the #"
    raise InputError(f"{quoted(first)} could start a comment or a row of data", fix, line=line)


def _place_columns(
    header: Sequence[str], columns: Sequence[Column], names: Mapping[str, int], line: int
) -> list[int | None]:
    """Return where each of `columns` is in the header, or None for one that it lacks.

    A column that is there twice, misspelt, or required and missing is refused.
    """
    places: list[int | None] = [None] * len(columns)
    for at, heading in enumerate(header):
        if (index := names.get(_fold(heading))) is not None:
            if (other := places[index]) is not None:
                cause = f"{quoted(header[other])} and {quoted(heading)} are the same column"
                raise InputError(cause, "remove or rename one", line=line)
            places[index] = at
    lacking = [name for name, index in names.items() if places[index] is None]
    for heading in dict.fromkeys(header):
        folded = _fold(heading)
        if folded not in names and (near := get_close_matches(folded, lacking, 1, _MISSPELLING_SIMILARITY)):
            fix = f"did you mean '{columns[names[near[0]]].name}'?"
            raise InputError(f"there is no column {quoted(heading)}", fix, line=line)
    for column, place in zip(columns, places, strict=True):
        if column.required and place is None:
            raise InputError(f"the header has no column '{column.name}'", "add it", line=line)
    return places


def _rows_without_header(
    file: SheetFile, separator: str, columns: Sequence[Column], bare: int, skipped: list[int]
) -> Iterator[Row]:
    """Yield the data of a file with no header, whose cells are the first `bare` of `columns`, in order.

    The data begins at the first row that is neither a comment nor a title, which must start with a number.
    """
    fix = "put a header above the rows: " + ",".join(column.name for column in columns)

    def is_comment(line: int, cells: list[str]) -> bool:
        return cells[0].startswith("#") and _is_comment(cells, cells[0], columns[_KEY], line)

    def uncommented() -> Iterator[Row]:
        for line, cells in file.rows(separator):
            if not _is_blank(cells) and not is_comment(line, cells):
                yield line, cells

    below_titles = (row for row in uncommented() if not _is_title(row[1]))
    # A file of titles alone is refused below, at the first of them.
    first_row = next(below_titles, None) or next(uncommented(), None)
    if first_row is None:
        return
    start, cells = first_row
    first_cell = next(filter(None, cells))
    is_data = _STARTS_WITH_NUMBER.match(first_cell) or is_error_value(first_cell)
    if not (bare and is_data):
        raise InputError(f"no column is called '{columns[_KEY].name}'", fix, line=start)
    # The columns at the left that are empty in every row don't count.
    margin = _indent(cells)
    if margin:
        margin = min(_indent(cells) for line, cells in uncommented() if line >= start)
    padding = [""] * len(columns)
    for line, cells in file.rows(separator):
        if line < start or is_comment(line, cells):
            skipped.append(line)
        elif not _is_blank(cells[margin + bare :]):
            noun = "cells" if bare > 1 else "cell"
            raise InputError(f"this row has more than {bare} {noun}", fix, line=line)
        elif not _is_blank(cells):
            padded = cells[margin : margin + bare] + padding
            yield line, padded[: len(columns)]


def _indent(cells: Sequence[str]) -> int:
    """Count the empty cells that a row starts with."""
    return next(at for at, cell in enumerate(cells) if cell)


def _is_title(cells: Sequence[str]) -> bool:
    """Whether a row is one cell of words. A mistyped id is no title, nor is a header that we don't know."""
    first, *others = filter(None, cells)
    if others or _STARTS_WITH_NUMBER.match(first) or is_error_value(first):
        return False
    return " " in first or not re.search(r"\d", first)
