"""The lines and rows of a CSV file, in any encoding, read one at a time and within limits."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from emcm.formats.files import detect_encoding, explain_decoding, read_bytes
from emcm.kernel.errors import InputError

MAX_SHEET_BYTES = 128 << 20
MAX_ROW_CHARACTERS = 1 << 20
# A little more than a spreadsheet has.
MAX_COLUMNS = 20_000
MAX_LINES = 3_000_000

# How a zip file (.xlsx, .ods), an old .xls and a gzip file start.
_WORKBOOK_SIGNATURES = (b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_DOS_END = "\x1a"

# The line on which a row starts, and its cells.
Row = tuple[int, list[str]]


class SheetFile:
    """A CSV file that can be gone through more than once, even if it came from a pipe.

    Its errors have a line, and leave the file's name to the caller.
    """

    def __init__(self, path: Path) -> None:
        self._data = read_bytes(path, MAX_SHEET_BYTES)
        if self._data.startswith(_WORKBOOK_SIGNATURES):
            raise InputError("is a workbook or an archive", "save the sheet as CSV")
        self._encoding = _choose_encoding(self._data)

    def lines(self) -> Iterator[str]:
        """Yield each line with its ending, which is always `\\n`."""
        text = io.TextIOWrapper(io.BytesIO(self._data), self._encoding, errors="replace")
        number = 0
        while line := text.readline(MAX_ROW_CHARACTERS + 1):
            number += 1
            if len(line) > MAX_ROW_CHARACTERS:
                raise _row_too_long(number)
            if number > MAX_LINES:
                raise InputError(f"has more than the limit of {MAX_LINES:,} lines", "split the file")
            # Files that were joined bring their byte order marks along, and fixed-width exports padding.
            yield line.removesuffix(_DOS_END).replace("\ufeff", "").replace("\0", " ").replace("\xa0", " ")

    def rows(self, separator: str) -> Iterator[Row]:
        """Yield the rows that are not empty, with the spaces around each cell removed."""
        start = 1
        row_lines: list[str] = []  # the lines of the row that is being read

        def lines_for_reader() -> Iterator[str]:
            """Give the CSV reader its lines, and note which of them make up each row."""
            size = 0
            for line in self.lines():
                if not row_lines:
                    size = 0
                size += len(line)
                if size > MAX_ROW_CHARACTERS:
                    raise _row_too_long(start)
                row_lines.append(line)
                yield line
            if row_lines:
                raise InputError("a quote opens here and never closes", "check the row", line=start)

        try:
            for row in csv.reader(lines_for_reader(), delimiter=separator, skipinitialspace=True):
                if len(row) > MAX_COLUMNS:
                    cause = f"this row has more than the limit of {MAX_COLUMNS:,} cells"
                    raise InputError(cause, "check the file's line endings", line=start)
                if len(row_lines) > 1:
                    _check_quotes(row_lines, separator, start)
                if any(row) and any(cells := list(map(str.strip, row))):
                    yield start, cells
                start += len(row_lines)
                row_lines.clear()
        except csv.Error:
            cause = "a quote opens here and never closes, or a cell is huge"
            fix = f"keep a cell within the limit of {csv.field_size_limit():,} characters"
            raise InputError(cause, fix, line=start) from None


def _choose_encoding(data: bytes) -> str:
    """Return the UTF encoding that is detected, or Windows-1252 for other 8-bit text."""
    encoding = detect_encoding(data)
    try:
        data.decode(encoding)
    except UnicodeDecodeError as error:
        if b"\0" not in data and not data.startswith(codecs.BOM_UTF8):
            # Excel's plain "CSV" is in the system's code page.
            return "cp1252"
        raise explain_decoding(error, encoding) from None
    return encoding


def _check_quotes(lines: list[str], separator: str, start: int) -> None:
    """Refuse a stray quote that has taken the rows below it, up to the next quote, into one cell."""
    padded_quote = f'" *(?={re.escape(separator)}|$)'
    trimmed = (re.sub(padded_quote, '"', line) for line in lines)
    try:
        list(csv.reader(trimmed, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        cause = f"a quote opens here and runs on to line {start + len(lines) - 1}, hiding the rows between"
        raise InputError(cause, "close the quote, or remove it", line=start) from None


def _row_too_long(line: int) -> InputError:
    cause = f"this row is longer than the limit of {MAX_ROW_CHARACTERS:,} characters"
    return InputError(cause, "check that the file is CSV, and that its quotes close", line=line)
