"""Structured logs, on standard error, with a limit on repeated warnings."""

import asyncio
import atexit
import logging
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import structlog
from structlog.typing import EventDict, FilteringBoundLogger

from emcm.kernel.clock import SECOND, Clock, monotonic_us
from emcm.kernel.event_loop import wall_time
from emcm.kernel.notation import format_endpoint, format_time

# So many warnings of one kind are printed in each period of wall time.
MOST_REPEATS = 10
REPEAT_PERIOD_S = 60.0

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


def make_logger(
    clock: Clock, level: str = "warning", listener: Listener | None = None
) -> FilteringBoundLogger:
    """Make a logger that stamps each line with fleet time. Calls below `level` cost next to nothing.

    Repeats of a warning or an error are limited, unless `level` is debug. Info lines are the record that the
    user asked for, and are all printed. A `listener` is given every event, and nothing is printed.
    """
    limit_repeats(logging.getLogger("asyncio"))
    limit = _RepeatLimit(lambda kind, count: logger.warning(_LEFT_OUT, line=kind, count=count))

    def drop_repeats(_logger: Any, method: str, event: EventDict) -> EventDict:
        is_limited = level != "debug" and method != "info" and event["event"] != _LEFT_OUT
        if is_limited and not limit.admits(event["event"]):
            raise structlog.DropEvent
        return event

    def divert(_logger: Any, _method: str, event: EventDict) -> EventDict:
        assert listener is not None
        listener(event)
        raise structlog.DropEvent

    def stamp(_logger: Any, _method: str, event: EventDict) -> EventDict:
        if "endpoint" in event:
            event["endpoint"] = format_endpoint(event["endpoint"])
        return {"time": format_time(clock.now_us), **event}

    processors: list[Any] = [
        drop_repeats,
        structlog.processors.add_log_level,
        stamp,
        structlog.processors.LogfmtRenderer(key_order=["time", "level", "event"], bool_as_flag=False),
    ]
    wrapper = structlog.make_filtering_bound_logger(logging.getLevelNamesMapping()[level.upper()])
    logger: FilteringBoundLogger = structlog.wrap_logger(
        structlog.PrintLogger(sys.stderr), [divert] if listener else processors, wrapper
    ).bind()
    return logger
