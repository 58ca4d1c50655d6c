"""Counts, times and durations as people read them."""

from datetime import tzinfo
from typing import TYPE_CHECKING

from emcm.formats.values import format_duration
from emcm.kernel.clock import HOUR, MINUTE, SECOND
from emcm.kernel.notation import to_datetime

if TYPE_CHECKING:
    from emcm.controller.reports import HaltReason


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


def as_sentence(text: str) -> str:
    """Give a note or an error a capital and a full stop."""
    return f"{text[:1].upper()}{text[1:]}."


def describe_halt(halt: "HaltReason") -> str:
    """Say in a sentence why a campaign has halted."""
    counts = f"of {halt['sent']:,} sent, {halt['failed']:,} failed and {halt['silent']:,} silent"
    if halt["cause"] == "gate":
        return f"Halted at the gate after wave {halt['wave']}: {counts}."
    return f"Halted after wave {halt['wave']}: {counts}, which is more than {halt['halt_on'] * 100:g}%."
