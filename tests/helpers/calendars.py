"""Calendars from their text, and the tables of meters that have room for them."""

from functools import cache

from emcm.formats.yaml_tree import parse_yaml
from emcm.protocols.c1219.calendar import encode_calendar, read_calendar
from emcm.protocols.c1219.layouts import Layouts
from emcm.protocols.c1219.paths import locate
from tests.helpers.emulated_meter import profile

EXAMPLE = """calendar:
  days:
    summer: {"00:00": 0, "16:00": 2, "20:00": 0}
    flat: {"00:00": 0}
  seasons:
    - {from: Oct 1, weekdays: flat, saturdays: flat, sundays: flat, holidays: flat}
    - {from: Jun 1, weekdays: summer, saturdays: flat, sundays: flat, holidays: flat}
  holidays: [Jan 1, fourth Thursday of November]
"""


def calendar_of(text):
    tree = parse_yaml(text, "target.yaml")
    return read_calendar(tree.part(("calendar",), tree.data["calendar"]))


def with_table(layouts, table, data):
    return Layouts({**layouts.tables, table: data})


def with_fields(layouts, fields):
    for path, value in fields.items():
        table, place = locate(layouts, path)
        layouts = with_table(layouts, table, place.put(layouts.tables[table], value))
    return layouts


def with_calendar(layouts, text):
    return with_table(layouts, 54, encode_calendar(calendar_of(text), layouts))


@cache
def shipped(order="little"):
    return profile(f"byte_order: {order}", "kv2c").layouts


def blank_meter(order="little", tiers=4, **limits):
    """A kv2c with these fields of ST51, and an ST54 of zeros."""
    fields = {"ST21.NBR_TIERS": tiers} | {f"ST51.{name}": value for name, value in limits.items()}
    layouts = with_fields(shipped(order), fields)
    return with_table(layouts, 54, bytes(layouts.shape(54).size))
