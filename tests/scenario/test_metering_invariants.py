"""Each invariant catches a bug that is planted for it."""

import pytest

from emcm.client import billing, load_profile, polled_tables
from emcm.controller.metering import billing as stored_billing
from emcm.controller.metering import load_profile as stored_profile
from emcm.endpoint.metering.load_profile import _SentMap
from emcm.fleet.faults.history import FaultHistory
from emcm.fleet.faults.injector import FaultInjector
from emcm.fleet.faults.line import LineObserver
from emcm.fleet.file import parse_fleet_config
from emcm.fleet.fleet import open_fleet
from emcm.kernel.clock import DAY
from emcm.meter import data_faults
from emcm.protocols.c1218 import services
from emcm.scenario.file import parse_scenario
from emcm.scenario.play import play
from emcm.scenario.soak.drawing import SoakOptions, draw_scenario
from tests.helpers.fleet import A
from tests.helpers.metering import Metered

FLEET = "fleet: {metering: true, endpoints: [{meter: {profile: i210c}}]}\n"
BUGS = {
    "stored_once": ((stored_profile, "bisect_left", lambda *_: 0), "wait: 16m", "fault: reset", "wait: 15m"),
    "no_reading_lost": (
        (
            _SentMap,
            "move_to",
            lambda self, newest_s, _: (setattr(self, "newest_s", newest_s), setattr(self, "unsent", 1)),
        ),
        "wait: 20m",
        "{fault: reset, for: 40m}",
        "wait: 1h",
    ),
    "intervals_add_up": (
        (load_profile.ProfileInterval, "add", lambda *_: None),
        "wait: 35m",
        "shift_clock: 1h",
        "wait: 2h",
    ),
    "no_late_relay": (
        (polled_tables, "MARGIN_US", -DAY),
        "wait: 1m",
        "{fault: meter_busy, after: packet 5, for: 8s}",
        "{request: disconnect, end: 4s}",
        "wait: 1m",
    ),
    "demand_reset_once": (
        (billing, "reset_count", lambda *_: 0),
        "wait: 1m",
        "{fault: reset, after: procedure 1}",
        "request: demand_reset",
        "wait: 1m",
    ),
}


@pytest.mark.parametrize("invariant", BUGS)
def test_a_planted_bug_is_caught(monkeypatch, invariant):
    bug, *steps = BUGS[invariant]
    scenario = parse_scenario(FLEET + "steps:\n" + "".join(f"  - {step}\n" for step in steps), "bug.yaml")
    assert play(scenario).violation is None
    monkeypatch.setattr(*bug)
    assert play(scenario).violation.invariant == invariant


def rise_with_no_rollover(old, new, rollover, uom):
    return new - old if 0 <= new - old < rollover / 2 else None


@pytest.mark.parametrize(
    ("profile", "fault", "bug", "invariant"),
    [
        ("i210c", "spike", (FaultHistory, "add", lambda *_: None), "data_matches_history"),
        ("i210c", "stuck_register", (FaultHistory, "end", lambda *_: None), "data_matches_history"),
        ("i210c", "reverse_flow", (data_faults, "raise_flags", lambda _: None), "data_matches_history"),
        ("i210", "rollover, for: 40m", (stored_billing, "_rise", rise_with_no_rollover), "intervals_add_up"),
        ("i210c", "stuck_register", (load_profile, "pack", lambda _: ([1, 0], [])), "intervals_add_up"),
        (
            "i210c",
            "clock_drift, size: 9s/h",
            (load_profile, "pack", lambda _: ([1, 0], [])),
            "intervals_add_up",
        ),
    ],
)
def test_a_fault_in_the_data_hides_no_planted_bug(monkeypatch, profile, fault, bug, invariant):
    fleet = (
        f"{{metering: true, endpoints: [{{meter: {{profile: {profile}}}, order: {{fast_billing: 15m}}}}]}}"
    )
    steps = f"[{{wait: 1m}}, {{fault: {fault}}}, {{wait: 50m}}, {{heal: all}}, {{wait: 20m}}]"
    scenario = parse_scenario(f"fleet: {fleet}\nsteps: {steps}", "bug.yaml")
    assert play(scenario).violation is None
    monkeypatch.setattr(*bug)
    assert play(scenario).violation.invariant == invariant


@pytest.mark.parametrize("seeds", [range(1, 2), pytest.param(range(1, 201), marks=pytest.mark.accept)])
def test_the_soak_passes_with_metering(seeds):
    for seed in seeds:
        result = play(parse_scenario(draw_scenario(seed, SoakOptions(metering=True)).text(), f"seed {seed}"))
        assert result.violation is None, result.explain()


async def test_without_allow_writes_nothing_is_written(tmp_path):
    writes = []

    class Watch(LineObserver):
        def answered(self, request, reply, *, dropped):
            if (access := services.table_access(request)) and access.is_write:
                writes.append(request)

    layout = parse_fleet_config("metering: true\nendpoints: [{meter: {profile: i210c, allow_writes: false}}]")
    async with open_fleet(layout, tmp_path) as fleet:
        rig = Metered(fleet)
        FaultInjector(fleet, lambda _: Watch()).watch(A)
        rig.shift_clock(300)
        # Past the controller's own refusal.
        asked = [rig.start_request(name) for name in ("disconnect", "arm", "demand_reset", "clear_flags")]
        asked.append(rig.start_request("write_table", table="ST5", hex="41"))
        await rig.wait("2h1m")
        assert {reply.status for [reply] in asked} == {"REFUSED"}
        assert len(await rig.events("time_sync_error")) == 1
        assert len(await rig.readings("interval")) == 8
    assert not writes
