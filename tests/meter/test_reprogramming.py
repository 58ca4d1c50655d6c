"""New programming changes what a meter records from then on, and not what it has recorded."""

import pytest

from tests.helpers.meter_port import Rig

INTERVAL = "ST13.INTERVAL_VALUE[0].INT_LENGTH"
RECORDS = ("ST23", "ST24", "ST25", "ST26", "ST64")
COINCIDENT = "ST23.TOT_DATA_BLOCK.COINCIDENTS[0].COINCIDENT_VALUES[0]"


def meter_with_a_past(changes=""):
    rig = Rig("kv2c", changes)
    rig.call("SP9", b"\3")
    rig.wait("3h")
    assert rig.get(COINCIDENT) > 0
    return rig


def records(rig):
    return [rig.bytes(table) for table in RECORDS]


@pytest.mark.parametrize(("path", "value"), [(INTERVAL, 30), (INTERVAL, 5), ("ST22.COINCIDENT_SELECT[0]", 4)])
def test_recorded_values_stay_as_they_were(path, value):
    rig = meter_with_a_past()
    before = records(rig)
    assert rig.get(path) != value
    rig.set(path, value)
    assert records(rig) == before
    rig.meter.metrology = None  # as after a restart
    assert records(rig) == before


def test_a_peak_after_the_change_has_the_new_interval():
    rig, twin = (
        meter_with_a_past(),
        Rig("kv2c", "tables: {ST13: {fields: {INTERVAL_VALUE: [{INT_LENGTH: 30}]}}}"),
    )
    rig.set(INTERVAL, 30)
    twin.delivered()
    twin.wait("3h")
    for each in (rig, twin):
        each.call("SP9", b"\1")
        each.wait("2h")
    assert rig.get(COINCIDENT) == twin.get(COINCIDENT) > 0


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("ST22.COIN_DEMAND_ASSOC[0]", 1),
        ("ST15.SELECTION[0].MULTIPLIER", 0),
        ("ST21.NBR_TIERS", 1),
        ("ST21.NBR_DEMANDS", 1),
    ],
)
def test_demands_and_tiers_outlast_programming_that_a_program_only_passes_through(path, value):
    rig = meter_with_a_past("tables: {ST21: {writable: true}}")
    before, earlier = rig.bytes("ST23"), rig.get(path)
    assert earlier != value
    rig.set(path, value)
    rig.set(path, earlier)
    assert rig.bytes("ST23") == before
