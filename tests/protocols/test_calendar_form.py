"""What a calendar's YAML may say, and how a mistake in it is reported."""

import json

import jsonschema
import pytest
from ruamel.yaml import YAML

from emcm.kernel.errors import InputError
from emcm.protocols.c1219.calendar import CALENDAR_SCHEMA
from emcm.protocols.c1219.calendar.dates import parse_when
from tests.helpers.calendars import EXAMPLE, calendar_of

SCHEMA = jsonschema.Draft202012Validator(CALENDAR_SCHEMA)
HOLIDAYS = "  holidays: [Jan 1, fourth Thursday of November]"


def fits_schema(text):
    data = YAML(typ="safe", pure=True).load(text)["calendar"]
    return SCHEMA.is_valid(json.loads(json.dumps(data, default=str)))


def edited(old, new):
    assert old in EXAMPLE
    return EXAMPLE.replace(old, new, 1)


def test_the_schema_is_one_and_takes_the_example():
    SCHEMA.check_schema(CALENDAR_SCHEMA)
    assert fits_schema(EXAMPLE)


@pytest.mark.parametrize(
    ("usual", "others"),
    [
        ("Oct 1", ["October 1", "1 Oct", "oct. 01", "the 1st of October", "OCTOBER  1st"]),
        ("Feb 29", ["29 feb"]),
        ("2027-04-02", ["Apr 2 2027", "April 2, 2027", "2 April 2027"]),
        ("fourth Thursday of November", ["4th Thu in Nov", "Thursday on or after Nov 22"]),
        ("last Monday of May", ["the last mon in may"]),
        ("first Friday on or after Nov 23", ["Friday on or after 23 November"]),
        ("Monday before May 25", ["the Monday before the 25th of May"]),
        ("Jan 1 (Sunday to Monday)", ["1 January(sunday to monday)"]),
        ("day 15 of every month", ["15th of every month"]),
        ("every Sunday", ["every sun"]),
        ("every 14 days counted from 2027-01-04", ["every 14 days, counted from 2027-01-18"]),
    ],
)
def test_a_date_has_many_spellings_and_is_printed_in_one(usual, others):
    assert str(parse_when(usual)) == usual
    assert {parse_when(text) for text in others} == {parse_when(usual)}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"16:00"', "16:00"),
        ('"00:00": 0, "16:00": 2, "20:00": 0', '20:00: 0, 0:00: "0", 16:00: 2'),
        ('"16:00": 2', '7:00: 0, "16:00": {summations: 2, demands: 2}'),
        ("saturdays: flat, sundays: flat", "weekends: flat"),
        (
            "weekdays: flat,",
            "mondays: flat, tuesdays: flat, wednesdays: flat, thursdays: flat, fridays: flat,",
        ),
        ("from: Oct 1", "from: [1 October]"),
        (HOLIDAYS, f"{HOLIDAYS}\n  notes: [approved]\n  self_reads: []"),
    ],
)
def test_other_spellings_of_the_example_mean_the_same_and_fit_the_schema(old, new):
    assert calendar_of(edited(old, new)).meaning() == calendar_of(EXAMPLE).meaning()
    assert fits_schema(edited(old, new))


