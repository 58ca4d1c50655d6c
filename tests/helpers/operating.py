"""A fleet with a past for the operator's commands, and a quick way to call them."""

import json

from typer.testing import CliRunner

from emcm.cli.main import app
from emcm.controller.campaigns import CampaignPolicy
from emcm.controller.metering.records import SET, EventRecord
from emcm.fleet.file import parse_fleet_config
from emcm.fleet.fleet import open_fleet
from emcm.kernel import event_loop
from emcm.kernel.clock import HOUR, MINUTE
from tests.helpers.fleet import A, B, check, request, write

MARKUP = "<img src=x onerror=document.title=1></style>[bold]&amp;\x1b[2J"
FLEET = f"""
metering: true
timezone: America/Chicago
start: 2027-01-04T06:00:00Z
endpoints:
  - {{group: north, count: 3, meter: {{profile: kv2c}}}}
  - {{group: {json.dumps(MARKUP)}, count: 2}}
"""


def make_past(state):
    """01:00: A and B are out for 30 minutes. 03:00: a campaign fails in the north. 04:00: A goes out."""

    async def work():
        async with open_fleet(parse_fleet_config(FLEET), state) as fleet:
            await fleet.advance(HOUR)
            for address in (A, B):
                fleet.radio.cut_power(address, 30 * MINUTE)
            await fleet.advance(2 * HOUR)
            program = request(write(b"\1"), check(1))
            await fleet.wait(
                await fleet.start_campaign(MARKUP, program, "all", CampaignPolicy(waves=(0.4, 1)))
            )
            await fleet.advance(fleet.config.start_us + 4 * HOUR - fleet.clock.now_us)
            fleet.radio.cut_power(A, 9 * HOUR)
            await fleet.advance(10 * MINUTE)
            for name in ("flag_low_battery", "flag_lockout"):
                fleet.controller.records.add_event(EventRecord(A, fleet.clock.now_us, name, SET))
            await fleet.advance(50 * MINUTE)
            await fleet.committed()

    event_loop.run(work())
    return state


def caller(state):
    """Runs a command in this process. Its errors are raised."""

    def run(*args):
        done = CliRunner().invoke(app, [*map(str, args), "--state", str(state)], catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return json.loads(done.stdout) if "--json" in args else done.stdout

    return run
