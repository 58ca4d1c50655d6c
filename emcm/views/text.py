"""Counts, times and durations as people read them."""

from datetime import tzinfo

from emcm.formats.values import format_duration
from emcm.kernel.clock import HOUR, MINUTE, SECOND
from emcm.kernel.notation import to_datetime


def counted(count: int, noun: str) -> str:
    """Put a count before a noun whose plural ends in s: `1 byte`, `1,024 bytes`."""
    plural = "" if count == 1 else "s"
    return f"{count:,} {noun}{plural}"


def format_local_time(time_us: int, zone: tzinfo) -> str:
    return to_datetime(time_us).astimezone(zone).strftime("%Y-%m-%d %H:%M:%S")


def format_rough_duration(duration_us: int) -> str:
    """Round a duration: to 0.1 s, from a minute on to the second, and from an hour on to the minute."""
    if duration_us < MINUTE:
        return f"{duration_us / SECOND:.1f}s"
    unit_us = SECOND if duration_us < HOUR else MINUTE
    return format_duration(round(duration_us / unit_us) * unit_us)
