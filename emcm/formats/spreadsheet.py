"""CSV as spreadsheets save it, and CSV that a spreadsheet takes as text."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import dropwhile, islice
from pathlib import Path

from emcm.formats.spreadsheet_damage import is_error_value, refuse_error_value
from emcm.formats.spreadsheet_rows import Row, SheetFile
from emcm.formats.values import printable, quoted
from emcm.kernel.errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_SEPARATORS = ",;\t|"
_HEAD_LINES = 100  # in which the header is looked for
_LONGEST_HEADER = 10_000
_NEAR = 0.82  # how like a known title another has to be, to count as a misspelling
_NUMBER = re.compile(r"""[\s,;|"'=]*\d""")
_DATUM = re.compile(r"0x[0-9a-f]+|\d{5,}", re.IGNORECASE)
# One word with a digit, an underscore or a star, as ids and the names of events are.
_KEY_LIKE = re.compile(r"(?=.*[\d_*])\S+")
_TICKET_NUMBER = re.compile(r"#\S*\d")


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


@dataclass(frozen=True, slots=True)
class Column:
    name: str
    aliases: str = ""  # separated by spaces
    required: bool = False
    is_free_text: bool = False  # so that a value may start with #


def read_sheet(
    path: Path, columns: Sequence[Column], *, bare: int = 0, skipped: list[int] | None = None
) -> Iterator[Row]:
    """Each row's line, and its cells in the order of `columns`. Other columns are left out.

    The first of `columns` is the key, which says what a row is about. If it holds numbers, a file may do
    without a header, and then has up to `bare` columns. The line of each comment and title goes into
    `skipped`, for the caller to report.
    """
    skipped = [] if skipped is None else skipped
    names = {_fold(alias): at for at, c in enumerate(columns) for alias in (c.name, *c.aliases.split())}
    try:
        file = SheetFile(path)
        head = [line[:_LONGEST_HEADER] for line in islice(file.lines(), _HEAD_LINES)]
        if found := _find_header(head, names):
            separator, start = found
            rows = _under_header(file.rows(separator), start, columns, names, skipped)
        else:
            rows = _without_header(file, _guess_separator(head), columns, bare, skipped)
        for line, cells in rows:
            yield line, _read_cells(cells, line)
    except InputError as error:
        raise error.at(str(path), error.line) from None


def _read_cells(cells: list[str], line: int) -> list[str]:
    try:
        values = list(map(_from_cell, cells))
        for value in values:
            if value.startswith(("#", "Err:")):
                refuse_error_value(value)
    except InputError as error:
        raise InputError(error.cause, error.fix, line=line) from None
    return values


def _fold(title: str) -> str:
    return re.sub(r"[\W_]", "", title.lower())


def _from_cell(cell: str) -> str:
    if cell[:1] == "'":
        return cell[1:]
    return cell[2:-1] if cell[:2] == '="' and cell[-1] == '"' else cell


def _find_header(head: Sequence[str], names: Mapping[str, int]) -> tuple[str, int] | None:
    """The separator and the line that give the most known titles."""
    best, found = (0, 0), None
    for line, text in enumerate(head, 1):
        for separator in _SEPARATORS:
            cells = next(csv.reader([text.rstrip("\n")], delimiter=separator, skipinitialspace=True), [])
            known = {names.get(_fold(cell)) for cell in cells} - {None}
            # Of equals, the one that splits the line finest, and then the first.
            if 0 in known and (len(known), len(cells)) > best:
                best, found = (len(known), len(cells)), (separator, line)
    return found


def _guess_separator(head: Sequence[str]) -> str:
    data = "".join(line for line in head if _NUMBER.match(line))
    return max(_SEPARATORS, key=data.count)


def _under_header(
    rows: Iterator[Row], start: int, columns: Sequence[Column], names: Mapping[str, int], skipped: list[int]
) -> Iterator[Row]:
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
    width = max(at for at, title in enumerate(header) if title) + 1
    first_column = columns[places.index(0)] if 0 in places else None
    for line, cells in rows:
        if cells == header or _is_blank(cells):
            continue
        if cells[0].startswith("#") and _is_comment(cells, _cell_at(cells, places[0]), first_column, line):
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
    first = _from_cell(next(filter(None, cells)))
    key = _from_cell(_cell_at(cells, places[0])).lower()
    return bool(_DATUM.fullmatch(first) or (key.startswith("0x") and _DATUM.fullmatch(key)))


