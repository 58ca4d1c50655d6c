import pytest

from emcm.fleet.file import parse_layout
from emcm.fleet.targets import resolve
from emcm.kernel.errors import InputError

ONE = "endpoints: [{count: 1}]"


def test_ids_follow_the_entry_above_and_go_around_those_that_are_given():
    layout = parse_layout("endpoints: [{count: 2}, {count: 3}, {first_id: 0x10003}, {first_id: 5}, {}]")
    assert [batch.addresses.start for batch in layout.batches] == [0x10000, 0x10004, 0x10003, 5, 6]


def test_groups_are_text_as_typed():
    groups = parse_layout("endpoints: [{group: NO}, {group: 1.10}, {group: 007, count: 2}]").groups()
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
        parse_layout(text)
    assert (caught.value.file, caught.value.line) == ("fleet.yaml", line)
    assert words in str(caught.value)
