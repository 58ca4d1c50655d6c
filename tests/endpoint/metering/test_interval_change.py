"""Metering while ST61 is written, and on a state from when it could not be."""

from itertools import pairwise

import pytest

from emcm.client import meter_config
from emcm.kernel.clock import MINUTE
from tests.helpers.metering import metered, reprogram


async def test_readings_follow_a_new_interval(tmp_path):
    async with metered(tmp_path, "kv2c") as rig:
        await rig.wait("37m")
        changed_us = rig.clock.now_us
        reprogram(rig, "ST61.MAX_INT_TIME_SET1", 5)
        await rig.wait("2h")
        readings = await rig.readings("interval")
        assert len(await rig.events("configuration_changed")) == 1
    earlier = [each.time_us for each in readings if each.time_us <= changed_us - 7 * MINUTE]
    later = [each for each in readings if each.time_us > changed_us + 15 * MINUTE]
    assert {second - first for first, second in pairwise(earlier)} == {15 * MINUTE}
    assert {second.time_us - first.time_us for first, second in pairwise(later)} == {5 * MINUTE}
    assert len(later) >= 18
    assert all(each.value > 0 for each in later)


@pytest.mark.parametrize(
    "fields",
    [
        {"MAX_INT_TIME_SET1": 0},
        {"MAX_INT_TIME_SET1": 7},
        {"NBR_CHNS_SET1": 1},
        {"NBR_CHNS_SET1": 255},
        {"NBR_BLK_INTS_SET1": 0},
        {"NBR_BLKS_SET1": 1, "NBR_BLK_INTS_SET1": 65535},
        {"NBR_BLKS_SET1": 65535, "NBR_BLK_INTS_SET1": 65535},
    ],
    ids=str,
)
async def test_an_endpoint_outlasts_an_odd_table(tmp_path, fields):
    async with metered(tmp_path, "kv2c") as rig:
        await rig.wait("20m")
        good = {name: rig.value(f"ST61.{name}") for name in fields}
        for values in (fields, good):
            for name, value in values.items():
                reprogram(rig, f"ST61.{name}", value)
            await rig.wait("1h")
        newest = (await rig.readings("interval"))[-1]
        assert newest.time_us > rig.clock.now_us - 30 * MINUTE
        assert newest.value > 0


async def test_a_hash_that_release_0_1_stored_for_a_writable_st61_still_stands(tmp_path, monkeypatch):
    with monkeypatch.context() as released:
        released.setattr(meter_config, "_st0_for_hash", lambda layouts: layouts.tables[0])
        released.setattr(meter_config, "_build_config", meter_config._build_config.__wrapped__)
        async with metered(tmp_path, "kv2c") as rig:
            await rig.wait("37m")
    async with metered(tmp_path, "kv2c") as rig:
        await rig.wait("1h")
        assert await rig.events("configuration_changed") == []
        readings = await rig.readings("interval")
    assert len(readings) >= 5
    assert all(each.value > 0 for each in readings)
