"""An emulated meter's control points."""

from datetime import time

import pytest

from emcm.kernel.clock import SECOND
from emcm.meter import relays
from emcm.meter.relays import LogEvent
from tests.helpers.meter_port import Rig

CLOSED, OPEN, ARMED = (100, 100, 100), (0, 0, 0), (100, 0, 0)
WITH_OPEN_FLAG = "relay_flags: {open: MT124.BYPASSED, armed: MT124.ARMED, arm_expired: MT124.ARM_TIMEOUT}"


def field(rig, name, point=0):
    return rig.get(f"ST112.STATUS_ENTRIES[{point}].{name}")


def levels(rig, point=0):
    return tuple(field(rig, f"{name}_LEVEL", point) for name in ("REQUESTED", "OUTPUT", "SENSED"))


def command(rig, level, point=0, **timing):
    rig.meter.run_due_actions(rig.now_us)
    relays.command(rig.meter, point, level, rig.now_us // SECOND, 77, **timing)


def flags(rig):
    return {name for name in ("BYPASSED", "ARMED", "ARM_TIMEOUT") if rig.get(f"MT124.{name}")}


def test_which_points_and_levels_can_be_switched():
    def switchable(rig):
        return [point for point in range(8) if relays.can_switch(rig.meter, point, 0)]

    assert switchable(Rig("i210c")) == [0, 1, 2, 3, 4]
    assert switchable(Rig("sgm3000", "relays: 2")) == [0, 1]
    assert switchable(Rig("sgm3000", "relays: 0")) == [0, 1, 2]
    assert switchable(Rig("kv2c")) == []
    rig, tried = Rig(), (0, 1, 99, 100, 101)
    assert [level for level in tried if relays.can_switch(rig.meter, 0, level)] == [0, 100]
    rig.meter.set_field("ST112.STATUS_ENTRIES[0].LEVEL_SUPPORTED_FLAG", 1)
    assert [level for level in tried if relays.can_switch(rig.meter, 0, level)] == [0, 1, 99, 100]


def test_a_move_is_logged_once_with_its_time_its_user_and_its_point():
    rig = Rig("sgm3000")
    rig.set_clock(by_s=600)
    for point in (1, 1, 0):
        command(rig, 0, point)
    command(rig, 100, 2)
    logged = [each for each in rig.entries("ST74") if each["HISTORY_CODE"] == 49]
    assert [(each["HISTORY_ARGUMENT"][0], each["USER_ID"]) for each in logged] == [(1, 77), (0, 77)]
    assert logged[0]["HISTORY_TIME"] == rig.meter.time(rig.now_us)


def test_energy_counts_up_to_the_moment_of_opening():
    rig, untouched = (Rig(changes="solar_share: 0") for _ in range(2))
    for each in (rig, untouched):
        each.delivered()
        each.wait("1h")
    command(rig, 0)
    rig.wait("1h")
    assert rig.delivered() == untouched.delivered()


def test_a_delay_and_a_duration_count_down_one_after_the_other():
    rig = Rig()
    command(rig, 0, delay_s=3723, duration_s=60)
    assert levels(rig) == (0, 100, 100)
    assert field(rig, "RANDOMIZATION_COUNT_DOWN") == time(1, 2, 3)
    assert field(rig, "DURATION_COUNT_DOWN") == time(1, 3, 3)
    rig.wait("3723s")
    assert levels(rig) == OPEN
    rig.wait("60s")
    assert levels(rig) == CLOSED
    assert [(each["HISTORY_CODE"], each["USER_ID"]) for each in rig.entries("ST74")] == [(50, 0)] * 2


def test_a_count_down_shows_at_most_23_hours():
    rig = Rig()
    command(rig, 0, duration_s=30 * 3600 + 300)
    assert field(rig, "DURATION_COUNT_DOWN") == time(23, 5)
    rig.wait("10h")
    assert field(rig, "DURATION_COUNT_DOWN") == time(20, 5)


def test_a_new_command_replaces_a_running_one_and_keeps_the_level_to_return_to():
    rig = Rig("sgm3000")
    command(rig, 0, 1)
    command(rig, 100, 1, duration_s=600)
    command(rig, 0, duration_s=60)
    command(rig, 0, duration_s=120)
    command(rig, 0, 2, delay_s=30, duration_s=30)
    command(rig, 100, 2)
    rig.wait("45s")
    assert levels(rig, 2) == CLOSED
    rig.wait("45s")
    assert levels(rig) == OPEN
    rig.wait("30s")
    assert levels(rig) == CLOSED
    command(rig, 0, duration_s=60)
    command(rig, 0)
    rig.wait("10m")
    assert (levels(rig), levels(rig, 1)) == (OPEN, OPEN)


def test_the_level_to_return_to_is_never_that_of_a_delayed_command_which_was_replaced():
    rig = Rig("sgm3000")
    command(rig, 0, delay_s=600)
    command(rig, 0, duration_s=60)
    rig.wait("2m")
    assert levels(rig) == CLOSED


def test_flags_follow_the_main_relay_alone():
    rig = Rig("sgm3000", WITH_OPEN_FLAG)
    command(rig, 0, 1)
    rig.call("MP102", b"\1")
    assert flags(rig) == set()
    command(rig, 0)
    assert flags(rig) == {"BYPASSED"}
    rig.call("MP102", b"\0")
    assert flags(rig) == {"BYPASSED", "ARMED"}
    rig.wait("86399s")
    assert levels(rig) == ARMED
    rig.wait("1s")
    assert (levels(rig), levels(rig, 1), flags(rig)) == (OPEN, OPEN, {"BYPASSED", "ARM_TIMEOUT"})
    command(rig, 100)
    assert flags(rig) == set()


def test_a_control_point_has_its_own_flag():
    rig = Rig("i210c")
    for level, is_set in ((0, 1), (100, 0)):
        command(rig, level, 4)
        assert rig.get("MT115.LOCKOUT") == is_set


def test_arming_ends_a_running_command_and_a_command_ends_the_arming():
    rig = Rig("sgm3000")
    command(rig, 0, duration_s=60)
    rig.call("MP102", b"\0")
    rig.wait("2m")
    assert levels(rig) == ARMED
    command(rig, 0)
    rig.meter.press_button(rig.now_us)
    rig.wait("25h")
    assert (levels(rig), flags(rig)) == (OPEN, set())


def test_the_button_closes_only_what_is_armed():
    rig = Rig("sgm3000")
    command(rig, 0, 1)
    command(rig, 0, 2)
    for point in (0, 1):
        rig.call("MP102", (point,))
    assert [field(rig, "WAITING_TO_BE_TURNED_ON_FLAG", point) for point in range(3)] == [0, 1, 0]
    rig.meter.press_button(rig.now_us)
    assert [levels(rig, point) for point in range(3)] == [CLOSED, CLOSED, OPEN]
    assert rig.entries("ST74")[-1]["USER_ID"] == 0


def test_an_arming_that_expires_leaves_the_other_relays_alone():
    rig = Rig("sgm3000")
    command(rig, 0)
    rig.call("MP102", b"\0")
    rig.wait("25h")
    assert (levels(rig), levels(rig, 1)) == (OPEN, CLOSED)


@pytest.mark.parametrize("name", ["generic", "i210c"])
def test_a_stuck_relay_shows_the_request_and_goes_on_passing_energy(name):
    rig = Rig(name)
    before, rig.meter.relays_stuck = rig.delivered(), True
    command(rig, 0)
    rig.wait("12h")
    assert (levels(rig), rig.delivered() > before, 49 in rig.history()) == ((0, 100, 100), True, False)


def test_a_point_that_the_meter_lacks_logs_no_move():
    rig = Rig()
    before = rig.history()
    relays.switch(rig.meter, 99, 0, rig.now_us // SECOND, LogEvent.CONTROL_BY_COMMAND)
    assert rig.history() == before
