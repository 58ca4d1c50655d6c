"""Commands that wait in a slot: demand resets, seasons and price signals."""

from functools import partial
from itertools import pairwise

import pytest

from emcm.endpoint.metering.state import MeteringState
from emcm.kernel.clock import SECOND
from emcm.meter import registers
from emcm.protocols.c1218 import services
from emcm.protocols.c1219.config import PROCEDURE_RESPONSE, REGISTERS
from emcm.protocols.pb import metering_pb2 as pb
from tests.helpers.fleet import T0, A
from tests.helpers.metering import metered

QUIET = "{billing: off, load_profile: off, events: off, flags: off}"
RESETS, SEASON = "ST23.NBR_DEMAND_RESETS", "ST55.SEASON"
NO_COUNT = "extends: generic\ntables: {ST21: {fields: {DEMAND_RESET_CTR_FLAG: 0}}}"


def outcome(reply):
    return reply.status, reply.answer.reason


@pytest.fixture
def resets(monkeypatch):
    """The demand resets that meters make."""
    made, reset = [], registers._reset_demand
    monkeypatch.setattr(registers, "_reset_demand", lambda meter: (made.append(meter), reset(meter)))
    return made


async def test_a_demand_reset_gives_its_count_across_the_wrap_and_the_demands_on_request(tmp_path):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        rig.value(RESETS)
        rig.radio.meter(A).metrology.resets = 254
        first, second = await rig.ask("demand_reset", return_demands="true"), await rig.ask("demand_reset")
        assert [each.answer.values for each in (first, second)] == [{"reset_count": 255}, {"reset_count": 0}]
        names = {each.quantity for each in first.readings}
        assert "max_demand_delivered" in names
        assert "energy_delivered" not in names
        assert not second.answer.HasField("billing")


@pytest.mark.parametrize("count", [0, 7, 255])
@pytest.mark.parametrize("has_run", [False, True])
async def test_the_count_decides_whether_a_reset_is_made_again(tmp_path, resets, count, has_run):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        rig.value(RESETS)
        rig.radio.meter(A).metrology.resets = count
        unplug = partial(rig.fault, "unplug", for_="10s")
        rig.after_write(unplug) if has_run else rig.after_read(PROCEDURE_RESPONSE, unplug)
        reply = await rig.ask("demand_reset")
        assert (reply.status, reply.answer.values, len(resets)) == (
            "OK",
            {"reset_count": (count + 1) % 256},
            1,
        )
        assert 60 < reply.took_us / SECOND < 65


async def test_a_meter_that_does_not_count_its_resets(tmp_path, resets):
    async with metered(tmp_path, NO_COUNT, order=QUIET) as rig:
        reply = await rig.ask("demand_reset")
        assert (reply.status, reply.answer.values) == ("OK", {})
        rig.after_write(partial(rig.fault, "reset"))
        reply = await rig.ask("demand_reset", return_demands="true")
        assert (reply.status, "does not count" in reply.answer.reason, len(resets)) == ("UNKNOWN", True, 2)
        assert reply.readings


async def test_a_scheduled_reset_that_can_not_be_confirmed_is_unknown(tmp_path, resets):
    order, start = "{demand_reset: daily, load_profile: off, flags: off}", "start: 2027-01-04T23:40:00Z"
    async with metered(tmp_path, NO_COUNT, order=order, settings=start) as rig:
        rig.after_write(partial(rig.fault, "reset"))
        await rig.wait("40m")
        assert (await rig.statuses("demand_reset"), len(resets)) == (["UNKNOWN"], 1)


async def test_a_reset_that_the_meter_turns_down_or_only_claims_is_a_failure(tmp_path, monkeypatch):
    tables = "{ST11: {fields: {RESET_EXCLUDE_FLAG: 1}}, ST13: {fields: {RESET_EXCLUSION: 5}}}"
    async with metered(tmp_path, f"extends: generic\ntables: {tables}", order=QUIET) as rig:
        await rig.ask("demand_reset")
        assert outcome(await rig.ask("demand_reset")) == (
            "FAILED",
            "SP9 ended with result 4 (ignored for timing)",
        )
        await rig.wait("6m")
        monkeypatch.setattr(registers, "_reset_demand", lambda _: None)
        reply = await rig.ask("demand_reset")
        assert (reply.status, "has not changed" in reply.answer.reason) == ("FAILED", True)
        rig.fault("late_procedure", by="10m")
        assert outcome(await rig.ask("demand_reset")) == (
            "UNKNOWN",
            "it may yet run: the meter is still working on it",
        )


