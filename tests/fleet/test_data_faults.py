"""The faults that spoil a meter's data, as they show in a fleet's readings and events.

Each is held against the same meter in a fleet with no fault, so every number has to be accounted for.
"""

from decimal import Decimal
from functools import cache
from pathlib import Path

import pytest

import emcm
from emcm.fleet.faults.kinds import DATA, KINDS
from emcm.fleet.file import parse_fleet_config
from emcm.kernel.errors import InputError
from emcm.scenario.file import load_scenario

METER = "0x00010000"
ROLLOVER_KWH = Decimal(2**31) / 1000
DELIVERED = "energy_delivered"
RECEIVED = "energy_received"


def fleet_of(profile, settings=""):
    order = "{fast_billing: 15m}"
    return f"metering: true\n{settings}\nendpoints: [{{meter: {{profile: {profile}}}, order: {order}}}]"


class Export:
    """What the controller has of the meter. Readings are by their time of day, like `01:15`."""

    def __init__(self, fleet):
        self.readings = fleet.readings()
        self.events = fleet.events()
        self.history = fleet.fault_history()

    def values(self, kind, quantity=DELIVERED):
        return {each["time"][11:16]: Decimal(each["value"]) for each in self.select(kind, quantity)}

    def select(self, kind, quantity=DELIVERED):
        wanted = (kind, quantity, None)
        return [
            each for each in self.readings if (each["kind"], each["quantity"], each.get("tier")) == wanted
        ]

    def qualities(self):
        found = {each["time"][11:16]: each["quality"].split() for each in self.select("interval")}
        return {time: quality for time, quality in found.items() if quality != ["1.0.0"]}

    def named(self, name):
        return [each for each in self.events if each["event"] == name]


@cache
def clean(profile, settings=""):
    with emcm.Fleet(fleet_of(profile, settings)) as fleet:
        fleet.advance("4h10m")
        return Export(fleet)


def spoilt(profile, kind, settings="", **keys):
    """Give a meter a fault at 01:00, and let the time pass to 04:10."""
    with emcm.Fleet(fleet_of(profile, settings)) as fleet:
        fleet.fault(kind, **{"in_": "1h", **keys})
        fleet.advance("4h10m")
        return Export(fleet)


def differences(export, profile, kind, quantity=DELIVERED, settings=""):
    usual = clean(profile, settings).values(kind, quantity)
    found = export.values(kind, quantity)
    assert found.keys() == usual.keys()
    return {time: value - usual[time] for time, value in found.items() if value != usual[time]}


def second_hour(values):
    return [values[time] for time in ("01:15", "01:30", "01:45", "02:00")]


@pytest.mark.parametrize("profile", ["i210c", "i210"])
def test_a_spike_is_in_one_interval_and_stays_in_the_register(profile):
    export = spoilt(profile, "spike", in_="67m", size="12.5 kWh")
    assert differences(export, profile, "interval") == {"01:15": Decimal("12.5")}
    registers = differences(export, profile, "register")
    assert (min(registers), set(registers.values())) == ("01:15", {Decimal("12.5")})
    assert export.qualities() == clean(profile).qualities()
    at = "2027-01-04T01:07:00+00:00"
    expected = {"start": at, "end": at, "ongoing": False, "size": 12.5, "unit": "kWh"}
    assert export.history == [{"endpoint": METER, "fault": "spike", **expected}]


def test_a_spike_sets_the_demand_and_can_overflow_its_interval(emcm_fleet):
    fleet = emcm_fleet(fleet_of("kv2c"))
    fleet.fault("spike", in_="67m", size="1000kWh")
    fleet.advance("69m")
    assert fleet.get(METER, "MT110")  # the instruments still fit their fields
    fleet.advance("1h")
    export = Export(fleet)
    assert (export.values("interval")["01:15"], export.qualities()) == (
        Decimal("65.535"),
        {"01:15": ["1.4.1"]},
    )
    assert 4_000_000 < fleet.get(METER, "ST23.TOT_DATA_BLOCK.DEMANDS[0].DEMAND[0]") < 4_100_000


def test_a_stuck_register_no_longer_agrees_with_the_intervals():
    export = spoilt("i210c", "stuck_register", for_="1h")
    assert differences(export, "i210c", "interval") == {}
    registers = export.values("register")
    assert len(set(second_hour(registers)[:3])) == 1
    missed = sum(second_hour(export.values("interval")))
    assert differences(export, "i210c", "register")["04:00"] == -missed < 0
    assert [(each["start"][11:19], each["end"][11:19]) for each in export.history] == [
        ("01:00:00", "02:00:00")
    ]


def test_an_energy_only_meter_with_a_stuck_register_seems_to_use_nothing():
    export = spoilt("i210", "stuck_register", for_="1h")
    assert second_hour(export.values("interval"))[1:3] == [0, 0]
    assert export.qualities() == clean("i210").qualities()


