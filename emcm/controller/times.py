"""Times as operators give them: `2027-01-04T22:00:00Z`, or a duration from now, like `90m`."""

from contextlib import suppress
from datetime import tzinfo

from emcm.formats.values import LAST_TIME_US, parse_duration, parse_time, quoted
from emcm.kernel.errors import InputError


def parse_moment(text: str, zone: tzinfo | None, now_us: int, *, past: bool = False) -> int:
    """Return the fleet time that `text` stands for.

    A duration counts ahead from now, or back if `past` is set. A sign in front of it overrides that.
    """
    clean = text.strip()
    if "-" in clean[1:] or ":" in clean:
        return parse_time(text, zone)
    counts_back = clean.startswith("-") or (past and not clean.startswith("+"))
    with suppress(InputError):
        duration_us = parse_duration(clean.lstrip("+-"))
        if counts_back:
            return max(0, now_us - duration_us)
        return min(now_us + duration_us, LAST_TIME_US)
    with suppress(InputError):
        return parse_time(text, zone)  # ISO 8601 needs no separators: 20270104T220000Z
    fix = "write it like 2027-01-04T22:00:00Z, or like 90m"
    raise InputError(f"{quoted(text)} is neither a time nor a duration", fix)


def parse_range(since: str | None, until: str | None, zone: tzinfo, now_us: int) -> tuple[int, int]:
    """Return the fleet times that `--since` and `--until` stand for. One that is left out sets no limit.

    The caller checks that they are in order.
    """

    def parse(flag: str, text: str) -> int:
        try:
            return parse_moment(text, zone, now_us, past=True)
        except InputError as error:
            raise error.at(flag) from None

    since_us = 0 if since is None else parse("--since", since)
    until_us = LAST_TIME_US if until is None else parse("--until", until)
    return since_us, until_us
