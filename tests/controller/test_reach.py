"""A command reaches what the user meant and no more, and an outcome claims no more than is known."""

import sqlite3
from contextlib import closing

import pytest

from emcm.controller.campaigns import CampaignPolicy
from emcm.kernel.errors import InputError
from emcm.protocols.pb import metering_pb2 as metering
from tests.helpers.fleet import READ, T0, A, B, check, delay, request, rig, write

SUCCESS, ABORTED = {"SUCCESS": 1}, {"PROGRAM_SEQUENCE_ABORTED": 1}
LATER = f"startTime: {T0 + 4 * 3600}"


async def test_an_abort_spares_a_newer_request_with_the_same_corr_id(tmp_path):
    async with rig(tmp_path, settings="transfer_timeout: 1h") as one:
        one.jam(3700)
        older = await one.start(LATER, write(b"x"))
        assert await one.outcomes(older) == {"UNDELIVERED": 1}
        await one.pass_(200)
        # The retry arrives, and its acknowledgement does not.
        newer = await one.fleet.retry_campaign(older)
        await one.until(lambda: one.phase() == "waiting")
        one.jam(3700)
        assert await one.outcomes(newer) == {"UNDELIVERED": 1}

        assert await one.fleet.cancel_campaign(older, "all", abort=True) == 1
        await one.pass_(4 * 3600)
        assert (await one.outcomes(newer), one.scratch(1)) == (SUCCESS, b"x")


async def test_an_abort_spares_an_uploaded_request_with_the_same_corr_id(tmp_path):
    async with rig(tmp_path, settings="transfer_timeout: 1h") as one:
        one.jam(3700)
        id_ = await one.start("corrId: 7", READ)
        await one.outcomes(id_)
        await one.fleet.upload(hex(A), request("corrId: 7", LATER, write(b"x")))
        await one.fleet.cancel_campaign(id_, "all", abort=True)
        await one.pass_(4 * 3600)
        assert (await one.outcomes(id_), one.scratch(1)) == ({"UNDELIVERED": 1}, b"x")


async def test_one_abort_reaches_the_members_of_several_waves(tmp_path):
    async with rig(tmp_path, 2, "transfer_timeout: 1h") as two:
        id_ = await two.start(LATER, write(b"x"), waves=(0.5, 1))
        await two.until(lambda: two.phase(A) == "waiting")
        two.jam(3700, A)
        await two.pass_(3800)
        assert (two.phase(A), two.phase(B)) == ("waiting", "waiting")
        assert await two.fleet.cancel_campaign(id_, "all", abort=True) == 2
        await two.pass_(60)
        assert await two.outcomes(id_) == {"PROGRAM_SEQUENCE_ABORTED": 2}


async def test_an_uploaded_request_is_never_filed_under_a_campaign(tmp_path):
    async with rig(tmp_path) as one:
        id_ = await one.start("corrId: 7", LATER, write(b"campaign"))
        await one.pass_(5)
        await one.fleet.upload(hex(A), request("corrId: 7", write(b"upload")))
        await one.pass_(60)
        assert (await one.outcomes(id_), one.scratch(6)) == (ABORTED, b"upload")


async def test_a_last_attempt_that_a_reset_cut_is_not_reported_as_aborted(tmp_path):
    async with rig(tmp_path, time_delay="60s") as one:
        id_ = await one.start(write(b"a"), delay(30), write(b"b", 1))
        await one.until(lambda: one.scratch(1) == b"a")
        await one.pass_(1)
        await one.fleet.cancel_campaign(id_, "all", abort=True)
        one.cut(5)
        assert await one.outcomes(id_) == {"PROGRAM_SEQUENCE_NUM_EXCEPTION_RETRIES_EXCEEDED": 1}


