"""The periods of an export, which follow the local clock, and the names of their files."""

from datetime import datetime, tzinfo
from functools import lru_cache

from emcm.fleet.export_form import ScheduledExport
from emcm.kernel.clock import DAY, MINUTE
from emcm.kernel.notation import to_datetime

_SUFFIXES = {"csv": "csv", "jsonl": "jsonl", "espi": "xml"}


def period_start_us(time_us: int, every_us: int, zone: tzinfo) -> int:
    """Return the last start of a period that is not after `time_us`."""
    minute_us = time_us // MINUTE * MINUTE
    while not _starts_a_period(minute_us, every_us, zone):
        minute_us -= MINUTE
    return minute_us


@lru_cache(maxsize=64)
def period_end_us(start_us: int, every_us: int, zone: tzinfo) -> int:
    """Return the first start of a period that is after `start_us`."""
    minute_us = start_us + MINUTE
    while not _starts_a_period(minute_us, every_us, zone):
        minute_us += MINUTE
    return minute_us


def _starts_a_period(minute_us: int, every_us: int, zone: tzinfo) -> bool:
    """Whether the local date changes at this minute, or the time of day is a multiple of `every_us`."""
    local = _local(minute_us, zone)
    # Where clocks change at midnight, a day may have no 00:00, or two.
    if local.date() != _local(minute_us - MINUTE, zone).date():
        return True
    time_of_day_us = (local.hour * 60 + local.minute) * MINUTE
    is_multiple = time_of_day_us % every_us == 0
    return is_multiple and every_us < DAY


def file_name(export: ScheduledExport, start_us: int, end_us: int, zone: tzinfo, *, late: bool) -> str:
    """Return the name of a period's file, or of the file with late readings from before that period."""
    is_whole_day = _starts_a_period(start_us, DAY, zone) and _starts_a_period(end_us, DAY, zone)
    # The offset tells apart the two passes through an hour, when clocks go back.
    start = _local(start_us, zone).strftime("%Y-%m-%d" if is_whole_day else "%Y-%m-%dT%H%M%z")
    prefix = f"{export.name}.late-before" if late else export.name
    return f"{prefix}.{start}.{_SUFFIXES[export.form]}"


def _local(time_us: int, zone: tzinfo) -> datetime:
    return to_datetime(time_us).astimezone(zone)
