"""Drawn calendars on drawn meters: they survive the way to ST54 and back, and give the tiers that they say.

Each drawn date comes with its own test of a day, which shares no code with emcm's.
"""

import json
from collections.abc import Callable
from datetime import date, timedelta
from typing import NamedTuple

import jsonschema
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from emcm.models.calendar import Calendar
from emcm.protocols.c1219.calendar import (
    CALENDAR_SCHEMA,
    calendar_changes,
    calendar_problems,
    calendar_text,
    describe_calendar,
    encode_calendar,
)
from tests.helpers.calendars import blank_meter, calendar_of, shipped, with_calendar, with_table

SCHEMA = jsonschema.Draft202012Validator(CALENDAR_SCHEMA)
NAMES = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
KEYS = [f"{name.lower()}s" for name in NAMES]
HOLIDAYS = ("holidays", "holidays_2", "holidays_3")
# By the weekday that it falls on, the days on which a date is observed.
MOVES = {
    "Sunday to Monday": {6: [1]},
    "Sunday to Friday": {6: [-2]},
    "Saturday to Monday": {5: [2]},
    "Saturday to Friday": {5: [-1]},
    "weekend to Monday": {5: [2], 6: [1]},
    "weekend to Friday": {5: [-1], 6: [-2]},
    "weekend to the nearer weekday": {5: [-1], 6: [1]},
    "and the next day": {weekday: [0, 1] for weekday in range(7)},
    "the next day only": {weekday: [1] for weekday in range(7)},
}
DAY = timedelta(1)
FEWER = settings(max_examples=settings().max_examples // 2)


class Rule(NamedTuple):
    text: str
    falls_on: Callable[[date], bool]


@st.composite
def rules(draw, base, has_anchor):
    """A date of any form that lies near the day `base`."""
    name = NAMES[base.weekday()]
    words = f"{base:%b} {base.day}"
    nth = (base.day - 1) // 7
    move = draw(st.sampled_from(sorted(MOVES)))
    period = draw(st.integers(8, 63))

    def is_base(day):
        return (day.month, day.day) == (base.month, base.day)

    def is_weekday(day):
        return day.weekday() == base.weekday()

    def is_in_month(day):
        return is_weekday(day) and day.month == base.month

    def is_observed(day):
        origins = (day - moved * DAY for moved in range(-2, 3))
        return any(
            is_base(each) and (day - each).days in MOVES[move].get(each.weekday(), [0]) for each in origins
        )

    forms = [
        Rule(words, is_base),
        Rule(str(base), base.__eq__),
        Rule(f"{words} ({move})", is_observed),
        Rule(f"last {name} of {base:%B}", lambda day: is_in_month(day) and not is_in_month(day + 7 * DAY)),
        Rule(
            f"{('first', 'second', 'third', 'fourth')[nth]} {name} of {base:%B}",
            lambda day: is_in_month(day) and (day.day - 1) // 7 == nth,
        ),
        Rule(
            f"second {name} on or after {words}",
            lambda day: is_weekday(day) and any(is_base(day - back * DAY) for back in range(7, 14)),
        ),
        Rule(
            f"{name} before {words}",
            lambda day: is_weekday(day) and any(is_base(day + ahead * DAY) for ahead in range(1, 8)),
        ),
        Rule(f"day {base.day} of every month", lambda day: day.day == base.day),
        Rule(f"every {name}", is_weekday),
        Rule(f"every {period} days counted from {base}", lambda day: (day - base).days % period == 0),
    ]
    return draw(st.sampled_from(forms if has_anchor else forms[:-1]))


@st.composite
def cases(draw):
    """Return a calendar as data, the rule of each of its dates, and a meter that has room for it."""
    names = ("SORT_DATES", "ANCHOR_DATE", "SEPARATE_WEEKDAYS", "SEPARATE_SUM_DEMANDS", "SORT_TIER_SWITCHES")
    flags = {f"{name}_FLAG": draw(st.integers(0, 1)) for name in names}
    tiers = draw(st.integers(1, 8))
    tier = st.integers(0, tiers - 1)
    if flags["SEPARATE_SUM_DEMANDS_FLAG"]:
        tier |= st.fixed_dictionaries({"summations": tier, "demands": tier})
    minutes = st.integers(1, 1439).map(lambda minute: f"{minute // 60:02}:{minute % 60:02}")
    days = {}
    for number in range(draw(st.integers(1, 4))):
        later = draw(st.dictionaries(minutes, tier, max_size=3))
        days[f"d{number}"] = later | {"00:00": draw(tier | st.just("unchanged") if later else tier)}

    known = {}
    months = iter(draw(st.permutations(range(1, 13))))

    def dates(most):
        """Draw some dates, each from a month of its own."""
        texts = []
        for _ in range(draw(st.integers(0, most))):
            base = date(2027, next(months), draw(st.integers(1, 28)))
            rule = draw(rules(base, flags["ANCHOR_DATE_FLAG"]))
            period = rule.text.split(" counted")[0]
            if not any(text.split(" counted")[0] == period for text in known):
                known[rule.text] = rule
                texts.append(rule.text)
        return texts

    special_count = draw(st.integers(0, 3))
    data = {key: dates(1) for key in HOLIDAYS[:special_count]}
    kinds = [*(KEYS if flags["SEPARATE_WEEKDAYS_FLAG"] else ("weekdays", *KEYS[5:])), *data]
    week = st.fixed_dictionaries(dict.fromkeys(kinds, st.sampled_from(sorted(days))))
    data["seasons"] = [{"from": dates(2), **draw(week)} for _ in range(draw(st.integers(1, 3)))]
    data["days"] = {
        name: day for name, day in days.items() if any(name in s.values() for s in data["seasons"])
    }
    data["daylight_saving"] = {"starts": dates(1), "ends": dates(1)}
    data["self_reads"] = dates(1)
    data["demand_resets"] = (
        draw(st.lists(st.sampled_from(sorted(known)), max_size=2, unique=True)) if known else []
    )

    spare = st.integers(0, 3)
    single_count = sum(text[0].isdigit() for text in known)
    switches = [each for day in data["days"].values() for each in day.values()]
    meter = blank_meter(
        draw(st.sampled_from(["little", "big"])),
        tiers,
        NBR_SEASONS=len(data["seasons"]) + draw(spare),
        NBR_SPECIAL_SCHED=special_count + draw(spare),
        NBR_NON_RECURR_DATES=single_count + draw(spare),
        NBR_RECURR_DATES=len(known) - single_count + draw(spare),
        NBR_TIER_SWITCHES=sum(1 + isinstance(each, dict) for each in switches) + draw(spare),
        **flags,
    )
    size = len(meter.tables[54])
    present = draw(st.just(bytes(size)) | st.binary(min_size=size, max_size=size + 2))
    return data, known, with_table(meter, 54, present)


def as_text(data):
    return json.dumps({"calendar": data})


@FEWER
@given(cases())
def test_a_calendar_survives_the_way_to_st54_and_back(case):
    data, _, before = case
    wanted = calendar_of(as_text(data))
    after = with_calendar(before, as_text(data))
    assert calendar_problems(after) == []
    assert len(after.tables[54]) == len(before.tables[54])
    assert encode_calendar(wanted, after) == after.tables[54]

    found = calendar_of(calendar_text(after))
    assert encode_calendar(found, after) == after.tables[54]
    assert found.meaning() == calendar_of(as_text(describe_calendar(after))).meaning()
    assert SCHEMA.is_valid(describe_calendar(after))
    assert SCHEMA.is_valid(data)
    seasons, other_dates = found.meaning()
    wanted_seasons, wanted_dates = wanted.meaning()
    # The seasons at the end are not printed if they have no date, and the days of the one before.
    seasons += [(set(), seasons[-1][1])] * (len(wanted_seasons) - len(seasons))
    assert (seasons[: len(wanted_seasons)], other_dates) == (wanted_seasons, wanted_dates)
    assert not any(starts for starts, _ in seasons[len(wanted_seasons) :])
    assert calendar_changes(before, after) or not calendar_problems(before)


def only(choices):
    """Return the one choice, if any. Which of two wins on the same day is up to the meter."""
    assume(len(choices) <= 1)
    return choices[0] if choices else None


def season_by_the_yaml(data, known, day):
    for back in range(1500):
        seasons = enumerate(data["seasons"])
        starting = [
            n for n, each in seasons if any(known[d].falls_on(day - back * DAY) for d in each["from"])
        ]
        if starting:
            return only(starting)
    return 0


def tier_by_the_yaml(data, known, day, time):
    season = data["seasons"][season_by_the_yaml(data, known, day)]
    holiday = only([key for key in HOLIDAYS if any(known[text].falls_on(day) for text in data.get(key, []))])
    name = season.get(holiday or KEYS[day.weekday()], season.get("weekdays"))
    tier = max((start, tier) for start, tier in data["days"][name].items() if start <= time)[1]
    if tier == "unchanged":
        return tier_by_the_yaml(data, known, day - DAY, "23:59")
    return tier["summations"] if isinstance(tier, dict) else tier


@FEWER
@given(cases(), st.dates(date(2027, 1, 1), date(2029, 12, 31)), st.integers(0, 1439))
def test_the_emulator_gives_the_tier_that_the_yaml_says(case, any_day, minute):
    data, known, meter = case
    calendar = Calendar(with_calendar(meter, as_text(data)))
    # Besides any moment, try those at which something happens.
    year = [any_day + ahead * DAY for ahead in range(366)]
    days = [any_day, *(day for rule in known.values() for day in list(filter(rule.falls_on, year))[:1])]
    times = {f"{minute // 60:02}:{minute % 60:02}", *(time for day in data["days"].values() for time in day)}
    for day in days[:4]:
        number = (day - date(1970, 1, 1)).days
        season = calendar.season_on(number) or 0
        assert season == season_by_the_yaml(data, known, day)
        for time in sorted(times):
            wall_s = 86400 * number + 3600 * int(time[:2]) + 60 * int(time[3:])
            assert calendar.tier(wall_s, season)[0] == tier_by_the_yaml(data, known, day, time), (day, time)


@given(st.lists(st.tuples(st.integers(0, 72), st.integers(0, 20) | st.integers(0, 255)), max_size=3))
def test_any_table_is_either_senseless_or_printed_as_a_target_that_changes_nothing(edits):
    data = bytearray(shipped().tables[54])
    for offset, byte in edits:
        data[offset] = byte
    meter = with_table(shipped(), 54, bytes(data))
    assert describe_calendar(meter).get("problems", []) == calendar_problems(meter)
    if calendar_problems(meter):
        assert calendar_changes(shipped(), meter)
    else:
        assert encode_calendar(calendar_of(calendar_text(meter)), meter) == data
