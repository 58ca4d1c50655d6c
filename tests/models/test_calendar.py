from datetime import date, timedelta

import pytest

from emcm.models.calendar import recurs_on
from emcm.models.load import DAY_S, Load
from emcm.models.profile_file import load_profile

YEAR = [date(2027, 1, 1) + timedelta(n) for n in range(365)]


# In 2027, 4 July is a Sunday and 25 December a Saturday.
@pytest.mark.parametrize(
    ("month", "offset", "weekday", "day", "expected"),
    [
        (7, 0, 0, 4, "07-04"),
        (2, 0, 0, 30, ""),
        (7, 1, 0, 4, "06-27"),
        (3, 3, 0, 1, "03-14"),
        (11, 5, 4, 1, "11-25"),
        (5, 6, 1, 0, "05-31"),
        (12, 7, 0, 31, "01-01 12-31"),
        (7, 8, 0, 4, "07-05"),
        (7, 9, 0, 4, "07-02"),
        (7, 10, 0, 4, "07-04"),
        (12, 10, 0, 25, "12-27"),
        (12, 11, 0, 25, "12-24"),
        (12, 12, 0, 25, "12-27"),
        (7, 13, 0, 4, "07-02"),
        (1, 14, 0, 1, "01-01 12-31"),
        (7, 15, 0, 4, "07-05"),
        (13, 0, 0, 31, "01-31 03-31 05-31 07-31 08-31 10-31 12-31"),
    ],
)
def test_recurring_dates(month, offset, weekday, day, expected):
    rule = {"MONTH": month, "OFFSET": offset, "WEEKDAY": weekday, "DAY": day}
    assert [f"{each:%m-%d}" for each in YEAR if recurs_on(rule, each)] == expected.split()


def test_weekly_and_periodic_dates():
    weekly = {"MONTH": 14, "OFFSET": 0, "WEEKDAY": 1, "DAY": 0}
    # A period of 10 in bits 4-9, and a delta of 2 in bits 10-15.
    periodic = {"MONTH": 15, "OFFSET": 10, "WEEKDAY": 0, "DAY": 1}
    assert [each.day for each in YEAR[:20] if recurs_on(weekly, each)] == [4, 11, 18]
    assert [each.day for each in YEAR[:20] if recurs_on(periodic, each, YEAR[0])] == [3, 13]


def test_a_load_has_a_daily_weekly_and_seasonal_shape():
    home, shop = (Load.of(load_profile(name).service, 1, 0) for name in ("generic", "kv2c"))

    def used(load, first_day, hours, step=1):
        starts = [(first_day - date(1970, 1, 1) + timedelta(step * n)).days * DAY_S for n in range(8)]
        return sum(
            load.energy(start + 3600 * hours[1])[0] - load.energy(start + 3600 * hours[0])[0]
            for start in starts
        )

    assert used(home, YEAR[0], (18, 20)) > 2 * used(home, YEAR[0], (2, 4))
    assert used(home, date(2027, 7, 5), (0, 24)) > 1.3 * used(home, date(2027, 4, 5), (0, 24))
    assert used(shop, date(2027, 1, 4), (0, 24), 7) > 1.5 * used(shop, date(2027, 1, 3), (0, 24), 7)
