"""Helpers that commands of several families use: to load their inputs, and to show their results."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from emcm.cli.options import DEFAULT_FLEET_FILE, parsed
from emcm.cli.output import note, say, say_json, say_table
from emcm.formats.files import write_file
from emcm.formats.values import parse_zone
from emcm.kernel.clock import SECOND, monotonic_us
from emcm.kernel.errors import InputError
from emcm.runtime import socket_client
from emcm.runtime.state_queries import query
from emcm.views.text import counted

if TYPE_CHECKING:
    from emcm.controller.alarms import AlarmCodes
    from emcm.controller.insight.scope import QueryScope
    from emcm.fleet.config import FleetConfig

_SKIPPED_LINES_SHOWN = 10
_PROGRESS_LINE_EVERY_US = 5 * SECOND


def load_fleet_file(file: Path | None, seed: int | None, *, or_built_in: bool = False) -> "FleetConfig":
    """Load the fleet file that `-f` names, or else fleet.yaml, and apply `--seed` to it.

    With no file, this raises InputError, or with `or_built_in` returns the fleet that `fleetctl init` writes.
    """
    from emcm.fleet.file import load_fleet_config, parse_fleet_config, starter

    if file is not None or DEFAULT_FLEET_FILE.exists():
        config = load_fleet_config(file or DEFAULT_FLEET_FILE)
    elif or_built_in:
        note(f"there is no {DEFAULT_FLEET_FILE} here, so this is the built-in fleet")
        config = parse_fleet_config(starter())
    else:
        raise InputError(f"there is no {DEFAULT_FLEET_FILE} here", "run `fleetctl init`, or give -f")
    return config if seed is None else replace(config, seed=seed)


@contextmanager
def state_or_temporary(state: Path | None) -> Iterator[Path]:
    """Yield the directory that `--state` names, or else a temporary one that is deleted afterwards."""
    if state is not None:
        yield state
        return
    with TemporaryDirectory(prefix="emcm-") as folder:
        yield Path(folder)


def live_fleet_zone(state: Path) -> tzinfo | None:
    """Ask the live fleet for its time zone. Returns None if its fleet file names none."""
    name: str | None = socket_client.call(state, status={}).get("timezone")
    return parsed("timezone", parse_zone, name)


def load_alarm_codes(file: Path | None) -> "AlarmCodes":
    """Load the file that `--codes` names, or else the shipped codes."""
    from emcm.controller.alarms import load_codes

    with reporting_skipped_rows(file) as skipped:
        return load_codes(file, skipped)


@contextmanager
def reporting_skipped_rows(file: Path | None) -> Iterator[list[int]]:
    """Yield a list for the lines that a CSV reader skips, and count them on standard error afterwards."""
    lines: list[int] = []
    yield lines
    if not lines:
        return
    shown = ", ".join(map(str, lines[:_SKIPPED_LINES_SHOWN]))
    if len(lines) > _SKIPPED_LINES_SHOWN:
        shown += f" and {len(lines) - _SKIPPED_LINES_SHOWN:,} more"
    where = f"line {shown}" if len(lines) == 1 else f"lines {shown}"
    note(f"{file}: skipped {counted(len(lines), 'row')} of comment or title, on {where}")


def parse_scope(state: Path, to: str, since: str | None, until: str | None) -> "QueryScope":
    """Turn `--to`, `--since` and `--until` into the endpoints and the time span that a query covers."""
    from emcm.controller.insight.scope import QueryScope
    from emcm.controller.inventory.snapshot import read_snapshot

    return QueryScope.from_flags(query(state, read_snapshot), to, since, until)


def say_change(result: Mapping[str, Any], text: str, as_json: bool) -> None:
    """Print the result of a command that changes something. The `text` of a dry run is marked as such."""
    if as_json:
        say_json(result)
    elif result.get("dry_run"):
        say(f"Dry run; nothing has changed. {text}")
    else:
        say(text)


def say_rows(rows: Sequence[Mapping[str, Any]], columns: Sequence[str], if_empty: str, as_json: bool) -> None:
    """Print `rows` as JSON, or as a table of `columns`."""
    if as_json:
        say_json(rows)
    elif rows:
        cells = ([row.get(column, "") for column in columns] for row in rows)
        say_table([columns, *cells])
    else:
        say(if_empty)


def write_export(text: str, json_value: object, output: Path | None, as_json: bool) -> None:
    """Write `text` to the file `output`, or else to standard output, where `--json` gives `json_value`."""
    if output is not None:
        write_file(output, text.encode())
        if as_json:
            say_json({"file": str(output)})
    elif as_json:
        say_json(json_value)
    else:
        sys.stdout.buffer.write(text.encode())
        sys.stdout.flush()


@contextmanager
def progress_bar(title: str, unit: str = "endpoints") -> Iterator[Callable[[int, int], None]]:
    """Yield a function that shows how many are done, of how many.

    It draws a bar if standard error is a terminal, and otherwise prints a line there every few seconds.
    """
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(title, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    last_line_us = monotonic_us()

    def print_line(done: int, total: int) -> None:
        nonlocal last_line_us
        if monotonic_us() - last_line_us >= _PROGRESS_LINE_EVERY_US:
            last_line_us = monotonic_us()
            note(f"{title}: {done:,} of {total:,} {unit}")

    yield print_line
