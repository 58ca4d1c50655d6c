"""Recognising what a spreadsheet does to the values of a file that it opens and saves."""

import re
from decimal import ROUND_DOWN, ROUND_HALF_UP, Context, Decimal

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError

# What a formula leaves when it fails, in English and in the other languages that are most used.
_ERROR = re.compile(
    r"#(N/A|NV|N/D|N/B|Н/Д|SAKNAS!|PUUTTUU!|GETTING_DATA|[¡¿]?("  # noqa: RUF001
    r"DIV/0|REF|VALUE|NAME|NUM|NULL|SPILL|CALC|FIELD|BLOCKED|CONNECT|BUSY|UNKNOWN|EXTERNAL|PYTHON|ERROR"
    r"|BEZUG|WERT|ZAHL|ÜBERLAUF|VALEUR|NOM|NOMBRE|NUL|NULO|VALOR|VALORE|NOME|NÚM|RIF|WAARDE|NAAM|VERW|GETAL"
    r"|ЗНАЧ|ССЫЛКА|ИМЯ|ДЕЛ/0)[!?])|Err:\d{3}",
    re.IGNORECASE,
)
# What a spreadsheet shows, and may save, for a number that is wider than its column.
_TOO_NARROW = re.compile(r"#{3,}")
# A long number in scientific notation, like 1.23457E+15.
_ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d+|\d[.,]\d+E-?\d+", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d{1,3})?", re.ASCII)
_THOUSANDS = re.compile(r"\d{1,3}([,.' ]\d{3})+([.,]0{1,2})?")
_MONTH = r"(jan|feb|m[aä]r|mrz|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]{0,6}"
# Text that a spreadsheet takes for a date or a time, and the ways in which it then writes that.
_READ_AS_DATE = re.compile(
    rf"\d{{1,4}}([-/:]\d{{1,4}}){{1,2}}|\d\d?\.\d\d?\.\d*|(\d\d?[-/ ]?)?{_MONTH}[-/ ]?\d{{0,4}}"
)
_MONTH_IN_WORDS = re.compile(rf"\d\d?(-|\. ?){_MONTH}(-\d\d)?|{_MONTH}[- ]\d\d")
_WRITTEN_AS_DATE = re.compile(r"\d{1,4}([-/.]\d{1,4}){2}|\d+(:\d\d){1,2}( [ap]m)?|\d{5}")
# A whole number that has gained decimals, or a program's word for a missing value.
_WRITTEN_BY_A_PROGRAM = re.compile(r"\d+[.,]00?|nan|null|none|n/a|\\n")
# A spreadsheet keeps this many digits of a number.
_SIGNIFICANT_DIGITS = 15


def is_error_value(cell: str) -> bool:
    """Whether `cell` is what a formula leaves when it fails, like `#N/A`."""
    return bool(_ERROR.fullmatch(cell))


def refuse_error_value(cell: str) -> None:
    if is_error_value(cell) or _TOO_NARROW.fullmatch(cell):
        raise InputError(
            f"{quoted(cell)} is a spreadsheet's error value", "correct the cell, or remove the row"
        )


def refuse_rounded(cell: str) -> str:
    """Return `cell`, unless it is a long number that has lost digits. Raises InputError."""
    if _ROUNDED.fullmatch(cell):
        fix = "format the column as text, and enter the values again"
        raise InputError(f"a spreadsheet has rounded a long number to {quoted(cell)}", fix)
    return cell


def looks_rewritten(cell: str) -> bool:
    """Whether `cell` is more likely a program's work than a name: `123.0`, `2-Jan`, `NULL`."""
    text = cell.lower()
    return bool(_WRITTEN_BY_A_PROGRAM.fullmatch(text) or _MONTH_IN_WORDS.fullmatch(text))


def may_be_date_from(original: str, cell: str) -> bool:
    """Whether a spreadsheet may have taken `original` for a date or a time, and written that as `cell`."""
    return bool(_READ_AS_DATE.fullmatch(original.lower()) and _WRITTEN_AS_DATE.fullmatch(cell.lower()))


def meanings(cell: str) -> set[str | Decimal]:
    """Return the values that a spreadsheet may take `cell` for.

    If two cells share one, as `00123`, `123.0` and `1.23E2` do, a spreadsheet may have made one of the other.
    """
    text = " ".join(cell.lower().lstrip("'").split())
    spellings = [text.replace(",", ".")]
    if _THOUSANDS.fullmatch(text):
        spellings.append(re.sub(r"[.,]0{1,2}$|\D", "", text))
    found: set[str | Decimal] = {text}
    for number in filter(_NUMBER.fullmatch, spellings):
        for rounding in (ROUND_DOWN, ROUND_HALF_UP):
            found.add(Context(_SIGNIFICANT_DIGITS, rounding).create_decimal(number))
    return found
