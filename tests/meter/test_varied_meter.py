"""A meter with a varied load: its tables agree with each other, and it starts with years behind it."""

from math import acos, degrees, hypot
from statistics import correlation

import pytest

from emcm.kernel.errors import StorageError
from emcm.meter.device import Meter
from emcm.meter.memory import METROLOGY
from emcm.protocols.c1219.numbers import rollover
from tests.helpers.meter_port import MODELS, Rig

# kv2c records all four of these, in this order.
DELIVERED, RECEIVED, REACTIVE, APPARENT = range(4)
HOME = "load: residential\ndaily_kwh: 28\nphases: 1\nsolar_share: 0"


def varied(*arguments, **options):
    rig = Rig(*arguments, **options)
    rig.meter.starts_varied = True
    return rig


def restart(rig, *, starts_varied, seed=0):
    meter = Meter(rig.meter.profile, rig.meter.serial, seed=seed)
    meter.starts_varied = starts_varied
    meter.changed = {key: content for key, content in rig.saved.items() if content}
    meter.on_change, rig.meter = rig.meter.on_change, meter
    rig.log_on()


@pytest.mark.parametrize("name", MODELS)
def test_registers_start_with_years_and_nothing_else_does(name):
    rig = varied(name)
    registers = rig.get("ST23")
    daily_wh = 1000 * rig.meter.profile.service.daily_kwh
    totals = registers["TOT_DATA_BLOCK"]
    assert 100 * daily_wh < totals["SUMMATIONS"][DELIVERED] < rollover(8) * 0.51
    assert all(demand["DEMAND"][0] < daily_wh / 2 for demand in totals["DEMANDS"])
    if rig.meter.setup.calendar:
        tiers = [tier["SUMMATIONS"] for tier in registers["TIER_DATA_BLOCK"]]
        assert sum(tier[DELIVERED] for tier in tiers) == totals["SUMMATIONS"][DELIVERED]
        # Each tier's reactive and apparent energy is rounded down by itself.
        assert list(map(sum, zip(*tiers, strict=True))) == pytest.approx(totals["SUMMATIONS"], abs=4)
        assert tiers[0][DELIVERED] > tiers[1][DELIVERED] > tiers[2][DELIVERED] > 10 * daily_wh
    if rig.meter.setup.recorders:
        assert 0 < rig.intervals()[0][2][DELIVERED] < daily_wh / 10


@pytest.mark.parametrize("number_format", range(14))
def test_those_years_leave_room_in_every_number_format(number_format):
    rig = varied("kv2c", f"ni_format1: {number_format}\nhistory: 1m", start="2027-01-04T00:01:00Z")
    summations = rig.get("ST23.TOT_DATA_BLOCK.SUMMATIONS")
    assert 0 < summations[DELIVERED] < summations[APPARENT] < rollover(number_format) * 0.51


@pytest.mark.parametrize("changes", [HOME, "solar_share: 0"])
def test_the_power_factor_moves_with_the_load_and_every_table_agrees(changes):
    rig = varied("kv2c", changes, start="2027-04-07T19:00:00Z")
    intervals = [values for _, _, values in rig.intervals()]
    factors = [values[DELIVERED] / values[APPARENT] for values in intervals]
    assert max(factors) - min(factors) > 0.04
    assert correlation(factors, [values[DELIVERED] for values in intervals]) > 0.4
    for values in intervals:
        vector_sum = hypot(values[DELIVERED], values[REACTIVE])
        assert vector_sum - 2 < values[APPARENT] < 1.02 * vector_sum + 2

    highest = max(intervals)
    totals = rig.get("ST23.TOT_DATA_BLOCK")
    assert totals["DEMANDS"][0]["DEMAND"] == [4 * highest[DELIVERED]]
    assert totals["COINCIDENTS"][0]["COINCIDENT_VALUES"] == [pytest.approx(4 * highest[REACTIVE], abs=4)]

    # The instruments show the last five minutes of the last interval.
    last = intervals[-1]
    _, centivolts, centiamps, permille, _ = rig.get("ST28.PRESENT_VALUE")
    volt_amperes = rig.meter.profile.service.phases * centivolts * centiamps / 10_000
    assert permille / 1000 == pytest.approx(factors[-1], abs=0.01)
    assert volt_amperes == pytest.approx(4 * last[APPARENT], rel=0.03)
    lag = degrees(acos(last[DELIVERED] / hypot(last[DELIVERED], last[REACTIVE])))
    assert rig.get("MT73.CURRENT_ANGLE_DECIDEGREES[0]") / 10 == pytest.approx(lag, abs=1)


def test_intervals_add_up_through_an_outage_a_reset_and_a_restart():
    rig = varied("kv2c", "solar_share: 100%", start="2027-07-05T00:00:00Z")
    before = rig.get("ST23.TOT_DATA_BLOCK.SUMMATIONS")
    old_count = len(rig.intervals())
    rig.wait("10h")
    rig.meter.power_off(rig.now_us)
    rig.wait("100m")
    rig.meter.power_on(rig.now_us)
    rig.log_on()
    rig.call("SP9", b"\1")
    restart(rig, starts_varied=True)
    rig.wait("980m")
    after = rig.get("ST23.TOT_DATA_BLOCK.SUMMATIONS")
    for channel in (DELIVERED, RECEIVED, REACTIVE, APPARENT):
        total = sum(values[channel] for _, _, values in rig.intervals()[old_count:])
        assert total == after[channel] - before[channel] > 0
    assert 78 <= rig.get("MT81.AVERAGE_POWER_FACTOR_PERCENT") < 100


@pytest.mark.parametrize("procedure", [None, "SP0", "SP3"])
@pytest.mark.parametrize("is_varied", [False, True])
def test_a_stored_meter_keeps_its_kind_of_load(is_varied, procedure):
    undisturbed, restarted = Rig(), Rig()
    for rig in (undisturbed, restarted):
        rig.meter.starts_varied = is_varied
        rig.bytes("ST23")
        if rig is restarted:
            restart(rig, starts_varied=not is_varied, seed=5 if is_varied else 0)
        if procedure:
            rig.call(procedure)
            assert rig.delivered() == 0
        rig.wait("1d")
    assert restarted.everything() == undisturbed.everything()


def test_damaged_traits_are_explained():
    rig = varied()
    rig.bytes("ST23")
    rig.saved[METROLOGY] = rig.saved[METROLOGY].replace(b"residential", b"rural")
    restart(rig, starts_varied=True)
    with pytest.raises(StorageError, match="damaged"):
        rig.bytes("ST23")
