"""`fleetctl events` and `fleetctl alarms`."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from emcm.cli.options import DEFAULT_STATE, AlarmCodesFile, IgnoredFleetFile, Json, Since, State, To, Until
from emcm.cli.output import note, say, say_json, say_json_text, say_table
from emcm.cli.shared import load_alarm_codes, parse_scope, write_export
from emcm.formats.values import quoted
from emcm.kernel.errors import EmcmError, InputError, UnreachableError
from emcm.runtime import socket_client
from emcm.runtime.state_queries import query

if TYPE_CHECKING:
    from emcm.controller.insight.scope import QueryScope
    from emcm.controller.metering.records import EventRecord

_Names = Annotated[
    str, Option("--event", metavar="NAMES", help="Only these, separated by commas. * stands for any text.")
]
_Follow = Annotated[bool, Option("--follow", help="Go on as more arrive, until the fleet stops.")]
_Form = Annotated[Literal["text", "csv", "jsonl"], Option("--format", case_sensitive=False, help="Of a row.")]
_Severity = Literal["critical", "major", "minor"]

_EVENT_COLUMNS = ("time", "endpoint", "event", "state", "detail")
_ALARM_COLUMNS = ("time", "endpoint", "severity", "alarm", "state", "title")
_POLL_S = 0.3

_Rows = Sequence[Mapping[str, Any]]


def events(
    to: To = "all",
    since: Since = None,
    until: Until = None,
    names: _Names = "*",
    follow: _Follow = False,
    form: _Form = "text",
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """List events, in the order in which they arrived."""
    scope, wanted = parse_scope(state, to, since, until), _matcher(names)
    first = query(state, scope.events)
    _explain_silence(scope, names, first[0])
    batches = (
        [event.plain(scope.site.zone) for event in batch if wanted(event.name)]
        for batch in _arrivals(state, scope, follow, first)
    )
    _say(batches, _EVENT_COLUMNS, "json" if as_json else form, follow, "There are no events.")


def alarms(
    to: To = "all",
    since: Since = None,
    until: Until = None,
    names: _Names = "*",
    severity: Annotated[_Severity, Option(case_sensitive=False, help="At least this grave.")] = "minor",
    history: Annotated[bool, Option("--history", help="Every set and clear, not what is set now.")] = False,
    follow: _Follow = False,
    form: _Form = "text",
    codes_file: AlarmCodesFile = None,
    show_codes: Annotated[bool, Option("--show-codes", help="Print the codes, and no alarms.")] = False,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """List the alarms that are set, the gravest first."""
    from emcm.controller.alarms import SEVERITIES

    codes = load_alarm_codes(codes_file)
    if show_codes:
        write_export(codes.to_csv(), codes.rows(), None, as_json)
        return
    scope, wanted = parse_scope(state, to, since, until), _matcher(names)
    grave = SEVERITIES[: SEVERITIES.index(severity) + 1]
    first = query(state, scope.events if history else scope.conditions)
    _explain_silence(scope, names, first[0])
    batches = (
        [
            alarm.plain(scope.site.zone)
            for alarm in (codes.alarms(batch) if history or later else codes.active(batch))
            if wanted(alarm.event.name) and alarm.code.severity in grave
        ]
        for later, batch in enumerate(_arrivals(state, scope, follow, first))
    )
    _say(batches, _ALARM_COLUMNS, "json" if as_json else form, follow, "There are no alarms.")


def _matcher(names: str) -> Callable[[str], bool]:
    patterns = [pattern.strip().lower() for pattern in names.split(",")]
    if not all(patterns):
        raise InputError("--event has an empty name in its list", "give each a name, or * for all")
    return cache(lambda name: any(fnmatchcase(name, pattern) for pattern in patterns))


def _explain_silence(scope: "QueryScope", names: str, found: list["EventRecord"]) -> None:
    """Say so when an empty list may not mean that nothing has happened."""
    if not found and scope.site.facts.get("metering") is False:
        note("metering is off in this fleet, so its meters report no events or alarms")
    seen = sorted({event.name for event in found})
    for pattern in names.split(","):
        near = get_close_matches(pattern.strip().lower(), seen, n=1)
        if near and not any(map(_matcher(pattern), seen)):
            note(f"no event here is called {quoted(pattern)}; did you mean '{near[0]}'?")


def _arrivals(
    state: Path, scope: "QueryScope", follow: bool, first: tuple[list["EventRecord"], int]
) -> Iterator[list["EventRecord"]]:
    found, seen_us = first
    yield found
    while follow:
        time.sleep(_POLL_S)
        follow = _is_fleet_running(state)
        found, seen_us = query(state, partial(scope.events, after_us=seen_us))
        yield found
        if not follow:
            note(f"no fleet is running on {state}, so no more will come")


def _is_fleet_running(state: Path) -> bool:
    try:
        socket_client.call(state, status={})
    except UnreachableError:
        return False
    return True


def _say(batches: Iterable[_Rows], columns: tuple[str, ...], form: str, follow: bool, none: str) -> None:
    from emcm.controller.insight.timeline import describe
    from emcm.formats.spreadsheet import to_csv

    if form == "json":
        _say_array(batches, follow)
        return
    with suppress(*[KeyboardInterrupt] * follow):
        for later, rows in enumerate(batches):
            cells = [[describe(row.get(column, "")) for column in columns] for row in rows]
            if form == "jsonl":
                sys.stdout.writelines(json.dumps(row) + "\n" for row in rows)
            elif form == "csv":
                text = to_csv(columns, cells)
                sys.stdout.write(text.partition("\n")[2] if later else text)
            elif rows:
                say_table(cells if follow else [columns, *cells])
            elif not follow:
                say(none)
            sys.stdout.flush()


def _say_array(batches: Iterable[_Rows], follow: bool) -> None:
    """It is one JSON value even while it grows: the array closes when the following ends."""
    if not follow:
        say_json([row for rows in batches for row in rows])
        return
    lead = "["
    try:
        with suppress(KeyboardInterrupt):
            for row in (row for rows in batches for row in rows):
                say_json_text(lead + json.dumps(row))
                lead = ","
    except EmcmError:
        if lead != "[":
            say_json_text("]")
        raise
    say_json_text("[]" if lead == "[" else "]")