async def test_a_count_that_can_not_be_read_is_a_failure_before_the_write_and_unknown_after(tmp_path):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        meter = rig.radio.meter(A)
        rig.after_write(partial(meter.keep, 15, bytes(len(meter.stored(15)))))
        reply = await rig.ask("demand_reset")
        assert (reply.status, reply.answer.reason[:17]) == ("UNKNOWN", "it may have run: ")
        reply = await rig.ask("demand_reset")
        assert (reply.status, "ST23" in reply.answer.reason) == ("FAILED", True)


@pytest.mark.parametrize(
    ("profile", "reason"),
    [
        ("i210", "this meter measures no demand"),
        ("extends: generic\nprocedures: [SP21]", "this meter has no SP9 to reset demand with"),
    ],
)
@pytest.mark.parametrize("is_known", [False, True])
async def test_a_meter_that_can_not_reset_demand_refuses(tmp_path, profile, reason, is_known):
    async with metered(tmp_path, profile, order=QUIET) as rig:
        if not is_known:
            rig.fault("meter_dead", for_="30s")
        await rig.wait("1m")
        reply = await rig.ask("demand_reset", start="1m")
        if is_known:
            assert outcome(reply) == ("REFUSED", reason)
        await rig.ask("device_info")
        await rig.wait("2m")
        assert await rig.statuses("demand_reset") == (["REFUSED"] if is_known else ["SCHEDULED", "REFUSED"])


async def test_a_command_runs_at_its_start_and_one_whose_start_is_now_at_once(tmp_path):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        assert (await rig.ask("season", season="1", start="0s")).status == "OK"
        start_s = rig.clock.now_us // SECOND + 30
        assert (await rig.ask("season", season="2", start="30s")).status == "SCHEDULED"
        await rig.wait("1m")
        assert 0 <= (await rig.events("season"))[-1].time_us // SECOND - start_s <= 2


@pytest.mark.parametrize("busy_after", [REGISTERS, None])
async def test_a_command_that_reaches_its_end_before_its_write_expires(tmp_path, resets, busy_after):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        if busy_after:
            rig.after_read(busy_after, partial(rig.fault, "meter_busy", for_="8s"))
        reply = await rig.ask("demand_reset", end="6s" if busy_after else "2s")
        assert (*outcome(reply), resets) == ("EXPIRED", "its end has passed", [])
        assert reply.took_us < 20 * SECOND
        assert not await rig.events("meter_comm_error")


async def test_a_newer_command_makes_one_that_is_under_way_unknown(tmp_path):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        rig.after_write(partial(rig.fault, "meter_busy", for_="5s"))
        first = rig.start_request("season", season="1", end="10m")
        await rig.wait("4s")
        second = rig.start_request("season", season="2", start="20m")
        await rig.wait("5m")
        assert outcome(first[0]) == ("UNKNOWN", "it may have run; a newer command took its place")
        assert (second[0].status, rig.value(SEASON)) == ("SCHEDULED", 1)
        await rig.wait("6m")
        assert rig.value(SEASON) == 0
        await rig.wait("10m")
        assert (rig.value(SEASON), await rig.statuses("season")) == (2, ["UNKNOWN", "SCHEDULED", "OK", "OK"])


