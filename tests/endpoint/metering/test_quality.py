import pytest

from emcm.protocols.quantities import SAG, SWELL
from tests.helpers.fleet import A
from tests.helpers.metering import metered

IMBALANCE = 79


def calm(profile):
    return f"extends: {profile}\ndisturbance_every: 0\n"


@pytest.mark.parametrize("profile", ["kv2c", "sgm3000"])
async def test_no_record_is_lost_or_doubled_across_the_wrap_and_reboots(tmp_path, profile):
    async with metered(
        tmp_path, calm(profile), order="{event_records: 50, load_profile: off, flags: off}"
    ) as rig:
        await rig.wait("14m")
        for round_ in range(30):
            for n in range(8):
                rig.radio.meter(A).disturb(rig.clock.now_us, SAG, cycles=8 * round_ + n + 1)
            rig.fault("reset", after=f"packet {10 + round_}")
            # A second poll follows the one that is cut, so that no more records gather than a report takes.
            await rig.wait("30m")
        await rig.wait("1h")
        assert [each.detail["cycles"] for each in await rig.events("sag")] == list(range(1, 241))
        assert rig.value(f"{'MT112' if profile == 'kv2c' else 'MT114'}.NBR_UNREAD_ENTRIES") == 0


async def test_the_oldest_five_go_first_with_a_count_of_all(tmp_path):
    async with metered(tmp_path, calm("i210c")) as rig:
        await rig.wait("16m")
        for cycles in range(1, 8):
            rig.radio.meter(A).disturb(rig.clock.now_us, SAG, cycles=cycles)
        at_us = rig.clock.now_us
        await rig.wait("15m")
        assert [(each.detail["cycles"], each.time_us) for each in await rig.events("sag")] == [
            (n, at_us) for n in range(1, 6)
        ]
        assert [each.detail for each in await rig.events("quality_counts")] == [{"counts": {"sag": 7}}]
        sagged = (await rig.readings("register", "voltage_a"))[-1]
        assert (sagged.time_us, sagged.quality, 185 < sagged.value < 200) == (at_us, ("1.2.0",), True)


@pytest.mark.parametrize(("profile", "log"), [("kv2c", "MT112"), ("i210c", "MT112"), ("sgm3000", "MT114")])
@pytest.mark.parametrize("after", ["1s", "16m"], ids=["first poll", "later poll"])
async def test_further_records_are_counted_and_dropped_and_hold_up_no_fresh_one(
    tmp_path, profile, log, after
):
    async with metered(tmp_path, calm(profile), order="{spread: 0s}") as rig:
        await rig.wait("1m")
        await rig.wait(after)
        for code in [SAG] * 6 + [SWELL] * 3 + [IMBALANCE] * 2:
            rig.radio.meter(A).disturb(rig.clock.now_us, code, cycles=1)
        await rig.wait("15m")
        assert rig.value(f"{log}.NBR_UNREAD_ENTRIES") == 0
        rig.radio.meter(A).disturb(rig.clock.now_us, SWELL, cycles=99)
        await rig.wait("15m")
        records = [
            (each.name, each.detail["cycles"]) for each in await rig.events("sag", "swell", "imbalance")
        ]
        assert records == [("sag", 1)] * 5 + [("swell", 99)]
        [counts] = await rig.events("quality_counts")
        assert counts.detail == {"counts": {"sag": 6, "swell": 3, "imbalance": 2}}


async def test_the_log_is_left_alone_while_monitoring_is_off(tmp_path):
    async with metered(tmp_path, calm("i210c")) as rig:
        await rig.wait("16m")
        rig.radio.meter(A).disturb(rig.clock.now_us)
        await rig.ask("write_table", table="MT111", hex="00")
        await rig.wait("1h")
        assert not await rig.events("sag")
        await rig.ask("write_table", table="MT111", hex="01")
        await rig.wait("15m")
        assert len(await rig.events("sag")) == 1


async def test_scheduled_metrics_follow_their_filter(tmp_path):
    async with metered(
        tmp_path, "kv2c", order="{power_quality: 30m, power_quality_filter: [line_voltage]}"
    ) as rig:
        await rig.wait("50m")
        assert [470 < each.value < 490 for each in await rig.readings("register", "line_voltage_ca")] == [
            True
        ] * 2
        assert not await rig.readings("register", "frequency")


@pytest.mark.parametrize(
    ("profile", "path", "bit", "name"),
    [
        ("kv2c", "MT72.HIGH_NEUTRAL_CURRENT", 7, "high_neutral_current"),
        ("i210c", "MT115.BYPASSED", 13, "bypassed"),
        ("i210c", "MT115.ARM_TIMER_EXPIRED", 16, "arm_timer_expired"),
        ("i210c", "MT115.LOCKOUT", 30, "lockout"),
        ("i210c", "MT115.CONSERVATION_PERIOD", 33, "conservation_period"),
        ("i210c", "MT115.DISCONNECTED_BY_PREPAYMENT", 39, "disconnected_by_prepayment"),
        ("sgm3000", "MT124.OVERDRAFT", 13, "overdraft"),
        ("sgm3000", "MT124.AUTO_DISCONNECT_AFTER_CONNECT", 23, "auto_disconnect_after_connect"),
        ("sgm3000", "MT124.MODE", 35, "auto_disconnect_mode_0"),
    ],
)
async def test_extra_flags_have_their_bits(tmp_path, profile, path, bit, name):
    async with metered(tmp_path, profile) as rig:
        rig.radio.meter(A).set_field(path, 1)
        reply = await rig.ask("flags")
        assert (reply.answer.flags.extra, reply.to_json()["flags"]) == (1 << bit, [name])
        assert [each.state for each in await rig.events(f"flag_{name}")] == ["set"]
