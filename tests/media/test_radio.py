from itertools import groupby

import pytest

from emcm.kernel.clock import DAY, Clock
from emcm.media.radio import AccessPoint, RadioConditions

SENT = [b"\x11\x0a" + index.to_bytes(2) for index in range(20_000)]


async def heard(**conditions):
    clock, received = Clock(), {1: [], 2: []}
    radio = AccessPoint(clock, RadioConditions(**conditions), seed=1)
    for address, frames in received.items():
        radio.add_endpoint(address, None)
        radio.attach(address, frames.append)
    radio.down.transmit([1, 2], SENT, None)
    await clock.advance(DAY)
    assert radio.down.counts == {10: [len(SENT), 4 * len(SENT)]}
    return received[1], received[2]


@pytest.mark.parametrize(("burst", "run"), [(1, 1.25), (5, 5)])
async def test_each_receiver_loses_its_own_share_in_runs_of_that_length(burst, run):
    first, second = map(set, await heard(loss=0.2, burst=burst))
    runs = [len(list(frames)) for kept, frames in groupby(SENT, first.__contains__) if not kept]
    assert sum(runs) / len(SENT) == pytest.approx(0.2, rel=0.1)
    assert sum(runs) / len(runs) == pytest.approx(run, rel=0.1)
    assert len(first & second) / len(SENT) == pytest.approx(0.64, rel=0.05)


async def test_jitter_reorders_and_the_rest_double_or_spoil():
    late, _ = await heard(jitter_us=1000)
    assert late != SENT == sorted(late)
    doubled, _ = await heard(duplicate=0.1)
    assert len(doubled) / len(SENT) == pytest.approx(1.1, rel=0.01)
    spoilt, _ = await heard(corrupt=0.1)
    assert sum(map(bytes.__ne__, spoilt, SENT)) / len(SENT) == pytest.approx(0.1, rel=0.1)