def test_a_rollover_leaves_the_load_profile_alone_and_the_tiers_adding_up(emcm_fleet):
    fleet = emcm_fleet(fleet_of("i210c"))
    fleet.fault("rollover", in_="1h", for_="100m")
    fleet.advance("4h10m")
    export = Export(fleet)
    assert differences(export, "i210c", "interval") == {}
    registers = export.values("register")
    assert ROLLOVER_KWH - 1 < registers["02:30"] < ROLLOVER_KWH
    assert 0 < registers["02:45"] < 1
    [strike] = export.history
    assert strike["end"][11:19] == "02:40:00"
    assert differences(export, "i210c", "register")["02:30"] == Decimal(str(strike["size"]))
    table = fleet.get(METER, "ST23")
    in_tiers = sum(tier["SUMMATIONS"][0] for tier in table["TIER_DATA_BLOCK"])
    assert in_tiers % 2**31 == table["TOT_DATA_BLOCK"]["SUMMATIONS"][0]


def test_a_derived_interval_is_right_across_a_rollover_and_skipped_across_the_jump():
    export = spoilt("i210", "rollover", in_="67m", for_="93m")
    assert export.values("register")["02:45"] < 1
    assert list(differences(export, "i210", "interval")) == ["01:15"]
    assert export.values("interval")["01:15"] == 0
    assert "1.4.4" in export.qualities()["01:15"]


@pytest.mark.parametrize("settings", ["", "loads: varied"])
def test_reverse_flow_moves_the_energy_to_the_other_channel(settings):
    export = spoilt("i210c", "reverse_flow", settings, for_="1h")
    usual = second_hour(clean("i210c", settings).values("interval"))
    assert second_hour(export.values("interval", RECEIVED)) == usual != [0] * 4
    assert second_hour(export.values("interval")) == [0] * 4
    assert len(differences(export, "i210c", "interval", settings=settings)) == 4
    assert differences(export, "i210c", "register", RECEIVED, settings)["04:00"] == sum(usual)
    assert [each["state"] for each in export.named("flag_reverse_rotation")] == ["set"]


@pytest.mark.parametrize(("size", "counted"), [("0%", 1), ("75%", 0.25), ("100%", 0)])
def test_tampering_hides_a_share_of_the_energy(size, counted):
    export = spoilt("i210c", "tamper", for_="1h", size=size)
    usual = sum(second_hour(clean("i210c").values("interval")))
    found = sum(second_hour(export.values("interval")))
    assert float(found) == pytest.approx(float(usual) * counted, abs=0.001)
    assert differences(export, "i210c", "register").get("04:00", 0) == found - usual
    assert [each["state"] for each in export.named("flag_tamper")] == ["set"]


def test_a_flag_can_be_cleared_only_once_its_fault_has_ended(emcm_fleet):
    fleet = emcm_fleet(fleet_of("i210c"))
    fleet.fault("tamper", for_="1h")
    for stays_up in (True, False):
        fleet.advance("40m")
        fleet.request("clear_flags")
        assert fleet.get(METER, "ST3.TAMPER_DETECT_FLAG") == stays_up


@pytest.mark.parametrize(("size", "was", "code"), [("5m/h", "fast", "1.4.128"), ("-2h/d", "slow", "1.4.64")])
def test_a_drifting_clock_shows_only_when_the_endpoint_sets_it(size, was, code):
    export = spoilt("i210c", "clock_drift", for_="2h", size=size)
    settings = export.named("clock_set")
    errors_s = [int(str(each["detail"]).split(" s " + was)[0].split()[-1]) for each in settings]
    assert 600 - 65 <= sum(errors_s) <= 600 + 5
    assert len(settings) <= sum(code in quality for quality in export.qualities().values())
    assert len(export.qualities()) <= 2 * len(settings)
    # Energy has moved between intervals, and none is lost.
    moved = differences(export, "i210c", "interval")
    assert len(moved) > 4
    assert abs(sum(moved.values())) < Decimal("0.03")


def test_a_clock_that_nobody_sets_drifts_at_its_rate_and_flags_no_interval(emcm_fleet):
    fleet = emcm_fleet(fleet_of("i210c"))
    fleet.request("setting", name="clock_tolerance", value=0)
    fleet.advance("1h")
    fleet.fault("clock_drift", for_="20h", size="9s/h")
    fleet.advance("22h")
    ahead_s = seconds_of(fleet.get(METER, "ST52.CLOCK_CALENDAR")) - seconds_of(fleet.status()["time"])
    assert ahead_s == pytest.approx(180, abs=1)
    export = Export(fleet)
    assert (export.qualities(), export.named("clock_set")) == ({}, [])
    assert len(export.values("interval")) >= 90


def seconds_of(time):
    hours, minutes, seconds = map(int, time[11:19].split(":"))
    return 3600 * hours + 60 * minutes + seconds


