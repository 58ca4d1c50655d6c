"""Structured logs, on standard error, with a limit on repeated warnings."""

import asyncio
import atexit
import logging
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from emcm.kernel.clock import SECOND, Clock, monotonic_us
from emcm.kernel.event_loop import wall_time
from emcm.kernel.notation import format_endpoint, format_time

# So many warnings of one kind are printed in each period of wall time.
MOST_REPEATS = 10
REPEAT_PERIOD_S = 60.0

# A line's keys and values. Its text is under "event".
EventDict = dict[str, Any]
Listener = Callable[[EventDict], None]

_LEFT_OUT = "repeated log lines were left out"


class _RepeatLimit:
    """Counts log lines by kind. When a period or the process ends, `report` is told what was left out."""

    def __init__(self, report: Callable[[str, int], object]) -> None:
        self._report = report
        self._counts: Counter[str] = Counter()
        self._period_ends_us = 0
        self._report_is_due = False
        self._timer: asyncio.TimerHandle | None = None

    def admits(self, kind: str) -> bool:
        """Count a line, and say whether to print it."""
        now_us = monotonic_us()
        if now_us >= self._period_ends_us:
            self._end_period()
            self._period_ends_us = now_us + int(REPEAT_PERIOD_S * SECOND)
        self._counts[kind] += 1
        if self._counts[kind] <= MOST_REPEATS:
            return True
        if not self._report_is_due:
            self._schedule_report((self._period_ends_us - now_us) / SECOND)
        return False

    def _schedule_report(self, delay_s: float) -> None:
        self._report_is_due = True
        atexit.register(self._report_left_out)
        # With no loop running, the report comes with the next period's first line.
        with suppress(RuntimeError), wall_time():
            self._timer = asyncio.get_running_loop().call_later(delay_s, self._end_period)

    def _end_period(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        atexit.unregister(self._report_left_out)
        self._timer = None
        self._report_is_due = False
        self._report_left_out()

    def _report_left_out(self) -> None:
        counts = self._counts
        self._counts = Counter()
        for kind, count in counts.items():
            if count > MOST_REPEATS:
                # Standard error may be closed by the time that the process ends.
                with suppress(OSError, ValueError):
                    self._report(kind, count - MOST_REPEATS)


class _RepeatFilter(logging.Filter):
    """Applies the limit on repeats to a logger of Python's `logging`."""

    def __init__(self) -> None:
        super().__init__()
        self._limit = _RepeatLimit(self._report)

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        # The text won't do as the kind: asyncio writes addresses and task names into it.
        kind = f"{record.name}, {record.filename}:{record.lineno}"
        if record.exc_info and record.exc_info[0]:
            kind += f", {record.exc_info[0].__name__}"
        return self._limit.admits(kind)

    @staticmethod
    def _report(kind: str, count: int) -> None:
        logging.getLogger(__name__).warning("%d %s (%s)", count, _LEFT_OUT, kind)


def limit_repeats(logger: logging.Logger) -> logging.Logger:
    """Limit the repeated warnings of a logger of Python's `logging`, such as asyncio's. Returns it."""
    if not any(isinstance(each, _RepeatFilter) for each in logger.filters):
        logger.addFilter(_RepeatFilter())
    return logger


class Logger:
    """Hands each line of its level or above to `write`, with the name of the line's level."""

    __slots__ = ("_bound", "_level", "_write")

    def __init__(self, write: Callable[[str, EventDict], None], level: int, bound: EventDict) -> None:
        self._write = write
        self._level = level
        self._bound = bound

    def bind(self, **values: Any) -> "Logger":
        """Return a logger that adds these values to each line."""
        return Logger(self._write, self._level, self._bound | values)

    def debug(self, event: str, **values: Any) -> None:
        if self._level <= logging.DEBUG:
            self._log("debug", event, values)

    def info(self, event: str, **values: Any) -> None:
        if self._level <= logging.INFO:
            self._log("info", event, values)

    def warning(self, event: str, **values: Any) -> None:
        if self._level <= logging.WARNING:
            self._log("warning", event, values)

    def error(self, event: str, **values: Any) -> None:
        self._log("error", event, values)

    def _log(self, line_level: str, event: str, values: EventDict) -> None:
        self._write(line_level, {**self._bound, **values, "event": event})


def make_logger(clock: Clock, level: str = "warning", listener: Listener | None = None) -> Logger:
    """Make a logger that stamps each line with fleet time. Calls below `level` cost next to nothing.

    Repeats of a warning or an error are limited, unless `level` is debug. Info lines are the record that the
    user asked for, and are all printed. A `listener` is given every event, and nothing is printed.
    """
    limit_repeats(logging.getLogger("asyncio"))
    limit = _RepeatLimit(lambda kind, count: logger.warning(_LEFT_OUT, line=kind, count=count))
    stream = sys.stderr

    def write(line_level: str, line: EventDict) -> None:
        if listener is not None:
            listener(line)
            return
        is_limited = level != "debug" and line_level != "info" and line["event"] != _LEFT_OUT
        if is_limited and not limit.admits(line["event"]):
            return
        if "endpoint" in line:
            line["endpoint"] = format_endpoint(line["endpoint"])
        stamped = {"time": format_time(clock.now_us), **line, "level": line_level}
        stream.write(load_renderer()(stamped) + "\n")
        stream.flush()

    logger = Logger(write, logging.getLevelNamesMapping()[level.upper()], {})
    return logger


@cache
def load_renderer() -> Callable[[EventDict], str]:
    """Return the function that turns a line into logfmt.

    structlog is slow to import, and most commands log nothing, so this waits for the first line. A server
    calls it at its start, since its first line may be that it can open no more files.
    """
    from structlog.processors import LogfmtRenderer

    render = LogfmtRenderer(key_order=["time", "level", "event"], bool_as_flag=False)
    return lambda line: render(None, "", line)
