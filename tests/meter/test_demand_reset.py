"""What a demand reset does to an emulated meter's registers."""

import json

import pytest

from emcm.meter.memory import METROLOGY
from emcm.protocols.c1219.paths import locate
from tests.helpers.meter_port import Rig

RESET, SELF_READ, NEW_SEASON = b"\1", b"\2", bytes([4 | 2 << 3])
DEMAND = "ST23.TOT_DATA_BLOCK.DEMANDS[0]"
RESETS = "ST23.NBR_DEMAND_RESETS"


def meter_that_stands_still(demand, changes="", more=""):
    """One whose ST23 is stored, as a clone's is."""
    block = f"{{DEMANDS: [{demand}], COINCIDENTS: [{{COINCIDENT_VALUES: [9]}}]}}"
    fields = f"{{NBR_DEMAND_RESETS: 255, TOT_DATA_BLOCK: {block}, TIER_DATA_BLOCK: [{block}]}}"
    return Rig("kv2c", f"{changes}\ntables: {{ST23: {{live: false, fields: {fields}}}, {more}}}")


def test_each_peak_is_added_to_its_cumulative_demand_and_starts_again():
    rig, total = Rig("kv2c"), 0
    for count in (1, 2):
        rig.wait("1h")
        before = rig.get("ST23")
        total += rig.get(f"{DEMAND}.DEMAND[0]")
        rig.call("SP9", RESET)
        assert rig.get("ST25.REGISTER_DATA") == before
        assert (rig.get(RESETS), rig.get(f"{DEMAND}.DEMAND[0]")) == (count, 0)
        assert abs(rig.get(f"{DEMAND}.CUM_DEMAND") - total) <= 1 < total
    assert rig.get("ST23.TOT_DATA_BLOCK.DEMANDS[1].CUM_DEMAND") != total
    assert rig.history().count(20) == 2


def test_the_count_of_resets_wraps():
    rig = Rig("kv2c")
    rig.delivered()
    rig.meter.metrology.resets = 255
    rig.call("SP9", RESET)
    assert rig.get(RESETS) == 0


def test_the_average_power_factor_starts_again():
    rig = Rig("kv2c")
    assert rig.get("MT81.AVERAGE_POWER_FACTOR_PERCENT") < 100
    rig.call("SP9", RESET)
    assert rig.get("MT81.AVERAGE_POWER_FACTOR_PERCENT") == 100


@pytest.mark.parametrize(
    ("coupling", "asked", "resets", "self_reads"),
    [
        (0, RESET, 1, 0),
        (0, SELF_READ, 0, 1),
        (1, RESET, 1, 1),
        (1, SELF_READ, 0, 1),
        (2, RESET, 1, 0),
        (2, SELF_READ, 1, 1),
        (3, b"\0", 0, 0),
    ],
)
def test_st21_couples_resets_and_self_reads(coupling, asked, resets, self_reads):
    rig = Rig("kv2c", f"history: 0s\ntables: {{ST21: {{fields: {{SELF_READ_DEMAND_RESET: {coupling}}}}}}}")
    rig.call("SP9", asked)
    assert (rig.get(RESETS), len(rig.entries("ST26")), rig.history().count(21)) == (
        resets,
        self_reads,
        self_reads,
    )


@pytest.mark.parametrize(("reset", "self_read"), [(0, 1), (1, 0)])
def test_st51_couples_both_to_a_change_of_season(reset, self_read):
    flags = f"SEASON_DEMAND_RESET_FLAG: {reset}, SEASON_SELF_READ_FLAG: {self_read}"
    tables = f"ST51: {{fields: {{{flags}}}}}, ST21: {{fields: {{SELF_READ_DEMAND_RESET: 0}}}}"
    rig = Rig("kv2c", f"history: 0s\ntables: {{{tables}}}")
    rig.delivered()
    rig.wait("1h")
    before = rig.get("ST23")
    for _ in range(2):
        rig.call("SP9", NEW_SEASON)
        assert (rig.get(RESETS), len(rig.entries("ST26")), rig.history().count(24)) == (reset, self_read, 1)
    assert (rig.get("ST55.SEASON"), rig.get("ST24.REGISTER_DATA")) == (2, before)


