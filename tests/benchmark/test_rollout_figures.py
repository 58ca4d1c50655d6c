"""The rollout figures, on a fleet of five."""

from emcm.benchmark.all_figures import choose
from emcm.benchmark.harness import BenchmarkHarness


def test_a_plan_and_an_apply_cost_more_than_one_campaign(tmp_path):
    [figure] = choose(["rollout-cpu"])
    taken = figure.take(BenchmarkHarness(tmp_path, scale=5 / 14_000))
    assert taken["value"] > 1, "they start Python twice"
    assert taken["must"] == 4
