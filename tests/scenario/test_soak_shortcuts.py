"""A soak skips YAML text and the database's file, and shares profiles. None of that may change a result."""

from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emcm.formats.yaml_tree import parse_yaml
from emcm.kernel.clock import MINUTE
from emcm.kernel.database import Database
from emcm.kernel.errors import InputError
from emcm.kernel.memory_connection import MemoryConnection
from emcm.models.profile_file import build_profile, load_profile
from emcm.models.profile_layers import read_layers
from emcm.scenario.file import load_scenario
from emcm.scenario.play import play
from emcm.scenario.soak.draft import ScenarioDraft
from emcm.scenario.soak.draft_yaml import text_of, tree_of
from emcm.scenario.soak.drawing import SoakOptions, draw_scenario
from emcm.scenario.soak.running import is_on_disk, run_seed

SHORT = SoakOptions(3 * MINUTE)
FLEET = {"endpoints": [{"first_id": 0x10000, "count": 2}]}

TEXT = st.text(max_size=6) | st.text("a1 .%/+-#:,'\"\\\n", max_size=4) | st.sampled_from(["null", "true"])
KEY = st.text("ST.[]% ", min_size=1, max_size=4) | st.integers(0, 9)
VALUE = st.recursive(
    TEXT | st.integers() | st.booleans() | st.floats(0, 1),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEY, inner, max_size=3),
    max_leaves=8,
)


def as_written(data):
    """Return a tree's data with all that is known of each scalar, and with its keys in their order."""
    if isinstance(data, dict):
        return [(key, as_written(value)) for key, value in data.items()]
    if isinstance(data, list):
        return tuple(map(as_written, data))
    return str(data), vars(data)


def assert_tree_is_that_of_the_text(document):
    built = tree_of(document, "seed.yaml")
    parsed = parse_yaml(text_of(document), "seed.yaml")
    assert built == parsed
    assert as_written(built.data) == as_written(parsed.data)


@settings(max_examples=40)
@given(TEXT, VALUE)
def test_any_values_give_the_tree_that_their_text_does(name, value):
    assert_tree_is_that_of_the_text({"name": name, "fleet": {"a": value, "b": 1}, "steps": [value, value]})


def assert_same_both_ways(seed, options, folder):
    """Play a seed from its file and on disk, and from its draft and in memory. Returns one result."""
    draft = draw_scenario(seed, options)
    assert_tree_is_that_of_the_text(draft.document("recovers"))
    file = folder / "seed.yaml"
    file.write_text(draft.text())
    plain = play(load_scenario(file))
    quick = play(draft.scenario(str(file)), in_memory=True)
    assert quick.timeline.lines() == plain.timeline.lines()
    assert quick.timeline.digest == plain.timeline.digest
    assert replace(quick, timeline=None) == replace(plain, timeline=None)
    assert plain.violation is None
    return plain


@pytest.mark.parametrize(
    ("seed", "options"),
    [(3, SHORT), (10, SHORT), (4, replace(SHORT, metering=True))],
    ids=["rollouts", "g3", "metering"],
)
def test_a_seed_gives_the_same_result_both_ways(seed, options, tmp_path):
    assert assert_same_both_ways(seed, options, tmp_path).timeline.lines()


def test_so_do_seeds_in_which_endpoints_and_the_controller_crash(tmp_path):
    fired = [assert_same_both_ways(seed, SoakOptions(), tmp_path).fired for seed in (1, 2)]
    assert {"power_cut", "reset", "storage", "controller_restart"} <= set(fired[0] + fired[1])


@pytest.mark.accept
@pytest.mark.parametrize("metering", [False, True])
@pytest.mark.parametrize("seed", range(1, 41))
def test_so_do_many_seeds(seed, metering, tmp_path):
    assert_same_both_ways(seed, SoakOptions(metering=metering), tmp_path)


def test_a_bad_draft_gets_the_error_of_its_file(tmp_path):
    draft = ScenarioDraft("bad", FLEET, [{"wait": "1m"}, {"fault": "power", "to": [0x99]}])
    file = tmp_path / "seed.yaml"
    file.write_text(draft.text())
    with pytest.raises(InputError, match=r"seed\.yaml:7") as from_file:
        load_scenario(file)
    with pytest.raises(InputError) as from_draft:
        draft.scenario(str(file))
    assert str(from_draft.value) == str(from_file.value)


def test_only_the_seeds_on_disk_open_a_file(tmp_path, monkeypatch):
    opened = []
    open_file = Database.open

    def open_and_note(path, *arguments, **keys):
        opened.append(path)
        return open_file(path, *arguments, **keys)

    monkeypatch.setattr(Database, "open", open_and_note)
    run_seed(2, SHORT, tmp_path)
    assert not opened
    run_seed(14, SHORT, tmp_path)
    assert len(opened) == 1


def test_every_kind_of_seed_is_on_disk_at_times():
    on_disk = [seed for seed in range(1, 51) if is_on_disk(seed, ScenarioDraft("small", FLEET))]
    assert on_disk[:3] == [1, 14, 27]
    assert any(SHORT.has_rollouts(seed) for seed in on_disk)
    assert any(draw_scenario(seed, SHORT).of_kind("g3") for seed in on_disk)


def test_a_large_fleet_is_always_on_disk():
    entry = {"first_id": 0x10000, "count": 50}
    assert not is_on_disk(2, ScenarioDraft("100", {"endpoints": [entry, entry]}))
    assert is_on_disk(2, ScenarioDraft("101", {"endpoints": [entry, entry | {"count": 51}]}))


def test_a_failure_that_its_replay_file_lacks_is_said_to_be_that(tmp_path, monkeypatch):
    async def fail(*_):
        raise RuntimeError("only in memory")

    commit = MemoryConnection.commit
    commits = []

    def fail_after_boot(connection):
        commits.append(connection)
        return fail() if commits.count(connection) == 3 else commit(connection)

    monkeypatch.setattr(MemoryConnection, "commit", fail_after_boot)
    failure = run_seed(2, SHORT, tmp_path).failure
    assert "only in memory" in failure.explanation
    assert "Its replay file does not fail in this way" in failure.explanation
    assert play(load_scenario(Path(failure.replay))).violation is None


def test_what_one_fleet_does_to_its_meters_leaves_the_shared_profile_as_new():
    fleet = {"metering": True, "endpoints": [{"first_id": 0x10000, "count": 1, "meter": {"profile": "kv2c"}}]}
    writes = [
        {"write": "ST6.TARIFF_ID", "value": "TOU27"},
        {"write": "ST13.INTERVAL_VALUE[0].INT_LENGTH", "value": 30},
    ]
    steps = [{"send": {"profile": "kv2c", "steps": writes}}, {"expect": "SUCCESS"}]
    assert play(ScenarioDraft("writes", fleet, steps).scenario("case.yaml"), in_memory=True).violation is None
    shared = load_profile("kv2c")
    new = build_profile("kv2c", read_layers("kv2c", Path(), None))
    assert shared.tables == new.tables
    assert [shared.layouts.values(table) for table in (6, 13)] == [
        new.layouts.values(table) for table in (6, 13)
    ]
