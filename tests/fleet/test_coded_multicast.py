"""Fleets with `multicast: coded`."""

import sqlite3
from contextlib import closing
from hashlib import shake_128
from pathlib import Path

import pytest

from emcm.fleet.file import parse_fleet_config
from emcm.fleet.fleet import open_fleet
from emcm.kernel import event_loop
from emcm.kernel.errors import InputError, StorageError
from emcm.protocols.usp.frames import DATA, FIRMWARE, PROGRAM, REPAIR
from emcm.runtime import metering_commands
from emcm.runtime.socket_client import call
from emcm.scenario.checkers.radio_observer import RadioObserver
from tests.helpers.fleet import READ, A, B, C, Rig, request, rig, write
from tests.helpers.metering import metered
from tests.helpers.processes import kill

COUNT = 12
GROUP = range(A, A + COUNT)
TABLE = shake_128().digest(13_000)
FRAGMENTS = 29
NARROW = {"loss": 0.3, "downlink_bps": 20_000}
RELEASED = Path(__file__).parents[1] / "released"
STORED_FRAGMENTS = "SELECT body FROM endpoint_fragments UNION ALL SELECT body FROM endpoint_repairs"


def count_down(fleet, kind, stream=PROGRAM):
    return sum((frame.kind, frame.stream) == (kind, stream) for frame in fleet.down)


def held_by_each(fleet):
    """Return the fragments that each endpoint would report, for those that are still receiving."""
    receivers = {address: fleet.radio.endpoints[address].station.partial(PROGRAM) for address in GROUP}
    return {address: receiver.held for address, receiver in receivers.items() if receiver is not None}


async def stop_among_repairs(state):
    """Leave a state whose endpoints hold repair fragments. Return what they held when it stopped."""
    async with rig(state, COUNT, multicast="coded", **NARROW) as fleet:
        await fleet.start(write(TABLE))
        await fleet.until(lambda: count_down(fleet, REPAIR) == 4)
        await fleet.pass_(0.1)
        assert len(await fleet.fleet.store.read("SELECT * FROM endpoint_repairs")) == 4
        return held_by_each(fleet)


def test_a_wrong_value_is_refused_with_its_line():
    with pytest.raises(InputError, match=r":3: multicast: 'codec' is not a choice"):
        parse_fleet_config("endpoints: [{count: 1}]\nradio:\n  multicast: codec")


@pytest.mark.parametrize(("count", "program"), [(COUNT, READ), (1, write(TABLE))], ids=["fragment", "member"])
async def test_coding_changes_nothing_if_there_is_only_one(tmp_path, count, program):
    found = {}
    for multicast in ("coded", "repeat"):
        async with rig(tmp_path / multicast, count, multicast=multicast, loss=0.3) as fleet:
            found[multicast] = await fleet.fleet.wait(await fleet.start(program)), fleet.down
    assert found["coded"] == found["repeat"]


async def test_a_group_command_goes_as_without_coding(tmp_path):
    found = {}
    for multicast in ("coded", "repeat"):
        async with metered(tmp_path / multicast, "i210", count=5, loss="30%", multicast=multicast) as fleet:
            await fleet.wait("2m")
            await metering_commands.ask(fleet.fleet, range(A, A + 5), fleet.build("disconnect"))
            found[multicast] = [frame for frame in fleet.down if frame.stream == 5]
    assert found["coded"] == found["repeat"] != []


async def test_a_firmware_image_of_three_blocks_is_coded(tmp_path):
    async with metered(tmp_path, "i210", count=COUNT, loss="20%", multicast="coded") as fleet:
        await fleet.wait("1m")
        image = fleet.build("firmware", version="2.1", hex=shake_128().digest(120_000))
        await metering_commands.ask(fleet.fleet, GROUP, image)
        await fleet.wait("10m")
        replies = await metering_commands.ask(fleet.fleet, GROUP, fleet.build("device_info"))
        assert {each.answer.deviceInfo.endpointFirmware for each in replies.values()} == {"2.1"}
        assert await fleet.fleet.store.read(STORED_FRAGMENTS) == []
    assert {frame.body[0] for frame in fleet.down if frame.kind == REPAIR} == {0, 1, 2}
    assert count_down(fleet, DATA, FIRMWARE) + count_down(fleet, REPAIR, FIRMWARE) < 1.6 * 263


