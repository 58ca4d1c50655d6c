"""Relay commands, from the request to the meter and back."""

from functools import partial

import pytest

from emcm.kernel.clock import SECOND
from emcm.meter import relays
from emcm.protocols.c1219.config import CONTROL_STATUS
from emcm.protocols.pb import metering_pb2 as pb
from tests.helpers.fleet import A
from tests.helpers.metering import metered

QUIET = "{load_profile: off, events: off, flags: off}"


def states(reply):
    return [each["state"] for each in reply.to_json()["relays"]]


async def test_each_action_moves_the_relay_that_it_names(tmp_path):
    async with metered(tmp_path, "sgm3000", order=QUIET) as rig:
        for action, state, is_open, is_armed in [
            ("arm", "closed", 0, 0),
            ("disconnect", "open", 1, 0),
            ("arm", "armed", 1, 1),
            ("connect", "closed", 0, 0),
        ]:
            reply = await rig.ask(action, relay="2")
            assert (reply.status, reply.answer.reason, states(reply)) == (
                "OK",
                "",
                ["closed", "closed", state],
            )
            assert reply.answer.values == {"relay": 2, "open": is_open, "armed": is_armed}
            assert reply.took_us < 8 * SECOND
        line = rig.watch_line()
        assert (states(await rig.ask("relay_state")), line.writes) == (["closed"] * 3, [])


async def test_a_meter_whose_closed_level_is_0(tmp_path):
    async with metered(tmp_path, "generic", order=QUIET) as rig:
        await rig.ask("setting", name="closed_level", value="0")
        for action, level in (("connect", 0), ("disconnect", 100)):
            assert (await rig.ask(action)).ok
            assert rig.value("ST112.STATUS_ENTRIES[0].OUTPUT_LEVEL") == level


@pytest.mark.parametrize(
    ("profile", "action", "point", "reason"),
    [
        ("kv2c", "disconnect", 0, "this meter has no relay"),
        ("generic", "disconnect", 1, "this meter has no relay 1"),
        ("i210c", "disconnect", 5, "this meter has no relay 5"),
        ("generic", "arm", 0, "this meter can't arm relay 0"),
        ("i210c", "arm", 1, "this meter can't arm relay 1"),
        ("extends: generic\nprocedures: [SP9]", "connect", 0, "this meter has no SP21 to move a relay with"),
    ],
)
async def test_what_a_meter_lacks_is_refused_with_no_write(tmp_path, profile, action, point, reason):
    async with metered(tmp_path, profile, order=QUIET) as rig:
        line = rig.watch_line()
        reply = await rig.ask(action, relay=str(point))
        assert (reply.status, reply.answer.reason, line.writes) == ("REFUSED", reason, [])


async def test_a_command_with_no_deadline_is_refused(tmp_path):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        request = pb.Request(id=9, relay={"action": "DISCONNECT"})
        rig.fleet.controller.metering.registry.send(A, 5, request)
        await rig.wait("1m")
        [event] = await rig.events("relay")
        assert (event.detail["status"], event.detail["reason"]) == (
            "REFUSED",
            "a relay command needs a deadline",
        )


@pytest.mark.parametrize(("delay_s", "status"), [(8, "OK"), (20, "FAILED")])
async def test_a_slow_relay_is_waited_for(tmp_path, monkeypatch, delay_s, status):
    command = relays.command
    monkeypatch.setattr(relays, "command", lambda *args, **_: command(*args, delay_s=delay_s))
    async with metered(tmp_path, order=QUIET) as rig:
        reply = await rig.ask("disconnect")
        assert (reply.status, reply.answer.values["open"]) == (status, status == "OK")


async def test_an_arming_that_did_not_take_is_a_failure(tmp_path):
    async with metered(tmp_path, "extends: i210c\nactions: {MP102: accept}", order=QUIET) as rig:
        await rig.ask("disconnect")
        reply = await rig.ask("arm")
        assert (reply.status, states(reply)[0]) == ("FAILED", "open")
        assert reply.answer.reason == "the meter took the command, but the relay is not armed"


async def test_a_relay_that_has_not_moved_while_its_procedure_runs_is_unknown(tmp_path):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        rig.radio.meter(A).relays_stuck = True
        rig.fault("late_procedure", by="10m")
        reply = await rig.ask("disconnect")
        assert (reply.status, states(reply)[0]) == ("UNKNOWN", "closed")
        assert reply.answer.reason.startswith("it may yet run: the meter is still working on it")


async def test_a_second_look_finds_a_relay_that_did_not_move(tmp_path):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        rig.radio.meter(A).relays_stuck = True
        rig.after_write(partial(rig.fault, "reset"))
        reply = await rig.ask("disconnect")
        assert (reply.status, reply.answer.reason) == (
            "FAILED",
            "the relay has not moved (the endpoint rebooted)",
        )


async def test_a_stuck_relay_is_read_once_a_second_for_ten_seconds(tmp_path):
    async with metered(tmp_path, order=QUIET) as rig:
        await rig.wait("1m")
        rig.radio.meter(A).relays_stuck = True
        reads = []

        def count_read():
            reads.append(rig.clock.now_us)
            rig.after_read(CONTROL_STATUS, count_read)

        rig.after_write(partial(rig.after_read, CONTROL_STATUS, count_read))
        assert (await rig.ask("disconnect")).status == "FAILED"
        assert len(reads) == 11
        assert 10 * SECOND < reads[-1] - reads[0] < 13 * SECOND
