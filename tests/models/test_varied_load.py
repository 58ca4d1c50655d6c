"""Varied loads are running totals that depend on the time alone, and look like customers who differ."""

import tracemalloc
from dataclasses import replace
from statistics import correlation, mean

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emcm.formats.values import parse_posix_time
from emcm.models import varied_load
from emcm.models.customer import Customer
from emcm.models.load import DAY_S, subtract_energy
from emcm.models.weather import weather_on
from tests.helpers.loads import check_load_factors, energies, load_factor, varied_loads

JANUARY_S = parse_posix_time("2027-01-04T00:00:00Z", None)
JULY_S = JANUARY_S + 182 * DAY_S
# Where one of the model's years of 365 days ends.
NEW_YEAR_S = 57 * 365 * DAY_S


def delivered(load, start_s, days, step_s=900):
    return [energy[0] for energy in energies(load, start_s, days, step_s)]


def customer_of(load):
    return Customer.of(load.plain_traits, load.weather_key)


@settings(max_examples=20)
@given(
    st.integers(0, 1000),
    st.sampled_from(["load: residential", "load: commercial"]),
    st.sampled_from([0, 1, 28, 400, 100_000]),
    st.sampled_from([NEW_YEAR_S, JULY_S, 0]),
    st.lists(st.integers(-2 * DAY_S, 2 * DAY_S) | st.integers(-2, 2), min_size=2, max_size=8),
)
def test_a_total_never_falls_and_is_the_same_in_any_order(seed, kind, daily_kwh, around_s, offsets_s):
    [load] = varied_loads(1, changes=f"{kind}\ndaily_kwh: {daily_kwh}\nsolar_share: 50%", seed=seed)
    twin = replace(load, _past={})
    in_any_order = {offset_s: load.energy(around_s + offset_s) for offset_s in offsets_s}
    before = twin.energy(around_s + min(offsets_s))
    for offset_s in sorted(offsets_s):
        total = twin.energy(around_s + offset_s)
        assert total == in_any_order[offset_s]
        used, received, inductive = subtract_energy(total, before)
        assert 0 <= inductive <= used
        assert received >= 0
        before = total


def test_no_energy_is_skipped_at_midnight_or_at_the_end_of_a_year():
    for load in varied_loads(6, changes="solar_share: 50%"):
        for midnight_s in (NEW_YEAR_S, NEW_YEAR_S + DAY_S):
            # At 20 kW, two seconds have 11 Wh.
            assert sum(subtract_energy(load.energy(midnight_s + 1), load.energy(midnight_s - 1))) <= 12


@pytest.mark.parametrize("start_s", [JANUARY_S, JULY_S])
def test_load_factors_spread(start_s):
    check_load_factors([delivered(load, start_s, 30) for load in varied_loads(24)])


@pytest.mark.accept
@pytest.mark.parametrize("month", range(12))
def test_load_factors_of_200_homes_spread_in_every_month(month):
    loads = varied_loads(200, seed=1 + month)
    check_load_factors([delivered(load, JANUARY_S + month * 30 * DAY_S, 30) for load in loads])


@pytest.mark.parametrize(("start_s", "sign"), [(JANUARY_S, -1), (JULY_S, 1)])
def test_a_fleet_rises_and_falls_with_its_weather(start_s, sign):
    loads = varied_loads(16)
    by_day = list(map(sum, zip(*(delivered(load, start_s, 21, DAY_S) for load in loads), strict=True)))
    celsius = [weather_on(loads[0].weather_key, start_s // DAY_S + day).celsius for day in range(21)]
    assert sign * correlation(by_day, celsius) > 0.6


def test_clouds_pass_over_all_the_panels_of_a_fleet_and_of_no_other():
    def exports(load):
        return [energy[1] for energy in energies(load, JULY_S, 21, DAY_S)]

    first, second = map(exports, varied_loads(2, changes="solar_share: 100%"))
    [elsewhere] = map(exports, varied_loads(1, changes="solar_share: 100%", seed=2))
    assert min(first) < max(first) / 4
    assert correlation(first, second) > 0.8 > 0.5 > correlation(first, elsewhere)


def test_panels_export_only_by_day_and_never_while_the_home_buys():
    [load] = varied_loads(1, changes="solar_share: 100%")
    exporting = [(slot % 96, energy) for slot, energy in enumerate(energies(load, JULY_S, 7)) if energy[1]]
    assert len(exporting) > 50
    assert all(5 * 4 <= slot < 19 * 4 and energy[0] == 0 for slot, energy in exporting)


def test_some_homes_have_a_car_and_some_stand_empty_for_weeks():
    loads = varied_loads(200, changes="solar_share: 0")
    days = range(JANUARY_S // DAY_S, JANUARY_S // DAY_S + 14)
    with_car = [load for load in loads if customer_of(load).charger_watts > 7000]
    empty = [load for load in loads if all(map(customer_of(load).is_absent, days))]
    assert 10 < len(with_car) < 40
    assert 1 < len(empty) < 15
    watts = [4 * wh for wh in delivered(with_car[0], JANUARY_S, 14)]
    assert any(min(watts[slot : slot + 8]) > 6500 for slot in range(len(watts) - 8))
    assert mean(delivered(empty[0], JANUARY_S, 14, DAY_S)) < empty[0].plain_traits.daily_wh / 2


def test_a_year_has_the_use_that_the_profile_asks_for():
    loads = varied_loads(8, "kv2c", "solar_share: 0")
    for load in loads:
        [in_year] = delivered(load, NEW_YEAR_S, 365, 365 * DAY_S)
        # The average day is rounded to whole watt hours.
        assert in_year == pytest.approx(365 * load.plain_traits.daily_wh, rel=1e-4)
        assert 0.2 < load_factor(delivered(load, JANUARY_S, 7)) < 0.8


def test_a_load_stays_small_and_does_not_work_out_old_days_over_and_over(monkeypatch):
    days_worked_out = []
    shapes_on = varied_load.shapes_on
    monkeypatch.setattr(
        varied_load, "shapes_on", lambda *given: days_worked_out.append(given[1]) or shapes_on(*given)
    )
    [load] = varied_loads(1, changes="solar_share: 100%")
    for step in range(100):
        load.energy(JANUARY_S + 1 + step)
        load.energy(JANUARY_S - 100 * DAY_S)
    assert len(days_worked_out) == 3

    tracemalloc.start()
    for day in range(20):
        load.energy(JANUARY_S - day * DAY_S)
    with_load, _ = tracemalloc.get_traced_memory()
    del load
    without_load, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert with_load - without_load < 4000