@pytest.mark.parametrize(
    ("changes", "total", "peak"), [("", 40, 2), ("ni_format1: 0\nni_format2: 0", 40.5, 1.5)]
)
def test_stored_registers_are_reset_too(changes, total, peak):
    rig = meter_that_stands_still(
        f"{{CUM_DEMAND: {total}, DEMAND: [{peak}], EVENT_TIME: [2027-01-03T10:00]}}", changes
    )
    assert rig.get(f"{DEMAND}.EVENT_TIME[0]").year == 2027
    rig.call("SP9", RESET)
    assert rig.get(RESETS) == 0
    for block in ("ST23.TOT_DATA_BLOCK", "ST23.TIER_DATA_BLOCK[0]"):
        assert (rig.get(f"{block}.DEMANDS[0].CUM_DEMAND"), rig.get(f"{block}.DEMANDS[0].DEMAND[0]")) == (
            42,
            0,
        )
        assert rig.get(f"{block}.COINCIDENTS[0].COINCIDENT_VALUES[0]") == 0
    assert rig.get(f"{DEMAND}.EVENT_TIME") == rig.get("ST23.TOT_DATA_BLOCK.DEMANDS[1].EVENT_TIME")


def test_a_reset_leaves_the_season_and_the_previous_seasons_registers_alone():
    rig = Rig("kv2c")
    rig.call("SP9", NEW_SEASON)
    previous = rig.bytes("ST24")
    rig.wait("1h")
    rig.call("SP9", RESET)
    assert (rig.get("ST55.SEASON"), rig.bytes("ST24")) == (2, previous)


@pytest.mark.parametrize(
    ("changes", "demand", "total"),
    [
        ("ni_format1: 0\nni_format2: 0", "{CUM_DEMAND: 40.25, DEMAND: [1.5]}", 41.75),
        ("ni_format1: 0\nni_format2: 8", "{CUM_DEMAND: 40.25, DEMAND: [2]}", 42.25),
    ],
)
def test_a_stored_cumulative_demand_keeps_its_fraction(changes, demand, total):
    rig = meter_that_stands_still(demand, changes)
    rig.call("SP9", RESET)
    assert rig.get(f"{DEMAND}.CUM_DEMAND") == total


def test_only_the_highest_stored_peak_is_added():
    rig = meter_that_stands_still("{CUM_DEMAND: 40, DEMAND: [2, 1]}", more="ST21: {fields: {NBR_OCCUR: 2}}")
    rig.call("SP9", RESET)
    assert (rig.get(f"{DEMAND}.CUM_DEMAND"), rig.get(f"{DEMAND}.DEMAND")) == (42, [0, 0])


def test_a_stored_demand_that_is_no_number_is_not_added():
    rig = meter_that_stands_still("{CUM_DEMAND: 40, DEMAND: [2]}", "ni_format1: 6\nni_format2: 6")
    table, place = locate(rig.layouts, f"{DEMAND}.DEMAND[0]")
    image = bytearray(rig.bytes("ST23"))
    image[place.offset : place.offset + place.size] = b"\xff" * place.size
    rig.meter.keep(table, bytes(image))
    assert isinstance(rig.get(f"{DEMAND}.DEMAND[0]"), bytes)
    rig.call("SP9", RESET)
    assert (rig.get(f"{DEMAND}.CUM_DEMAND"), rig.get(f"{DEMAND}.DEMAND[0]")) == (40, 0)


def test_a_clone_changes_its_season_and_is_reset():
    rig = Rig()
    tables = {f"ST{table}": rig.meter.read(table, rig.now_us) for table in rig.meter.profile.live}
    stored = ", ".join(f"{name}: {{live: false, hex: '{data.hex()}'}}" for name, data in tables.items())
    clone = Rig(changes=f"tables: {{{stored}}}")
    clone.call("SP9", NEW_SEASON)
    clone.call("SP9", RESET)
    assert (clone.get("ST55.SEASON"), clone.get(RESETS) > 0, clone.meter.metrology) == (2, True, None)


def test_the_exclusion_time_holds_off_only_a_second_demand_reset():
    tables = "{ST11: {fields: {RESET_EXCLUDE_FLAG: 1}}, ST13: {fields: {RESET_EXCLUSION: 5}}}"
    rig = Rig("kv2c", f"tables: {tables}", start="1970-01-01T00:00:30Z")
    rig.call("SP9", RESET)
    rig.wait("299s")
    rig.call("SP9", RESET, result=4)
    rig.call("SP9", SELF_READ)
    rig.wait("1s")
    rig.call("SP9", RESET)
    assert rig.get(RESETS) == 2


def test_a_reset_is_stored_at_once():
    rig = Rig("kv2c")
    rig.delivered()
    rig.call("SP9", RESET)
    assert json.loads(rig.saved[METROLOGY])[2]["resets"] == 1


def test_a_meter_with_no_calendar_still_resets_its_demand():
    rig = Rig("kv2c:demand")
    rig.call("SP9", RESET)
    assert rig.get(RESETS) == 1
