"""An endpoint stops sending a password that its meter refuses, until a boot or `endpoint unlock`."""

import asyncio
import json
from contextlib import asynccontextmanager

import pytest
from typer.testing import CliRunner

from emcm.cli.main import app
from emcm.fleet.file import parse_fleet_config
from emcm.fleet.fleet import open_fleet
from emcm.kernel.errors import InputError
from emcm.links.serial_port import PtyLine
from emcm.meter import server
from emcm.meter.device import Meter
from emcm.meter.port import Port
from emcm.rollout.service import Rollouts
from emcm.runtime.commands import CallContext
from emcm.runtime.socket_server import listening
from tests.helpers.emulated_meter import profile
from tests.helpers.fleet import READ, A, Rig

LINK_FAILURE = {"C1218_LINK_FAILURE": 1}


class CountingMeter(Meter):
    passwords_heard = 0

    def level_for(self, password):
        self.passwords_heard += password is not None
        return super().level_for(password)


@asynccontextmanager
async def fleet_with_the_wrong_password(state, monkeypatch, settings=""):
    """Yields a live fleet whose first endpoint has a meter on a pty, and that meter."""
    monkeypatch.setenv("METER_PASSWORD", "wrong")
    meter, pty = CountingMeter(profile(), 1, password=b"right".ljust(20, b"\0")), PtyLine()
    await pty.open()
    serving = asyncio.create_task(server.serve(pty, Port(meter, "c1218")))
    real = f"{{group: bench, meter: {{port: {pty.name}, password_env: METER_PASSWORD}}}}"
    text = f"{settings}\nradio: {{time_delay: 0s, latency: 1ms}}\nendpoints: [{real}, {{group: rest}}]"
    try:
        async with (
            open_fleet(parse_fleet_config(text), state) as fleet,
            listening(CallContext(fleet, Rollouts(fleet), lambda: None), state),
        ):
            yield Rig(fleet), meter
    finally:
        serving.cancel()
        await asyncio.gather(serving, return_exceptions=True)


@pytest.fixture
def endpoint_command(tmp_path):
    async def run(*words):
        words = ["endpoint", *words, "--state", str(tmp_path)]
        return (await asyncio.to_thread(CliRunner().invoke, app, words, catch_exceptions=False)).stdout

    return run


async def test_a_refused_password_is_sent_again_only_after_an_unlock(tmp_path, monkeypatch, endpoint_command):
    async with fleet_with_the_wrong_password(tmp_path, monkeypatch) as (rig, meter):
        for _ in range(2):
            assert await rig.outcomes(await rig.start("numRetries: 3", READ, to="bench")) == LINK_FAILURE
            assert meter.passwords_heard == 1

        locked, free = json.loads(await endpoint_command("list", "--json"))
        assert "refused the password" in locked["password_lock"]["cause"]
        assert "password_lock" not in free
        in_words = f"not sent since {locked['password_lock']['since']}: {locked['password_lock']['cause']}"
        assert in_words in await endpoint_command("list")
        assert in_words in await endpoint_command("show", hex(A))

        assert await endpoint_command("unlock", "--to", "rest") == "No endpoint was locked.\n"
        assert await endpoint_command("unlock", hex(A)) == "Unlocked 0x00010000.\n"
        assert "password" not in await endpoint_command("show", hex(A))
        assert await rig.outcomes(await rig.start(READ, to="bench")) == LINK_FAILURE
        assert meter.passwords_heard == 2

        meter.password = b"wrong".ljust(20, b"\0")
        everyone = json.loads(await endpoint_command("unlock", "--json"))
        assert everyone == {"endpoints": 2, "unlocked": ["0x00010000"]}
        assert await rig.outcomes(await rig.start(READ, to="bench")) == {"SUCCESS": 1}


async def test_metering_and_campaigns_share_one_count_which_a_boot_clears(tmp_path, monkeypatch):
    async with fleet_with_the_wrong_password(tmp_path, monkeypatch, "metering: true") as (rig, meter):
        await rig.until(lambda: "password_lock" in rig.fleet.describe(A, fully=True))
        assert await rig.outcomes(await rig.start(READ, to="bench")) == LINK_FAILURE
        assert meter.passwords_heard == 1

        meter.password = b"wrong".ljust(20, b"\0")
        rig.radio.reset(A)
        assert await rig.outcomes(await rig.start(READ, to="bench")) == {"SUCCESS": 1}


@pytest.mark.parametrize(
    ("words", "cause"),
    [([""], None), (["--to", ""], None), (["0x99"], "no endpoint"), ([hex(A), "--to", "rest"], "give one")],
)
async def test_an_unclear_target_unlocks_nothing(tmp_path, monkeypatch, endpoint_command, words, cause):
    async with fleet_with_the_wrong_password(tmp_path, monkeypatch) as (rig, _):
        await rig.outcomes(await rig.start(READ, to="bench"))
        with pytest.raises(InputError, match=cause):
            await endpoint_command("unlock", *words)
        assert "password_lock" in rig.fleet.describe(A, fully=True)
