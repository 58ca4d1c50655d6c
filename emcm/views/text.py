"""Counts and times, as the report and `top` put them."""

from datetime import tzinfo

from emcm.formats.values import format_duration
from emcm.kernel.clock import HOUR, MINUTE, SECOND
from emcm.kernel.notation import to_datetime


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def moment(time_us: int, zone: tzinfo) -> str:
    return to_datetime(time_us).astimezone(zone).strftime("%Y-%m-%d %H:%M:%S")


def span(duration_us: int) -> str:
    if duration_us < MINUTE:
        return f"{duration_us / SECOND:.1f}s"
    unit_us = SECOND if duration_us < HOUR else MINUTE
    return format_duration(round(duration_us / unit_us) * unit_us)
