"""Which stateful events count as alarms. An event's set raises its alarm, and its clear ends it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TypedDict

from emcm.client.dialects import BY_NAME, STANDARD_FLAGS
from emcm.controller.metering.records import POWER_FAIL, SET, EventRecord
from emcm.controller.metering.scaling import local_time
from emcm.formats.spreadsheet import Column, read_sheet, to_csv
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError, suggest
from emcm.kernel.notation import format_endpoint

SEVERITIES = ("critical", "major", "minor")  # the gravest first
SHIPPED = Path(__file__).with_name("alarm-codes.csv")

# As a severity, this says that an event is no alarm.
_NONE = "none"
_COLUMNS = (
    Column("event", "code alarm", required=True),
    Column("severity"),
    Column("title", "description", is_free_text=True),
)
_MOST_CODES = 1000
_LONGEST_PATTERN = 100
# A flag that has no name, and goes by the number of its bit.
_NUMBERED_FLAG = re.compile(r"flag_(standard|manufacturer|extra)_[\d*?]+")


@dataclass(frozen=True, slots=True)
class AlarmCode:
    """One row of a file of alarm codes."""

    event: str  # may hold * and ?
    severity: str
    title: str


class AlarmJson(TypedDict):
    """An `Alarm` as JSON."""

    endpoint: str
    time: str
    alarm: str
    state: str | None
    severity: str
    title: str


@dataclass(frozen=True, slots=True)
class Alarm:
    """The set or the clear of an event that counts as an alarm."""

    event: EventRecord
    code: AlarmCode

    def to_json(self, zone: tzinfo) -> AlarmJson:
        """Return the alarm as JSON has it, with its time in `zone`."""
        return {
            "endpoint": format_endpoint(self.event.endpoint),
            "time": local_time(self.event.time_us, zone),
            "alarm": self.event.name,
            "state": self.event.state,
            "severity": self.code.severity,
            "title": self.code.title or self.event.name,
        }


class AlarmCodes:
    """A list of alarm codes. The first that matches an event's name decides its severity."""

    def __init__(self, codes: Sequence[AlarmCode]) -> None:
        self._codes = codes
        self._by_name: dict[str, AlarmCode | None] = {}  # a cache for `_find`

    def alarms(self, events: Iterable[EventRecord]) -> list[Alarm]:
        """Return the sets and clears, among these events, that are of alarms."""
        return [Alarm(event, code) for event in events if event.state and (code := self._find(event.name))]

    def active(self, conditions: Iterable[EventRecord]) -> list[Alarm]:
        """Return the alarms that are set: the gravest first, and of those the newest."""
        alarms = self.alarms(event for event in conditions if event.state == SET)
        return sorted(alarms, key=lambda each: (SEVERITIES.index(each.code.severity), -each.event.time_us))

    def rows(self) -> list[dict[str, str]]:
        return [{"event": c.event, "severity": c.severity, "title": c.title} for c in self._codes]

    def to_csv(self) -> str:
        return to_csv([column.name for column in _COLUMNS], (list(row.values()) for row in self.rows()))

    def _find(self, name: str) -> AlarmCode | None:
        """Return the code that makes this event an alarm, if one does."""
        if name not in self._by_name:
            code = next((code for code in self._codes if fnmatchcase(name, code.event)), None)
            self._by_name[name] = None if code is None or code.severity == _NONE else code
        return self._by_name[name]


def load_codes(path: Path | None = None, skipped: list[int] | None = None) -> AlarmCodes:
    """Read a file of alarm codes, or with no `path`, the shipped one. Raises InputError if it is invalid.

    The numbers of the lines that hold comments and titles are added to `skipped`.
    """
    codes: dict[str, AlarmCode] = {}
    path = path or SHIPPED
    known = _stateful_events()
    for line, (event, severity, title) in read_sheet(path, _COLUMNS, skipped=skipped):
        try:
            code = AlarmCode(_parse_event(event, known), _parse_severity(severity), title)
            if codes.setdefault(code.event, code) != code:
                raise InputError(f"{quoted(event)} is listed twice", "keep one")
            if len(codes) > _MOST_CODES:
                raise InputError(f"there are more than {_MOST_CODES:,} codes", "use * to name several")
        except InputError as error:
            raise error.at(str(path), line) from None
    if not codes:
        raise InputError("lists no events", "start from `fleetctl alarms --show-codes`", file=str(path))
    return AlarmCodes(list(codes.values()))


def _stateful_events() -> list[str]:
    """Return the names of the events that a code may match, apart from numbered flags."""
    flags = set(STANDARD_FLAGS.values())
    for dialect in BY_NAME.values():
        flags.update(dialect.flag_names.values())
    relays = [f"relay_{number}_{state}" for number in range(8) for state in ("open", "armed")]
    return [POWER_FAIL, *sorted(f"flag_{name}" for name in flags), *relays]


def _parse_event(text: str, known: Sequence[str]) -> str:
    pattern = text.lower()
    if len(pattern) <= _LONGEST_PATTERN:
        is_numbered_flag = _NUMBERED_FLAG.fullmatch(pattern)
        if is_numbered_flag or any(fnmatchcase(name, pattern) for name in known):
            return pattern
    raise InputError(f"{quoted(text)} names no event that has a set and a clear", suggest(text, known))


def _parse_severity(text: str) -> str:
    severity = text.lower() or "major"
    choices = (*SEVERITIES, _NONE)
    if severity not in choices:
        raise InputError(f"there is no severity {quoted(text)}", suggest(text, choices))
    return severity
