"""A G3 meter with a varied load."""

from datetime import UTC
from math import hypot

import pytest

from emcm.g3.metrology import G3Metrology, draw_varied_load
from emcm.g3.names import PERIOD_S
from emcm.models.profile_file import load_profile

INSTALLED_S = 1_799_020_800


def install(name):
    place = load_profile(name).service, 1, 7, UTC, INSTALLED_S
    return G3Metrology(*place, draw_varied_load(*place))


@pytest.mark.parametrize("name", ["generic", "kv2c"])
def test_it_starts_with_years_and_its_rows_add_up_through_outages(name):
    meter, undisturbed = install(name), install(name)
    for start_s in (INSTALLED_S + 5 * PERIOD_S, INSTALLED_S + 30 * PERIOD_S):
        meter.record_outage(start_s, start_s + PERIOD_S)
    ends_s = meter.row_times_s(INSTALLED_S + 48 * PERIOD_S)
    rows = [meter.row(end_s) for end_s in ends_s]
    before, after = meter.totals(INSTALLED_S), meter.totals(ends_s[-1])
    assert 5_000_000 < before[0] < 2**31
    assert sum(row.delivered_wh for row in rows) == after[0] - before[0]
    assert sum(row.q1_varh for row in rows) == after[2] - before[2]
    assert rows[5][1:] == rows[30][1:] == (0,) * 6
    assert rows[-1] == pytest.approx(undisturbed.row(ends_s[-1]), abs=1)


def test_its_power_factor_moves_and_agrees_with_its_watts_and_vars():
    meter = install("generic")
    percents = set()
    for hour in range(1, 48):
        *_, watts, _, vars_in, _, percent = meter.instruments(INSTALLED_S + 3600 * hour)
        assert percent == pytest.approx(100 * watts / hypot(watts, vars_in), abs=2.5)
        percents.add(percent)
    assert len(percents) > 2
