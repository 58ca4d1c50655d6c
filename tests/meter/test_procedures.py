from datetime import datetime, time, timedelta

import pytest

from emcm.meter.device import Meter
from emcm.models.profile_file import load_profile
from emcm.models.profile_writer import clone_text
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.services import ResponseCode
from emcm.protocols.c1219.ids import PENDING
from emcm.protocols.c1219.pending import build_event
from tests.helpers.meter_port import Rig

MAIN, READER = b"m" * 20, b"r" * 20
LEVELS = ("REQUESTED_LEVEL", "OUTPUT_LEVEL", "SENSED_LEVEL")


def levels(rig, point=0):
    return tuple(rig.get(f"ST112.STATUS_ENTRIES[{point}].{name}") for name in LEVELS)


def pend(rig, table, when, data, offset=0, **first):
    event = build_event(rig.layouts, when, **first)
    return rig.ask(services.write_offset(table | PENDING, offset, event + data))[0]


@pytest.mark.parametrize(
    ("name", "procedure", "parameters", "result"),
    [
        ("generic", "SP22", b"", 6),
        ("generic", "SP7", b"x", 2),
        ("generic", "SP4", b"\4", 2),
        ("generic", "SP6", b"\0", 2),
        ("generic", "SP9", bytes([4 | 4 << 3]), 2),
        ("generic", "SP10", bytes((3, 27, 13, 1, 0, 0, 0, 0)), 2),
        ("generic", "SP13", bytes(6), 2),
        ("generic", "SP21", bytes((50, 1)) + bytes(6), 2),
        ("generic", "SP21", bytes((0, 2)) + bytes(6), 2),
        ("i210c", "SP21", bytes((0, 1 << 5)), 2),
        ("i210", "SP9", b"\1", 6),
        ("i210", "SP10", b"\3\0", 6),
        ("kv2c", "SP21", b"", 6),
        ("kv2c", "MP101", b"\1", 3),
        ("kv2c:demand", "SP9", b"\4", 3),
    ],
)
def test_a_refused_procedure_changes_nothing(name, procedure, parameters, result):
    rig = Rig(name)
    assert rig.call(procedure, parameters, result) == b""
    assert rig.saved == {}


def test_generic_offers_every_standard_procedure():
    rig = Rig()
    assert rig.get("ST0.STD_PROC_USED") == list(range(22))
    assert rig.call("SP20", b"\0") == b""


def test_a_cold_start_forgets_the_programming_and_clearing_keeps_it():
    rig = Rig()
    rig.set("ST5.IDENTIFICATION", "KEPT")
    rig.call("SP9", b"\3")
    rig.call("SP3")
    assert (rig.get("ST5.IDENTIFICATION"), rig.delivered(), rig.intervals()) == ("KEPT", 0, [])
    assert (rig.entries("ST26"), rig.history(), any(rig.bytes("ST25"))) == ([], [16], False)
    rig.wait("1h")
    rig.call("SP0")
    assert (rig.get("ST5.IDENTIFICATION"), rig.delivered(), rig.history()) == ("", 0, [])


def test_flags_are_cleared_by_their_own_procedures():
    rig = Rig("i210c", "tables: {ST3: {hex: 01 0101 00 0180}}")
    rig.meter.set_field("MT72.UNDER_VOLTAGE", 1)
    rig.call("SP21", (0, 1 << 4))
    rig.call("SP2")
    assert rig.bytes("ST3").hex() == "010001000180"
    assert (rig.call("SP8"), rig.bytes("ST3").hex()) == (bytes(2), "010001000000")
    assert rig.bytes("MT72") == b"\x20"
    rig.call("MP100")
    assert (rig.bytes("MT72"), rig.bytes("MT115")[4]) == (b"\0", 0x40)


def test_test_mode_counts_nothing():
    rig = Rig()
    before = rig.delivered()
    assert rig.call("SP6", b"\2") == b"\2"
    rig.wait("1h")
    assert (rig.delivered(), rig.intervals()[-1][1], rig.history()) == (before, "05", [31, 32])


def test_a_stopped_load_profile_starts_again():
    rig = Rig()
    rig.call("SP17")
    rig.wait("1h")
    assert rig.get("ST63.ACTIVE_MODE_FLAG") == 0
    rig.call("SP16")
    rig.wait("10m")
    assert [(end.time(), status) for end, status, _ in rig.intervals()[-2:]] == [
        (time(10, 30), "07"),
        (time(11, 30), "02"),
    ]


def test_a_second_demand_reset_must_wait():
    rig = Rig(
        changes="tables: {ST11: {fields: {RESET_EXCLUDE_FLAG: 1}}, ST13: {fields: {RESET_EXCLUSION: 5}}}"
    )
    rig.call("SP9", b"\1")
    rig.call("SP9", b"\1", result=4)
    rig.wait("5m")
    rig.call("SP9", b"\1")
    assert rig.get("ST23.NBR_DEMAND_RESETS") == 2


