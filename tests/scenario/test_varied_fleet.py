"""`loads: varied`, from the fleet file through a simulation to the exported readings."""

import csv
from collections import defaultdict
from datetime import datetime
from decimal import Decimal
from itertools import pairwise

import pytest

from emcm.fleet.file import parse_fleet_config, starter
from emcm.fleet.fleet import open_fleet
from emcm.kernel.clock import MINUTE, SECOND
from emcm.kernel.errors import InputError
from tests.helpers.fleet import A, B
from tests.helpers.loads import check_load_factors, energies, varied_loads

HOMES = "metering: true\nloads: varied\nendpoints: [{{count: {count}, meter: {{profile: i210c}}}}]\n"


def export(fleetctl, *flags):
    """The total delivered energy in Wh, by kind, endpoint and time."""
    found = {"interval": defaultdict(dict), "register": defaultdict(dict)}
    for row in csv.DictReader(fleetctl("readings", "export", *flags, timeout=600).stdout.splitlines()):
        if row["quantity"] == "energy_delivered" and not row["tier"]:
            time_s = int(datetime.fromisoformat(row["time"]).timestamp())
            found[row["kind"]][row["endpoint"]][time_s] = int(1000 * Decimal(row["value"]))
    return found["interval"], found["register"]


def check_homes(intervals, registers, count, days):
    """Intervals add up to registers that are years old, and are what the model gives with no wire."""
    assert len(intervals) == len(registers) == count
    for endpoint, load in zip(sorted(intervals), varied_loads(count), strict=True):
        own = intervals[endpoint]
        billed = sorted(registers[endpoint].items())
        assert len(billed) >= days
        assert billed[0][1] > 3_000_000
        for (start_s, before), (end_s, after) in pairwise(billed):
            assert sum(wh for time_s, wh in own.items() if start_s < time_s <= end_s) == after - before > 0
        from_model = [energy[0] for energy in energies(load, min(own) - 900, days)]
        assert [own[time_s] for time_s in sorted(own)][: 96 * days] == from_model


def test_only_plain_and_varied_are_loads():
    assert parse_fleet_config(starter()).has_varied_loads
    assert not parse_fleet_config("endpoints: [{}]").has_varied_loads
    with pytest.raises(InputError, match="varied"):
        parse_fleet_config("loads: varried\nendpoints: [{}]")


def test_two_homes_in_two_jobs_share_the_weather_and_add_up(fleetctl, tmp_path):
    (tmp_path / "fleet.yaml").write_text(HOMES.format(count=2) + "radio: {endpoints_per_access_point: 1}")
    fleetctl("simulate", "--for", "49h", "--jobs", 2)
    check_homes(*export(fleetctl), count=2, days=2)


@pytest.mark.accept
def test_a_month_of_200_homes(fleetctl, tmp_path):
    (tmp_path / "fleet.yaml").write_text(HOMES.format(count=200))
    fleetctl("simulate", "--for", "721h", timeout=3600)
    intervals, registers = export(fleetctl)
    check_homes(intervals, registers, count=200, days=30)
    check_load_factors([list(own.values()) for own in intervals.values()])


@pytest.mark.parametrize(("first", "then"), [("plain", "varied"), ("varied", "plain")])
async def test_stored_meters_keep_their_loads_and_new_ones_follow_the_file(tmp_path, first, then):
    pair = "{meter: {profile: i210c}}, {kind: g3}"

    def registers(fleet, ansi, g3):
        now_us = fleet.clock.now_us
        g3_meter = fleet.g3.endpoints[g3].metrology
        return fleet.radio.meter(ansi).read(23, now_us), g3_meter.totals(now_us // SECOND)

    async with open_fleet(parse_fleet_config(f"loads: {first}\nendpoints: [{pair}]"), tmp_path) as fleet:
        fleet.radio.meter(A).read(23, fleet.clock.now_us)
        fleet.g3.cut_power(B, 10 * MINUTE)
        await fleet.advance(11 * MINUTE)
        fleet.g3.cut_power(B, MINUTE)
        await fleet.advance(2 * MINUTE)
        before = registers(fleet, A, B)
        stopped_us = fleet.clock.now_us
    async with open_fleet(
        parse_fleet_config(f"loads: {then}\nendpoints: [{pair}, {pair}]"), tmp_path
    ) as fleet:
        await fleet.advance(stopped_us - fleet.clock.now_us)
        assert registers(fleet, A, B) == before
        _, new_g3_totals = registers(fleet, A + 2, B + 2)
        assert fleet.radio.meter(A + 2).metrology.load.is_varied == (then == "varied")
        assert (new_g3_totals[0] > 3_000_000) == (then == "varied")
