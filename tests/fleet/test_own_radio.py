"""An entry of the fleet file whose endpoints have a radio of their own."""

import json
from collections import defaultdict

import pytest
from typer.testing import CliRunner

from emcm.cli.main import app
from emcm.controller.inventory.files import read_marriages
from emcm.fleet.file import parse_fleet_config
from emcm.fleet.fleet import open_fleet
from emcm.fleet.imported_devices import import_marriages
from emcm.kernel.clock import DAY, MILLISECOND, SECOND, Clock
from emcm.kernel.errors import InputError
from emcm.media.radio import AccessPoint, RadioConditions
from emcm.runtime.backhaul.handshake import fingerprint
from emcm.scenario.checkers import limits
from tests.helpers.fleet import READ, A, B, Rig, write

FRAMES = [b"\x11\x0a" + index.to_bytes(2) for index in range(2000)]


def fleet_with(radio, settings=""):
    return parse_fleet_config(f"{settings}\nendpoints: [{{}}, {{group: hills, radio: {radio}}}, {{}}]")


def test_keys_that_are_left_out_come_from_the_fleet():
    config = fleet_with("{loss: 0}", "radio: {loss: 10%, burst: 3, latency: 1s, jitter: 5ms}")
    own = RadioConditions(loss=0, burst=3, latency_us=SECOND, jitter_us=5 * MILLISECOND)
    assert [spec.radio for spec in config.specs] == [None, own, None]


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("radio: {los: 4%}", "did you mean 'loss'"),
        ("radio: {loss: 40}", "40%"),
        ("radio: {burst: 0}", "1 or more"),
        ("radio: {jitter: 1s}", "is for the whole fleet"),
        ("radio: 40%", "keys and values"),
        ("radio: {loss: 4%}\n  kind: g3", "not for a G3 endpoint"),
    ],
)
def test_a_mistake_is_refused_with_its_line(entry, words):
    with pytest.raises(InputError, match=words) as caught:
        parse_fleet_config(f"endpoints:\n- count: 1\n  {entry}")
    assert caught.value.line == 3


@pytest.mark.parametrize("is_healed", [False, True])
async def test_it_holds_in_both_directions_and_within_a_multicast(is_healed):
    clock, arrivals = Clock(), defaultdict(list)
    start_us = clock.now_us
    radio = AccessPoint(clock, RadioConditions(), seed=1)

    def note(*path):
        return lambda _: arrivals[path].append(clock.now_us - start_us)

    for address in (1, 2, 3):
        own = RadioConditions(loss=0.4, latency_us=SECOND) if address == 2 else None
        radio.add_endpoint(address, note("up", address), own)
        radio.attach(address, note("down", address))
        radio.up.transmit([address], FRAMES, None)
    radio.down.transmit([1, 2, 3], FRAMES, None)
    if is_healed:
        radio.end_loss()
    await clock.advance(DAY)
    for way in ("up", "down"):
        assert arrivals[way, 1] == arrivals[way, 3] == [50 * MILLISECOND] * len(FRAMES)
        assert set(arrivals[way, 2]) == {SECOND}
        assert len(arrivals[way, 2]) / len(FRAMES) == (1 if is_healed else pytest.approx(0.6, abs=0.04))


async def test_a_slow_group_causes_no_repeats(tmp_path):
    async with open_fleet(fleet_with("{latency: 20s}"), tmp_path) as fleet:
        rig = Rig(fleet)
        await rig.pass_(200)
        assert await rig.outcomes(await rig.start(write(bytes(2000)))) == {"SUCCESS": 3}
        await rig.pass_(200)
        for port in (rig.radio.cells[0].up, rig.radio.cells[0].down):
            assert (port.sent.repeats, port.sent.polls) == (0, 0)


async def test_an_imported_meter_keeps_its_endpoints_radio_and_a_new_endpoint_has_the_fleets(tmp_path):
    sheet = tmp_path / "devices.csv"
    sheet.write_text(f"endpoint,meter_serial,meter_type\n{B},NEW1,kv2c\n{A + 9},NEW2,kv2c\n")
    for is_restart in (False, True):
        async with open_fleet(
            fleet_with("{loss: 100%}", "transfer_timeout: 5m"), tmp_path / "state"
        ) as fleet:
            if not is_restart:
                await import_marriages(fleet, read_marriages(sheet))
            rig = Rig(fleet)
            assert await rig.outcomes(await rig.start(READ, to=f"{A},{A + 9}")) == {"SUCCESS": 2}
            if is_restart:
                assert "SUCCESS" not in await rig.outcomes(await rig.start(READ, to="hills"))


def test_jobs_give_the_digest_of_one_process(tmp_path):
    fleet, program = tmp_path / "fleet.yaml", tmp_path / "read.yaml"
    program.write_text("steps: [{read: ST1}]")
    fleet.write_text("""
radio: {loss: 20%, endpoints_per_access_point: 3}
endpoints: [{count: 4}, {count: 2, radio: {loss: 40%, latency: 2s}, meter: {byte_order: big}}]
""")
    command = ["run", str(program), "-f", str(fleet), "--json", "--jobs"]
    one, two = (json.loads(CliRunner().invoke(app, [*command, jobs]).stdout) for jobs in "12")
    assert one["outcomes"] == {"SUCCESS": 6}
    assert two == one


def test_shards_must_agree_on_it():
    radios = ["{}", "{loss: 40%}", "{loss: 41%}", "{burst: 2}", "{latency: 1s}"]
    assert len({fingerprint(fleet_with(radio))["endpoints"] for radio in radios}) == len(radios)
    assert fingerprint(fleet_with("{loss: 0.4, burst: 1}")) == fingerprint(fleet_with("{loss: 40%}"))


def test_a_scenario_allows_for_the_slowest_group():
    assert limits.has_time_to_deliver(fleet_with("{latency: 1s}"))
    assert not limits.has_time_to_deliver(fleet_with("{latency: 1h}"))
