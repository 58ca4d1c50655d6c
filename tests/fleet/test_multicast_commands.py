"""Commands, reads and data orders to a group go on the air once for each access point."""

from collections import Counter

import pytest

from emcm.kernel.clock import MINUTE, SECOND
from emcm.protocols.metering import COMMANDS, CONTROL_PLANE
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.usp import frames
from emcm.runtime import metering_commands
from tests.helpers.fleet import A
from tests.helpers.metering import metered


def watch_fragments(rig, stream):
    """Return a list that gets the addresses of each downlink fragment of this stream."""
    seen = []

    def on_frame(addresses, raw):
        if raw[1] == stream and frames.is_fragment(raw):
            seen.append(addresses)

    for cell in rig.radio.cells:
        cell.access_point.down.watchers.append(on_frame)
    return seen


async def ask_all(rig, kind, **keys):
    replies = await metering_commands.ask(rig.fleet, list(rig.radio.specs), rig.build(kind, **keys))
    return {address: pb.Status.Name(reply.answer.status) for address, reply in replies.items()}


@pytest.mark.parametrize("members", [60, pytest.param(14_000, marks=pytest.mark.accept)])
async def test_a_price_signal_takes_a_few_fragments_however_large_the_group(tmp_path, members):
    async with metered(tmp_path, "sgm3000", members, loss=0.1) as rig:
        await rig.wait("16m")
        fragments = watch_fragments(rig, COMMANDS)
        statuses = await ask_all(rig, "price_signal", on=True)
        await rig.wait("2m")
        assert Counter(statuses.values()) == {"OK": members}
        assert all(rig.radio.meter(address).metrology.price_signal for address in statuses)
    # Sent singly, it takes at least one for each member.
    assert len(fragments) <= 12


async def test_it_goes_once_for_each_access_point_whatever_its_members_have_been_through(tmp_path):
    async with metered(tmp_path, "i210c", 6, endpoints_per_access_point=3) as rig:
        await rig.wait("2m")
        for times, address in enumerate(range(A, A + 6)):
            for _ in range(times):
                rig.fault("reset", to=hex(address))
                await rig.wait("20s")
            for _ in range(6 - times):
                await rig.ask("device_info", address)
        fragments = watch_fragments(rig, COMMANDS)
        assert set((await ask_all(rig, "disconnect")).values()) == {"OK"}
    assert fragments == [[A, A + 1, A + 2], [A + 3, A + 4, A + 5]]


async def test_commands_that_wait_for_each_other_are_multicast_too_and_keep_their_order(tmp_path):
    """The second price signal is held until the first is delivered, and the others queue behind it."""
    async with metered(tmp_path, "sgm3000", 40, uplink_bps=20_000) as rig:
        await rig.wait("5m")
        fragments = watch_fragments(rig, COMMANDS)
        replies = []
        for kind, keys in [
            ("price_signal", {"on": True}),
            ("price_signal", {"on": False}),
            ("disconnect", {}),
        ]:
            rig.fleet.controller.metering.requests.start(
                list(rig.radio.specs), rig.build(kind, **keys), replies.append
            )
        await rig.wait("2m")
        assert len(replies) == 3 * 40
        assert {reply.answer.status for reply in replies} <= {pb.OK, pb.REPLACED}
        assert not any(rig.radio.meter(address).metrology.price_signal for address in rig.radio.specs)
    assert len(fragments) < 40  # sent singly, they take 120


async def test_a_member_that_misses_it_is_undelivered_and_holds_nobody_up(tmp_path):
    async with metered(tmp_path, "i210c", 3) as rig:
        await rig.wait("2m")
        rig.jam(10 * 60)
        replies = await metering_commands.ask(rig.fleet, [A, A + 1, A + 2], rig.build("disconnect"))
        assert [reply.answer.status for reply in replies.values()] == [pb.UNDELIVERED, pb.OK, pb.OK]
        assert replies[A + 1].took_us < 10 * SECOND < 5 * MINUTE < replies[A].took_us
        await rig.wait("15m")
        assert await rig.statuses("relay") == ["EXPIRED"]


async def test_the_repairs_of_a_command_do_not_wait_for_the_reports_of_a_narrow_uplink(tmp_path):
    async with metered(tmp_path, "i210c", 30, uplink_bps=600) as rig:
        await rig.wait("30m")
        rig.jam(1)
        began_s = rig.clock.now_us // SECOND
        await ask_all(rig, "disconnect")
        [event] = await rig.events("relay")
    assert event.detail["status"] == "OK"
    assert (
        event.time_us // SECOND - began_s < 18 + 13
    )  # the spread of the reports, and the time for one reply


async def test_an_order_goes_once_to_meters_that_are_alike(tmp_path):
    async with metered(tmp_path, "i210c", 5) as rig:
        await rig.wait("2m")
        fragments = watch_fragments(rig, CONTROL_PLANE)
        addresses = list(rig.radio.specs)
        await metering_commands.apply_order(rig.fleet, addresses, pb.DataOrder(flagPeriod=60))
        await rig.wait("1m")
        in_force = [rig.radio.endpoints[address].context.metering.authority.order for address in addresses]
    assert fragments == [addresses]
    assert [order.flagPeriod for order in in_force] == [60] * 5


async def test_no_request_is_sent_under_an_id_that_a_restart_would_give_out_again(tmp_path):
    async with metered(tmp_path, "i210c") as rig:
        await rig.wait("2m")
        rig.start_request("disconnect")
        await rig.wait("10ms")
        rig.fault("controller_restart")
        await rig.wait("1m")
        reply = await rig.ask("connect")
        [event] = await rig.events("relay")
    assert event.detail["request"] == reply.answer.id == 1
