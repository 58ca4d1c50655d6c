import itertools
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from emcm.controller.targets import resolve
from emcm.fleet.file import fleet_config_of, parse_fleet_config
from emcm.fleet.free_ids import FreeIds
from emcm.formats.yaml_tree import YamlTree
from emcm.kernel.errors import InputError

ONE = "endpoints: [{count: 1}]"


def test_ids_follow_the_entry_above_and_go_around_those_that_are_given():
    layout = parse_fleet_config("endpoints: [{count: 2}, {count: 3}, {first_id: 0x10003}, {first_id: 5}, {}]")
    assert [batch.addresses.start for batch in layout.specs] == [0x10000, 0x10004, 0x10003, 5, 6]


def test_groups_are_text_as_typed():
    groups = parse_fleet_config("endpoints: [{group: NO}, {group: 1.10}, {group: 007, count: 2}]").groups()
    assert list(groups) == ["NO", "1.10", "007"]
    assert resolve("007, 0x10000,NO", groups) == [0x10000, 0x10002, 0x10003]


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        (f"{ONE}\nradio:\n  loss: 10", 3, "10%"),
        (f"{ONE}\nradio:\n  lossy: 1%", 3, "did you mean 'loss'"),
        (f"{ONE}\nseed: 1\nseed: 2", 3, "seed"),
        (f"{ONE}\nstart: 2027-01-04 10:00:00", 2, "zone"),
        (f"{ONE}\nradio: {{burst: 0.5}}", 2, "1 or more"),
        ("seed: 1\nendpoints: []", 2, "no endpoints"),
        ("seed: 1", 1, "'endpoints' is missing"),
        ("endpoints:\n- {first_id: 1, count: 5}\n- {first_id: 5}", 3, "overlaps the entry on line 2"),
        ("endpoints:\n- {first_id: 0xffffffff, count: 2}", 2, "past"),
        ('endpoints:\n- group: "a\\0b"', 2, "NUL"),
        ('endpoints:\n- group: "\\ud83d"', 2, "half of a character"),
        ("endpoints:\n- group: Feeder #1", 2, "takes '#1' for a comment"),
        ('endpoints:\n- meter: {profile: ""}', 2, "profile: is empty"),
        ('endpoints:\n- meter: {password_file: " "}', 2, "password_file: is empty"),
        ('endpoints:\n- meter: {password_file: "a\\0"}', 2, "NUL"),
        ("endpoints:\n- count: 4000000000", 2, "1 to 1,000,000"),
        ("endpoints:\n- group: all", 2, "can't name a group"),
        ("endpoints:\n- meter:\n    profile: kv3c", 3, "kv2c"),
        ("endpoints:\n- meter: {profile: kv2c, port: /dev/null}", 2, "both"),
        ("endpoints:\n- meter: {baud: 300}", 2, "real meter"),
        ("endpoints:\n- count: 2\n  meter: {port: /dev/null}", 3, "share this port"),
        ("endpoints:\n- meter: {port: /dev/null}\n- meter: {port: /dev/../dev/null}", 3, "share this port"),
        ("endpoints:\n- meter: {port: /dev/null, password_env: EMCM_UNSET}", 2, "not set"),
        ("start: 2027-01-04T00:00:00Z\nendpoints: [{meter: {port: /dev/null}}]", 1, "system clock"),
    ],
)
def test_a_mistake_is_refused_with_its_line(text, line, words):
    with pytest.raises(InputError) as caught:
        parse_fleet_config(text)
    assert (caught.value.file, caught.value.line) == ("fleet.yaml", line)
    assert words in str(caught.value)


def test_a_group_may_be_an_escaped_emoji_or_have_a_comment():
    text = 'endpoints:\n- group: "\\ud83d\\ude00"\n- group: north #1 of 2\n- group: "Feeder #1"'
    assert list(parse_fleet_config(text).groups()) == ["😀", "north", "Feeder #1"]


@pytest.mark.parametrize(
    "meter",
    [
        "{password: hunter2}",
        "{password:hunter2}",
        "{password=hunter2}",
        "{password: *hunter2}",
        "{password: !hunter2 }",
        '{password: "hunter2}',
        "{password: %hunter2}",
        "{password_env: hunter2}",
        "{password_env: a,hunter2}",
        "{password_file: hunter2}",
        "{port: 'socket://bob:hunter2@127.0.0.1:1'}",
        "{port: 'rfc2217://bob:hunter2@127.0.0.1:1'}",
        "{port: 'bob:hunter2@127.0.0.1:1', baud: 0}",
        "{port: socket://bob:a,hunter2@127.0.0.1:1}",
        "{profile: 'socket://bob:hunter2@127.0.0.1:1'}",
    ],
)
def test_a_password_typed_into_the_file_is_not_repeated(meter):
    with pytest.raises(InputError) as caught:
        parse_fleet_config(f"endpoints:\n- meter: {meter}")
    assert caught.value.line == 2
    assert "hunter2" not in str(caught.value)


def test_the_profiles_of_a_fleet_have_a_limit_together(tmp_path, monkeypatch):
    monkeypatch.setattr("emcm.fleet.meter_form.MOST_TABLE_BYTES", 1_500_000)
    for name in "ab":
        (tmp_path / name).write_text("tables: {MT1: {size: 1000000}}")
    entries = "endpoints:\n" + "- meter: {profile: a}\n" * 2
    assert len(parse_fleet_config(entries, folder=tmp_path).specs) == 2
    with pytest.raises(InputError, match=r":4: .*limit of 1,500,000 bytes"):
        parse_fleet_config(entries + "- meter: {profile: b}", folder=tmp_path)


@given(st.sets(st.integers(0, 40)), st.lists(st.tuples(st.integers(1, 4), st.integers(0, 50))))
def test_the_first_free_ids_are_taken(taken, requests):
    free = FreeIds(range(id_, id_ + 1) for id_ in taken)
    for count, lowest in requests:
        first = lowest
        while taken.intersection(range(first, first + count)):
            first += 1
        assert free.take(count, lowest) == range(first, first + count)
        taken = taken.union(range(first, first + count))


def test_the_work_grows_in_step_with_the_entries():
    def count_lines_run(size):
        entries = [{"first_id": str(9 * at)} if at % 2 else {"count": "2"} for at in range(size)]
        lines, tracer_before = itertools.count(), sys.gettrace()

        def count_line(*_):
            next(lines)
            return count_line

        sys.settrace(count_line)
        try:
            layout = fleet_config_of(YamlTree("f", {"endpoints": entries}), Path())
            names = {layout.meter_name_of(address) for address in layout.by_address()}
        finally:
            sys.settrace(tracer_before)
        assert names == {"generic"}
        return next(lines)

    count_lines_run(1)
    fixed = count_lines_run(1)  # the second time, as the first fills caches
    assert count_lines_run(1000) - fixed < 11 * (count_lines_run(100) - fixed)
