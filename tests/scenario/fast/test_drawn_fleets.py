"""`simulate --fast` stores what a full simulation does, on fleets and earlier states drawn from seeds."""

from random import Random

import pytest

from tests.helpers.fast import simulate, simulate_both_ways
from tests.helpers.metering import TWO_SETS

# Each with a day that is two or three before a change of daylight saving, or of the season.
ZONES_AND_DAYS = [
    ("America/New_York", "2027-03-12"),
    ("America/New_York", "2027-11-05"),
    ("America/Havana", "2027-03-12"),
    ("America/Havana", "2027-11-05"),
    ("Australia/Lord_Howe", "2027-04-01"),
    ("Australia/Lord_Howe", "2027-09-30"),
    ("Asia/Kathmandu", "2027-05-29"),
    ("UTC", "2027-02-26"),
]
METERS = [
    "profile: generic",
    "profile: i210",
    "profile: i210c",
    "profile: i210c, mode: demand",
    "profile: i210c, solar_share: 100%",
    "profile: kv2c",
    "profile: kv2c, mode: demand-lp, byte_order: big",
    "profile: kv2c, protocol: c1222",
    "profile: i210, protocol: c1222",
    "profile: sgm3000, protocol: c1221",
    "profile: sgm3000, disturbance_every: 5h",
    "profile: i210c, disturbance_every: 1h",
    "profile: kv2c, disturbance_every: 10m",
    "profile: kv2c, mode: demand, disturbance_every: 5h",
    "profile: two-sets.yaml",
    "profile: generic, tables: {ST61: {fields: {MAX_INT_TIME_SET1: 60, NBR_BLK_INTS_SET1: 5}}}",
    "profile: generic, tables: {ST61: {fields: {NBR_BLKS_SET1: 3, NBR_BLK_INTS_SET1: 8}}}",
    "profile: generic, tables: {ST62: {fields: {INT_FMT_CDE1: UINT8}}}",
    "profile: generic, tables: {ST21: {fields: {NBR_OCCUR: 3}}, ST22: {fields: {MIN_OR_MAX_FLAGS: [1]}}}",
    "profile: generic, tables: {ST62: {fields: {LP_SEL_SET1: [{}, {LP_SOURCE_SELECT: 9}]}}}",
]
ORDER_KEYS = {
    "spread": ["0s", "1m", "14m"],
    "billing": ["off", "1h", "6h"],
    "billing_at": ["02:30", "00:15:06", "23:59:59", "00:00:05"],
    "use_self_read": ["true"],
    "demand_reset": ["daily", "monthly"],
    "fast_billing": ["off", "15m", "1h"],
    "load_profile": ["[off]", "[1h]", "[5m, 30m]", "[15m, 1d]", "[1d, 15m]"],
    "power_quality": ["15m", "6h"],
    "events": ["off", "5m", "4h"],
    "event_records": ["1", "2"],
    "flags": ["off", "2m", "1d"],
}
# What may have happened before, in a full simulation. Much of it has effects that outlast that.
EARLIER_STEPS = [
    "{fault: power, for: 50m}",
    "{fault: power, for: 5h}",
    "{fault: clock_drift, size: 30s/h, for: 1h}",
    "{fault: clock_drift, size: -30s/h, for: 1h}",
    "{fault: clock_drift, size: 200s/h, for: 2h}",
    "{fault: tamper, size: 60%, for: 1d}",
    "{fault: stuck_register, for: 1h}",
    "{fault: rollover, for: 1d}",
    "{request: disconnect}",
    "{request: season, season: 2, start: 20h, end: 45h}",
    "{request: price_signal, on: true, start: 9h, end: 33h}",
    "{request: demand_reset, start: 27h}",
    '{request: firmware, version: "2.0", hex: "01 02 03", start: 31h}',
    "{order: {billing: 12h}}",
    "{send: {steps: [{write: ST15, offset: 0, hex: 0a000000}]}, start_in: 11h}",
]


def draw_fleet(draw):
    zone, day = draw.choice(ZONES_AND_DAYS)
    start = f"{day}T{draw.randrange(24):02}:{draw.randrange(60):02}:{draw.randrange(60):02}Z"
    text = f"metering: true\nseed: {draw.randrange(1000)}\ntimezone: {zone}\nstart: {start}\n"
    text += f"loads: {draw.choice(['plain', 'varied'])}\n"
    text += f"keep_readings: {draw.choice(['90d', '90d', '90d', '3d', '30h'])}\nendpoints:\n"
    for meter in draw.sample(METERS, 3):
        keys = draw.sample(sorted(ORDER_KEYS), draw.randrange(4))
        order = ", ".join(f"{key}: {draw.choice(ORDER_KEYS[key])}" for key in keys)
        text += f"  - {{meter: {{{meter}}}, order: {{{order}}}}}\n"
    return text


@pytest.mark.accept
@pytest.mark.parametrize("seed", range(1, 61))
def test_a_drawn_fleet(tmp_path, seed):
    draw = Random(seed)
    (tmp_path / "two-sets.yaml").write_text(TWO_SETS)
    fleet = draw_fleet(draw)
    print(fleet)
    if draw.random() < 0.6:
        steps = ["wait: 40m", *draw.sample(EARLIER_STEPS, 2)]
        print(steps)
        simulate(fleet, tmp_path / "full", f"{draw.randrange(60, 200)}m", steps)
    simulate_both_ways(tmp_path, fleet, f"{draw.randrange(3 * 86400, 4 * 86400)}s")
