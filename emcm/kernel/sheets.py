"""CSV as spreadsheets save it, and CSV that a spreadsheet takes as text."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import dropwhile
from pathlib import Path

from emcm.kernel.errors import InputError
from emcm.kernel.files import decode_text, read_bytes
from emcm.kernel.values import printable, quoted

MAX_SHEET_BYTES = 128 << 20

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_SEPARATORS = ",;\t|"
_WORKBOOKS = (b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_HEAD_LINES = 100  # in which the header is looked for
_LONGEST_HEADER = 10_000
_NEAR = 0.82  # how like a known title another has to be, to count as a misspelling
_NUMBER = re.compile(r"""[\s,;|"'=]*\d""")
_DATUM = re.compile(r"0x[0-9a-f]+|\d{5,}", re.IGNORECASE)
_ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d+|\d[.,]\d+E\d+", re.IGNORECASE)
_END = "\uffff"

_Rows = Iterator[tuple[int, list[str]]]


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


def read_sheet(path: Path, columns: Sequence[Column], *, bare: int = 0) -> Iterator[tuple[int, list[str]]]:
    """Each row's line, and its cells in the order of `columns`. Other columns are left out.

    If the first column holds numbers, a file may do without a header. It then has up to `bare` columns.
    """
    name = str(path)
    text = _decode(read_bytes(path, MAX_SHEET_BYTES), name)
    names = {_fold(alias): at for at, c in enumerate(columns) for alias in (c.name, *c.aliases.split())}
    head = text.split("\n", _HEAD_LINES)[:_HEAD_LINES]
    try:
        if found := _find_header(head, names):
            yield from _under_header(_rows(text, found[0]), found[1], columns, names)
        else:
            yield from _without_header(_rows(text, _guess_separator(head)), columns, bare)
    except InputError as error:
        raise error.at(name, error.line) from None


def refuse_rounded(cell: str) -> str:
    if _ROUNDED.fullmatch(cell):
        fix = "format the column as text, and enter the values again"
        raise InputError(f"a spreadsheet has rounded a long number to {quoted(cell)}", fix)
    return cell


def _decode(data: bytes, name: str) -> str:
    if data.startswith(_WORKBOOKS):
        raise InputError("is a workbook or an archive", "save the sheet as CSV", file=name)
    try:
        text = decode_text(data, name)
    except InputError:
        if b"\0" in data or data.startswith(codecs.BOM_UTF8):
            raise
        # Excel's plain "CSV" is in the system's code page.
        text = decode_text(data.decode("cp1252", "replace").encode(), name)
    # Files that were joined bring their marks along, and fixed-width exports their padding.
    return text.replace("\ufeff", "").replace("\0", " ").replace("\xa0", " ")


def _fold(title: str) -> str:
    return re.sub(r"[\W_]", "", title.lower())


def _from_cell(cell: str) -> str:
    cell = cell.strip()
    if cell[:1] == "'":
        return cell[1:]
    return cell[2:-1] if cell[:2] == '="' and cell[-1] == '"' else cell


def _rows(text: str, separator: str) -> _Rows:
    """Those that are not empty, each with the line that it starts on."""
    # An open quote silently takes the rest of the file for one cell, and so also takes this last line.
    lines = io.StringIO(f"{text}\n{_END}")
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    with suppress(csv.Error):
        for row in reader:
            if row == [_END] and not lines.read(1):
                return
            if row and row[-1].endswith(_END):
                break
            if any(cells := list(map(_from_cell, row))):
                yield line, cells
            line = reader.line_num + 1
    raise InputError("a quote opens here and never closes, or a cell is huge", "check the row", line=line)


def _find_header(head: Sequence[str], names: Mapping[str, int]) -> tuple[str, int] | None:
    """The separator and the line that give the most known titles."""
    best, found = (0, 0), None
    for line, text in enumerate(head, 1):
        for separator in _SEPARATORS:
            cells = next(csv.reader([text[:_LONGEST_HEADER]], delimiter=separator, skipinitialspace=True), [])
            known = {names.get(_fold(cell)) for cell in cells} - {None}
            # Of equals, the one that splits the line finest, and then the first.
            if 0 in known and (len(known), len(cells)) > best:
                best, found = (len(known), len(cells)), (separator, line)
    return found


def _guess_separator(head: Sequence[str]) -> str:
    data = "".join(line for line in head if _NUMBER.match(line))
    return max(_SEPARATORS, key=data.count)


def _under_header(rows: _Rows, start: int, columns: Sequence[Column], names: Mapping[str, int]) -> _Rows:
    for line, header in rows:
        if line >= start:
            break
        if _DATUM.fullmatch(next(filter(None, header))):
            raise InputError(f"this row is above the header on line {start}", "move it down", line=line)
    else:
        return
    places = _place_columns(header, columns, names, start)
    width = max(at for at, title in enumerate(header) if title) + 1
    for line, cells in rows:
        if cells == header or cells[0].startswith("#"):
            continue
        if any(cells[width:]):
            fix = "give each column a title, and quote a cell that holds the separator"
            raise InputError("this row has more cells than the header", fix, line=line)
        yield line, [cells[at] if at is not None and at < len(cells) else "" for at in places]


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
    for title in header:
        if _fold(title) not in names and (near := get_close_matches(_fold(title), lacking, 1, _NEAR)):
            fix = f"did you mean '{columns[names[near[0]]].name}'?"
            raise InputError(f"there is no column {quoted(title)}", fix, line=line)
    for column, place in zip(columns, places, strict=True):
        if column.required and place is None:
            raise InputError(f"the header has no column '{column.name}'", "add it", line=line)
    return places


def _without_header(rows: _Rows, columns: Sequence[Column], bare: int) -> _Rows:
    fix = "put a header above the rows: " + ",".join(column.name for column in columns)
    body = [row for row in rows if not row[1][0].startswith("#")]
    body = list(dropwhile(lambda row: _is_title(row[1]), body)) or body
    margin = min((next(at for at, cell in enumerate(cells) if cell) for _, cells in body), default=0)
    if body and not (bare and _NUMBER.match(next(filter(None, body[0][1])))):
        raise InputError(f"no column is called '{columns[0].name}'", fix, line=body[0][0])
    for line, cells in body:
        if any(cells[margin + bare :]):
            raise InputError(f"this row has more than {bare} cell{'s' * (bare > 1)}", fix, line=line)
        yield line, [*cells[margin : margin + bare], *[""] * len(columns)][: len(columns)]


def _is_title(cells: Sequence[str]) -> bool:
    """Words on their own. A mistyped id is none, and neither is a header that we don't know."""
    first, *others = filter(None, cells)
    return not others and not _NUMBER.match(first) and (" " in first or not re.search(r"\d", first))
