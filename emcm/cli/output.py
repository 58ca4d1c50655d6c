"""Printing. Results go to standard output, everything else to standard error."""

import json
import sys
import threading
from collections.abc import Iterable, Sequence

from emcm.formats.values import printable

# Standard output holds one JSON value, so an error that comes after it goes to standard error alone.
json_has_begun = threading.Event()


def say(text: str = "") -> None:
    print(printable(text), flush=True)


def note(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def say_json(value: object) -> None:
    say_json_text(json.dumps(value))


def say_json_text(text: str) -> None:
    """Print JSON that is already encoded, which may be one part of a longer value."""
    json_has_begun.set()
    print(text, flush=True)


def announce(address: str, as_json: bool) -> None:
    """A server's first line: where to reach it."""
    if as_json:
        say_json({"address": address})
    else:
        say(address)


def say_table(rows: Iterable[Sequence[object]]) -> None:
    """Left-aligned columns."""
    cells = [[printable(str(cell)).replace("\n", "\\n") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells), flush=True)


def hex_dump(data: bytes, start: int = 0) -> str:
    lines = []
    for at in range(0, len(data), 16):
        row = data[at : at + 16]
        text = "".join(chr(byte) if 0x20 <= byte < 0x7F else "." for byte in row)
        lines.append(f"{start + at:6}  {row.hex(' '):47}  {text}")
    return "\n".join(lines)
