"""Today's code does all that each release was recorded doing. README.md explains the recordings."""

import json
from pathlib import Path

import pytest

from .cases import CASES
from .cases.comparing import RULES, find_breaks, key_types
from .cases.session import NATS_SERVER, Session

RECORDINGS = sorted(Path(__file__).parent.glob("*/recordings/*.json"))
RELEASES = sorted({path.parents[1] for path in RECORDINGS})
MARKS = {
    "shards": pytest.mark.skipif(NATS_SERVER is None, reason="needs nats-server, which Debian packages"),
    "json-of-selftest": pytest.mark.accept,
}

# For a release and a case: a piece of one recorded result, and what stands in its place today.
EXCEPTIONS = {
    # ST61 has become writable on the shipped profiles, so that an interval can be changed, and ST0 says so.
    # The case reads the ST0 of a profile that extends one of them.
    ("0.1", "fleet-file"): ("70e0b041080000404000", "70e0b041080000406000"),
}


def with_exceptions(path):
    """Return a recording, with the results that have been changed on purpose."""
    text = path.read_text()
    if exception := EXCEPTIONS.get((path.parents[1].name, path.stem)):
        recorded, today = exception
        assert text.count(recorded) == 1
        text = text.replace(recorded, today)
    return json.loads(text)


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=f"{path.parents[1].name}-{path.stem}", marks=MARKS.get(path.stem, ()))
        for path in RECORDINGS
    ],
)
@pytest.mark.timeout(600)
def test_what_a_release_did_still_holds(path, fleetctl, tmp_path):
    with Session(fleetctl, tmp_path, release=path.parents[1]) as session:
        CASES[path.stem](session)
    breaks = find_breaks(with_exceptions(path), session.notes)
    assert not breaks, json.dumps(breaks, indent=1)


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_every_released_command_with_json_has_a_sample(release):
    notes = {}
    for path in release.glob("recordings/*.json"):
        notes |= json.loads(path.read_text())
    samples = [f"fleetctl {label}" for label in notes if label.endswith(" --json")]
    commands = [name for name, flags in notes["commands"]["seen"].items() if "--json" in flags]
    assert commands
    assert [name for name in commands if not any(each.startswith(f"{name} ") for each in samples)] == []


@pytest.mark.parametrize(
    ("rule", "recorded", "extended", "broken"),
    [
        ("keys", key_types([{"a": 1}]), key_types([{"a": 2.5, "b": 1}]), key_types([{"b": 1}])),
        ("keys", key_types({"a": 1}), key_types({"a": 2}), key_types({"a": "1"})),
        ("values", {"a": [1], "digest": "x"}, {"a": [1], "b": 2, "digest": "y"}, {"a": [1, 1]}),
        ("values", {"a": 1}, {"a": 1.0}, {"a": True}),
        ("values", {"about": 1.7}, {"about": 1.71}, {"about": 1.8}),
        ("values", ["2027-01-04T00:00:00Z"], ["2027-01-04T00:00:02Z"], ["2027-01-04T00:15:00Z"]),
        ("values at any time", {"endTime": 1, "a": 1}, {"endTime": 999, "a": 1}, {"a": 1}),
        ("items", ["a", "a"], ["b", "a", "a"], ["a", "b"]),
        ("columns", ["a", "b"], ["a", "b", "c"], ["a", "c", "b"]),
        ("parameters", {"f": {}}, {"f": {"-x": {"default": 1}}}, {"f": {"-x": {"required": True}}}),
        ("parameters", {"f": {"-x": {"default": 1}}}, {"f": {"-x": {"default": 1}}, "g": {}}, {"f": {}}),
        ("parameters", *({"f": {"-x": {"choices": list(each)}}} for each in ("ab", "abc", "ac"))),
        ("parameters", *({"f": {"-x": {"max": each}}} for each in (5, 6, 4))),
    ],
)
def test_a_rule_takes_additions_and_finds_breaks(rule, recorded, extended, broken):
    assert list(RULES[rule](recorded, extended)) == []
    assert list(RULES[rule](recorded, broken)) != []
