"""Plans, rollouts and rollbacks, each judged by what is really in the emulated meters."""

import pytest

from emcm.kernel.clock import DAY, HOUR, MINUTE
from emcm.kernel.errors import InputError
from emcm.rollout import stored, writing
from emcm.rollout.reports import has_succeeded
from tests.helpers.fleet import READ, T0, request
from tests.helpers.rollout_rig import RATE, TARIFF, counts, on_fleet, reasons

FOUR = "[{count: 4, meter: {profile: kv2c}}]"
TEN = "[{count: 10, meter: {profile: kv2c}}]"
WITH_I210 = "[{count: 3, meter: {profile: kv2c}}, {meter: {profile: i210}}]"
# Its calendar takes a write only after MP84, which no audit can know.
GUARDED = "{profile: kv2c, tables: {ST54: {write_after: MP84}}}"
TARIFF_ID = "ST6.TARIFF_ID"
HOUR_OF_PEAK = "ST54.TIER_SWITCHES[7].SWITCH_HOUR"
MT67 = 2048 + 67


# Plans


@on_fleet(WITH_I210)
async def test_a_plan_sorts_the_meters_and_writes_to_none(rig):
    rig.set(0, TARIFF_ID, "TOU27")
    before = rig.tables()
    plan = await rig.plan("only: {ST1.ED_MODEL: kV2}\n" + TARIFF)
    assert plan["meters"] == {"to_change": 2, "up_to_date": 1, "left_alone": 1, "blocked": 0, "unread": 0}
    assert plan["variants"][0]["changes"] == [{"path": TARIFF_ID, "before": "", "after": "TOU27"}]
    assert (plan["variants"][0]["effects"], rig.tables()) == ([], before)


@pytest.mark.parametrize(
    ("text", "effect"),
    [
        ("fields: {ST61.MAX_INT_TIME_SET1: 5}", "erases the load profile"),
        (
            TARIFF + "after: [{call: SP9, parameters: {DEMAND_RESET_FLAG: 1}}]",
            "resets demand twice after a cut",
        ),
        ("steps: [{write: ST5, offset: 0, text: A}, {write: ST6, offset: 0, text: B}]", "half programmed"),
    ],
)
@on_fleet(FOUR)
async def test_a_plan_says_what_else_follows(rig, text, effect):
    [variant] = (await rig.plan(text))["variants"]
    assert variant["verdict"] == "to_change"
    assert effect in " ".join(variant["effects"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("fields: {ST61.MAX_INT_TIME_SET1: 0}", "configuration error"),
        (f'fields: {{"{HOUR_OF_PEAK}": 29}}', "hours are 0 to 23"),
        (TARIFF + "after: [{call: SP21}]", "unknown procedure"),
        ("steps: [{write: ST5, text: A}, {verify: ST5, offset: 0, text: B}]", "AUDIT_FAILURE"),
        ("steps: [{write: ST5, offset: 19, text: AB}]", "change.yaml:1: write ST5 at offset 19, 2 bytes"),
        ("steps: [{write: MT200, offset: 0, text: A}]", "has no MT200"),
    ],
)
@on_fleet(FOUR)
async def test_a_change_that_fails_its_rehearsal_is_written_nowhere(rig, text, cause):
    before = rig.tables()
    report = await rig.apply(text)
    assert (report["state"], counts(report), rig.tables()) == ("blocked", {"blocked": 4}, before)
    assert cause in reasons(report)


@on_fleet("[{count: 40, meter: {profile: kv2c}}]", "radio: {uplink_bps: 2400}")
async def test_the_plans_time_on_the_radio_is_about_right(rig):
    estimate = (await rig.plan(RATE))["radio_seconds"]
    assert 0.6 < (await rig.apply(RATE))["fleet_seconds"] / estimate < 1.4


# Applying


