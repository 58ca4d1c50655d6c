from itertools import count, takewhile

import pytest

from emcm.protocols.usp.frames import count_fragments
from tests.helpers.fleet import READ, read, rig, write


def ideal_sendings(members, loss):
    return sum(takewhile(lambda term: term > 1e-9, (1 - (1 - loss**k) ** members for k in count())))


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(
    ("members", "radio"),
    [
        (300, {"loss": 0.2}),
        (300, {"loss": 0.2, "jitter": "1s", "uplink_bps": 20_000, "downlink_bps": 20_000}),
        pytest.param(1400, {"loss": 0.1}, marks=pytest.mark.accept),
    ],
)
async def test_airtime_is_near_the_ideal(tmp_path, members, radio, seed):
    async with rig(tmp_path, members, seed=seed, **radio) as fleet:
        report = await fleet.fleet.wait(await fleet.start(write(bytes(3000))))
    ideal = count_fragments(report["request_bytes"]) * ideal_sendings(members, radio["loss"])
    assert report["outcomes"] == {"SUCCESS": members}
    assert report["radio"]["downlink_fragments"] == len(fleet.fragments_down()) <= 1.3 * ideal


async def test_a_message_goes_once_for_each_access_point_and_is_stored_once(tmp_path):
    async with rig(tmp_path, 9, endpoints_per_access_point=3) as fleet:
        report = await fleet.fleet.wait(await fleet.start(write(bytes(1000))))
        assert await fleet.fleet.store.read("SELECT count(*) FROM endpoint_payloads") == [(1,)]
    assert report["radio"] == {"downlink_fragments": 3 * 3, "uplink_fragments": 9}


async def test_a_narrow_channel_does_not_drown_in_repeats(tmp_path):
    async with rig(tmp_path, 100, uplink_bps=2000) as fleet:
        report = await fleet.fleet.wait(await fleet.start(read(800)))
    assert report["radio"]["uplink_fragments"] == 200
    assert 100 * 800 * 8 / 2000 < report["fleet_seconds"] < 100 * 800 * 8 / 2000 * 1.3


async def test_power_cuts_cost_no_acknowledged_fragment(tmp_path):
    async with rig(tmp_path, downlink_bps=8000) as one:
        id_ = await one.start(write(b"x" * 20_000))
        await one.until(lambda: one.up)
        one.down.clear()
        for _ in range(3):
            one.cut(1)
            await one.pass_(4)
        assert await one.outcomes(id_) == {"SUCCESS": 1}
        assert min(one.fragments_down()) == 16
        assert one.scratch(20_000) == b"x" * 20_000


async def test_the_digest_follows_the_seed(tmp_path):
    digests = []
    for index, seed in enumerate([1, 1, 2]):
        async with rig(tmp_path / str(index), 20, seed=seed, loss=0.2) as fleet:
            digests.append((await fleet.fleet.wait(await fleet.start(READ)))["digest"])
    assert digests[0] == digests[1] != digests[2]
