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

SEVERITIES = ("critical", "major", "minor")
SHIPPED = Path(__file__).with_name("alarm-codes.csv")

_NONE = "none"
_COLUMNS = (
    Column("event", "code alarm", required=True),
    Column("severity"),
    Column("title", "description", is_free_text=True),
)
_MOST_CODES = 1000
_NUMBERED = re.compile(r"flag_(standard|manufacturer|extra)_[\d*?]+")


@dataclass(frozen=True, slots=True)
class AlarmCode:
    event: str  # may hold * and ?
    severity: str
    title: str


class AlarmJson(TypedDict):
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

    def plain(self, zone: tzinfo) -> AlarmJson:
        return {
            "endpoint": format_endpoint(self.event.endpoint),
            "time": local_time(self.event.time_us, zone),
            "alarm": self.event.name,
            "state": self.event.state,
            "severity": self.code.severity,
            "title": self.code.title or self.event.name,
        }


class AlarmCodes:
    """The first code that matches an event decides."""

    def __init__(self, codes: Sequence[AlarmCode]) -> None:
        self._codes = codes
        self._by_name: dict[str, AlarmCode | None] = {}

    def alarms(self, events: Iterable[EventRecord]) -> list[Alarm]:
        """The sets and clears, among these events, that are of alarms."""
        return [Alarm(event, code) for event in events if event.state and (code := self._find(event.name))]

    def active(self, conditions: Iterable[EventRecord]) -> list[Alarm]:
        """The gravest first, and of those the newest."""
        alarms = self.alarms(event for event in conditions if event.state == SET)
        return sorted(alarms, key=lambda each: (SEVERITIES.index(each.code.severity), -each.event.time_us))

    def rows(self) -> list[dict[str, str]]:
        return [{"event": c.event, "severity": c.severity, "title": c.title} for c in self._codes]

    def to_csv(self) -> str:
        return to_csv([column.name for column in _COLUMNS], (list(row.values()) for row in self.rows()))

    def _find(self, name: str) -> AlarmCode | None:
        if name not in self._by_name:
            code = next((code for code in self._codes if fnmatchcase(name, code.event)), None)
            self._by_name[name] = None if code is None or code.severity == _NONE else code
        return self._by_name[name]


def load_codes(path: Path | None = None, skipped: list[int] | None = None) -> AlarmCodes:
    """The codes of a file, or else the shipped ones. The lines of comments and titles go into `skipped`."""
    codes: dict[str, AlarmCode] = {}
    path, known = path or SHIPPED, _stateful_events()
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
    flags = {*STANDARD_FLAGS.values(), *(n for each in BY_NAME.values() for n in each.flag_names.values())}
    relays = [f"relay_{number}_{state}" for number in range(8) for state in ("open", "armed")]
    return [POWER_FAIL, *sorted(f"flag_{name}" for name in flags), *relays]


def _parse_event(text: str, known: Sequence[str]) -> str:
    pattern = text.lower()
    if len(pattern) > 100 or not (
        _NUMBERED.fullmatch(pattern) or any(fnmatchcase(n, pattern) for n in known)
    ):
        raise InputError(f"{quoted(text)} names no event that has a set and a clear", suggest(text, known))
    return pattern


def _parse_severity(text: str) -> str:
    if (severity := text.lower() or "major") not in (*SEVERITIES, _NONE):
        raise InputError(f"there is no severity {quoted(text)}", suggest(text, (*SEVERITIES, _NONE)))
    return severity
