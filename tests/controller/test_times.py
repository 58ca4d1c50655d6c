"""The one parser of `--since` and `--until`."""

from datetime import UTC
from zoneinfo import ZoneInfo

import pytest

from emcm.controller.times import parse_moment, parse_range
from emcm.formats.values import LAST_TIME_US
from emcm.kernel.clock import DAY, HOUR, MINUTE, SECOND
from emcm.kernel.errors import InputError

NOW_US = 1_799_100_000 * SECOND  # 2027-01-04T22:00:00Z
CHICAGO = ZoneInfo("America/Chicago")

# Release 0.1 took these in `events`, `alarms`, `top` and `report`, or in `readings export`, or in both.
RELEASED_FORMS = {
    "90m": NOW_US - 90 * MINUTE,
    " 1H30M ": NOW_US - 90 * MINUTE,
    "90min": NOW_US - 90 * MINUTE,
    "1.5h": NOW_US - 90 * MINUTE,
    "2 d": NOW_US - 2 * DAY,
    "30000d": 0,
    "0": NOW_US,
    "-2h": NOW_US - 2 * HOUR,
    "+2h": NOW_US + 2 * HOUR,
    "+40000d": LAST_TIME_US,
    "2027-01-04T22:00:00Z": NOW_US,
    "2027-01-04 22:00 utc": NOW_US,
    "2027-01-04T23:00:00+01:00": NOW_US,
    "2027-01-04T16:00": NOW_US,
    "2027-01-04": NOW_US - 16 * HOUR,
    "20270104T220000Z": NOW_US,
    "20270104T230000+0100": NOW_US,
    "20270104": NOW_US - 16 * HOUR,
    "2027W011": NOW_US - 16 * HOUR,
}


@pytest.mark.parametrize("text", RELEASED_FORMS)
def test_both_flags_take_every_released_form(text):
    expected_us = RELEASED_FORMS[text]
    assert parse_range(text, text, CHICAGO, NOW_US) == (expected_us, expected_us)


def test_a_flag_that_is_left_out_sets_no_limit():
    assert parse_range(None, None, UTC, NOW_US) == (0, LAST_TIME_US)


def test_a_duration_counts_ahead_unless_it_is_about_the_past():
    assert parse_moment("2h", UTC, NOW_US) == NOW_US + 2 * HOUR
    assert parse_moment("-2h", UTC, NOW_US) == NOW_US - 2 * HOUR


@pytest.mark.parametrize("text", ["", "yesterday", "90", "5 parsecs", "2027-13-01", "25:00"])
def test_an_error_names_the_flag(text):
    with pytest.raises(InputError, match="--since"):
        parse_range(text, None, UTC, NOW_US)
    with pytest.raises(InputError, match="--until"):
        parse_range(None, text, UTC, NOW_US)
