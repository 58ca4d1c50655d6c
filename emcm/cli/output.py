"""Printing. Results go to standard output, everything else to standard error."""

import json
import sys
import threading
from collections.abc import Iterable, Mapping, Sequence

from emcm.formats.values import printable

# Standard output holds one JSON value, so an error that comes after it goes to standard error alone.
json_has_begun = threading.Event()


def say(text: str = "") -> None:
    """Print a result, with any control characters made harmless."""
    print(printable(text), flush=True)


def note(text: str) -> None:
    """Print a warning, an error or progress, on standard error."""
    print(printable(text), file=sys.stderr, flush=True)


def say_json(value: object) -> None:
    say_json_text(json.dumps(value))


def say_json_text(text: str) -> None:
    """Print JSON that is already encoded, which may be one part of a longer value."""
    json_has_begun.set()
    print(text, flush=True)


def announce(address: str, as_json: bool) -> None:
    """Print a server's first line, which says where to reach it."""
    if as_json:
        say_json({"address": address})
    else:
        say(address)


def say_table(rows: Iterable[Sequence[object]]) -> None:
    """Print rows in left-aligned columns."""
    cells = [[printable(str(cell)).replace("\n", "\\n") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells), flush=True)


def say_status(status: Mapping[str, object], as_json: bool) -> None:
    """Print a live fleet's status, or a part of it."""
    if as_json:
        say_json(status)
    else:
        say_table((key.replace("_", " "), value) for key, value in status.items() if key != "ready")


def exit_unless_joined(status: Mapping[str, object]) -> None:
    """Say why and exit with 1 if the process has not joined its fleet. A fleet in one process always has."""
    if not status.get("joined", True):
        note(f"not joined: {status.get('not_joined_because', 'the cause is unknown')}")
        sys.exit(1)


def hex_dump(data: bytes, start: int = 0) -> str:
    """Show bytes in hex and in ASCII, 16 to a line. The offsets at the left count from `start`."""
    lines = []
    for offset in range(0, len(data), 16):
        row = data[offset : offset + 16]
        text = "".join(chr(byte) if 0x20 <= byte < 0x7F else "." for byte in row)
        lines.append(f"{start + offset:6}  {row.hex(' '):47}  {text}")
    return "\n".join(lines)
