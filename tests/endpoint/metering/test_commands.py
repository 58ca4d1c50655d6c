import pytest

from emcm.endpoint.metering.maintenance import Maintenance
from emcm.kernel.clock import MILLISECOND, SECOND
from emcm.kernel.errors import InputError
from emcm.meter import relays
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.usp.frames import FIRMWARE, FrameKind
from emcm.runtime import metering_commands
from tests.helpers.emulated_meter import MT200
from tests.helpers.fleet import A
from tests.helpers.metering import metered

RESETS, LEVEL = "ST23.NBR_DEMAND_RESETS", "ST112.STATUS_ENTRIES[0].OUTPUT_LEVEL"


@pytest.mark.parametrize("scheduled", [False, True])
@pytest.mark.parametrize("fault", ["reset", "power_cut"])
async def test_a_reboot_at_every_step_resets_demand_once(tmp_path, fault, scheduled):
    """Each endpoint is struck at another packet, or at another moment after the last."""
    order, settings = "{demand_reset: daily}" if scheduled else "{}", "start: 2027-01-04T23:40:00Z"
    async with metered(tmp_path, count=26, settings=settings, order=order) as rig:
        await rig.wait("19m59s")
        keys = {"for_": "20s"} if fault == "power_cut" else {}
        struck = [rig.fault(fault, to=str(A + n), after=f"packet {n + 1}", **keys) for n in range(19)]
        struck += [
            rig.fault(fault, to=str(A + 19 + n), in_=f"{1100 + 1000 * scheduled + 70 * n}ms", **keys)
            for n in range(7)
        ]
        for address in () if scheduled else range(A, A + 26):
            rig.start_request("demand_reset", address, return_demands="true")
        await rig.wait("17m")
        assert all(each.fired for each in struck)
        for address in range(A, A + 26):
            assert rig.value(RESETS, address) == 1
            assert [each.detail["status"] for each in await rig.events("demand_reset", address=address)] == [
                "OK"
            ]
            # What is reported is the peak from before the reset.
            assert (await rig.readings("register", "max_demand_delivered", address))[-1].value > 0


@pytest.mark.parametrize("fault", ["reset", "meter_busy", "unplug", "lost_ack", "meter_reset"])
async def test_no_relay_moves_after_its_deadline(tmp_path, monkeypatch, fault):
    # An endpoint that is reset before the command is on its disk knows nothing of it afterwards.
    unanswered = [("NO_RESPONSE", 100)] if fault == "reset" else []
    moves, switch = [], relays.switch
    monkeypatch.setattr(relays, "switch", lambda *args: (moves.append(args[3]), switch(*args)))
    async with metered(tmp_path, "generic", count=20) as rig:
        await rig.wait("1m")
        end_s = rig.clock.now_us // SECOND + 4
        for n in range(20):
            keys = {"for_": "4s"} if fault in ("meter_busy", "unplug") else {}
            rig.fault(fault, to=str(A + n), after=f"packet {n + 1}", **keys)
        replies = [rig.start_request("disconnect", A + n, end="4s") for n in range(20)]
        await rig.wait("10m")
        for address, [reply] in enumerate(replies, A):
            level = rig.value(LEVEL, address)
            assert (reply.status, level) in {("OK", 0), ("EXPIRED", 100), ("FAILED", 100), *unanswered}
            is_stored_as_open = bool(await rig.events("relay_0_open", address=address))
            assert is_stored_as_open == (level == 0)
    assert moves
    assert max(moves) < end_s
    assert fault == "lost_ack" or len(moves) < 20


@pytest.mark.parametrize(
    ("down", "resets", "status"), [("5m", 1, "OK"), ("15m", 1, "OK"), ("25m", 0, "EXPIRED")]
)
async def test_a_stored_command_after_a_reboot(tmp_path, down, resets, status):
    async with metered(tmp_path) as rig:
        await rig.wait("1m")
        began_us = rig.clock.now_us
        assert (await rig.ask("demand_reset", start="10m", end="20m")).status == "SCHEDULED"
        rig.fault("reset", for_=down)
        await rig.wait("30m")
        result = (await rig.events("demand_reset"))[-1]
        assert (rig.value(RESETS), result.detail["status"]) == (resets, status)
        assert 0 <= result.time_us - began_us - max(600, int(down[:-1]) * 60) * SECOND < 5 * SECOND


async def test_a_newer_command_takes_the_slot_and_the_first_state_returns(tmp_path):
    async with metered(tmp_path, "sgm3000") as rig:
        await rig.ask("season", season="1", end="1h")
        await rig.ask("season", season="3", start="10m")
        await rig.ask("season", season="2", start="10m", end="20m")
        await rig.wait("15m")
        assert rig.value("ST55.SEASON") == 2
        await rig.wait("6m")
        assert rig.value("ST55.SEASON") == 0
        statuses = [each.detail["status"] for each in await rig.events("season")]
        assert statuses == ["OK", "SCHEDULED", "REPLACED", "SCHEDULED", "OK", "OK"]


async def test_a_price_signal_accumulates_in_its_own_tier(tmp_path):
    async with metered(tmp_path, "sgm3000") as rig:
        await rig.ask("price_signal", on="on", end="1h")
        await rig.wait("2h")
        readings = (await rig.ask("billing", only="energy_delivered")).readings
    total, *tiers = (each.value for each in readings)
    assert tiers[3] > 0
    assert sum(tiers) == total


