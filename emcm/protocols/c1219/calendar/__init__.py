"""A time-of-use calendar in plain words, and its way into one meter's ST54 and back.

- `model` is the calendar itself, which belongs to no meter. `dates` reads and writes its dates as words.
- `reader` makes one from YAML, in the form that `schema` describes. `encoder` turns it into a meter's ST54.
- `decoder` makes one from ST54. `description` prints that, and `changes` tells how two of them differ.

`../calendar_table.py` knows the table's slots, and what is senseless in them.
"""

from emcm.protocols.c1219.calendar.changes import SEASON_CAUTION, calendar_changes
from emcm.protocols.c1219.calendar.description import calendar_text, describe_calendar
from emcm.protocols.c1219.calendar.encoder import encode_calendar
from emcm.protocols.c1219.calendar.model import ReadableCalendar
from emcm.protocols.c1219.calendar.reader import read_calendar
from emcm.protocols.c1219.calendar.schema import CALENDAR_SCHEMA
from emcm.protocols.c1219.calendar_table import calendar_problems

__all__ = [
    "CALENDAR_SCHEMA",
    "SEASON_CAUTION",
    "ReadableCalendar",
    "calendar_changes",
    "calendar_problems",
    "calendar_text",
    "describe_calendar",
    "encode_calendar",
    "read_calendar",
]