def test_the_history_log_wraps_and_is_marked_read_and_emptied():
    rig = Rig(changes="tables: {ST71: {fields: {NBR_HISTORY_ENTRIES: 3}}}")
    for _ in range(4):
        rig.call("SP1")
    assert [entry["HISTORY_SEQ_NBR"] for entry in rig.entries("ST74")] == [2, 3, 4]
    assert rig.bytes("ST74")[:11].hex(" ") == "06 03 00 00 00 04 00 00 00 03 00"
    rig.call("SP5", (8, 2, 0))
    assert rig.bytes("ST74")[:11].hex(" ") == "04 03 00 00 00 04 00 00 00 01 00"
    rig.call("SP4", (8,))
    assert rig.history() == [16]


@pytest.mark.parametrize(
    ("flags", "slots"), [(0, [3, 4, 5]), (1, [5, 4, 3]), (4, [4, 5, 3]), (5, [4, 3, 5]), (8, [1, 2, 3])]
)
def test_each_kind_of_list(flags, slots):
    short = "ST71: {fields: {NBR_HISTORY_ENTRIES: 3}}"
    rig = Rig(changes=f"tables: {{{short}, ST74: {{fields: {{LIST_STATUS: {flags}}}}}}}")
    for _ in range(5):
        rig.call("SP1")
    assert [entry["HISTORY_SEQ_NBR"] for entry in rig.get("ST74.ENTRIES")] == slots
    assert [entry["HISTORY_SEQ_NBR"] for entry in rig.entries("ST74")] == sorted(slots)


def test_an_open_relay_passes_nothing_until_its_duration_ends():
    rig, untouched = (Rig(changes="solar_share: 0") for _ in range(2))
    before = rig.delivered()
    rig.call("SP21", (0, 1, 1, 0, 0, 0, 0, 0))
    rig.wait("45m")
    assert (levels(rig), rig.get("ST112.STATUS_ENTRIES[0].DURATION_COUNT_DOWN")) == ((0, 0, 0), time(0, 15))
    assert (rig.delivered(), rig.intervals()[-1][1:]) == (before, ("00", [0, 0]))
    untouched.delivered()
    untouched.wait("1h")
    at_closing = untouched.delivered()
    rig.wait("75m")
    untouched.wait("1h")
    assert rig.delivered() - before == untouched.delivered() - at_closing > 0
    assert (levels(rig), rig.history()) == ((100, 100, 100), [49, 50])


def test_a_randomised_command_waits():
    rig = Rig()
    rig.call("SP21", (0, 1, 0, 0, 0, 2, 0, 0))
    assert levels(rig) == (0, 100, 100)
    rig.wait("2h")
    assert levels(rig) == (0, 0, 0)


def test_an_auxiliary_relay_leaves_the_load_on():
    rig = Rig("sgm3000")
    before = rig.delivered()
    rig.call("SP21", (0, 0b110, 0, 0, 0))
    rig.wait("12h")
    assert ([levels(rig, point)[1] for point in range(3)], rig.delivered() > before) == ([100, 0, 0], True)


@pytest.mark.parametrize(("delay", "level", "flags"), [("23h", 100, 0), ("25h", 0, 1 << 10)])
def test_an_armed_relay_closes_at_a_press_in_time(delay, level, flags):
    rig = Rig("sgm3000")
    rig.call("SP21", (0, 1, 0, 0, 0))
    rig.call("MP102", b"\0")
    assert (levels(rig), rig.bytes("MT124")[:2]) == ((100, 0, 0), b"\0\2")
    rig.wait(delay)
    rig.meter.press_button(rig.now_us)
    assert (levels(rig), rig.bytes("MT124")[:2]) == ((level,) * 3, flags.to_bytes(2, "little"))


@pytest.mark.parametrize(("name", "tier"), [("sgm3000", 3), ("kv2c:demand", 0), ("i210c:demand-lp", 0)])
def test_a_price_signal_counts_in_its_own_tier(name, tier):
    rig = Rig(name)
    before = rig.delivered()
    rig.call("MP101", b"\1")
    rig.wait("9h")
    during, shown = rig.delivered() - before, rig.get("MT1.PRICE_SIGNAL")
    rig.call("MP101", b"\0")
    rig.wait("2h")
    assert (rig.get(f"ST23.TIER_DATA_BLOCK[{tier}].SUMMATIONS[0]"), shown) == (during, 1)


@pytest.mark.parametrize("when", [datetime(2027, 1, 4, 11), timedelta(minutes=39, seconds=30)])
def test_a_pending_table_takes_its_place_on_time(when):
    rig, other = Rig(), Rig()
    assert pend(rig, 5, when, b"NEW", offset=1, demand_reset=True) == 0
    rig.wait("39m29s")
    assert rig.get("ST5.IDENTIFICATION") == ""
    rig.wait("1h")
    assert (rig.get("ST5.IDENTIFICATION"), rig.history()) == (" NEW", [20, 28])
    other.wait("39m30s")
    assert rig.get("ST25.REGISTER_DATA") == other.get("ST23")
    assert rig.ask(services.read(5 | PENDING)) == bytes([ResponseCode.IAR])