async def test_identical_reads_share_a_reply_and_a_second_command_waits(tmp_path):
    async with metered(tmp_path, settings="hold_requests: 5m\nrelay_deadline: 20m") as rig:
        await rig.wait("1m")
        rig.down.clear()
        first, second = rig.start_request("billing"), rig.start_request("billing")
        await rig.wait("1m")
        assert first == second
        assert first[0].readings
        assert len({each.number for each in rig.down if each.kind == FrameKind.DATA}) == 1

        rig.fault("jam", for_="1m")
        opened, closed = rig.start_request("disconnect"), rig.start_request("connect")
        await rig.wait("4m")
        assert (opened[0].status, closed[0].status, rig.value(LEVEL)) == ("OK", "OK", 100)

        rig.fault("jam", for_="6m")
        _, closed = rig.start_request("disconnect"), rig.start_request("connect")
        await rig.wait("15m")
        assert (closed[0].status, rig.value(LEVEL)) == ("UNDELIVERED", 0)


async def test_a_large_table_comes_in_parts(tmp_path):
    data = bytes(range(256)) * 8
    async with metered(tmp_path, "generic", loss="10%") as rig:
        assert (await rig.ask("write_table", table="MT200", offset="9", hex=data)).ok
        assert (await rig.ask("read_table", table="MT200")).answer.data == rig.radio.meter(A).read(MT200, 0)
        assert rig.scratch(2057)[9:] == data
        assert max(each.total for each in rig.up if each and each.stream == 8) <= 2
        assert (await rig.ask("read_table", table="ST42")).status == "REFUSED"
        assert "iar" in (await rig.ask("read_table", table="MT9")).answer.reason


async def test_a_request_ends_when_the_controller_restarts(tmp_path):
    async with metered(tmp_path) as rig:
        replies = rig.start_request("billing")
        rig.fleet.controller_host.restart(SECOND)
        assert replies[0].status == "NO_RESPONSE"


@pytest.mark.parametrize("after_ms", range(1400, 3400, 400))
async def test_a_boot_that_the_controller_forgot_is_begun_again(tmp_path, after_ms):
    async with metered(tmp_path, latency="200ms") as rig:
        await rig.fleet.advance(after_ms * MILLISECOND + SECOND)
        rig.fleet.controller_host.restart(SECOND)
        await rig.wait("16m")
        assert len(await rig.readings("interval")) == 1


async def test_a_dead_meter_is_reported_and_tried_again_in_an_hour(tmp_path):
    async with metered(tmp_path) as rig:
        rig.fault("meter_dead", for_="10m")
        await rig.wait("5m")
        assert (await rig.ask("billing")).status == "FAILED"
        assert len(await rig.events("meter_comm_error")) == 1
        await rig.wait("50m")
        assert not await rig.readings("register")
        await rig.wait("21m")
        assert await rig.readings("register")


async def test_firmware_goes_on_the_air_once_and_outlasts_restarts(tmp_path):
    async with metered(tmp_path, "i210", count=20, loss="10%", downlink_bps=20_000) as rig:
        await rig.wait("1m")
        request = rig.build("firmware", version="2.1", hex=bytes(45_000), start="1h")
        rig.fault("controller_restart", in_="8s")
        rig.fault("power_cut", to=str(A), in_="5s", for_="2h")
        rig.fault("reset", to=str(A + 1), in_="30m")
        await metering_commands.ask(rig.fleet, range(A, A + 20), request)
        await rig.wait("50m")
        assert (await rig.ask("device_info", A + 1)).answer.deviceInfo.endpointFirmware == "1.0"
        await rig.wait("90m")
        replies = await metering_commands.ask(rig.fleet, range(A, A + 20), pb.Request(deviceInfo={}))
        assert {each.answer.deviceInfo.endpointFirmware for each in replies.values()} == {"2.1"}
        assert (
            await rig.fleet.store.read(
                "SELECT * FROM firmware_images UNION ALL SELECT * FROM endpoint_payloads"
            )
            == []
        )
    assert (
        99
        < sum(
            each is not None and (each.stream, each.kind) == (FIRMWARE, FrameKind.DATA) for each in rig.down
        )
        < 4 * 99
    )


async def test_a_request_is_left_unread_while_an_answer_waits(tmp_path, monkeypatch):
    waiting, get_or_set = [], Maintenance._get_or_set

    def watch(self, request):
        waiting.append(self.metering.reports.has_waiting(3))
        get_or_set(self, request)

    monkeypatch.setattr(Maintenance, "_get_or_set", watch)
    async with metered(tmp_path, loss="30%") as rig:
        await rig.wait("5m")
        replies = [
            rig.start_request("setting", name="profile_read_limit", value=str(n)) for n in range(1, 13)
        ]
        await rig.wait("10m")
    assert [reply.answer.values["profile_read_limit"] for [reply] in replies] == list(range(1, 13))
    assert waiting == [False] * 12


@pytest.mark.parametrize(
    ("name", "keys", "cause"),
    [
        ("disconnect", {"end": "2027-01-03T00:00:00Z"}, "has passed"),
        ("disconnect", {"end": "soon"}, "neither a time nor a duration"),
        ("disconnect", {"start": "1h"}, "takes no 'start'"),
        ("season", {}, "needs 'season'"),
        ("season", {"season": "1", "start": "2h", "end": "1h"}, "not after the start"),
        ("setting", {"name": "outage_limt"}, "did you mean 'outage_limit'"),
        ("setting", {"name": "outage_limit", "value": "121s"}, "out of range"),
        ("load_profile", {"since": "1h", "until": "2h"}, "empty"),
    ],
)
async def test_a_bad_request_is_never_sent(tmp_path, name, keys, cause):
    async with metered(tmp_path) as rig:
        with pytest.raises(InputError, match=cause):
            await rig.ask(name, **keys)
        assert not rig.down
