"""Reading the times and durations in a SOAP request. A time is in seconds since 1970."""

from datetime import tzinfo

from emcm.formats import xml
from emcm.formats.values import LAST_TIME_US, parse_time, quoted
from emcm.formats.xml import Element
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError


def read_time_s(parent: Element | None, path: str, zone: tzinfo | None) -> int | None:
    """Return the time at a path, or None if there is none. An InputError names the element."""
    text = xml.text_at(parent, path)
    if not text:
        return None
    try:
        return parse_time(text, zone) // SECOND
    except InputError as error:
        element_name = path.rpartition("/")[2]
        raise error.at(element_name) from None


def add_duration(start_s: int, amount: str, unit_s: int, element_name: str) -> int:
    """Return the time that is `amount` units after `start_s`. An InputError names the element."""
    try:
        end_s = start_s + round(float(amount) * unit_s)
        if start_s <= end_s <= LAST_TIME_US // SECOND:
            return end_s
    except (ValueError, OverflowError):
        pass
    fix = "give a number, 0 or more"
    raise InputError(f"{quoted(amount)} is not a length of time", fix, file=element_name)