def test_pending_tables_are_activated_and_cleared_by_their_event():
    rig = Rig()
    for table, tag in [(5, b"a"), (6, b"b"), (0x8C8, b"c")]:
        assert pend(rig, table, tag, b"X") == 0
    rig.call("SP13", b"\2a\0\0\0\0")
    rig.call("SP15", b"\2b\0\0\0\0")
    assert [rig.bytes(table)[:1] for table in ("ST5", "ST6", "MT200")] == [b"X", b" ", b"\0"]
    rig.call("SP12")
    pend(rig, 6, timedelta(seconds=1), b"X")
    rig.call("SP14")
    rig.wait("1m")
    assert [rig.bytes(table)[:1] for table in ("ST6", "MT200")] == [b" ", b"X"]


def test_what_can_not_be_pending():
    rig = Rig(changes="max_pending: 1")
    assert [pend(rig, 1, b"", b"X"), pend(rig, 5, b"", bytes(21))] == [ResponseCode.IAR, ResponseCode.ONP]
    assert rig.ask(services.write(5 | PENDING, b"\x0f" + bytes(6))) == bytes([ResponseCode.ONP])
    assert [pend(rig, table, b"", b"X") for table in (5, 5, 6)] == [0, 0, ResponseCode.ONP]


def test_password_levels():
    changes = "tables: {ST5: {write_level: 3}, ST6: {read_level: 3}, ST3: {read_level: 0}}"
    rig = Rig(changes=changes, password=MAIN, passwords={2: READER})
    requests = [services.read(3), services.read(5), services.write(5, b"x"), services.read(6)]

    def codes():
        return [rig.ask(request)[0] for request in requests]

    assert codes() == [0, 3, 3, 3]
    rig.log_on(READER)
    assert codes() == [0, 0, 3, 3]
    rig.call("SP18", b"\0\0" + bytes(20), result=5)
    rig.call("SP18", b"\0\0" + MAIN)
    assert codes() == [0, 0, 0, 0]
    assert not any(MAIN in content for content in rig.meter.changed.values())
    rig.call("SP19")
    assert codes() == [0, 0, 3, 3]


def test_a_security_table_is_never_stored():
    rig = Rig(changes="tables: {ST42: {size: 20, writable: true}}")
    assert (rig.ask(services.write(42, MAIN)), pend(rig, 42, b"", MAIN), rig.saved) == (b"\0", 0, {})


def test_disabled_tables_and_those_that_wait_for_a_procedure():
    rig = Rig("kv2c", "tables: {ST6: {disabled: true}, ST5: {refuse: dlk}, MT67: {write_after: MP84}}")
    requests = [
        services.read(6),
        services.write(5, b"x"),
        services.write(0x843, b"x"),
        services.read_offset(0x870, 0, 15),
    ]
    assert [rig.ask(request)[0] for request in requests] == [
        ResponseCode.IAR,
        ResponseCode.DLK,
        ResponseCode.IAR,
        ResponseCode.IAR,
    ]
    rig.call("MP84")
    header = rig.ask(requests[3])
    rig.meter.disturb(rig.now_us)
    assert [rig.ask(request) for request in requests[2:]] == [b"\0", header]
    rig.call("MP84")
    assert rig.ask(requests[3]) != header
    rig.log_on()
    assert [rig.ask(request)[0] for request in requests[2:]] == [ResponseCode.IAR, ResponseCode.IAR]


@pytest.mark.parametrize(
    ("procedure", "parameters"),
    [
        ("SP9", b"\3"),
        ("SP9", b"\x14"),
        ("SP5", b"\xff\1\0"),
        ("SP21", bytes((0, 1)) + bytes(6)),
        ("SP2", b""),
    ],
)
def test_a_procedure_does_to_a_clone_what_it_does_to_the_original(tmp_path, procedure, parameters):
    original, clone = Rig(), Rig()
    (tmp_path / "clone.yaml").write_text(clone_text(original.everything(), {}))
    clone.meter = Meter(load_profile("clone.yaml", tmp_path), 7)
    clone.log_on()
    before = original.everything()
    assert original.call(procedure, parameters) == clone.call(procedure, parameters)
    after, copied = original.everything(), clone.everything()
    # A clone's instruments stand still.
    assert {table for table in after if after[table] != copied[table]} <= {28, 55}
    assert after[74] != before[74] or after[63] != before[63]


def test_a_meter_that_refuses_st1_has_none_to_read_from_inside():
    rig = Rig("kv2c", "tables: {ST1: {refuse: isc}}")
    assert (rig.ask(services.read(1))[0], rig.meter.read(1, 0)) == (ResponseCode.ISC, None)