def _is_comment(cells: Sequence[str], key: str, first_column: Column | None, line: int) -> bool:
    """Whether a row that starts with # is a comment. A work order's number, `#1041`, starts a row of data.

    `first_column` is None if it is one that we don't read. A row that could be either is refused.
    """
    first, has_others = cells[0], any(cells[1:])
    if is_error_value(first):
        return False
    if not has_others:
        return True
    if first_column is not None and not first_column.is_free_text:
        return not re.fullmatch(r"#{3,}", first)
    if not (_KEY_LIKE.fullmatch(key) or is_error_value(key) or _TICKET_NUMBER.match(first)):
        return True
    if first_column is None and not first.startswith("# "):
        return False
    fix = "remove the row if it is a comment, or else put an apostrophe before the #"
    raise InputError(f"{quoted(first)} could start a comment or a row of data", fix, line=line)


def _place_columns(
    header: Sequence[str], columns: Sequence[Column], names: Mapping[str, int], line: int
) -> list[int | None]:
    places: list[int | None] = [None] * len(columns)
    for at, title in enumerate(header):
        if (index := names.get(_fold(title))) is not None:
            if (other := places[index]) is not None:
                cause = f"{quoted(header[other])} and {quoted(title)} are the same column"
                raise InputError(cause, "remove or rename one", line=line)
            places[index] = at
    lacking = [alias for alias, index in names.items() if places[index] is None]
    for title in dict.fromkeys(header):
        if _fold(title) not in names and (near := get_close_matches(_fold(title), lacking, 1, _NEAR)):
            fix = f"did you mean '{columns[names[near[0]]].name}'?"
            raise InputError(f"there is no column {quoted(title)}", fix, line=line)
    for column, place in zip(columns, places, strict=True):
        if column.required and place is None:
            raise InputError(f"the header has no column '{column.name}'", "add it", line=line)
    return places


def _without_header(
    file: SheetFile, separator: str, columns: Sequence[Column], bare: int, skipped: list[int]
) -> Iterator[Row]:
    fix = "put a header above the rows: " + ",".join(column.name for column in columns)

    def is_comment(row: Row) -> bool:
        line, cells = row
        return cells[0].startswith("#") and _is_comment(cells, cells[0], columns[0], line)

    def uncommented() -> Iterator[Row]:
        return (row for row in file.rows(separator) if not _is_blank(row[1]) and not is_comment(row))

    below_titles = dropwhile(lambda row: _is_title(row[1]), uncommented())
    first = next(below_titles, None) or next(uncommented(), None)
    if first is None:
        return
    start, cells = first
    opening = next(filter(None, cells))
    if not (bare and (_NUMBER.match(opening) or is_error_value(opening))):
        raise InputError(f"no column is called '{columns[0].name}'", fix, line=start)
    margin = _indent(cells)
    if margin:
        margin = min(_indent(cells) for line, cells in uncommented() if line >= start)
    for line, cells in file.rows(separator):
        if line < start or is_comment((line, cells)):
            skipped.append(line)
        elif not _is_blank(cells[margin + bare :]):
            raise InputError(f"this row has more than {bare} cell{'s' * (bare > 1)}", fix, line=line)
        elif not _is_blank(cells):
            yield line, [*cells[margin : margin + bare], *[""] * len(columns)][: len(columns)]


def _indent(cells: Sequence[str]) -> int:
    """How many empty cells a row starts with."""
    return next(at for at, cell in enumerate(cells) if cell)


def _is_title(cells: Sequence[str]) -> bool:
    """Words on their own. A mistyped id is none, and neither is a header that we don't know."""
    first, *others = filter(None, cells)
    if others or _NUMBER.match(first) or is_error_value(first):
        return False
    return " " in first or not re.search(r"\d", first)
