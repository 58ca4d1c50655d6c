"""Structured logs, on standard error."""

import logging
import sys
from collections.abc import Callable
from typing import Any

import structlog
from structlog.typing import EventDict, FilteringBoundLogger

from emcm.kernel.clock import Clock
from emcm.kernel.values import format_endpoint, format_time

LEVELS = ("debug", "info", "warning", "error")


Listener = Callable[[EventDict], None]


def make_logger(
    clock: Clock, level: str = "warning", listener: Listener | None = None
) -> FilteringBoundLogger:
    """A logger that stamps fleet time. Calls below `level` cost next to nothing.

    A `listener` is given the events as they are, and nothing is printed.
    """

    def divert(_logger: Any, _method: str, event: EventDict) -> EventDict:
        assert listener is not None
        listener(event)
        raise structlog.DropEvent

    def stamp(_logger: Any, _method: str, event: EventDict) -> EventDict:
        if "endpoint" in event:
            event["endpoint"] = format_endpoint(event["endpoint"])
        return {"time": format_time(clock.now_us), **event}

    processors: list[Any] = [
        structlog.processors.add_log_level,
        stamp,
        structlog.processors.LogfmtRenderer(key_order=["time", "level", "event"], bool_as_flag=False),
    ]
    wrapper = structlog.make_filtering_bound_logger(logging.getLevelNamesMapping()[level.upper()])
    logger: FilteringBoundLogger = structlog.wrap_logger(
        structlog.PrintLogger(sys.stderr), [divert] if listener else processors, wrapper
    ).bind()
    return logger
