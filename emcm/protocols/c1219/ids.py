"""Table and procedure ids: an 11-bit number, and a bit for the manufacturer's own."""

import re

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError

MAX_NUMBER = 0x7FF
MANUFACTURER = 0x800
# A table's copy that waits to be activated.
PENDING = 0x1000


def parse_table(text: str) -> int:
    """Return the id of a table named like ST1 or MT67. Raises InputError."""
    return _parse(text, "T", "table", "ST1 or MT67")


def parse_procedure(text: str) -> int:
    """Return the id of a procedure named like SP9 or MP84. Raises InputError."""
    return _parse(text, "P", "procedure", "SP9 or MP84")


def table_name(table: int) -> str:
    name = f"{'MT' if table & MANUFACTURER else 'ST'}{table & MAX_NUMBER}"
    return f"pending {name}" if table & PENDING else name


def procedure_name(procedure: int) -> str:
    return f"{'MP' if procedure & MANUFACTURER else 'SP'}{procedure & MAX_NUMBER}"


def _parse(text: str, initial: str, kind: str, example: str) -> int:
    match = re.fullmatch(f"([SM]){initial}[ -]?([0-9]{{1,9}})", text.strip().upper())
    if not match:
        raise InputError(f"{quoted(text)} is not a {kind}", f"write it like {example}")
    if int(match[2]) > MAX_NUMBER:
        raise InputError(f"{quoted(text)} is out of range", f"{kind} numbers run from 0 to {MAX_NUMBER}")
    return int(match[2]) | (MANUFACTURER if match[1] == "M" else 0)
