"""A data order may turn a schedule off at any moment, also while the endpoint is reading for it."""

import pytest

from emcm.protocols.pb import metering_pb2 as pb
from tests.helpers.fleet import A
from tests.helpers.metering import metered

ALL_ON = "{billing: 1h, fast_billing: 15m, power_quality: 15m}"
ALL_OFF = pb.DataOrder(
    billingPeriod=0,
    fastBillingPeriod=0,
    loadProfilePeriods=[0],
    powerQualityPeriod=0,
    eventPeriod=0,
    flagPeriod=0,
)


def turn_all_off(rig):
    rig.fleet.controller.metering.boot.choose_order([A], ALL_OFF)


@pytest.mark.parametrize("table", [1, 23, 63])
@pytest.mark.parametrize("running_for", ["40m", "59m"])
async def test_an_order_that_comes_during_a_session_ends_the_readings(tmp_path, running_for, table):
    async with metered(tmp_path, order=ALL_ON) as rig:
        await rig.wait(running_for)
        # The line then takes fleet time, in which the order arrives.
        rig.fault("meter_slow", by="1s", for_="20m")
        rig.after_read(table, lambda: turn_all_off(rig))
        await rig.wait("30m")
        registers = await rig.readings("register")
        assert registers
        await rig.wait("3h")
        assert await rig.readings("register") == registers


async def test_a_meter_is_swapped_in_a_scheduled_demand_reset_after_billing_was_turned_off(tmp_path):
    async with metered(tmp_path, "kv2c", order="{demand_reset: daily, events: off}") as rig:
        await rig.wait("23h")
        rig.after_write(lambda: rig.fault("unplug", for_="5m"))
        await rig.wait("62m")
        turn_all_off(rig)
        await rig.wait("1m")
        rig.fault("meter_swap")
        await rig.wait("10m")
        await rig.ask("flags")
        await rig.wait("1m")
        assert await rig.events("not_married")
