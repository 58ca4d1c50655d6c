"""Drawn flickers through real endpoints. The truth comes from the drawn times, and not from a detector."""

import random
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import pytest

from emcm.controller.metering import queries
from emcm.kernel.clock import MINUTE, SECOND
from tests.helpers.fleet import A
from tests.helpers.metering import metered

CASES = sorted((Path(__file__).parent / "cases").glob("*.yaml"))
INTERRUPTION_S = 15
SETTLE_S = 3
BLACKOUT_S = 3600


class Interruption(NamedTuple):
    start_s: float
    end_s: float


def draw_flicker(dice):
    """Draw up to 14 interruptions, mostly close together. Half of the flickers end in a blackout."""
    interruptions = []
    start_s = dice.uniform(0, 60)
    longest_s = dice.choice((2, 10, 14.9, 20))
    for _ in range(dice.randint(1, 14)):
        end_s = start_s + dice.uniform(0.2, longest_s)
        interruptions.append(Interruption(start_s, end_s))
        longest_return_s = dice.choice((2.9, 2.9, 2.9, 2.9, 8))
        start_s = end_s + dice.uniform(0.2, longest_return_s)
    if dice.random() < 0.5:
        interruptions.append(Interruption(start_s, BLACKOUT_S))
    return interruptions


def to_outages(interruptions):
    """Group the interruptions that have less than the settling time between them."""
    outages = [[interruptions[0]]]
    for each in interruptions[1:]:
        if each.start_s - outages[-1][-1].end_s < SETTLE_S:
            outages[-1].append(each)
        else:
            outages.append([each])
    return outages


def is_sustained(outage, limit_s):
    longest_s = max(each.end_s - each.start_s for each in outage)
    return longest_s > INTERRUPTION_S or outage[-1].end_s - outage[0].start_s > limit_s


def judge(outage, limit_s, power_fails):
    """Return an outage's kind, and whether any of `power_fails`, the spans of alarm, stands for it."""
    start_s = outage[0].start_s
    end_s = outage[-1].end_s
    if end_s == BLACKOUT_S:
        return "blackout", any(cleared_s is None for _, cleared_s in power_fails)
    if is_sustained(outage, limit_s):
        # An endpoint that is still gasping for an earlier outage has this one under the same alarm.
        return "sustained", any(
            failed_s <= end_s and (cleared_s is None or cleared_s >= start_s)
            for failed_s, cleared_s in power_fails
        )
    return "momentary", any(int(start_s) <= failed_s <= end_s for failed_s, _ in power_fails)


async def gasped_alarms(rig, since_us):
    """Return each endpoint's power fails that a last gasp raised, as seconds of their set and their clear."""
    alarms = defaultdict(list)
    is_gasped = {}
    for event in await queries.events(rig.fleet.store):
        if event.name != "power_fail":
            continue
        if event.state == "set":
            is_gasped[event.endpoint] = event.detail["source"] == "last_gasp"
            if is_gasped[event.endpoint]:
                alarms[event.endpoint].append([(event.time_us - since_us) / SECOND, None])
        elif is_gasped[event.endpoint]:
            alarms[event.endpoint][-1][1] = (event.received_us - since_us) / SECOND
    return alarms


@pytest.mark.timeout(900)
@pytest.mark.parametrize("count", [60, pytest.param(2000, marks=pytest.mark.accept)])
async def test_sustained_outages_are_reported_by_a_last_gasp_after_any_flicker(tmp_path, count):
    dice = random.Random(count)
    limits_s = {A + n: dice.choice((0, 120, *dice.choices(range(121), k=6))) for n in range(count)}
    flickers = {address: draw_flicker(dice) for address in limits_s}
    async with metered(tmp_path, "kv2c", count, order="{load_profile: off, events: off, flags: off}") as rig:
        await rig.wait("20m")
        for address, limit_s in limits_s.items():
            rig.start_request("setting", address, name="outage_limit", value=f"{limit_s}s")
        await rig.wait("1m")
        began_us = rig.clock.now_us
        for address, flicker in flickers.items():
            for start_s, end_s in flicker:
                rig.clock.call_later(int(start_s * SECOND), rig.cut, end_s - start_s, address)
        await rig.fleet.advance(15 * MINUTE)
        alarms = await gasped_alarms(rig, began_us)

    tally = Counter(
        judge(outage, limits_s[address], alarms[address])
        for address, flicker in flickers.items()
        for outage in to_outages(flicker)
    )
    print(sorted(tally.items()))
    for kind, right in (("blackout", True), ("sustained", True), ("momentary", False)):
        assert tally[kind, right] > count / 4
        assert tally[kind, not right] < 0.01 * (tally[kind, True] + tally[kind, False])


def test_the_cases_from_the_field(fleetctl):
    assert len(CASES) == 3
    fleetctl("scenario", "run", *map(str, CASES))
