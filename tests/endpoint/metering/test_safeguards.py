"""Passwords, lasting errors and counters that wrap. A test with a `bug` also shows that it can fail."""

from functools import partial

import pytest

from emcm.client.passwords import PasswordGuard
from emcm.endpoint.metering import quality_log, relay
from emcm.kernel.errors import InputError
from emcm.meter import metrology
from emcm.protocols.c1219.config import PROFILE_STATUS
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import SAG
from emcm.runtime import metering_commands
from tests.helpers.fleet import READ, A
from tests.helpers.metering import catching, metered, reprogram

LEVEL = "ST112.STATUS_ENTRIES[0].OUTPUT_LEVEL"


def with_and_without(*bug):
    return pytest.mark.parametrize("bug", [(), bug], ids=["sound", "planted"])


@with_and_without(PasswordGuard, "check", lambda _: None)
async def test_a_refused_password_is_sent_once_until_an_unlock(tmp_path, monkeypatch, bug):
    with catching(monkeypatch, *bug):
        async with metered(tmp_path) as rig:
            line = rig.watch_line()
            rig.fault("wrong_password", for_="20m")
            await rig.wait("5m")
            reply = await rig.ask("disconnect")
            await rig.outcomes(await rig.start(READ))
            await rig.wait("62m")
            assert line.passwords == 1
            assert (reply.status, "endpoint unlock" in reply.answer.reason) == ("FAILED", True)
            assert len(await rig.events("meter_comm_error")) == 1

            rig.radio.endpoints[A].unlock()
            await rig.wait("15m")
            assert await rig.readings("interval")


async def test_a_password_that_is_refused_after_an_unlock_is_reported_again(tmp_path):
    async with metered(tmp_path) as rig:
        rig.fault("wrong_password", for_="1h")
        await rig.wait("1m")
        rig.radio.endpoints[A].unlock()
        await rig.wait("1m")
        assert len(await rig.events("meter_comm_error")) == 2


@with_and_without(relay, "_is_as_asked", lambda *_: True)
async def test_a_relay_that_does_not_move_is_a_failure(tmp_path, monkeypatch, bug):
    with catching(monkeypatch, *bug):
        async with metered(tmp_path, "generic") as rig:
            rig.radio.meter(A).relays_stuck = True
            reply = await rig.ask("disconnect")
            assert (reply.status, await rig.statuses("relay"), rig.value(LEVEL)) == (
                "FAILED",
                ["FAILED"],
                100,
            )
            assert reply.answer.reason == "the meter took the command, but the relay has not moved"
            assert reply.to_json()["relays"] == [
                {"relay": 0, "state": "closed", "requested": 0, "output": 100, "sensed": 100}
            ]
            assert not await rig.conditions()


@with_and_without(quality_log, "_rise", lambda before, now: max(0, now - before))
@pytest.mark.parametrize("profile", ["i210", "i210c"])
async def test_events_are_counted_across_the_wrap_of_their_counter(tmp_path, monkeypatch, profile, bug):
    calm, order = f"extends: {profile}\ndisturbance_every: 0\n", "{events: 1m, event_records: 1}"
    with catching(monkeypatch, *bug):
        async with metered(tmp_path, calm, order=order) as rig:
            meter = rig.radio.meter(A)
            metrology.catch_up(meter, rig.clock.now_us // 10**6).sags = 0xFFFD
            meter.disturb(rig.clock.now_us, SAG)
            await rig.wait("2m")
            for _ in range(5):
                meter.disturb(rig.clock.now_us, SAG)
            if profile == "i210c":
                # Another reader has taken some of the records, so only the counter knows of all five.
                meter.set_field("MT112.NBR_UNREAD_ENTRIES", 2)
            await rig.wait("1m")
            assert rig.value("MT112.SAG_COUNT") == 3
            counted = await rig.events("sag" if profile == "i210" else "quality_counts")
            assert [each.detail for each in counted] in ([{"count": 5}], [{"counts": {"sag": 5}}])


async def test_a_counter_that_is_cleared_is_not_taken_to_have_wrapped(tmp_path):
    async with metered(tmp_path, "extends: i210\ndisturbance_every: 0\n", order="{events: 1m}") as rig:
        life = metrology.catch_up(rig.radio.meter(A), rig.clock.now_us // 10**6)
        life.sags = 40_000
        await rig.wait("2m")
        life.sags = 2
        await rig.wait("1m")
        assert [each.detail for each in await rig.events("sag")] == [{"count": 2}]


async def test_log_records_are_read_across_the_wrap_of_their_sequence_number(tmp_path):
    calm, order = "extends: sgm3000\ndisturbance_every: 0\n", "{events: 1m, event_records: 8}"
    async with metered(tmp_path, calm, order=order) as rig:
        meter = rig.radio.meter(A)
        meter.disturb(rig.clock.now_us, SAG, cycles=1)
        meter.set_field("MT114.LAST_ENTRY_SEQ_NBR", 0xFFFF_FFF9)
        await rig.wait("2m")
        for cycles in range(2, 10):
            meter.disturb(rig.clock.now_us, SAG, cycles=cycles)
        await rig.wait("3m")
        assert [each.detail["cycles"] for each in await rig.events("sag")] == list(range(1, 10))


async def test_the_correlation_id_wraps(tmp_path):
    async with metered(tmp_path) as rig:
        await rig.wait("1m")
        metering = rig.radio.endpoints[A].context.metering
        authority = pb.Authority()
        authority.CopyFrom(metering.authority)
        authority.correlationId = 255
        metering.set_authority(authority)
        reprogram(rig, "ST15.SELECTION[0].MULTIPLIER", 10)
        assert (await rig.ask("billing")).ok
        assert (metering.authority.correlationId, metering.authority.authorised) == (0, True)


async def test_a_table_that_is_always_refused_is_reported_once_and_the_rest_goes_on(tmp_path):
    """A clone of a kv2c is like this, as its log can't be read without a procedure."""
    like_a_clone = "extends: kv2c\ntables: {MT112: {refuse: iar}}\n"
    async with metered(tmp_path, like_a_clone, order="{billing: 1h}") as rig:
        await rig.wait("5m")
        rig.cut(2)
        await rig.wait("2h")
        [error] = await rig.events("meter_comm_error")
        assert "MT112" in error.detail["cause"]
        assert len(await rig.events("momentary_outage")) == 1
        await rig.check_intervals()


async def test_a_dead_meter_is_reported_once_each_time_that_it_dies(tmp_path):
    async with metered(tmp_path) as rig:
        await rig.wait("1m")
        for times in (1, 2):
            rig.fault("meter_dead", for_="50m")
            await rig.wait("1h")
            assert len(await rig.events("meter_comm_error")) == times


async def test_work_goes_on_in_a_new_session_after_one_duty_breaks_the_line(tmp_path):
    async with metered(tmp_path) as rig:
        await rig.wait("1m")
        rig.radio.meter(A).set_field("ST3.LOW_BATTERY_FLAG", 1)
        rig.after_read(PROFILE_STATUS, partial(rig.fault, "unplug", for_="9s"))
        await rig.wait("15m")
        assert not await rig.readings("interval")
        assert await rig.conditions() == {"flag_low_battery"}


@pytest.mark.parametrize("to", ["", " ", ","])
async def test_an_empty_target_is_never_taken_for_all(tmp_path, to):
    async with metered(tmp_path) as rig:
        call = pb.Call(to=to, request=rig.build("disconnect"))
        with pytest.raises(InputError, match="empty"):
            await metering_commands.send_request(rig.fleet, call)
        assert not rig.down
