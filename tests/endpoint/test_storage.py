"""What an endpoint stores for a request is let go again, whenever its power is cut."""

from hashlib import sha256
from pathlib import Path

import pytest

from emcm.protocols.pb import metering_pb2 as metering
from emcm.protocols.usp.frames import FIRMWARE
from tests.helpers.fleet import READ, T0, A, B, read, rig, write


async def count(fleet, table):
    await fleet.pass_(1)
    return (await fleet.fleet.store.read(f"SELECT count(*) FROM {table}"))[0][0]


def reset_at_next_frame(fleet, stream=10, address=A):
    """Reset the endpoint just after it has taken a frame, before that is committed."""
    radio = fleet.radio.cell_of[address].access_point
    receive = radio.down.paths[address].receive

    def receive_and_reset(raw):
        receive(raw)
        if raw[1] == stream:
            fleet.radio.reset(address, 5_000_000)

    radio.attach(address, receive_and_reset)


@pytest.mark.parametrize(("size", "table"), [(1, "endpoint_payloads"), (2000, "endpoint_fragments")])
async def test_what_a_reset_kept_from_being_committed_is_let_go(tmp_path, size, table):
    async with rig(tmp_path) as one:
        for data in (b"a", b"b", b"c"):
            reset_at_next_frame(one)
            id_ = await one.start(write(data * size))
            await one.until(lambda: one.phase() == "off")
            await one.fleet.cancel_campaign(id_, "all", abort=False)
            assert await one.outcomes(id_) == {"FLUSHED": 1}
        assert await count(one, table) == 0


async def test_a_reset_takes_nothing_from_the_endpoint_itself_or_from_another(tmp_path):
    async with rig(tmp_path, 2) as two:
        id_ = await two.start(f"startTime: {T0 + 100}", write(b"x"))
        await two.pass_(5)
        for address in (A, B, A):
            two.cut(1, address)
            await two.pass_(5)
        assert await two.outcomes(id_) == {"SUCCESS": 2}
        for program in (READ, read(1)):
            assert await two.outcomes(await two.start(program)) == {"SUCCESS": 2}
        assert await count(two, "endpoint_payloads") == 1


def firmware(image):
    given = {"image": image, "sha256": sha256(image).digest(), "version": "2", "activateAt": T0 + 9000}
    return metering.Request(firmware=given)


async def test_a_staged_firmware_image_outlasts_a_run_without_metering(tmp_path):
    async with rig(tmp_path, settings="metering: true") as one:
        await one.pass_(60)
        await one.fleet.run(one.fleet.controller.metering.requests.ask([A], firmware(b"kept")))
    async with rig(tmp_path) as one:
        await one.pass_(60)
    async with rig(tmp_path, settings="metering: true") as one:
        assert await one.fleet.store.read("SELECT content FROM endpoint_payloads") == [(b"kept",)]


async def test_a_firmware_image_that_a_reset_lost_is_let_go(tmp_path):
    async with rig(tmp_path, settings="metering: true") as one:
        await one.pass_(60)
        requests = one.fleet.controller.metering.requests
        reset_at_next_frame(one, FIRMWARE)
        requests.start([A], firmware(b"lost"), lambda _: None)
        await one.until(lambda: one.phase() == "off")
        assert (await one.fleet.run(requests.ask([A], firmware(b"kept"))))[A].status == "SCHEDULED"
        one.radio.reset(A)
        await one.pass_(60)
        assert await one.fleet.store.read("SELECT content FROM endpoint_payloads") == [(b"kept",)]


def test_the_scenario_of_resets_and_flushes_passes(fleetctl):
    assert "1 passed" in fleetctl("scenario", "run", Path(__file__).with_name("payload-leak.yaml")).stdout
