"""Writing ST61: a new interval takes effect, and a senseless value is a configuration error."""

import tracemalloc
from datetime import timedelta
from itertools import pairwise

import pytest

from emcm.protocols.c1218 import services
from tests.helpers.meter_port import Rig


@pytest.mark.parametrize("model", ["generic", "kv2c", "kv2c:demand-lp", "i210c", "sgm3000"])
def test_the_load_profile_records_at_the_new_interval(model):
    rig = Rig(model, start="2027-01-04T20:20:00Z")
    assert 61 in rig.get("ST0.STD_TBLS_WRITE")
    before = rig.delivered()
    rig.set("ST61.MAX_INT_TIME_SET1", 5)
    rig.wait("1h")
    intervals = rig.intervals()
    assert len(intervals) == 12
    assert {later[0] - each[0] for each, later in pairwise(intervals)} == {timedelta(minutes=5)}
    assert sum(values[0] for _, _, values in intervals) == rig.delivered() - before > 0
    assert not rig.get("ST3.CONFIGURATION_ERROR_FLAG")


@pytest.mark.parametrize(
    "fields",
    [
        {"MAX_INT_TIME_SET1": 0},
        {"NBR_BLKS_SET1": 0},
        {"NBR_BLK_INTS_SET1": 0},
        {"NBR_BLKS_SET1": 974},  # just over 1 MiB
        {"NBR_CHNS_SET1": 0},
        {"NBR_CHNS_SET1": 255},
        {"SCALAR_DIVISOR_FLAG_SET1": 1},
        {"NBR_BLKS_SET1": 65535, "NBR_BLK_INTS_SET1": 65535},
    ],
    ids=str,
)
def test_a_senseless_table_stops_the_load_profile_until_it_is_put_right(fields):
    rig = Rig("kv2c")
    good, delivered = rig.bytes("ST61"), rig.delivered()
    for name, value in fields.items():
        rig.set(f"ST61.{name}", value)
    rig.wait("1h")
    assert rig.ask(services.read(64)) == bytes([services.ResponseCode.IAR])
    assert rig.get("ST3.CONFIGURATION_ERROR_FLAG")
    assert rig.delivered() > delivered

    assert rig.ask(services.write(61, good)) == b"\0"
    rig.wait("1h")
    assert len(rig.intervals()) == 4


@pytest.mark.parametrize(("blocks", "intervals"), [(9000, 96), (20, 65535), (65535, 20), (65535, 65535)])
def test_no_size_makes_a_read_take_much_memory(blocks, intervals):
    rig = Rig("kv2c")
    rig.set("ST61.NBR_BLKS_SET1", blocks)
    rig.set("ST61.NBR_BLK_INTS_SET1", intervals)
    rig.delivered()
    tracemalloc.start()
    try:
        rig.ask(services.read(64))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 4 << 20
