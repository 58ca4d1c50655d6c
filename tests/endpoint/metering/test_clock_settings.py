"""However a meter's clock is set, its intervals are those of a twin whose clock was left alone."""

import random
from decimal import Decimal

import pytest

from emcm.kernel import event_loop
from emcm.kernel.clock import SECOND
from emcm.meter.load_profile import ProfileSet
from tests.helpers.metering import A, metered

END_S = 8 * 3600 + 120
# At each time in seconds: how far the clock is set, or for how long the meter is unplugged.
CASES = {
    "the correction falls within one interval": [(276, 703)],
    "set just before a block is first seen": [(600, "1800s"), (2543, 1604)],
    "set back in a block that was never seen": [(318, "3176s"), (2312, -458)],
    "set while there is a backlog": [(1848, "3204s"), (4666, 112), (5754, 1754), (5926, 702)],
    "set in a block, and then out of it": [(2372, 240), (4583, 9114)],
    "set forward twice": [(137, 1792), (2580, 1588)],
    "no interval ends at one quarter hour": [(5922, -406), (6318, 6735), (6360, -85)],
    "small settings add up": [(139, -248), (2651, -470), (2740, "3764s"), (4966, -189)],
}


async def play(state, happenings, **fleet):
    """The intervals by their ends, and the times at which the clock was wrong."""
    async with metered(state, **fleet) as rig:
        began_us, wrong_us = rig.clock.now_us, []

        def look():
            if abs(rig.radio.meter(A).ahead_us) > 2 * SECOND:
                wrong_us.append(rig.clock.now_us)
            rig.clock.call_later(10 * SECOND, look)

        look()
        for at_s, what in [*happenings, (END_S - 3000, "right"), (END_S, None)]:
            await rig.pass_(at_s - (rig.clock.now_us - began_us) / SECOND)
            if what == "right":
                # The endpoint leaves an error of up to a minute, which would move the last interval's end.
                rig.shift_clock(-rig.radio.meter(A).ahead_us / SECOND)
            elif isinstance(what, str):
                rig.fault("unplug", for_=what)
            elif what:
                rig.shift_clock(what)
        return {each.time_us: each for each in await rig.readings("interval")}, wrong_us


@pytest.fixture(scope="module")
def twin(tmp_path_factory):
    return event_loop.run(play(tmp_path_factory.mktemp("twin"), []))[0]


async def check(state, happenings, twin, **fleet):
    found, wrong_us = await play(state, happenings, **fleet)
    assert found.keys() == twin.keys()
    # Each setting may move a second's worth of energy across the last interval's end.
    assert abs(sum(found[end].value - twin[end].value for end in twin)) < Decimal("0.003")
    for end_us, each in found.items():
        if each.quality == twin[end_us].quality and not any(
            0 <= end_us - at <= each.duration_s * SECOND for at in wrong_us
        ):
            assert abs(each.value - twin[end_us].value) < Decimal("0.003")


def keep_newest_first(patch):
    """No profile has descending intervals, but real meters do."""
    block, status = ProfileSet._encode_block, ProfileSet.status

    def descending(self, config, number, low, high):
        shape = self._recorder.blocks.item
        data, (_, _, at, intervals) = block(self, config, number, 0, shape.size), shape.members["LP_INT"]
        size, count = intervals.item.size, len(self._find_block(number)[1])
        body = b"".join(data[at + n * size : at + (n + 1) * size] for n in reversed(range(count)))
        return (data[:at] + body + data[at + len(body) :])[low:high]

    patch.setattr(ProfileSet, "_encode_block", descending)
    patch.setattr(ProfileSet, "status", lambda *args: bytes([status(*args)[0] | 0x10]) + status(*args)[1:])


@pytest.mark.parametrize("order", ["ascending", "descending"])
@pytest.mark.parametrize("case", CASES)
async def test_known_cases(tmp_path, monkeypatch, twin, case, order):
    if order == "descending":
        keep_newest_first(monkeypatch)
    await check(tmp_path, CASES[case], twin)


@pytest.mark.parametrize(
    ("minutes", "happenings"), [(30, [(11049, 487)]), (30, [(3375, -547), (7463, -725)]), (60, [(3355, 535)])]
)
async def test_longer_intervals_stay_on_their_grid_as_daylight_saving_begins(tmp_path, minutes, happenings):
    fleet = {
        "profile": f"extends: i210c\ntables: {{ST61: {{fields: {{MAX_INT_TIME_SET1: {minutes}}}}}}}",
        "settings": "timezone: America/Chicago\nstart: 2027-03-14T05:00:00Z",
    }
    twin, _ = await play(tmp_path / "twin", [], **fleet)
    await check(tmp_path / "set", happenings, twin, **fleet)


@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 400), marks=pytest.mark.accept)])
async def test_drawn_cases(tmp_path, twin, seeds):
    for seed in seeds:
        dice = random.Random(seed)
        times_s = sorted(dice.sample(range(10, 7200), dice.randint(1, 4)))
        shifts_s = [
            dice.choice((-1, 1)) * dice.randint(10, dice.choice((900, 2000, 10_000))) for _ in times_s
        ]
        await check(tmp_path / str(seed), list(zip(times_s, shifts_s, strict=True)), twin)
