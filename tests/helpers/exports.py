"""A live fleet with its scheduled exports, and no other service."""

import os
import signal
from itertools import count

from emcm.fleet.file import parse_fleet_config
from emcm.fleet.fleet import open_fleet
from emcm.formats.values import parse_duration
from emcm.kernel import event_loop
from emcm.kernel.event_loop import wall_time
from emcm.runtime.exports import drafts
from emcm.runtime.exports.exporter import Exporter
from emcm.runtime.exports.service import running_exports


def run_fleet(folder, text, work):
    """Run `work(fleet, advance)` on a live fleet. `advance` does what `clock advance` does."""

    async def serve(fleet):
        async def advance(duration):
            await fleet.advance(parse_duration(duration))
            await wait_for_files()

        with wall_time():
            async with running_exports(fleet, folder / ".emcm") as wait_for_files:
                await work(fleet, advance)

    async def main():
        config = parse_fleet_config(text, folder=folder)
        async with open_fleet(config, folder / ".emcm", speed=100) as fleet:
            await fleet.run(serve(fleet))

    event_loop.run(main())


def run_until_killed(folder, text, last_point):
    """Run a fleet, and kill this process at the nth point before or after a lasting step of an export."""
    points = count(1)

    def pass_point():
        if next(points) == last_point:
            os.kill(os.getpid(), signal.SIGKILL)

    def with_points(step):
        async def run(*args):
            pass_point()
            result = await step(*args)
            pass_point()
            return result

        return run

    Exporter._commit = with_points(Exporter._commit)
    drafts.write_draft = with_points(drafts.write_draft)
    drafts.publish = with_points(drafts.publish)
    run_fleet(folder, text, lambda _, advance: advance("2h"))