@on_fleet(WITH_I210)
async def test_a_blocked_variant_stops_everything_unless_it_is_skipped(rig):
    report = await rig.apply(RATE)
    assert (counts(report), has_succeeded(report)) == ({"blocked": 1, "untouched": 3}, False)
    assert rig.values(TARIFF_ID) == [""] * 4
    report = await rig.apply(RATE, skip_blocked=True)
    assert (counts(report), has_succeeded(report)) == ({"done": 3, "blocked": 1}, True)
    assert rig.values(TARIFF_ID) == ["TOU27"] * 3 + [""]


@on_fleet(f"[{{count: 2, meter: {{profile: kv2c}}}}, {{count: 2, meter: {GUARDED}}}]")
async def test_half_programmed_meters_are_partial_and_another_apply_finishes_only_them(rig):
    rollout = await rig.start(RATE)
    report = await rig.finish(rollout)
    assert (counts(report), has_succeeded(report)) == ({"done": 2, "partial": 2}, False)
    assert "write ST54" in reasons(report)
    tariff, calendar = (await rig.results(rollout))[3]["changes"]
    assert tariff == {"path": TARIFF_ID, "before": "", "after": "TOU27"}
    assert (calendar["path"], calendar["after"]) == ("calendar", calendar["before"])

    report = await rig.apply(RATE + "before: [{call: MP84}]")
    assert counts(report) == {"done": 2, "up_to_date": 2}
    assert rig.tables()[0] == rig.tables()[3]
    assert counts(await rig.check(1)) == {"done": 4}


@on_fleet(FOUR)
async def test_a_meter_that_has_changed_since_the_audit_is_not_written(rig):
    rollout = await rig.start(RATE, start_us=rig.fleet.clock.now_us + HOUR)
    await rig.pass_("30m")
    assert rig.values(TARIFF_ID) == [""] * 4
    rig.set(1, HOUR_OF_PEAK, "9")
    before = rig.tables()[1]
    report = await rig.finish(rollout)
    assert (counts(report), rig.tables()[1]) == ({"done": 3, "untouched": 1}, before)
    assert "changed since the audit" in reasons(report)


@on_fleet(FOUR)
async def test_the_verdict_is_what_was_read_back_and_not_the_result_code(rig):
    rig.fault("dropped_write", 2, for_="1h")
    rollout = await rig.start("retries: 1\nsteps: [{write: ST6, offset: 170, text: TOU27}]")
    results = await rig.results(rollout)
    assert [each["outcome"] for each in results] == ["SUCCESS"] * 4
    assert [each["verdict"] for each in results] == ["done", "done", "untouched", "done"]
    assert rig.values(TARIFF_ID) == ["TOU27", "TOU27", "", "TOU27"]


@on_fleet("[{meter: {profile: kv2c, actions: {MP90: arm}}}]")
async def test_right_tables_do_not_hide_a_procedure_that_failed(rig):
    report = await rig.apply(TARIFF + "after: [{call: MP90}]")
    assert (counts(report), has_succeeded(report)) == ({"done": 1}, False)
    assert "it is not known that this ran: call MP90" in reasons(report)


@on_fleet(FOUR)
async def test_a_failed_check_names_its_field(rig):
    rig.fault("dropped_write", 2, for_="1h")
    report = await rig.apply(
        "steps: [{write: ST6, offset: 170, text: T}, {verify: ST6, offset: 170, text: T}]"
    )
    assert reasons(report) == 'ST6.TARIFF_ID: expected "T", found ""'


@on_fleet(f"[{{meter: {GUARDED}}}]")
async def test_a_half_programmed_meter_is_not_quietly_left_alone(rig):
    text = """steps:
      - {require: ST6, offset: 170, text: " "}
      - {write: ST6, offset: 170, text: T}
      - {write: ST54, offset: 0, hex: "ff"}"""
    assert counts(await rig.apply(text)) == {"partial": 1}
    again = await rig.apply(text)
    assert (counts(again), has_succeeded(again)) == ({"left_alone": 1}, False)
    assert "rollout 1 left it half programmed" in reasons(again)


