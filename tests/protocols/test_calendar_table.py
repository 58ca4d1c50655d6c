"""A calendar's way into ST54 and back, with bytes that were worked out from the table's layout."""

import pytest

from emcm.kernel.errors import InputError
from emcm.models.profile_file import load_profile
from emcm.protocols.c1219.calendar import (
    SEASON_CAUTION,
    calendar_changes,
    calendar_problems,
    calendar_text,
    describe_calendar,
    encode_calendar,
)
from tests.helpers.calendars import (
    EXAMPLE,
    blank_meter,
    calendar_of,
    shipped,
    with_calendar,
    with_fields,
    with_table,
)
from tests.helpers.meter_port import MODELS

SAVING = "  daylight_saving: {starts: second Sunday of March, ends: first Sunday of November}\n"
SENSELESS = {
    "ST54.TIER_SWITCHES[3].SWITCH_HOUR": 29,
    "ST54.TIER_SWITCHES[3].NEW_TIER": 7,
    "ST54.DAILY_SCHEDULE_ID_MATRIX[0].WEEKDAY_SCHEDULE": 99,
    "ST54.RECURR_DATES[1].MONTH": 2,
    "ST54.RECURR_DATES[1].DAY": 31,
}


def test_the_example_on_a_shipped_meter():
    assert encode_calendar(calendar_of(EXAMPLE), shipped()) == bytes.fromhex(
        "000000 000000"  # no dates with a year
        "0a08 03  0608 04"  # Oct 1 is season 0, and Jun 1 season 1
        "0108 13  5b0c 13  000000 000000 000000"  # the two holidays
        "0000 00  0280 00  00a0 00"  # summer: 00:00, 16:00 and 20:00
        + "0000 01" * 7  # flat, and then that switch again
        + "01 01 01 01"  # Saturday, Sunday, weekday, holiday
        + "01 01 00 01" * 3
    )


def test_a_big_endian_meter_with_every_flag():
    flags = ("SORT_DATES", "ANCHOR_DATE", "SEPARATE_WEEKDAYS", "SEPARATE_SUM_DEMANDS", "SORT_TIER_SWITCHES")
    sizes = {"NBR_SEASONS": 1, "NBR_SPECIAL_SCHED": 2, "NBR_RECURR_DATES": 3, "NBR_TIER_SWITCHES": 4}
    meter = blank_meter("big", **sizes, **{f"{flag}_FLAG": 1 for flag in flags})
    text = """calendar:
      days:
        work: {"07:30": {summations: 1, demands: 3}, "00:00": 0}
        rest: {"00:00": 2}
      seasons: [{from: Dec 1, weekdays: work, fridays: rest, weekends: rest, holidays_2: work}]
      holidays_2: [2027-04-02, last Monday of May, 2026-12-31]
      demand_resets: Dec 1
      self_reads: every 14 days counted from 2027-01-04
    """
    assert encode_calendar(calendar_of(text), meter) == bytes.fromhex(
        "209b"  # the anchor: day 4, month 1, year 27
        "fe1a 14  121b 14"  # sorted, with special schedule 1
        "0965 14  080c 23  00ef 40"  # May; December, with a demand reset; period 14, with a self read
        "0018 00  3bc9 00  3bd3 00  001a 01"  # bit 3 switches summations, and bit 4 demands
        "01 00 00 00 00 01 01  01 00"  # Sunday to Saturday, and the special schedules
    )


@pytest.mark.parametrize("model", MODELS)
def test_a_shipped_calendar_is_sensible_and_its_text_changes_nothing(model):
    layouts = load_profile(model).layouts
    assert calendar_problems(layouts) == []
    if 54 in layouts.tables:
        assert encode_calendar(calendar_of(calendar_text(layouts)), layouts) == layouts.tables[54]
    else:
        with pytest.raises(InputError, match=r"target\.yaml:1: this meter has no calendar"):
            encode_calendar(calendar_of(EXAMPLE), layouts)


def test_changing_one_hour_of_a_meters_text_changes_that_field_alone():
    changed = with_calendar(shipped(), calendar_text(shipped()).replace("14:00", "15:00"))
    assert changed.tables == with_fields(shipped(), {"ST54.TIER_SWITCHES[7].SWITCH_HOUR": 15}).tables


def test_a_meter_that_says_the_same_in_another_way_keeps_its_bytes():
    days = '    summer: {"00:00": 0, "16:00": 2, "20:00": 0}\n    flat: {"00:00": 0}\n'
    other_days = '    flat: {"00:00": 0, "09:00": 0}\n    summer: {"00:00": 0, "16:00": 2, "20:00": 0}\n'
    meter = with_calendar(shipped(), EXAMPLE.replace(days, other_days))
    meter = with_table(meter, 54, meter.tables[54][:-8] + bytes(8))
    assert encode_calendar(calendar_of(EXAMPLE), meter) == meter.tables[54]


