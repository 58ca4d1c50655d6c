"""What a day of metering costs, and whether one narrow access point carries it."""

import shutil
from dataclasses import dataclass, field
from pathlib import Path

from emcm.benchmark.figure import Figure
from emcm.benchmark.harness import BenchmarkHarness
from emcm.controller.metering import queries
from emcm.kernel import event_loop
from emcm.kernel.clock import DAY, HOUR, MINUTE, SECOND

CAPACITY = Path(__file__).with_name("capacity.yaml")
FULL_ACCESS_POINT = 14_000
BPS = 20_000
SESSIONS = 97
EXCHANGES = 17
_DAY_FLEET = 1_400
_MONTH_FLEET = 200
_MONTH_DAYS = 30
_YEAR_FLEET = 100
_YEAR_DAYS = 365
_QUARTER_US = 15 * MINUTE
# All boot at once, and the backlog from that has to drain first.
_WARM_UP_US = 6 * HOUR
_PINGS = 5


@dataclass(slots=True)
class CapacityResult:
    """How well one narrow access point carried a day of metering."""

    # Intervals that had not arrived a quarter of an hour after their end, for each meter, at each such time.
    backlogs: list[float] = field(default_factory=list)
    slowest_ping_s: float = 0
    uplink_bytes: float = 0  # for each meter and quarter of an hour
    billed: float = 0  # the share of meters whose daily billing came


def _simulate_in_floors(harness: BenchmarkHarness, meters: int, days: int, loads: str, *flags: str) -> float:
    """Return the CPU that some days of metering take, in floors."""
    endpoints = f"[{{count: {meters}, meter: {{profile: i210c}}}}]"
    folder = harness.home(f"metering: true\nloads: {loads}\nkeep_readings: 400d\nendpoints: {endpoints}\n")
    usage = harness.fleetctl(folder, "simulate", "--for", f"{days}d", *flags, with_floor=True)
    shutil.rmtree(folder)
    return usage.cpu_s / (meters * days * SESSIONS * EXCHANGES * usage.floor_us / 1e6)


def _day_in_floors(harness: BenchmarkHarness) -> float:
    return _simulate_in_floors(harness, harness.size(_DAY_FLEET), 1, "plain")


def _fast_against_full(harness: BenchmarkHarness) -> float:
    """Return the CPU of a meter-day in a year with `--fast`, as a share of that in a full simulation."""
    fast = _simulate_in_floors(harness, harness.size(_YEAR_FLEET), _YEAR_DAYS, "plain", "--fast")
    return fast / harness.once(_day_in_floors)


def _varied_against_plain(harness: BenchmarkHarness) -> float:
    """Return the CPU of a month with varied loads, as a multiple of that with plain ones."""
    homes = harness.size(_MONTH_FLEET)
    varied = _simulate_in_floors(harness, homes, _MONTH_DAYS, "varied")
    return varied / _simulate_in_floors(harness, homes, _MONTH_DAYS, "plain")


async def carry(state: Path, meters: int, bps: int, span_us: int = DAY) -> CapacityResult:
    """Run a metering fleet on a narrow radio, with pings, and count what arrives.

    It runs in this process, as it has to ping and count as it goes.
    """
    from emcm.fleet.file import parse_fleet_config
    from emcm.fleet.fleet import open_fleet
    from emcm.protocols.pb.metering_pb2 import Request
    from emcm.runtime.metering_commands import operations_of

    text = f"metering: true\nradio: {{uplink_bps: {bps}, downlink_bps: {bps}}}\n"
    config = parse_fleet_config(
        f"{text}endpoints: [{{count: {meters}, meter: {{profile: {CAPACITY.name}}}}}]", folder=CAPACITY.parent
    )
    found = CapacityResult()
    pings_us = list[int]()
    async with open_fleet(config, state) as fleet:
        began_us = fleet.clock.now_us
        addresses = fleet.resolve("all")
        counts = fleet.radio.cells[0].access_point.up.counts
        await fleet.advance(_WARM_UP_US)
        sent = sum(size for _, size in counts.values())
        for quarter in range(span_us // _QUARTER_US):
            for turn in range(quarter * _PINGS, (quarter + 1) * _PINGS):
                pinged = [addresses[turn * 7919 % meters]]
                operations_of(fleet).service.requests.start(
                    pinged, Request(ping={}), lambda reply: pings_us.append(reply.took_us)
                )
                await fleet.advance(_QUARTER_US // _PINGS)
            stored = await queries.count_intervals(fleet.store)
            found.backlogs.append((fleet.clock.now_us - began_us) // _QUARTER_US - 1 - stored / meters)
        found.uplink_bytes = (sum(size for _, size in counts.values()) - sent) / meters / len(found.backlogs)
        billed = await queries.count_billed_endpoints(fleet.store, fleet.clock.now_us // DAY)
    found.slowest_ping_s = max(pings_us) / SECOND
    found.billed = billed / meters
    return found


def _capacity(harness: BenchmarkHarness) -> CapacityResult:
    folder = harness.home("")
    try:
        return event_loop.run(carry(folder, harness.size(FULL_ACCESS_POINT), max(1000, harness.size(BPS))))
    finally:
        shutil.rmtree(folder)


FIGURES = (
    Figure(
        "metering-day",
        "A day of 1,400 i210c meters",
        "floors",
        lambda harness: harness.once(_day_in_floors),
        must=5,
        aim=2,
        slow=True,
    ),
    Figure(
        "fast-simulation",
        "A year of 100 i210c meters with --fast: CPU for a meter-day, against a full simulation",
        "x",
        _fast_against_full,
        must=0.05,
        aim=0.01,
        slow=True,
    ),
    Figure(
        "varied-loads",
        "A month of 200 homes: CPU with varied loads, against plain ones",
        "x",
        _varied_against_plain,
        must=1.2,
        slow=True,
    ),
    Figure(
        "capacity-backlog",
        "14,000 meters at 20 kbit/s: intervals overdue after a day",
        "a meter",
        lambda harness: harness.once(_capacity).backlogs[-1],
        must=0.01,
        slow=True,
    ),
    Figure(
        "capacity-billed",
        "The same: meters billed",
        "%",
        lambda harness: 100 * harness.once(_capacity).billed,
        must=100,
        more_is_better=True,
        slow=True,
    ),
    Figure(
        "capacity-bytes",
        "The same: uplink for each meter in 15 minutes",
        "bytes",
        lambda harness: harness.once(_capacity).uplink_bytes,
        must=160,
        slow=True,
    ),
    Figure(
        "capacity-ping",
        "The same: the slowest of 480 pings",
        "s",
        lambda harness: harness.once(_capacity).slowest_ping_s,
        must=20,
        slow=True,
    ),
)
