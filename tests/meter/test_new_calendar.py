"""What an emulated meter does when its calendar is written."""

import pytest

from emcm.protocols.c1218 import services
from emcm.protocols.c1219.calendar import encode_calendar
from tests.helpers.calendars import EXAMPLE, calendar_of
from tests.helpers.meter_port import Rig

# A Wednesday evening in the shipped calendar's season 3, when that has tier 2.
EVENING = "2027-09-15T17:05:00Z"
LATE_PEAK = EXAMPLE.replace('"16:00": 2', '"16:00": 3')
ERROR = "ST3.CONFIGURATION_ERROR_FLAG"


def counting_meter(tables=""):
    rig = Rig("kv2c", f"history: 0s\ntables: {{{tables}}}", start=EVENING)
    rig.delivered()
    return rig


def write(rig, data):
    rig.log_on()
    assert rig.ask(services.write(54, data)) == b"\0"


def write_calendar(rig, text):
    write(rig, encode_calendar(calendar_of(text), rig.layouts))


def tiers_that_count(rig):
    """Let some time pass, and return the tiers whose energy has grown. The total has to."""
    paths = [f"ST23.TIER_DATA_BLOCK[{tier}].SUMMATIONS[0]" for tier in range(4)]
    total, before = rig.delivered(), list(map(rig.get, paths))
    rig.wait("20m")
    rig.log_on()
    assert rig.delivered() > total
    return [tier for tier, path in enumerate(paths) if rig.get(path) > before[tier]]


def test_later_energy_follows_a_calendar_with_fewer_seasons_and_then_the_old_one_again():
    rig = counting_meter("ST51: {fields: {SEASON_DEMAND_RESET_FLAG: 1}}")
    old = rig.bytes("ST54")
    assert (rig.get("ST55.SEASON"), tiers_that_count(rig)) == (3, [2])
    write_calendar(rig, LATE_PEAK)
    assert (rig.get("ST55.SEASON"), rig.get("ST55.CURR_TIER"), tiers_that_count(rig)) == (1, 3, [3])
    write_calendar(rig, LATE_PEAK.replace("Oct 1", "Sep 10"))
    assert (rig.get("ST55.SEASON"), tiers_that_count(rig)) == (0, [0])
    write(rig, old)
    assert (rig.get("ST55.SEASON"), tiers_that_count(rig)) == (3, [2])
    assert (rig.get("ST23.NBR_DEMAND_RESETS"), rig.get(ERROR)) == (0, 0)


def test_a_season_that_began_on_one_date_years_ago_still_holds():
    rig = counting_meter()
    write_calendar(rig, LATE_PEAK.replace("Oct 1", "2020-10-01").replace("Jun 1", "2024-06-01"))
    assert rig.get("ST55.SEASON") == 1


def test_a_commanded_season_stays_unless_another_calendar_has_dates_for_seasons():
    rig = counting_meter()
    rig.call("SP9", [4 | 1 << 3])
    write(rig, rig.bytes("ST54"))
    assert rig.get("ST55.SEASON") == 1
    write_calendar(rig, LATE_PEAK.replace("Oct 1", "never").replace("Jun 1", "never"))
    assert (rig.get("ST55.SEASON"), tiers_that_count(rig)) == (1, [3])


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("ST54.TIER_SWITCHES[3].SWITCH_HOUR", 29),
        ("ST54.TIER_SWITCHES[3].NEW_TIER", 7),
        ("ST54.DAILY_SCHEDULE_ID_MATRIX[0].WEEKDAY_SCHEDULE", 99),
        ("ST54.RECURR_DATES[3].DAY", 31),
    ],
)
def test_a_senseless_calendar_is_a_configuration_error_until_it_is_mended(path, value):
    rig = counting_meter()
    old = rig.bytes("ST54")
    rig.set(path, value)
    assert path.partition("]")[0] in rig.meter.setup.problems[54].cause
    assert (rig.get(ERROR), tiers_that_count(rig)) == (1, [])
    write(rig, old)
    assert (rig.get(ERROR), rig.get("ST55.SEASON"), tiers_that_count(rig)) == (0, 3, [2])


def test_a_meter_whose_profile_has_a_senseless_calendar_starts_with_the_error():
    rig = counting_meter('ST54: {fields: {"TIER_SWITCHES[3].SWITCH_HOUR": 29}}')
    assert (rig.get(ERROR), tiers_that_count(rig)) == (1, [])
    write_calendar(rig, LATE_PEAK)
    assert (rig.get(ERROR), tiers_that_count(rig)) == (0, [3])