def test_a_season_that_only_a_command_starts_is_part_of_the_meaning():
    spare = "    - {from: never, weekdays: summer, weekends: summer, holidays: flat}\n  holidays:"
    meter = with_calendar(shipped(), EXAMPLE.replace("  holidays:", spare))
    assert [season["from"] for season in describe_calendar(meter)["seasons"]] == ["Oct 1", "Jun 1", "never"]
    assert len(describe_calendar(with_calendar(meter, EXAMPLE))["seasons"]) == 2


def test_a_vendors_bytes_and_the_meters_daylight_saving_are_kept():
    meter = with_calendar(with_table(shipped(), 54, shipped().tables[54] + b"\1\2\3\4"), EXAMPLE + SAVING)
    changed = with_calendar(meter, EXAMPLE.replace("16:00", "15:00"))
    assert changed.tables[54].endswith(b"\1\2\3\4")
    assert SAVING.split("{")[1].split(",")[0] in calendar_text(changed)
    assert describe_calendar(changed)["notes"][0].endswith("01 02 03 04")
    assert "daylight_saving" not in describe_calendar(
        with_calendar(changed, EXAMPLE + "  daylight_saving: never")
    )
    with pytest.raises(InputError, match=r"needs 8, .* room for 7 .* own daylight saving takes 2"):
        with_calendar(meter, EXAMPLE.replace("Jan 1", "Jan 1, Jul 4, Dec 25"))


def test_st50_serves_for_a_meter_without_st51():
    used = [50 if table == 51 else table for table in shipped().value(0, "STD_TBLS_USED")]
    meter = with_table(with_fields(shipped(), {"ST0.STD_TBLS_USED": used}), 50, shipped().tables[51])
    del meter.tables[51]
    assert encode_calendar(calendar_of(EXAMPLE), meter) == encode_calendar(calendar_of(EXAMPLE), shipped())


@pytest.mark.parametrize(
    ("limits", "old", "new", "says"),
    [
        ({"tiers": 2}, "", "", "3: tier 2 needs 3 tiers, and this meter has 2"),
        (
            {"NBR_SEASONS": 1},
            "",
            "",
            "7: too many seasons: the calendar needs 2, and this meter has room for 1",
        ),
        ({"NBR_TIER_SWITCHES": 3}, "", "", "4: too many tier switches: the calendar needs 4, .* for 3"),
        ({"NBR_RECURR_DATES": 3}, "", "", "8: too many recurring dates: the calendar needs 4, .* for 3"),
        ({"NBR_SPECIAL_SCHED": 0}, "", "", "8: too many kinds of holiday: the calendar needs 1, .* for 0"),
        ({"NBR_NON_RECURR_DATES": 0}, "Jun 1", "2027-06-01", "7: too many dates with a year: .* needs 1"),
        ({}, "summer,", "summer, fridays: flat,", "7: fridays differ from mondays"),
        ({}, '"16:00": 2', '"16:00": {demands: 2}', "3: this meter switches summations and demands together"),
        ({}, "Jan 1", "every 9 days counted from 2027-01-01", "8: this meter has no date to count days from"),
    ],
)
def test_what_does_not_fit_is_refused_at_its_line(limits, old, new, says):
    with pytest.raises(InputError, match=f"^target.yaml:{says}"):
        with_calendar(blank_meter(**limits), EXAMPLE.replace(old, new))


def test_a_table_that_is_shorter_than_its_layout_is_refused_and_not_compared():
    short = with_table(shipped(), 54, bytes(9))
    with pytest.raises(InputError, match=r"target\.yaml:1: ST54 has 9 bytes, but its layout has 73"):
        with_calendar(short, EXAMPLE)
    assert calendar_changes(short, shipped())[0].startswith("the calendars can't be compared")


def test_each_senseless_field_is_named_and_the_text_is_no_target():
    meter = with_fields(shipped(), SENSELESS)
    assert calendar_problems(meter) == [
        "ST54.RECURR_DATES[1].RECURR_DATE has MONTH 2 and DAY 31, which is not a date",
        "ST54.TIER_SWITCHES[3].TIER_SWITCH.SWITCH_HOUR is 29, but hours are 0 to 23",
        "ST54.TIER_SWITCHES[3].TIER_SWITCH.NEW_TIER is 7, but the meter has tiers 0 to 3",
        "ST54.DAILY_SCHEDULE_ID_MATRIX[0].WEEKDAY_SCHEDULE is 99, but no tier switch is for that day",
    ]
    with pytest.raises(InputError, match="makes no sense"):
        calendar_of(calendar_text(meter))
    mended = with_calendar(meter, calendar_text(shipped()))
    assert mended.tables == shipped().tables
    assert sum(line.startswith("no longer so: ST54.") for line in calendar_changes(meter, mended)) == 4
    assert sum(line.startswith("senseless: ST54.") for line in calendar_changes(mended, meter)) == 4


