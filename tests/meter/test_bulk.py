"""Working out a day's intervals at once gives what a meter that is polled has."""

import pytest

from emcm.client.profile_blocks import decode_interval
from emcm.fleet.file import parse_fleet_config
from emcm.fleet.meter_lines import new_meter
from emcm.formats.values import parse_time
from emcm.kernel.clock import DAY, SECOND
from emcm.meter.bulk import record_intervals
from emcm.meter.metrology_format import encode_metrology

START_US = parse_time("2027-05-31T00:00:00Z")
TABLES = {
    "as shipped": "{}",
    "three peaks, and a minimum": "{ST21: {fields: {NBR_OCCUR: 3}}, ST22: {fields: {MIN_OR_MAX_FLAGS: [1]}}}",
    "a peak of voltage": "{ST22: {fields: {DEMAND_SELECT: [4, 8]}}}",
    "a demand of half an hour": "{ST13: {fields: {INTERVAL_VALUE: [{INT_LENGTH: 30}, {INT_LENGTH: 30}]}}}",
    "a channel of current": "{ST62: {fields: {LP_SEL_SET1: [{}, {LP_SOURCE_SELECT: 9}]}}}",
}


@pytest.mark.parametrize("loads", ["plain", "varied"])
@pytest.mark.parametrize("tables", TABLES.values(), ids=TABLES)
def test_the_intervals_and_registers_are_the_same(tables, loads):
    entry = f"{{meter: {{profile: generic, solar_share: 100%, tables: {tables}}}}}"
    config = parse_fleet_config(f"loads: {loads}\nendpoints: [{entry}]")
    polled, in_bulk = (new_meter(config, config.specs[0].meter, serial=7) for _ in range(2))
    for meter in (polled, in_bulk):
        meter.read(23, START_US)
    recorder = polled.setup.recorders[64]
    block = recorder.block
    first_slot = (START_US // SECOND - polled.metrology.recordings[0].runs[0].start_s) // 86_400
    for day in range(2):
        end_us = START_US + (day + 1) * DAY
        ends_s = range((end_us - DAY) // SECOND + 900, end_us // SECOND + 1, 900)
        values = record_intervals(in_bulk, recorder, ends_s)
        data = polled.read(64, end_us, (first_slot + day) * block.shape.size, block.shape.size)
        places = range(block.head_size, block.shape.size, block.interval.size)
        assert values == [tuple(decode_interval(block, data, at).values) for at in places]
        assert encode_metrology(in_bulk.metrology) == encode_metrology(polled.metrology)
