"""Reading the times and durations in a SOAP request. A time is in seconds since 1970."""

import re
from datetime import tzinfo

from emcm.formats import xml
from emcm.formats.values import LAST_TIME_US, parse_time, quoted
from emcm.formats.xml import Element
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError

# A time in the year of .NET's DateTime.MinValue or MaxValue. Its offset may be missing, or be the caller's.
_NO_LIMIT = re.compile(r"(0001|9999)-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[-+]\d\d:\d\d)?")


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


def read_limit_s(parent: Element | None, path: str, zone: tzinfo | None, *, if_unlimited: int) -> int | None:
    """Return one end of a range, as `read_time_s` does. The years 0001 and 9999 give `if_unlimited`."""
    if _NO_LIMIT.fullmatch(xml.text_at(parent, path)):
        return if_unlimited
    return read_time_s(parent, path, zone)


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