@pytest.mark.parametrize(
    ("fields", "says"),
    [
        ({"TIER_SWITCHES[2].SWITCH_MIN": 60}, "SWITCH_MIN is 60"),
        ({"TIER_SWITCHES[3].SWITCH_HOUR": 7}, "another tier at that time"),
        ({"RECURR_DATES[0].CALENDAR_CTRL": 7}, "is season 4, but the meter has seasons 0 to 3"),
        ({"RECURR_DATES[4].CALENDAR_CTRL": 20}, "the meter has only special schedule 0"),
        ({"RECURR_DATES[1].MONTH": 12, "RECURR_DATES[1].WEEKDAY": 3}, "contradicts the season"),
        ({"RECURR_DATES[5].WEEKDAY": 7}, "has WEEKDAY 7"),
        ({"RECURR_DATES[4].MONTH": 15}, "there is no such date"),
        ({"RECURR_DATES[0].MONTH": 15}, "repeats every 0 days"),
        ({"NON_RECURR_DATES[0]": bytes.fromhex("1bf913")}, "holds 1b f9, which is not a date"),
        ({"DAILY_SCHEDULE_ID_MATRIX[2].SPECIAL_SCHEDULE[0]": 3}, "SPECIAL_SCHEDULE[0] is 3"),
    ],
)
def test_other_senseless_entries(fields, says):
    (problem,) = calendar_problems(
        with_fields(shipped(), {f"ST54.{path}": each for path, each in fields.items()})
    )
    assert says in problem


@pytest.mark.parametrize("blank", [b"\0", b"\xff"])
@pytest.mark.parametrize("separate", [0, 1])
def test_blank_slots_are_no_problem_and_change_no_tier(blank, separate):
    meter = blank_meter(SEPARATE_SUM_DEMANDS_FLAG=separate)
    assert calendar_problems(with_table(meter, 54, blank * 73)) == []
    text = EXAMPLE.replace('"00:00": 0, "16', '"00:00": 1, "16')
    data = with_calendar(meter, text).tables[54]
    data = blank * 6 + data[6:18] + blank * 9 + data[27:39] + blank * 18 + data[57:65] + blank * 8
    assert encode_calendar(calendar_of(text), with_table(meter, 54, data)) == data


def test_what_has_no_effect_is_noted():
    fields = {
        "ST54.DAILY_SCHEDULE_ID_MATRIX[2].WEEKDAY_SCHEDULE": 1,
        "ST54.RECURR_DATES[0].CALENDAR_ACTION": 0x83,
    }
    assert describe_calendar(with_fields(shipped(), fields))["notes"] == [
        "day_2 is never used, and has"
        " tier 0 from 00:00, tier 1 from 07:00, tier 2 from 14:00,"
        " tier 1 from 19:00, tier 0 from 22:00",
        "ST54.RECURR_DATES[0] has a bit set to which the standard gives no meaning",
    ]


def test_changes_are_told_in_the_calendars_words():
    assert calendar_changes(shipped(), shipped()) == []
    example = with_calendar(shipped(), EXAMPLE)
    assert calendar_changes(shipped(), example) == [
        "seasons: 0 from Oct 1, 1 from Jun 1 (was 0 from Dec 1, 1 from Mar 1, 2 from Jun 1, 3 from Sep 1)",
        SEASON_CAUTION,
        "season from Oct 1, every day: tier 0 all day",
        "season from Jun 1, weekdays: tier 0 from 00:00, tier 2 from 16:00, tier 0 from 20:00"
        " (was tier 0 from 00:00, tier 1 from 07:00, tier 2 from 14:00,"
        " tier 1 from 19:00, tier 0 from 22:00)",
        "holidays: adds Jan 1; drops Jan 1 (Sunday to Monday), Dec 25 (Sunday to Monday)",
    ]
    text = (
        calendar_text(shipped()).replace('day_0: {"00:00": 0}', 'day_0: {"00:00": 3}') + "  self_reads: Dec 1"
    )
    assert calendar_changes(shipped(), with_calendar(shipped(), text)) == [
        "seasons from Dec 1, from Mar 1, from Jun 1 and from Sep 1,"
        " saturdays, sundays and holidays: tier 3 all day (was tier 0 all day)",
        "self reads: adds Dec 1",
    ]