# The last value says whether the schema can see the mistake too.
MISTAKES = [
    ("seasons:", "season:", 5, "unknown key 'season' in the calendar; did you mean 'seasons'?", True),
    ("weekdays: summer", "weekday: summer", 7, "did you mean 'weekdays'?", True),
    ("weekdays: summer", "weekdays: sumer", 7, "no day 'sumer' in `days`; did you mean 'summer'?", False),
    ("weekdays: summer", "weekdays: [summer]", 7, "`weekdays` needs the name of a day", True),
    ("weekdays: summer", "weekdays: flat", 3, "no season uses the day 'summer'", False),
    ("weekdays: summer, ", "", 7, "no day for weekdays", False),
    (", holidays: flat", "", 6, "no day for holidays", False),
    ("sundays: flat", "sundays: flat, weekends: summer", 6, "`weekends` has no effect", False),
    ("from: Jun 1, ", "", 7, "does not say when it starts", False),
    ("from: Jun 1", "from: ", 7, "a date is needed", True),
    ("Jun 1", "October 1", 7, "Oct 1 is given twice (first on line 6)", False),
    ("Jun 1", "Jun 31", 7, "'Jun 31' is not a real date", False),
    ("Jun 1", "1/2", 7, "could have its day or its month first", False),
    ("Jun 1", "06-01", 7, "could have its day or its month first", False),
    ("Jun 1", "Jnue 1", 7, "where a month belongs; did you mean 'June'?", False),
    ("Jun 1", "Ju 1", 7, "where a month belongs", False),
    ("Jun 1", "June", 7, "is not a date", False),
    ("Jun 1", "Jun 1, 2027", 7, "unknown key '2027'", True),
    ("Jan 1,", "Jan 1, 1 Jan,", 8, "Jan 1 is given twice", False),
    ("Jan 1,", "Feb 29 2027,", 8, "is not a real date", False),
    ("Jan 1,", "2127-01-01,", 8, "a year that a meter can't hold", False),
    ("Jan 1,", "2027-01-01 (Sunday to Monday),", 8, "moves a date that does not recur", False),
    ("Jan 1,", "Jan 1 (Sunday to Mondy),", 8, "did you mean 'Sunday to Monday'?", False),
    ("Jan 1,", "last day of May,", 8, "not a date that a meter can hold", False),
    ("Jan 1,", "every 14 days,", 8, "does not say which days", False),
    ("Jan 1,", "every 64 days counted from 2027-01-01,", 8, "give 1 to 63 days", False),
    ("Jan 1,", "every 9 days counted from Jan 1,", 8, "a date with no year", False),
    ("fourth", "fifth", 8, "counts weekdays with 'fifth'", False),
    ("Thursday", "Thrusday", 8, "did you mean 'Thursday'?", False),
    ('"20:00"', '"24:00"', 3, "'24:00' is not a real time", True),
    ('"20:00"', '"20:60"', 3, "is not a real time", True),
    ('"20:00"', "8pm", 3, "is not a time of day", True),
    ('"20:00"', "8:00", 3, "could be morning or evening; write 08:00 or 20:00", False),
    ('"20:00"', "0:00", 3, "has 00:00 twice", False),
    ('"16:00": 2', "16:00:2", 3, "is not a time of day", True),
    ('"16:00": 2', '"16:00": 8', 3, "'8' is not a tier", True),
    ('"16:00": 2', '"16:00": C', 3, "tier A is 0", True),
    ('"16:00": 2', '"16:00": unchanged', 3, "is not a tier", True),
    ('"16:00": 2', '"16:00": {}', 3, "needs one tier", True),
    ('"16:00": 2', '"16:00": {demand: 2}', 3, "did you mean 'demands'?", True),
    ('"00:00": 0, ', "", 3, "does not say in which tier it starts", True),
    ('{"00:00": 0}', '{"00:00": unchanged}', 4, "has no tier", False),
    ('{"00:00": 0}', "0", 4, "the day 'flat' must be a mapping", True),
    (HOLIDAYS, "  holidays:", 8, "a date is needed", True),
    (HOLIDAYS, f"{HOLIDAYS}\n  holidays_2: Jan 1", 9, "given twice (first on line 8)", False),
    (HOLIDAYS, "  daylight_saving: {starts: Mar 9}", 8, "needs both", True),
    (HOLIDAYS, "  daylight_saving: {starts: Mar 9, ends: Mar 9}", 8, "given twice", False),
    (HOLIDAYS, "  notes: {holidays: Jan 1}", 8, "must be a list of texts", True),
    (HOLIDAYS, "  problems: [any]", 8, "makes no sense", True),
    (EXAMPLE, "calendar:", 1, "must be a mapping", True),
    (EXAMPLE, "calendar: {}", 1, "has no `seasons`", True),
    (EXAMPLE, "calendar: {seasons: {from: Jan 1}}", 1, "must be a list", True),
    (EXAMPLE, f"calendar: {{seasons: [{'{from: never}, ' * 16}]}}", 1, "there are 16 seasons", True),
]


@pytest.mark.parametrize(
    ("old", "new", "line", "says", "schema_sees"), MISTAKES, ids=lambda each: str(each)[:20]
)
def test_a_mistake_is_refused_with_its_line_cause_and_fix(old, new, line, says, schema_sees):
    with pytest.raises(InputError) as refusal:
        calendar_of(edited(old, new))
    assert str(refusal.value).startswith(f"target.yaml:{line}: ")
    assert says in str(refusal.value)
    assert refusal.value.fix
    assert fits_schema(edited(old, new)) != schema_sees