@on_fleet(FOUR)
async def test_a_meter_that_the_audit_missed_is_unknown_until_it_is_checked(rig):
    rig.fault("jam", 0, for_="2h")
    report = await rig.apply(RATE)
    assert (counts(report), report["fleet_seconds"] < 3600) == ({"done": 3, "unknown": 1}, True)
    assert counts(await rig.check()) == {"done": 3, "unknown": 1}
    await rig.pass_("2h")
    assert counts(await rig.check()) == {"done": 3, "untouched": 1}
    assert counts(await rig.apply(RATE)) == {"done": 1, "up_to_date": 3}


@on_fleet(FOUR)
async def test_a_check_finds_later_drift_only_if_asked_and_keeps_what_it_cannot_read(rig):
    await rig.apply(TARIFF)
    rig.set(0, TARIFF_ID, "")
    rig.fault("meter_dead", 1, for_="1d")
    assert counts(await rig.check()) == {"done": 4}
    assert counts(await rig.check(every_meter=True)) == {"done": 3, "untouched": 1}


@on_fleet(FOUR)
async def test_a_busy_endpoint_keeps_its_program(rig):
    rollout = await rig.start(RATE, waves=[0.25], gate=True)
    await rig.finish(rollout)
    waiting = await rig.fleet.start_campaign(
        "later", request(f"startTime: {T0 + 7200}", READ), hex(rig.addresses[3])
    )
    report = await rig.finish(await rig.rollouts.resume(1))
    assert (counts(report), "busy with campaign" in reasons(report)) == ({"done": 3, "untouched": 1}, True)
    assert (await rig.fleet.wait(waiting))["outcomes"] == {"SUCCESS": 1}


@on_fleet(FOUR)
async def test_one_meter_is_in_one_running_rollout(rig):
    later = {"start_us": rig.fleet.clock.now_us + HOUR}
    first = await rig.start(RATE, **later)
    assert (await rig.start(RATE, **later)).id == first.id
    with pytest.raises(InputError, match="rollout 1 is running on 0x00010000"):
        await rig.start(TARIFF)
    with pytest.raises(InputError, match="rollout 1 is running"):
        await rig.roll_back()


# Waves


@on_fleet("[{count: 20, meter: {profile: kv2c}}, {meter: {profile: i210c}}, {meter: {profile: sgm3000}}]")
async def test_the_first_wave_has_every_variant_and_a_gate_holds_the_rest(rig):
    report = await rig.apply(RATE, waves=[0.05, 0.5], gate=True)
    written = [index for index, tariff in enumerate(rig.values(TARIFF_ID)) if tariff]
    assert (report["state"], written, has_succeeded(report)) == ("halted", [0, 20, 21], False)
    await rig.pass_("1d")
    assert counts(await rig.finish(await rig.rollouts.resume(1))) == {"done": 12, "untouched": 10}
    assert has_succeeded(await rig.finish(await rig.rollouts.resume(1)))


@on_fleet(TEN)
async def test_meters_that_differ_only_in_their_own_values_are_not_all_canaries(rig):
    for index in range(10):
        rig.set(index, "ST6.CUSTOMER_ID", f"CUSTOMER {index}")
    report = await rig.apply("fields: {ST6.CUSTOMER_ID: NONE}", waves=[0.1], gate=True)
    assert (len(report["variants"]), counts(report)) == (10, {"done": 1, "untouched": 9})


@on_fleet(f"[{{count: 10, meter: {GUARDED}}}]")
async def test_failures_halt_it_and_a_rollback_ends_it(rig):
    before = rig.tables()
    report = await rig.apply(RATE, waves=[0.2], halt_on=0.1)
    assert (report["state"], counts(report)) == ("halted", {"partial": 2, "untouched": 8})
    assert (counts(await rig.roll_back()), rig.tables()) == ({"done": 2, "left_alone": 8}, before)
    with pytest.raises(InputError, match="is aborted"):
        await rig.rollouts.resume(1)