async def test_a_command_that_is_replaced_just_before_its_write_is_not_run(tmp_path, resets):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        rig.watch_line()
        newer = pb.Request(id=999, start=rig.clock.now_us // SECOND + 600, demandReset={})
        scheduler = rig.radio.endpoints[A].scheduler
        rig.after_read(REGISTERS, partial(rig.clock.call_later, 0, scheduler.dispatch, newer))
        assert outcome(await rig.ask("demand_reset")) == ("REPLACED", "a newer command took its place")
        await rig.wait("5m")
        assert not resets
        await rig.wait("6m")
        assert (len(resets), await rig.statuses("demand_reset")) == (1, ["REPLACED", "SCHEDULED", "OK"])


async def test_a_command_that_fails_leaves_the_return_of_an_earlier_one_alone(tmp_path, monkeypatch):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.ask("season", season="1", end="10m")
        with monkeypatch.context() as patch:
            patch.setattr(registers, "run_billing_actions", lambda *_, **__: None)
            assert (await rig.ask("season", season="2")).status == "FAILED"
        await rig.wait("9m")
        assert rig.value(SEASON) == 1
        await rig.wait("2m")
        assert rig.value(SEASON) == 0


async def test_an_exchange_of_the_meter_ends_what_was_stored_for_the_old_one(tmp_path):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.ask("season", season="1", end="10m")
        await rig.ask("demand_reset", start="10m")
        rig.radio.meter(A).label = "0000000000000042"
        line = rig.watch_line()
        rig.fleet.controller.metering.boot.marry(A, None)
        await rig.wait("12m")
        assert (await rig.events("demand_reset"))[-1].detail["reason"] == "the meter was exchanged"
        assert (await rig.statuses("demand_reset"), line.writes) == (["SCHEDULED", "FAILED"], [])


async def test_a_marriage_to_another_meter_fails_what_is_due_and_keeps_what_is_not(tmp_path):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.ask("season", season="1", start="10m")
        boot = rig.fleet.controller.metering.boot
        boot.marry(A, "other")
        await rig.wait("10s")
        assert (await rig.ask("demand_reset", start="5m")).status == "FAILED"
        boot.marry(A, "another")
        await rig.until(lambda: not rig.radio.endpoints[A].context.metering.marriage_fault)
        reply = await rig.ask("demand_reset")
        assert (reply.status, "married to meter another" in reply.answer.reason) == ("FAILED", True)
        boot.marry(A, None)
        await rig.wait("11m")
        assert (rig.value(SEASON), rig.value(RESETS)) == (1, 0)


async def test_an_endpoint_that_may_not_write_refuses_at_once(tmp_path):
    async with metered(tmp_path, "i210c, allow_writes: false", order=QUIET) as rig:
        replies = rig.start_request("demand_reset", start="1h")
        await rig.wait("1m")
        assert replies[0].status == "REFUSED"


async def test_a_scheduled_command_is_tried_every_minute_while_the_meter_is_dead(tmp_path):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        await rig.ask("season", season="1", start="1m")
        rig.fault("meter_dead", for_="1h")
        line = rig.watch_line()
        await rig.wait("4m")
        assert [later - earlier for earlier, later in pairwise(line.sessions_s)] == [60] * 3


async def test_the_earlier_season_returns_on_time_and_then_the_meter_is_left_alone(tmp_path):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        await rig.ask("season", season="3")
        end_s = rig.clock.now_us // SECOND + 120
        await rig.ask("season", season="1", end="2m")
        line = rig.watch_line()
        await rig.wait("10m")
        assert (line.sessions_s, len(line.writes), rig.value(SEASON)) == ([end_s], 1, 3)
        assert await rig.statuses("season") == ["OK"] * 3


async def test_a_command_is_begun_until_two_seconds_before_its_end(tmp_path):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        assert (await rig.ask("demand_reset", end="3s")).status == "OK"


async def test_a_reset_that_is_turned_down_is_a_failure_on_a_meter_with_no_count(tmp_path):
    tables = "ST11: {fields: {RESET_EXCLUDE_FLAG: 1}}, ST13: {fields: {RESET_EXCLUSION: 5}}, ST21:"
    async with metered(tmp_path, NO_COUNT.replace("ST21:", tables), order=QUIET) as rig:
        assert [(await rig.ask("demand_reset")).status for _ in range(2)] == ["OK", "FAILED"]


async def test_a_meter_that_is_busy_at_the_second_look_is_looked_at_again(tmp_path, resets):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")

        def reset_and_then_be_busy():
            rig.fault("reset")
            rig.after_read(PROCEDURE_RESPONSE, partial(rig.fault, "meter_busy", for_="15s"))

        rig.after_write(reset_and_then_be_busy)
        rig.start_request("demand_reset")
        await rig.wait("5m")
        assert (await rig.statuses("demand_reset"), len(resets)) == (["OK"], 1)


async def test_a_refused_marriage_fails_a_command_from_the_second_that_it_is_due(tmp_path):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        await rig.ask("season", season="1", start="10m")
        rig.fleet.controller.metering.boot.marry(A, "other")
        await rig.fleet.advance((T0 + 660) * SECOND - rig.clock.now_us)
        rig.radio.endpoints[A].scheduler.on_handshake_change()
        await rig.wait("1s")
        assert await rig.statuses("season") == ["SCHEDULED", "FAILED"]


async def test_a_newer_command_is_run_once_whenever_it_comes(tmp_path, resets, monkeypatch):
    answers, answer = [], MeteringState.answer

    def note_and_answer(metering, request, given):
        answers.append((request.id, pb.Status.Name(given.status)))
        answer(metering, request, given)

    monkeypatch.setattr(MeteringState, "answer", note_and_answer)
    async with metered(tmp_path, order=QUIET) as rig:
        first_statuses = set()
        for delay_ms in range(100, 1500, 50):
            await rig.wait("2m")
            answers.clear()
            resets.clear()
            rig.start_request("demand_reset")
            await rig.wait(f"{delay_ms}ms")
            newer = pb.Request(id=1_000_000 + delay_ms, demandReset={})
            rig.radio.endpoints[A].scheduler.dispatch(newer)
            await rig.wait("70s")
            [(_, first_status), second] = answers
            assert second == (newer.id, "OK")
            assert len(resets) == (1 if first_status == "REPLACED" else 2)
            first_statuses.add(first_status)
        assert first_statuses == {"REPLACED", "UNKNOWN", "OK"}


async def test_a_command_that_replaces_one_before_its_session_runs_at_once(tmp_path, resets):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        for id_ in (998, 999):
            request = pb.Request(id=id_, demandReset={})
            rig.radio.endpoints[A].scheduler.dispatch(request)
        await rig.wait("5s")
        assert (await rig.statuses("demand_reset"), len(resets)) == (["REPLACED", "OK"], 1)


async def test_an_answer_leaves_at_the_same_time_whether_or_not_the_line_is_watched(tmp_path):
    took_us = []
    for is_watched in (False, True):
        async with metered(tmp_path / str(is_watched), order=QUIET) as rig:
            if is_watched:
                rig.watch_line()
            await rig.wait("1m")
            took_us.append((await rig.ask("demand_reset")).took_us)
    assert took_us[0] == took_us[1]


async def test_a_reset_whose_end_passes_before_its_ack_comes_has_still_run(tmp_path, resets):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        requests = []
        rig.watch_line().received = requests.append
        rig.fault("lost_ack", after="procedure 1")
        rig.start_request("demand_reset", end="3s")
        await rig.wait("30s")
        # The link is in the middle of an exchange, so the session is only terminated.
        assert [request[0] for request in requests[-2:]] == [services.WRITE, services.TERMINATE]
        await rig.wait("3m")
        assert (await rig.statuses("demand_reset"), len(resets)) == (["OK"], 1)


async def test_a_season_that_has_changed_is_a_success_though_its_procedure_never_ends(tmp_path):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        rig.fault("late_procedure", by="10m")
        assert (await rig.ask("season", season="1")).status == "OK"


async def test_a_scheduled_reset_is_judged_by_the_count_though_its_procedure_never_ends(tmp_path):
    order, start = "{demand_reset: daily, load_profile: off, flags: off}", "start: 2027-01-04T23:40:00Z"
    async with metered(tmp_path, order=order, settings=start) as rig:
        rig.fault("late_procedure", by="10m", for_="1h")
        await rig.wait("40m")
        assert await rig.statuses("demand_reset") == ["OK"]
