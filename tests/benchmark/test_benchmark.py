import json
from pathlib import Path

import pytest

from emcm.benchmark import c1222, floor, scale
from emcm.benchmark.all_figures import choose, every_figure
from emcm.benchmark.figure import Figure
from emcm.benchmark.harness import BenchmarkHarness
from emcm.kernel.errors import EmcmError


def test_the_floor_uses_the_crc_of_a_real_meter():
    assert floor.crc(bytes.fromhex("ee000000000120")) == bytes.fromhex("1310")


def test_the_packaged_workload_is_the_example():
    assert (
        scale.REFERENCE.read_text() == (Path(__file__).parents[2] / "examples/reference-80.txtpb").read_text()
    )


@pytest.mark.parametrize(
    ("value", "more_is_better", "passed"),
    [(5, False, True), (5.1, False, False), (5, True, True), (4.9, True, False)],
)
def test_a_figure_is_held_to_its_bound(tmp_path, value, more_is_better, passed):
    figure = Figure("f", "F", "s", lambda _: value, must=5, more_is_better=more_is_better)
    assert figure.take(BenchmarkHarness(tmp_path))["passed"] is passed


def test_a_small_fleet_is_measured(tmp_path):
    rig = BenchmarkHarness(tmp_path, scale=0.002)
    taken = {figure.name: figure.take(rig) for figure in choose(["cpu-14000", "disk"])}
    assert taken["disk"]["value"] > 0.05
    assert not taken["cpu-14000"]["passed"], "28 endpoints can't pay for starting Python"


def test_the_memory_of_a_commands_jobs_is_added_to_its_own(tmp_path):
    rig = BenchmarkHarness(tmp_path)
    folder = rig.home("radio: {endpoints_per_access_point: 100}\nendpoints: [{count: 400}]")
    whole, split = (
        rig.fleetctl(folder, "run", scale.REFERENCE, "--jobs", jobs, with_floor=True) for jobs in (1, 2)
    )
    assert split.peak_kib > whole.peak_kib + 2 * 20_000, "each job is a Python of its own"


def test_a_few_c1222_meters_are_measured(tmp_path, monkeypatch):
    # Enough reads for the echo to use several ticks of the system's count of CPU time.
    monkeypatch.setattr(c1222, "_ROUNDS", 500)
    rig = BenchmarkHarness(tmp_path, scale=0.001)
    taken = {figure.name: figure.take(rig) for figure in choose(["c1222-memory", "c1222-cpu"])}
    assert not taken["c1222-memory"]["passed"], "14 meters can't pay for Python's own memory"
    assert taken["c1222-cpu"]["value"] > 1


def test_coded_repair_is_measured_on_a_small_group(tmp_path):
    [figure] = choose(["coded-30"])
    assert 0.3 < figure.take(BenchmarkHarness(tmp_path, scale=0.004))["value"] < 0.45


def test_a_failed_command_gives_no_figure(tmp_path):
    rig = BenchmarkHarness(tmp_path)
    with pytest.raises(EmcmError, match="no endpoints"):
        rig.fleetctl(rig.home("endpoints: []"), "run", scale.REFERENCE)


def test_figures_are_listed_and_chosen_by_name(fleetctl):
    names = [figure.name for figure in every_figure()]
    assert len(set(names)) == len(names)
    quick = [each["name"] for each in json.loads(fleetctl("bench", "--list", "--quick", "--json").stdout)]
    assert "cpu-1400" in quick
    assert "million-up" in set(names) - set(quick)
    assert "did you mean 'disk'" in fleetctl("bench", "dsk", status=2).stderr