@pytest.mark.parametrize("policy", [{"wave_timeout_us": 10 * MINUTE}, {"expiry_us": T0 * 10**6 + 2 * HOUR}])
@on_fleet(TEN)
async def test_a_silent_canary_does_not_hold_up_the_rest_and_catches_up(rig, policy):
    rollout = await rig.start(RATE, waves=[0.2], halt_on=0.5, **policy)
    await rig.until_campaign("wave 1")
    rig.fault("jam", 0, for_="5h")
    await rig.pass_("70m")
    assert rig.values(TARIFF_ID) == [""] + ["TOU27"] * 9
    report = await rig.finish(rollout)
    assert (report["state"], counts(report)) == ("done", {"done": 9, "unknown": 1})
    assert "may still run" in reasons(report)
    await rig.pass_("5h")
    verdict = "untouched" if "expiry_us" in policy else "done"
    assert (await rig.results(await rig.rollouts.check(1)))[0]["verdict"] == verdict
    assert rig.values(TARIFF_ID)[0] == {"untouched": "", "done": "TOU27"}[verdict]


@on_fleet(TEN)
async def test_a_silent_canary_counts_as_a_failure(rig):
    rollout = await rig.start(RATE, waves=[0.2], halt_on=0.4, wave_timeout_us=MINUTE)
    await rig.until_campaign("wave 1")
    rig.fault("jam", 0, for_="1d")
    report = await rig.finish(rollout)
    assert (report["state"], counts(report)) == ("halted", {"done": 1, "untouched": 8, "unknown": 1})


@on_fleet(FOUR)
async def test_an_abort_withdraws_what_has_not_run(rig):
    await rig.start(RATE, waves=[0.5], start_us=rig.fleet.clock.now_us + HOUR)
    await rig.pass_("10m")
    report = await rig.finish(await rig.rollouts.abort(1))
    await rig.pass_("2h")
    assert (report["state"], counts(report), rig.values(TARIFF_ID)) == ("aborted", {"untouched": 4}, [""] * 4)


@on_fleet(TEN, "radio: {loss: 10%}")
async def test_it_goes_on_through_restarts_of_the_controller_and_sends_nothing_twice(rig):
    rollout = await rig.start(RATE, waves=[0.1, 0.5])
    restarts = 0
    while rig.rollouts.progress(rollout.id):
        restarts += 1
        await rig.pass_(f"{restarts * 700}ms")
        rig.fleet.controller_host.restart(0)
    await rig.fleet.controller_host.up()
    assert (counts(await rig.report(rollout)), restarts > 5) == ({"done": 10}, True)
    sql = "SELECT count(*) FROM members JOIN campaigns ON id = campaign WHERE name LIKE '%wave%'"
    assert await rig.fleet.store.read(sql) == [(10,)]


# Ordinary programs


@on_fleet(WITH_I210)
async def test_a_program_with_a_stamp_bits_and_a_procedure_is_applied_and_rolled_back(rig):
    rig.meter(1).write(MT67, 0, b"own bytes \xf0", 0)
    before = rig.tables()
    program = """
steps:
  - {require: ST1, offset: 4, text: kV2}
  - {write: MT67, offset: 0, text: "PGM:......", stamp: {offset: 4}}
  - {set_bits: MT67, offset: 10, mask: 0x0f, value: 5}
  - {call: SP7}
"""
    assert counts(await rig.apply(program)) == {"done": 3, "left_alone": 1}
    assert rig.meter(1).stored(MT67)[:5] + rig.meter(1).stored(MT67)[10:11] == b"PGM:\x1b\xf5"
    report = await rig.apply(program)
    assert counts(report) == {"up_to_date": 3, "left_alone": 1}
    assert report["variants"][0]["reason"].endswith("this is not run: call SP7")
    # Somebody else changes another bit of that byte, which the rollback has to keep.
    rig.meter(2).write(MT67, 10, b"\x85", 0)
    before[2][MT67] = bytes(10) + b"\x80" + bytes(245)
    report = await rig.roll_back()
    assert (counts(report), rig.tables()) == ({"done": 3, "left_alone": 1}, before)
    assert report["cannot_undo"] == ["call SP7 (clear standard status flags)"]


