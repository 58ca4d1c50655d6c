from importlib import resources

import pytest

from emcm.client.settings import ClientSettings
from emcm.kernel.clock import Clock
from emcm.media.serial_line import MemoryLine
from emcm.meter.device import Meter
from emcm.meter.port import Port
from emcm.program.executor import Attempt
from emcm.program.plan import plan_request
from emcm.program.source import starter
from emcm.protocols.pb import program_pb2 as pb
from tests.helpers.emulated_meter import START_US, profile

SHIPPED = sorted(path.stem for path in resources.files("emcm.models").joinpath("profiles").glob("*.yaml"))


@pytest.mark.parametrize("name", SHIPPED)
async def test_the_starter_succeeds_on_every_shipped_meter(source_of, name):
    clock, meter = Clock(START_US), Meter(profile(extends=name), serial=7)
    attempt = Attempt(plan_request(source_of("yaml", starter()).payload))
    ending = await clock.run(attempt.run(MemoryLine(clock, Port(meter)), ClientSettings(allow_writes=True)))
    assert (ending.code, meter.read(5, clock.now_us)) == (pb.SUCCESS, b"HELLO FROM EMCM     ")
