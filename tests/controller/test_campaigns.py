import pytest

from emcm.controller import reports
from emcm.kernel.errors import InputError
from tests.helpers.fleet import READ, T0, A, B, C, check, delay, rig, write

ABORTED = "PROGRAM_SEQUENCE_ABORTED"
LATER = f"startTime: {T0 + 1000}"


@pytest.fixture
async def three(tmp_path):
    async with rig(tmp_path, 3, "transfer_timeout: 1h\nkeep_campaigns: 2d") as made:
        yield made


async def test_a_busy_endpoint_is_refused_by_name_or_skipped(three):
    await three.start(LATER, READ, to=hex(B))
    with pytest.raises(InputError, match=r"0x00010001.*--skip-busy"):
        await three.start(READ)
    id_ = await three.start(READ, on_busy="skip")
    assert (id_, await three.outcomes(id_)) == (2, {"SUCCESS": 2, "SKIPPED": 1})


async def test_a_campaign_of_busy_endpoints_alone_ends_at_once(three):
    await three.start(LATER, READ)
    assert await three.outcomes(await three.start(READ, on_busy="skip")) == {"SKIPPED": 3}


async def test_flushing_part_of_a_group_leaves_the_rest(tmp_path):
    async with rig(tmp_path, 3, downlink_bps=8000, loss=0.1) as three:
        id_ = await three.start(write(b"x" * 9000))
        await three.pass_(3)
        assert await three.fleet.cancel_campaign(id_, hex(B), abort=False) == 1
        assert three.fleet.describe(B)["busy"]
        assert await three.outcomes(id_) == {"SUCCESS": 2, "FLUSHED": 1}
        await three.pass_(100)
        assert [three.scratch(1, address) for address in (A, B, C)] == [b"x", b"\0", b"x"]


@pytest.mark.parametrize(("abort", "outcome"), [(False, "SUCCESS"), (True, ABORTED)])
async def test_a_flush_that_comes_too_late_is_not_flushed(three, abort, outcome):
    id_ = await three.start(LATER, READ, to=hex(A))
    await three.until(lambda: three.phase() == "waiting")
    three.jam(30)
    await three.fleet.cancel_campaign(id_, "all", abort=abort)
    assert (await three.fleet.report(id_))["states"] == {"maybe delivered": 1}
    assert await three.outcomes(id_) == {outcome: 1}


async def test_an_abort_goes_to_a_group_as_one_multicast(three):
    id_ = await three.start(LATER, write(b"x"))
    await three.pass_(10)
    three.down.clear()
    await three.fleet.cancel_campaign(id_, "all", abort=True)
    assert (await three.fleet.report(id_))["states"] == {"aborting": 3}
    assert await three.outcomes(id_) == {ABORTED: 3}
    await three.pass_(2000)
    assert (three.fragments_down(), three.scratch(1)) == ([0], b"\0")


async def test_an_endpoint_that_is_off_holds_nobody_up_and_catches_up(three):
    three.cut(1800, B)
    id_ = await three.start(write(b"x" * 3000))
    await three.pass_(20)
    assert (await three.fleet.report(id_))["outcomes"] == {"SUCCESS": 2}
    report = await three.fleet.wait(id_)
    assert report["outcomes"] == {"SUCCESS": 3}
    assert 1800 < report["fleet_seconds"] < 1820


async def test_silence_ends_in_an_outcome_that_a_late_response_replaces(three):
    three.cut(10 * 3600, A)
    id_ = await three.start("corrId: 5", delay(30), READ)
    await three.pass_(10)
    three.jam(3 * 3600, B)
    assert await three.outcomes(id_) == {"SUCCESS": 1, "NO_RESPONSE": 1, "UNDELIVERED": 1}
    assert not any(three.fleet.describe(address)["busy"] for address in (A, B))
    await three.pass_(3 * 3600)
    assert await three.outcomes(id_) == {"SUCCESS": 2, "UNDELIVERED": 1}


async def test_responses_with_one_corr_id_are_filed_by_request(three):
    older = await three.start("corrId: 5", LATER, READ)
    await three.pass_(5)
    newer = await three.start("corrId: 5", READ, on_busy="replace")
    assert (await three.outcomes(older), await three.outcomes(newer)) == ({ABORTED: 3}, {"SUCCESS": 3})