@on_fleet("[{meter: {profile: kv2c}}, {meter: {profile: kv2c, byte_order: big}}]")
async def test_a_programs_named_field_is_never_written_to_another_layout(rig):
    report = await rig.apply(
        f'profile: kv2c\nsteps: [{{write: "{HOUR_OF_PEAK}", value: 13}}]', skip_blocked=True
    )
    assert (counts(report), rig.values(HOUR_OF_PEAK)) == ({"done": 1, "blocked": 1}, [13, 14])


@on_fleet(FOUR)
async def test_a_program_with_nothing_to_read_back_is_judged_by_its_answer(rig):
    rollout = await rig.start("steps: [{call: SP7}, {wait: 1m}, {call: SP8}]")
    await rig.until_campaign("wave 1")
    await rig.pass_("30s")
    rig.fault("power_cut", 0, for_="1m")
    results = await rig.results(rollout)
    assert [each["verdict"] for each in results] == ["unknown", "done", "done", "done"]
    with pytest.raises(InputError, match="nothing to roll out"):
        await rig.start("steps: [{read: ST1}]")


# Rollbacks


@on_fleet("[{count: 3, meter: {profile: kv2c}}, {count: 3, meter: {profile: i210c, access: whole}}]")
async def test_each_meter_gets_its_own_old_bytes_even_if_it_takes_whole_tables(rig):
    for index in range(6):
        rig.set(index, "ST6.CUSTOMER_ID", f"CUSTOMER {index}")
        rig.set(index, HOUR_OF_PEAK, str(10 + index % 2))
    before = rig.tables()
    assert counts(await rig.apply(RATE)) == {"done": 6}
    assert rig.values("ST6.CUSTOMER_ID") == [f"CUSTOMER {index}" for index in range(6)]
    after = rig.tables()
    assert (counts(await rig.roll_back()), rig.tables()) == ({"done": 6}, before)
    assert counts(await rig.roll_back()) == {"up_to_date": 6}
    assert (counts(await rig.roll_back(2)), rig.tables()) == ({"done": 6}, after)


@on_fleet(FOUR)
async def test_a_rollback_leaves_a_swapped_or_a_changed_meter_alone(rig):
    await rig.apply(TARIFF)
    rig.fleet.radio.meter_lines.swap(rig.addresses[0])
    rig.set(0, TARIFF_ID, "TOU27")
    rig.set(1, TARIFF_ID, "TOU2")
    # This lies outside the change, so it is kept and blocks nothing.
    rig.set(2, "ST6.OWNER_NAME", "NEW OWNER")
    report = await rig.roll_back()
    assert (counts(report), has_succeeded(report)) == ({"done": 2, "blocked": 2}, False)
    assert (rig.values(TARIFF_ID), rig.values("ST6.OWNER_NAME")[2]) == (
        ["TOU27", "TOU2", "", ""],
        "NEW OWNER",
    )
    assert "serial number was 0000000000065536" in reasons(report)
    assert "neither the old nor the new bytes" in reasons(report)


@pytest.mark.parametrize(("singly", "tariff"), [(100, "TOU27"), (0, "")])
@on_fleet(FOUR)
async def test_a_meter_that_is_put_in_during_a_rollback_is_unknown(rig, monkeypatch, singly, tariff):
    """Only a program of its own can check a meter's serial number."""
    monkeypatch.setattr(writing, "MOST_RESTORED_SINGLY", singly)
    await rig.apply(TARIFF)
    rolling_back = rig.fleet.clock.spawn(rig.roll_back())
    await rig.until_campaign("rollout 2: wave 1")
    rig.fleet.radio.meter_lines.swap(rig.addresses[0])
    rig.set(0, TARIFF_ID, "TOU27")
    report = await rolling_back
    assert (counts(report), rig.values(TARIFF_ID)) == ({"done": 3, "unknown": 1}, [tariff, "", "", ""])