async def test_a_flushed_a_paused_and_a_late_member_hold_nobody_up(tmp_path):
    async with rig(tmp_path, COUNT, multicast="coded", **NARROW) as fleet:
        observer = RadioObserver(fleet.fleet, lambda address, text: pytest.fail(text))
        fleet.cut(3600, A)
        id_ = await fleet.start(write(TABLE))
        await fleet.until(lambda: count_down(fleet, REPAIR) == 4)
        paused = fleet.radio.endpoints[B].station
        paused.pause(PROGRAM)
        assert paused.partial(PROGRAM).decoder is not None
        await fleet.fleet.cancel_campaign(id_, str(C), abort=False)
        await fleet.pass_(1800)
        assert [address for address in GROUP if fleet.scratch(len(TABLE), address) != TABLE] == [A, B, C]

        paused.resume(PROGRAM)
        assert await fleet.outcomes(id_) == {"SUCCESS": COUNT - 1, "FLUSHED": 1}
        assert fleet.scratch(len(TABLE), A) == fleet.scratch(len(TABLE), B) == TABLE
        assert await fleet.fleet.store.read(STORED_FRAGMENTS) == []
    assert not observer.resent


@pytest.mark.parametrize("multicast", ["coded", "repeat"])
async def test_a_restart_loses_no_repair_fragment_whatever_the_setting_is_then(tmp_path, multicast):
    held = await stop_among_repairs(tmp_path)
    async with rig(tmp_path, COUNT, multicast=multicast, **NARROW) as fleet:
        observer = RadioObserver(fleet.fleet, lambda address, text: pytest.fail(text))
        assert held_by_each(fleet) == held
        assert await fleet.outcomes(1) == {"SUCCESS": COUNT}
        assert {fleet.scratch(len(TABLE), address) for address in GROUP} == {TABLE}
        assert await fleet.fleet.store.read(STORED_FRAGMENTS) == []
    assert not observer.resent
    assert (count_down(fleet, REPAIR) > 0) == (multicast == "coded")


async def test_a_state_that_has_lost_a_repair_fragment_is_refused(tmp_path):
    await stop_among_repairs(tmp_path)
    with closing(sqlite3.connect(tmp_path / "fleet.db")) as database, database:
        database.execute("DELETE FROM endpoint_repairs WHERE rowid = 1")
    with pytest.raises(StorageError, match="fragments that were acknowledged are missing"):
        async with rig(tmp_path, COUNT):
            pass


async def test_a_transfer_that_release_0_1_began_is_finished_on_a_coded_radio(tmp_path):
    with closing(sqlite3.connect(tmp_path / "fleet.db")) as database:
        database.executescript((RELEASED / "0.1/states/campaigns.sql").read_text())
    text = (RELEASED / "samples/campaigns/fleet.yaml").read_text()
    coded = text.replace("radio: {", "radio: {multicast: coded, loss: 40%, ")
    async with open_fleet(parse_fleet_config(coded), tmp_path) as running:
        fleet = Rig(running)
        assert await fleet.outcomes(7) == {"SUCCESS": 2}
    # Both members had the first 7 of the 9 fragments of message 8.
    assert {frame.index for frame in fleet.down if (frame.kind, frame.number) == (DATA, 8)} == {7, 8}


def test_kill_9_loses_no_repair_fragment(live, tmp_path):
    state = tmp_path / ".emcm"
    radio = "{multicast: coded, loss: 50%, downlink_bps: 20000}"
    live(f"radio: {radio}\nendpoints: [{{count: {COUNT}}}]", "--speed", 0.1)
    call(state, start={"name": "test", "message": request(write(TABLE)), "to": "all"})

    def stored(sql):
        with closing(sqlite3.connect(state / "fleet.db")) as database:
            return database.execute(sql).fetchall()

    def is_acknowledging_repairs():
        """Whether the controller has heard of more fragments than some endpoint has as plain ones."""
        both_ends = "endpoint_receivers AS own JOIN members USING (endpoint)"
        rows = stored(f"SELECT own.held, members.held FROM {both_ends} WHERE length(repairs)")
        return any(int.from_bytes(plain).bit_count() < heard for plain, heard in rows)

    for _ in range(200):
        call(state, advance={"duration_us": 500_000})
        if is_acknowledging_repairs():
            break
    else:
        pytest.fail("no repair fragment was acknowledged")
    kill(state)
    acknowledged = dict(stored("SELECT endpoint, held FROM members"))

    async def go_on():
        async with rig(state, COUNT, multicast="coded", downlink_bps=20_000) as fleet:
            observer = RadioObserver(fleet.fleet, lambda address, text: pytest.fail(text))
            held = held_by_each(fleet)
            assert held
            assert all(held[address].bit_count() >= acknowledged[address] for address in held)
            await fleet.fleet.wait(1)
            assert not observer.resent
            assert count_down(fleet, DATA) + count_down(fleet, REPAIR) < FRAGMENTS
            return {fleet.scratch(len(TABLE), address) for address in GROUP if address in held}

    assert event_loop.run(go_on()) == {TABLE}
