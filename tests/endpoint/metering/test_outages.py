import random
from collections import Counter

import pytest

from emcm.controller.metering import queries
from emcm.endpoint.metering.outage_detector import OutageDetector, OutageVerdict
from emcm.kernel.clock import MILLISECOND, MINUTE, SECOND
from tests.helpers.fleet import READ, A
from tests.helpers.metering import metered

OUTAGE_EVENTS = ("power_fail", "power_restored", "momentary_outage")


def jittered(dice, at_s, signal, level):
    """An edge, up to 25 ms off its time, that bounces."""
    at_us = int(at_s * SECOND) + dice.randint(-25_000, 25_000)
    for _ in range(dice.randint(0, 3)):
        yield at_us, signal, level
        yield at_us + dice.randint(100, 3000), signal, not level
        at_us += dice.randint(3100, 6000)
    yield at_us, signal, level


def judge(edges):
    detector, levels = (
        OutageDetector(15 * SECOND, 60 * SECOND, 3 * SECOND, True),
        {"power_fail": False, "secondary": True},
    )
    for at_us, signal, level in [*sorted(edges), (1 << 60, "power_fail", False)]:
        while (deadline_us := detector.deadline_us) is not None and deadline_us <= at_us:
            if (verdict := detector.expire()) in (OutageVerdict.SUSTAINED, OutageVerdict.MOMENTARY):
                return verdict
        levels[signal] = level
        detector.on_signals(at_us, **levels)
    return None


def test_verdicts_on_jittered_signals():
    dice, tally = random.Random(1), Counter()
    for _ in range(10_000):
        edges, at_s, truth = [], 1.0, OutageVerdict.MOMENTARY
        longest_s, is_reset = dice.choice((2, 14, 18, 30)), dice.random() < 0.1
        for _ in range(dice.choice((1, 1, 2, 8))):
            end_s = at_s + dice.uniform(0.15, longest_s)
            for signal, level in [("power_fail", True), ("secondary", False)][: 2 - is_reset]:
                edges += [*jittered(dice, at_s, signal, level), *jittered(dice, end_s, signal, not level)]
            if end_s - at_s > 15 or end_s - 1 > 60:
                truth = OutageVerdict.SUSTAINED
            at_s = end_s + dice.uniform(0.2, 2.98)
        truth = None if is_reset else truth
        tally[truth, judge(edges) is truth] += 1
    for truth in (OutageVerdict.SUSTAINED, OutageVerdict.MOMENTARY, None):
        assert tally[truth, True] > 900
        assert tally[truth, False] < 0.01 * tally[truth, True]


@pytest.mark.parametrize("count", [40, pytest.param(5000, marks=pytest.mark.accept)])
async def test_a_mass_outage_that_loses_gasps(tmp_path, count):
    """The uplink is too narrow for every gasp to get out before its capacitor is empty."""
    async with metered(tmp_path, "i210c", count, loss="10%", uplink_bps=max(count, 50)) as rig:
        await rig.wait("4h")
        failed_us = rig.clock.now_us
        for address in range(A, A + count):
            rig.cut(1800, address)
        await rig.wait("4h")
        events = [each for each in await queries.events(rig.fleet.store) if each.name in OUTAGE_EVENTS]
    kinds = [("power_fail", "set"), ("power_fail", "clear"), ("power_restored", None)]
    assert Counter((e.endpoint, e.name, e.state) for e in events) == {
        (A + n, *kind): 1 for n in range(count) for kind in kinds
    }
    assert {each.time_us for each in events if each.state == "set"} == {failed_us}
    assert {each.time_us for each in events if each.state is None} == {failed_us + 30 * MINUTE}
    sources = Counter(each.detail["source"] for each in events if each.state == "set")
    assert min(sources["boot"], sources["last_gasp"]) > count / 10


async def test_an_empty_capacitor_sends_no_gasp_and_still_tells_the_truth(tmp_path):
    async with metered(tmp_path) as rig:
        for seconds in (400, 400, 5):
            await rig.wait("1m")
            rig.cut(seconds)
            await rig.pass_(seconds)
        await rig.wait("15m")
        events = await rig.events(*OUTAGE_EVENTS)
    assert [each.detail["source"] for each in events if each.state == "set"] == ["last_gasp", "boot"]
    assert Counter(each.name for each in events) == {
        "power_fail": 4,
        "power_restored": 2,
        "momentary_outage": 1,
    }


async def test_a_gasp_still_goes_out_if_power_returns_first(tmp_path):
    async with metered(tmp_path) as rig:
        await rig.wait("1m")
        rig.cut(15.5)
        await rig.wait("1m")
        assert [each.detail for each in await rig.events(*OUTAGE_EVENTS)] == [
            {"source": "last_gasp"},
            {},
            {"seconds": 15},
        ]


async def test_interruptions_add_up_to_one_outage(tmp_path):
    async with metered(tmp_path) as rig:
        await rig.wait("1m")
        rig.fault("blink", every="2s", times="4", for_="500ms")
        await rig.wait("15m")
        [blinks] = await rig.events(*OUTAGE_EVENTS)
        assert blinks.detail == {"count": 1, "total": 1, "interruptions": 4}
        await rig.ask("setting", name="outage_limit", value="5s")
        rig.fault("blink", every="2s", times="4", for_="500ms")
        await rig.wait("15m")
        assert len(await rig.events("power_restored")) == 1


async def test_a_program_waits_for_a_meter_that_has_no_power(tmp_path):
    async with metered(tmp_path) as rig:
        await rig.wait("1m")
        rig.cut(12)
        await rig.fleet.advance(100 * MILLISECOND)
        assert await rig.outcomes(await rig.start(READ)) == {"SUCCESS": 1}


async def test_an_outage_ends_with_the_process(tmp_path):
    async with metered(tmp_path) as rig:
        await rig.wait("1m")
        rig.cut(86_400)
        await rig.wait("10m")
    async with metered(tmp_path) as rig:
        await rig.wait("30m")
        assert [each.detail for each in await rig.events("power_restored")] == [{"seconds": 600}]
        assert (await rig.readings("interval"))[-1].value > 0