@on_fleet(f"[{{count: 2, meter: {GUARDED}}}]")
async def test_a_rollback_runs_the_vendors_steps_too_and_names_what_is_lost(rig):
    before = rig.tables()
    await rig.apply(RATE.replace("TOU27", "TOU27, ST61.MAX_INT_TIME_SET1: 5") + "before: [{call: MP84}]")
    report = await rig.roll_back()
    assert (counts(report), rig.tables()) == ({"done": 2}, before)
    assert report["cannot_undo"] == ["call MP84", "erases the load profile"]


@on_fleet(FOUR)
async def test_a_rollback_withdraws_a_program_that_is_still_on_its_way(rig):
    before = rig.tables()
    rollout = await rig.start(RATE, wave_timeout_us=MINUTE)
    await rig.until_campaign("wave 1")
    rig.fault("jam", 0, for_="3h")
    assert counts(await rig.finish(rollout)) == {"done": 3, "unknown": 1}
    assert counts(await rig.roll_back()) == {"done": 3, "unknown": 1}
    await rig.pass_("4h")
    assert (counts(await rig.check(2)), rig.tables()) == ({"done": 3, "up_to_date": 1}, before)


@on_fleet("[{count: 1}]", "keep_campaigns: 1d")
async def test_old_rollouts_are_deleted_but_never_the_latest_ten(rig):
    for number in range(12):
        await rig.apply(f"fields: {{ST6.TARIFF_ID: T{number}}}")
    assert len(await stored.read_rollouts(rig.fleet.store)) == 12
    await rig.fleet.advance(2 * DAY)
    assert (counts(await rig.roll_back(12)), rig.values(TARIFF_ID)) == ({"done": 1}, ["T10"])
    assert [each.number for each in await stored.read_rollouts(rig.fleet.store)] == list(range(3, 14))


@on_fleet(FOUR)
async def test_a_password_in_a_vendors_step_is_in_no_report(rig):
    rollout = await rig.start(TARIFF + 'before: [{call: SP18, text: "..hunter2hunter2hunter"}]')
    shown = repr([await rig.finish(rollout), await rig.results(rollout), await rig.roll_back()])
    assert ("call SP18 with (secret)" in shown, "hunter2" in shown) == (True, False)


@pytest.mark.parametrize("procedure", ["MP90", "MP123"], ids=["fails on the meter", "fails in the rehearsal"])
@on_fleet("[{meter: {profile: kv2c, actions: {MP90: arm}}}]")
async def test_the_parameters_of_a_manufacturers_procedure_are_in_no_report(rig, procedure):
    text = TARIFF + f"before: [{{call: {procedure}, text: hunter2}}]"
    shown = repr([await rig.plan(text), await rig.apply(text)])
    assert (f"call {procedure}" in shown, "hunter2" in shown) == (True, False)


@pytest.mark.parametrize("access", ["both", "whole"])
async def test_a_vendors_write_is_in_the_plan_and_is_rolled_back(tmp_path, access):
    steps = {
        "both": 'before: [{require: ST6.TARIFF_ID, value: ""}]\n'
        "after: [{write: ST5.IDENTIFICATION, value: NEW}, {verify: ST6.TARIFF_ID, value: TOU27}]",
        "whole": "after: [{write: ST5, text: NEW}]",
    }

    @on_fleet(f"[{{count: 2, meter: {{profile: kv2c, access: {access}}}}}]")
    async def test(rig):
        rig.set(1, "ST5.IDENTIFICATION", "OLD")
        before = rig.tables()
        report = await rig.apply(TARIFF + steps[access])
        assert 'ST5.IDENTIFICATION: "OLD" -> "NEW"' in report["variants"][1]["summary"]
        assert "overwrites ST5.IDENTIFICATION, which is each meter's own" in report["variants"][1]["effects"]
        assert (rig.values("ST5.IDENTIFICATION"), report["cannot_undo"]) == (["NEW", "NEW"], [])
        assert (counts(await rig.roll_back()), rig.tables()) == ({"done": 2}, before)

    await test(tmp_path)