async def test_replacing_a_request_that_is_still_sending_flushes_it(three):
    three.jam(60)
    older = await three.start(write(b"old"), to=hex(A))
    newer = await three.start(write(b"N"), to=hex(A), on_busy="replace")
    assert (await three.outcomes(older), await three.outcomes(newer)) == ({"FLUSHED": 1}, {"SUCCESS": 1})
    assert three.scratch(3) == b"N\0\0"


async def test_the_report_groups_failures_by_cause(three):
    await three.outcomes(await three.start(write(b"\7"), to=hex(C)))
    [cause] = (await three.fleet.wait(await three.start(READ, check(7))))["failures"]
    assert (cause["count"], cause["operation_index"], cause["found"]) == (2, 1, "0")
    assert "7" in cause["expected"]
    assert "MT200" in cause["operation"]
    assert cause["examples"] == ["0x00010000", "0x00010001"]


async def test_waves_halt_resume_and_retry(tmp_path):
    async with rig(tmp_path, 20) as fleet:
        await fleet.outcomes(await fleet.start(write(b"\1"), to=hex(B)))
        id_ = await fleet.start(
            check(0, action="COMPATIBILITY"), write(b"x", 1), waves=(0.05, 0.5, 1), halt_on=0.05
        )
        report = await fleet.fleet.wait(id_)
        assert (report["state"], report["pending"], report["outcomes"]["SUCCESS"]) == ("halted", 10, 9)
        assert fleet.scratch(2, A + 10) == b"\0\0"
    async with rig(tmp_path, 20) as fleet:
        fleet.fleet.campaigns.resume(id_)
        assert (await fleet.outcomes(id_))["SUCCESS"] == 19
        await fleet.outcomes(await fleet.start(write(b"\0"), to=hex(B)))
        assert await fleet.outcomes(await fleet.fleet.retry_campaign(id_)) == {"SUCCESS": 1}


async def test_aborting_a_halted_campaign_ends_it(three):
    id_ = await three.start(check(9), waves=(0.3, 1), halt_on=0)
    assert (await three.fleet.wait(id_))["state"] == "halted"
    await three.fleet.cancel_campaign(id_, "all", abort=True)
    report = await three.fleet.report(id_)
    assert (report["state"], report["outcomes"]["FLUSHED"]) == ("done", 2)


async def test_old_campaigns_are_deleted_and_their_ids_are_not_reused(three):
    await three.outcomes(await three.start(READ))
    await three.pass_(47 * 3600)
    assert len(await reports.list_campaigns(three.fleet.store)) == 1
    await three.pass_(3 * 3600)
    for table in ("campaigns", "programs", "members", "responses"):
        assert await three.fleet.store.read(f"SELECT * FROM {table}") == []
    assert await three.start(READ) == 2


async def test_a_changed_fleet_keeps_who_remains_and_never_drops_the_busy(tmp_path):
    async with rig(tmp_path, 3) as fleet:
        await fleet.outcomes(await fleet.start(write(b"x")))
        id_ = await fleet.start(LATER, READ, to=hex(C))
    with pytest.raises(InputError, match="busy: 0x00010002"):
        async with rig(tmp_path, 2):
            pass
    async with rig(tmp_path, 4) as fleet:
        assert await fleet.outcomes(id_) == {"SUCCESS": 1}
    async with rig(tmp_path, 2) as fleet:
        assert fleet.scratch(1, B) == b"x"
    async with rig(tmp_path, 3) as fleet:
        assert fleet.scratch(1, C) == b"\0"
        assert await fleet.outcomes(await fleet.start(READ)) == {"SUCCESS": 3}


async def test_a_campaign_outlives_an_endpoint_that_never_answered(tmp_path):
    settings = "transfer_timeout: 1h\nkeep_campaigns: 1d"
    async with rig(tmp_path, 2, settings) as fleet:
        fleet.jam(7200, B)
        assert await fleet.outcomes(await fleet.start(READ)) == {"SUCCESS": 1, "UNDELIVERED": 1}
    async with rig(tmp_path, 1, settings) as fleet:
        assert await fleet.fleet.cancel_campaign(1, "all", abort=True) == 0
        await fleet.pass_(2 * 86400)
        assert await reports.list_campaigns(fleet.fleet.store) == []
