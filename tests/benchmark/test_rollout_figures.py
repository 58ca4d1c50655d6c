"""The rollout's CPU figure, on a fleet of five."""

import json
import os

from emcm.benchmark.all_figures import choose
from emcm.benchmark.harness import BenchmarkHarness, ProcessUsage
from tests.helpers.launcher import launch

# The seconds of CPU and the floor of each command. The machine is half as fast during the apply.
COSTS = {"plan": (3, 6), "apply": (10, 12), "run": (4, 6)}


class HarnessWithKnownCosts(BenchmarkHarness):
    """Runs the real commands, but spares their slow start, and gives each its cost from `COSTS`."""

    def fleetctl(self, folder, *arguments, with_floor=False):
        done = launch([*map(str, arguments), "--json"], folder, dict(os.environ), 100)
        assert done.returncode == 0, done.stderr
        cpu_s, floor_us = COSTS[arguments[1] if arguments[0] == "rollout" else arguments[0]]
        return ProcessUsage(json.loads(done.stdout), cpu_s, cpu_s, 0, floor_us)


def test_a_plan_and_an_apply_are_added_up_in_floors_and_held_against_the_campaign(tmp_path):
    [figure] = choose(["rollout-cpu"])
    taken = figure.take(HarnessWithKnownCosts(tmp_path, scale=5 / 14_000))
    assert (taken["value"], taken["must"]) == (2, 4)