@on_fleet(FOUR)
async def test_a_rollback_takes_back_what_a_cut_program_left_on_its_way(rig):
    before = rig.tables()
    steps = "{write: ST5, offset: 0, text: U}, {wait: 1m}, {write: ST5, offset: 0, text: ' '}"
    rollout = await rig.start(f"steps: [{{write: ST6, offset: 0, text: A}}, {steps}]")
    await rig.until_campaign("wave 1")
    await rig.pass_("30s")
    rig.fault("power_cut", 0, for_="1m")
    assert counts(await rig.finish(rollout)) == {"done": 3, "partial": 1}
    assert (counts(await rig.roll_back()), rig.tables()) == ({"done": 4}, before)


@pytest.mark.parametrize(("writes", "verdict"), [(1, "partial"), (2, "done")])
@on_fleet("[{meter: {profile: kv2c}}]")
async def test_a_mark_that_a_vendors_step_left_is_reported_and_taken_back(rig, writes, verdict):
    before = rig.tables()
    rig.fault("power", 0, after=f"write {writes}", for_="10m")
    marked = "before: [{write: ST5, offset: 0, text: P}]\nafter: [{write: ST5, offset: 0, text: ' '}]"
    report = await rig.apply(TARIFF + marked, expiry_us=rig.fleet.clock.now_us + 5 * MINUTE)
    assert (counts(report), has_succeeded(report)) == ({verdict: 1}, False)
    assert (counts(await rig.roll_back()), rig.tables()) == ({"done": 1}, before)


@on_fleet(FOUR)
async def test_a_rollback_that_undoes_nothing_is_no_success(rig):
    await rig.apply(TARIFF)
    await rig.apply(TARIFF)
    report = await rig.roll_back(2)
    assert (has_succeeded(report), "wrote to none" in report["note"]) == (False, True)


async def test_a_rollback_names_a_meter_that_has_left_the_fleet(tmp_path):
    @on_fleet("[{count: 3}]")
    async def apply(rig):
        await rig.apply(TARIFF)

    @on_fleet("[{count: 2}]")
    async def roll_back(rig):
        report = await rig.roll_back()
        assert (counts(report), "no longer in the fleet" in reasons(report)) == (
            {"done": 2, "unknown": 1},
            True,
        )

    await apply(tmp_path)
    await roll_back(tmp_path)


@on_fleet(FOUR)
async def test_a_failed_rehearsal_names_the_field_of_the_users_program(rig):
    steps = "{write: ST6.TARIFF_ID, value: TOU27}, {verify: ST6.TARIFF_ID, value: TOU28}"
    [variant] = (await rig.plan(f"profile: kv2c\nsteps: [{steps}]"))["variants"]
    assert "operation 1, " in variant["reason"]
    assert 'ST6.TARIFF_ID: expected "TOU28", found "TOU27"' in variant["reason"]


@on_fleet(FOUR)
async def test_a_senseless_calendar_is_named_by_an_audit_mended_and_given_back(rig):
    rig.set(0, HOUR_OF_PEAK, "29")
    before = rig.tables()
    assert "SWITCH_HOUR is 29" in (await rig.audit())["variants"][1]["problems"][0]
    rollout = await rig.start(RATE)
    assert counts(await rig.finish(rollout)) == {"done": 4}
    report = await rig.roll_back()
    assert (counts(report), rig.tables()) == ({"done": 4}, before)
    assert ["gives back a calendar that makes no sense"] in [
        each["effects"][:1] for each in report["variants"]
    ]
    assert (await rig.report(rollout))["rolled_back_by"] == [2]
