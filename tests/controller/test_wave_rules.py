"""Waves that mix groups, halt at gates, and go on past silent members."""

from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emcm.controller.campaigns import CampaignPolicy
from emcm.controller.outcomes import parse_outcome
from emcm.controller.waves import assign_mixed_waves, wave_deadline_us
from emcm.kernel.clock import DAY, HOUR, MINUTE, SECOND
from emcm.kernel.errors import EmcmError, InputError
from tests.helpers.fleet import READ, T0, A, B, C, check, delay, read, rig, write

FOR_DAYS = 3 * DAY / SECOND
THIRDS = (0.3, 0.6, 1)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.integers(0, 4), min_size=1, max_size=80), st.sets(st.integers(1, 99), max_size=4))
def test_mixed_waves_take_a_share_of_each_kind_and_none_is_empty(kinds, percents):
    waves = assign_mixed_waves(kinds, [percent / 100 for percent in sorted(percents)])
    first = Counter(kind for kind, wave in zip(kinds, waves, strict=True) if wave == 1)
    share = min(percents, default=100)
    assert first == {kind: -(-count * share // 100) for kind, count in Counter(kinds).items()}
    assert set(waves) == set(range(1, max(waves) + 1))


def test_mixing_reaches_groups_that_overlap():
    groups = {"inventory": range(10), "hills": [8, 9]}
    assert CampaignPolicy(waves=(0.1, 1), mix=True).assign_waves(range(10), groups) == [1, *[2] * 7, 1, 2]


@pytest.mark.parametrize(
    ("timeout", "start", "expiry", "deadline"),
    [
        (None, None, None, None),
        (None, 50, None, None),
        (30, None, None, 130),
        (30, 500, 900, 530),
        (None, 500, 900, 510),
        (None, None, 400, 200),
        (None, None, 106, 110),
    ],
)
def test_a_wave_s_deadline(timeout, start, expiry, deadline):
    times = {"timeout_us": timeout, "start_us": start, "expiry_us": expiry}
    assert wave_deadline_us(100, waves_left=2, answer_us=10, **times) == deadline


async def standing(fleet, id_):
    report = await fleet.fleet.report(id_)
    return report["state"], report["outcomes"], report["states"]


async def test_a_silent_canary_holds_up_one_wave_only_and_keeps_its_request(tmp_path):
    async with rig(tmp_path, 3) as three:
        three.jam(3600)
        id_ = await three.start(write(b"x"), waves=THIRDS, wave_timeout_us=10 * MINUTE)
        await three.pass_(599)
        assert await standing(three, id_) == ("running", {}, {"held": 2, "sending": 1})
        await three.pass_(30)
        assert await standing(three, id_) == ("running", {"SUCCESS": 2}, {"sending": 1})
        assert await three.outcomes(id_) == {"SUCCESS": 3}


@pytest.mark.parametrize("stop", ["restart", "reopen"])
async def test_a_wave_s_deadline_and_gate_are_on_disk(tmp_path, stop):
    async def check_halts_on_time(fleet):
        report = await fleet.fleet.wait(1)
        assert report["halt"] == {"cause": "gate", "wave": 1, "sent": 1, "failed": 0, "silent": 1}
        assert report["fleet_seconds"] == 600

    async with rig(tmp_path, 3) as three:
        await three.start("numRetries: 1", delay(3000), waves=THIRDS, wave_timeout_us=10 * MINUTE, gate=True)
        await three.pass_(1)
        three.jam(FOR_DAYS)
        if stop == "restart":
            three.fleet.controller_host.restart(MINUTE)
            await check_halts_on_time(three)
    async with rig(tmp_path, 3) as three:
        await check_halts_on_time(three)
        three.fleet.campaigns.resume(1)
        assert (await three.fleet.wait(1))["halt"]["wave"] == 2
        three.fleet.campaigns.resume(1)
        assert (await three.fleet.wait(1))["state"] == "done"


async def halt_on_silence(three):
    three.jam(3600)
    id_ = await three.start(write(b"x"), waves=THIRDS, halt_on=0.5, wave_timeout_us=MINUTE)
    halt = (await three.fleet.wait(id_))["halt"]
    assert halt == {"cause": "failures", "wave": 1, "sent": 1, "failed": 0, "silent": 1, "halt_on": 0.5}
    return id_


async def test_a_campaign_that_silence_has_halted_can_be_resumed(tmp_path):
    async with rig(tmp_path, 3) as three:
        id_ = await halt_on_silence(three)
        three.fleet.campaigns.resume(id_)
        assert await three.outcomes(id_) == {"SUCCESS": 3}


async def test_a_late_answer_does_not_lift_a_halt(tmp_path):
    async with rig(tmp_path, 3) as three:
        id_ = await halt_on_silence(three)
        await three.pass_(7200)
        assert await standing(three, id_) == ("halted", {"SUCCESS": 1}, {"held": 2})


async def test_an_aborted_campaign_is_not_done_until_its_silent_member_has_an_outcome(tmp_path):
    async with rig(tmp_path, 3) as three:
        id_ = await halt_on_silence(three)
        assert await three.fleet.cancel_campaign(id_, "all", abort=True) == 3
        assert await standing(three, id_) == ("running", {"FLUSHED": 2}, {"maybe delivered": 1})
        assert await three.outcomes(id_) == {"FLUSHED": 3}


@pytest.mark.parametrize(
    "times",
    [
        f"startTime: {T0 + 3600}",
        f"expiryTime: {T0 + 3600}",
        f"startTime: {T0 + 3000} expiryTime: {T0 + 3600}",
        f"startTime: {T0 + 600} expiryTime: {T0 + 3600} numRetries: 100 retryDelay: 600",
    ],
)
async def test_by_default_a_silent_canary_does_not_cost_the_others_their_window(tmp_path, times):
    async with rig(tmp_path, 3) as three:
        three.jam(FOR_DAYS)
        id_ = await three.start(times, write(b"x"), waves=THIRDS)
        await three.pass_(3900)
        assert (await standing(three, id_))[1] == {"SUCCESS": 2}


async def test_no_later_wave_is_released_before_the_start(tmp_path):
    async with rig(tmp_path, 3) as three:
        start = f"startTime: {T0 + 6 * HOUR // SECOND}"
        id_ = await three.start(start, check(9), waves=THIRDS, halt_on=0, wave_timeout_us=MINUTE)
        report = await three.fleet.wait(id_)
        assert (report["halt"]["failed"], report["states"]) == (1, {"held": 2})


async def test_the_default_deadline_waits_for_a_slow_wave_that_is_still_answering(tmp_path):
    async with rig(tmp_path, 12, uplink_bps=300) as slow:
        id_ = await slow.start(f"startTime: {T0 + 5}", read(2000), waves=(0.9, 1), halt_on=0)
        report = await slow.fleet.wait(id_)
        assert report["outcomes"] == {"SUCCESS": 12}
        assert report["fleet_seconds"] > 600


async def test_a_retry_takes_only_the_outcomes_that_it_is_given(tmp_path):
    async with rig(tmp_path, 3) as three:
        id_ = await three.start(READ, check(9), waves=THIRDS, halt_on=0)
        await three.fleet.wait(id_)
        await three.fleet.cancel_campaign(id_, "all", abort=True)
        with pytest.raises(EmcmError, match="has UNDELIVERED"):
            await three.fleet.retry_campaign(id_, outcomes=["UNDELIVERED"])
        again = await three.fleet.retry_campaign(id_, outcomes=[parse_outcome("flushed")])
        assert list(three.fleet.campaigns.find(again).members) == [B, C]
        again = await three.fleet.retry_campaign(id_, outcomes=[parse_outcome("Audit_Failure")])
        assert list(three.fleet.campaigns.find(again).members) == [A]


def test_a_misspelt_outcome_is_refused():
    with pytest.raises(InputError, match="did you mean 'TIME_EXPIRE'"):
        parse_outcome("time_expired")