@pytest.mark.parametrize(("kind", "size", "volts"), [("sag", "50%", 120), ("swell", "125%", 300)])
def test_a_sag_or_a_swell_is_logged_or_counted(kind, size, volts):
    [event] = [
        each
        for each in spoilt("i210c", kind, size=size, for_="2s").named(kind)
        if "T01:00:00" in each["time"]
    ]
    assert event["detail"]["cycles"] == 120
    assert float(event["detail"]["volts"][0]) == pytest.approx(volts, rel=0.02)
    assert len(spoilt("i210", kind).named(kind)) == len(clean("i210").named(kind)) + 1


def test_a_fault_with_no_effect_is_not_listed(emcm_fleet):
    fleet = emcm_fleet(fleet_of("i210c"))
    fleet.advance("20m")
    fleet.request("disconnect")
    fleet.fault("stuck_register", for_="10m")
    fleet.advance("20m")
    fleet.fault("power", for_="5m")
    fleet.fault("spike")
    fleet.fault("sag")
    fleet.advance("20m")
    assert fleet.faults_fired == {"power_cut": 1}

    fleet.fault("stuck_register", for_="1h")
    fleet.advance("20m")
    fleet.request("connect")
    fleet.advance("5m")
    fleet.fault("meter_swap")
    stuck = fleet.fault_history()[1]
    assert (stuck["fault"], stuck["start"][11:16], stuck["end"][11:16]) == (
        "stuck_register",
        "01:00",
        "01:25",
    )


@pytest.mark.parametrize("loads", ["plain", "varied"])
def test_a_restart_ends_the_faults_and_keeps_what_they_did(tmp_path, loads):
    def spoil(fleet):
        fleet.advance("1h")
        for kind in ("spike", "rollover", "stuck_register", "tamper", "reverse_flow", "clock_drift"):
            fleet.fault(kind)
            fleet.advance("20m")

    def tables(fleet):
        fleet.advance("3h")
        return [fleet.table(METER, name) for name in ("ST3", "ST23", "ST52", "ST64")], fleet.fault_history()

    text = f"loads: {loads}\nendpoints: [{{meter: {{profile: i210c}}}}]"
    with emcm.Fleet(text) as fleet:
        spoil(fleet)
        fleet.heal()
        healed = tables(fleet)
    with emcm.Fleet(text, state=tmp_path) as fleet:
        spoil(fleet)
    with emcm.Fleet(text, state=tmp_path) as fleet:
        assert tables(fleet) == healed
    assert [each["end"][11:16] for each in healed[1]] == ["01:00", "01:20", *["03:00"] * 4]


@pytest.mark.parametrize(
    ("endpoint", "kind", "keys", "cause"),
    [
        ("meter: {profile: i210}", "clock_drift", {}, "needs a meter with a clock .* i210 has none"),
        ("meter: {profile: generic}", "sag", {}, "needs a meter with a log or counters"),
        ("meter: {profile: generic, ni_format1: 0}", "rollover", {}, "within 15 digits"),
        ("kind: g3", "spike", {}, "a G3 endpoint takes no fault spike"),
        ("count: 1", "spike", {"size": "25"}, "write it like 25kWh"),
        ("count: 1", "sag", {"size": "115%"}, "use 10% to 90%"),
        ("count: 1", "swell", {"for_": "1h"}, "at most 1m"),
        ("count: 1", "clock_drift", {"size": "11m/h"}, "out of range"),
        ("count: 1", "stuck_register", {"size": "1%"}, "takes no 'size'"),
    ],
)
def test_what_a_meter_cannot_show_is_refused(emcm_fleet, endpoint, kind, keys, cause):
    with pytest.raises(InputError, match=cause):
        emcm_fleet(f"endpoints: [{{{endpoint}}}]").fault(kind, **keys)


def test_a_live_fleet_passes_over_meters_that_cannot_show_it_and_refuses_real_ones(fleetctl, live):
    entries = "{group: a, meter: {profile: i210}}, {group: a}, {group: bench, meter: {port: ./no-such-port}}"
    live(f"endpoints: [{entries}]")
    done = fleetctl("fault", "sag", "--to", "a", "--size", "70%")
    assert ("into 1 of" in done.stdout, "passed over 1" in done.stderr) == (True, True)
    assert "a real meter's data is not ours" in fleetctl("fault", "spike", status=2).stderr
    _heading, row = fleetctl("fault", "history").stdout.splitlines()
    assert row.split()[2:6] == [METER, "sag", "70", "%"]


def test_the_example_is_a_scenario_with_every_kind():
    fleet = parse_fleet_config("metering: true\nendpoints: [{meter: {profile: i210c}}]")
    steps = load_scenario(Path(__file__).parents[2] / "examples/bad-data.yaml", fleet).steps
    kinds = {step.fault.name for step in steps if step.verb == "fault"}
    assert kinds == {name for name, kind in KINDS.items() if kind.where == DATA}
