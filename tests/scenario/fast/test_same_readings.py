"""`simulate --fast` stores the readings and events of a full simulation, with far fewer sessions."""

import pytest

from emcm.fleet.meter_lines import MeterLines
from tests.helpers.fast import assert_same_history, events, exported, rows, simulate, simulate_both_ways
from tests.helpers.metering import TWO_SETS

PROFILES = ["generic", "i210", "i210c", "kv2c", "sgm3000"]
MODES = [f"{name}, mode: {mode}" for name in ("i210c", "kv2c") for mode in ("demand", "demand-lp")]
# Each is two days before a change of daylight saving in New York.
SPRING = "2027-03-12T09:07:11Z"
AUTUMN = "2027-11-05T17:44:59Z"


def fleet_of(*entries, start=SPRING, settings=""):
    """Each entry is a profile, or a profile and a data order."""
    text = f"metering: true\ntimezone: America/New_York\nstart: {start}\n{settings}\nendpoints:\n"
    for entry in entries:
        profile, order = (entry, "") if isinstance(entry, str) else entry
        text += f"  - {{meter: {{profile: {profile}}}, order: {{{order}}}}}\n"
    return text


@pytest.fixture
def sessions(monkeypatch):
    """A list that gets the endpoint's address for each session with a meter."""
    addresses = []
    connect = MeterLines.connect

    def note(lines, address):
        addresses.append(address)
        return connect(lines, address)

    monkeypatch.setattr(MeterLines, "connect", note)
    return addresses


def test_across_a_change_of_daylight_saving(tmp_path):
    fleet = fleet_of("i210c, solar_share: 100%, disturbance_every: 1d", "i210", "kv2c")
    assert simulate_both_ways(tmp_path, fleet, "84h", forms=("csv", "jsonl", "espi")) == []
    # The endpoints also remember the same, down to the network times of the load profile's blocks.
    memory = "SELECT * FROM endpoint_memory"
    assert rows(tmp_path / "fast", memory) == rows(tmp_path / "full", memory)


@pytest.mark.accept
@pytest.mark.parametrize("loads", ["plain", "varied"])
@pytest.mark.parametrize("start", [SPRING, AUTUMN])
def test_every_profile_across_both_changes(tmp_path, start, loads):
    with_solar = [f"{name}, solar_share: 100%" for name in PROFILES]
    fleet = fleet_of(*PROFILES, *MODES, *with_solar, start=start, settings=f"loads: {loads}")
    assert simulate_both_ways(tmp_path, fleet, "7d", forms=("csv", "jsonl", "espi")) == []


@pytest.mark.accept
def test_a_year_with_its_seasons_and_monthly_resets(tmp_path):
    fleet = fleet_of(("i210c", "demand_reset: monthly"), settings="loads: varied\nkeep_readings: 400d")
    assert simulate_both_ways(tmp_path, fleet, "366d") == []


def test_other_orders_across_a_change_of_season(tmp_path):
    (tmp_path / "two-sets.yaml").write_text(TWO_SETS)
    fleet = fleet_of(
        ("two-sets.yaml", "load_profile: [1h, 30m], billing: 6h, spread: 14m"),
        ("sgm3000", "demand_reset: daily, power_quality: 6h, fast_billing: 1h"),
        # Its poll is still under way when the billing read falls due.
        ("kv2c", "billing_at: '00:15:06', spread: 0s"),
        start="2027-05-30T12:00:00Z",
        settings="loads: varied",
    )
    assert simulate_both_ways(tmp_path, fleet, "66h") == []


def test_a_set_that_is_polled_daily_sees_the_change_of_daylight_saving(tmp_path):
    order = "load_profile: [1d, 1h], billing: off, flags: off, events: off"
    simulate_both_ways(tmp_path, fleet_of(("kv2c", order), start=AUTUMN), "5d")


@pytest.mark.parametrize("profile", ["i210c", "i210"])
def test_few_sessions_are_left(tmp_path, sessions, profile):
    simulate(fleet_of(profile, start="2027-01-04T00:00:00Z"), tmp_path / "state", "10d", fast=True)
    assert len(exported(tmp_path / "state", kind="interval", quantities=["energy_delivered"])) > 950
    # A full simulation has 97 a day, or 192 with fast billing.
    assert len(sessions) < 45


def test_full_and_fast_go_on_from_each_other(tmp_path):
    fleet = fleet_of("i210c", "i210")
    simulate(fleet, tmp_path / "full", "45h")
    for duration, fast in [("2h", False), ("31h", True), ("10h", True), ("2h", False)]:
        simulate(fleet, tmp_path / "mixed", duration, fast=fast)
    assert exported(tmp_path / "mixed") == exported(tmp_path / "full")


def test_what_an_earlier_run_left_to_do_is_done(tmp_path):
    fleet = fleet_of("sgm3000")
    steps = [
        "wait: 20m",
        "{fault: clock_drift, size: -30s/h, for: 1h}",
        "{request: price_signal, on: true, start: 9h, end: 17h}",
        '{request: firmware, version: "2.0", hex: "01 02 03", start: 25h}',
        "{fault: power, in: 90m, for: 5h}",
    ]
    simulate(fleet, tmp_path / "full", "3h", steps)
    assert simulate_both_ways(tmp_path, fleet, "40h") == []


def test_an_unfinished_campaign_changes_the_multiplier_on_time(tmp_path):
    fleet = fleet_of("i210c")
    steps = ["wait: 20m", "{send: {steps: [{write: ST15, offset: 0, hex: 0a000000}]}, start_in: 5h}"]
    simulate(fleet, tmp_path / "full", "1h", steps)
    simulate_both_ways(tmp_path, fleet, "30h")
    assert "configuration_changed" in [name for _, _, name, _, _ in events(tmp_path / "fast")]


def test_the_same_readings_are_deleted_as_too_old(tmp_path):
    notes = simulate_both_ways(tmp_path, fleet_of("i210c", settings="keep_readings: 20h"), "80h")
    assert notes == [
        "only the last 20h of readings are kept; for more, raise `keep_readings` in the fleet file"
    ]


def test_jobs_give_the_same(tmp_path):
    fleet = fleet_of("i210c", "kv2c", settings="radio: {endpoints_per_access_point: 1}")
    simulate(fleet, tmp_path / "one", "3d", fast=True)
    simulate(fleet, tmp_path / "two", "3d", fast=True, jobs=2)
    assert_same_history(tmp_path / "one", tmp_path / "two")
