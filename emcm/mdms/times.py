"""Times in requests, as seconds since 1970."""

from datetime import tzinfo
from xml.etree.ElementTree import Element

from emcm.formats.values import LAST_TIME_US, parse_time, quoted
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.mdms.markup import text


def seconds_at(element: Element | None, path: str, zone: tzinfo | None) -> int | None:
    try:
        return parse_time(given, zone) // SECOND if (given := text(element, path)) else None
    except InputError as error:
        raise error.at(path.rpartition("/")[2]) from None


def later(start_s: int, amount: str, unit_s: int, what: str) -> int:
    try:
        if start_s <= (end_s := start_s + round(float(amount) * unit_s)) <= LAST_TIME_US // SECOND:
            return end_s
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{quoted(amount)} is not a length of time", "give a number, 0 or more", file=what)