@pytest.mark.parametrize(("times", "abort"), [(f"expiryTime: {T0 + 50}", False), ("", True)])
async def test_an_ending_between_attempts_says_that_the_meter_may_have_changed(tmp_path, times, abort):
    async with rig(tmp_path) as one:
        id_ = await one.start("numRetries: 1 retryDelay: 100", times, write(b"x"), check(0))
        await one.until(lambda: one.phase() == "retrying")
        if abort:
            await one.fleet.cancel_campaign(id_, "all", abort=True)
        [failure] = (await one.fleet.wait(id_))["failures"]
        assert failure["meter_may_have_changed"]
        assert "before an attempt could start" not in failure["found"]


async def test_an_endpoint_that_gives_up_before_a_retry_may_have_run_the_program(tmp_path):
    async with rig(tmp_path) as one:
        id_ = await one.start("numRetries: 1", write(b"x"), check(0))
        await one.until(lambda: one.phase() == "retrying")
        one.radio.faults.arm(A, "response_buffer")
        [failure] = (await one.fleet.wait(id_))["failures"]
        assert "may have run" in failure["found"]


@pytest.mark.parametrize(
    "given", [{"on_busy": "skipp"}, {"waves": (1, 10, 100)}, {"waves": (float("nan"),)}, {"halt_on": 2}]
)
def test_a_policy_that_would_reach_more_than_it_says_is_refused(given):
    with pytest.raises(InputError):
        CampaignPolicy(**given)


@pytest.mark.parametrize("waves", [(), (0.5, 1)])
async def test_a_campaign_goes_on_after_a_kill_between_its_last_outcome_and_the_next_step(tmp_path, waves):
    async with rig(tmp_path, 2) as two:
        id_ = await two.start(READ, waves=waves)
        two.fleet.campaigns.on_wave_end = lambda _: None
        await two.pass_(10)
    async with rig(tmp_path, 2) as two:
        await two.pass_(10)
        report = await two.fleet.report(id_)
        assert (report["state"], report["outcomes"]) == ("done", {"SUCCESS": 2})


async def test_retries_that_would_outlast_the_database_s_integers_do_not_stop_the_fleet(tmp_path):
    async with rig(tmp_path) as one:
        id_ = await one.start("numRetries: 100000 retryDelay: 2000000000", check(9))
        await one.pass_(5)
        assert (await one.fleet.report(id_))["states"] == {"response pending": 1}


async def test_the_last_message_number_is_refused_and_does_not_wrap(tmp_path):
    async with rig(tmp_path) as one:
        await one.outcomes(await one.start(READ))
    with closing(sqlite3.connect(tmp_path / "fleet.db")) as database, database:
        database.execute("UPDATE counters SET value = 0xFFFFFFFF WHERE name = 'message'")
    async with rig(tmp_path) as one:
        with pytest.raises(InputError, match="used up its message numbers"):
            await one.start(READ)
        assert list(one.fleet.campaigns.known) == [1]


async def test_an_endpoint_that_only_its_shard_dropped_for_a_while_is_still_heard(tmp_path):
    """The controller, which never saw the shorter fleet file, would take low numbers for repeats."""
    async with rig(tmp_path, 2) as two:
        for _ in range(3):
            await two.outcomes(await two.start(READ))
        await two.pass_(5)
    with closing(sqlite3.connect(tmp_path / "fleet.db")) as database:
        remembered = database.execute("SELECT * FROM controller_receivers").fetchall()
        async with rig(tmp_path, 1):
            pass
        with database:
            places = ", ".join("?" * len(remembered[0]))
            database.executemany(f"REPLACE INTO controller_receivers VALUES ({places})", remembered)
    async with rig(tmp_path, 2) as two:
        assert await two.outcomes(await two.start(READ, to=hex(B))) == SUCCESS


async def test_orders_for_an_endpoint_that_is_away_do_not_pile_up(tmp_path):
    async with rig(tmp_path, settings="metering: true") as one:
        await one.pass_(60)
        one.jam(600)
        service = one.fleet.controller.metering
        sizes = []
        for spread in range(1, 101):
            service.boot.choose_order([A], metering.DataOrder(spread=spread))
            sizes.append(one.fleet.controller.station_of(A).waiting()[3])
        assert sizes[-1] < 70 * sizes[0]
        await one.pass_(1800)
        assert one.radio.endpoints[A].context.metering.authority.order.spread == 100
