"""Parsing YAML into text with line numbers."""

import pytest

from emcm.formats.yaml_tree import parse_yaml
from emcm.kernel.errors import InputError

BOMB = "a0: &a0 [x, x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 99}]\n" for n in range(9))


def test_scalars_stay_as_typed():
    tree = parse_yaml("a: [0102, NO, 1.10, 22:00:00, null, '']\nb:\n", "f")
    assert tree.data == {"a": ["0102", "NO", "1.10", "22:00:00", "null", ""], "b": None}


def test_a_scalar_remembers_its_source():
    a, b, c = parse_yaml('é:\n- "\\x41" #1\n- Unit #4\n- Unit # four', "f").data["é"]
    assert (a, a.source, a.double_quoted) == ("A", '"\\x41"', True)
    assert [scalar.cut_short for scalar in (a, b, c)] == [False, True, False]


def test_a_place_has_its_line_or_its_holders():
    tree = parse_yaml("# title\na:\n  - x\n  - b:\n      y\n", "f")
    assert [tree.line(place) for place in [("a",), ("a", 0), ("a", 1, "b"), ("a", 1, "c")]] == [2, 3, 4, 4]


def test_own_keys_win_over_merged_ones():
    assert parse_yaml("- &a {x: 1, y: 2}\n- {y: 3, <<: *a}", "f").data[1] == {"x": "1", "y": "3"}


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("a: 1\na: 2", 2, "duplicate key 'a' (first on line 1)"),
        ("a:\n\tb: 1", 2, "not tabs"),
        ("# title\na:\xa01\nb: 2", 2, "no-break space"),
        ('a: 1\nb: "x\n\n', 2, "quotes"),
        ("a: 1\nb: \x07", 2, "control character"),
        ('a: "\\U00110000"', 1, "not valid YAML"),
        ("a: 1\n---\nb: 2", 2, "second YAML document"),
        ("a: !!binary AAAA", 1, "YAML tag"),
        ("a: &a [*a]", 1, "no earlier anchor"),
        ("[a]: 1", 1, "plain text"),
        ("<<: 1", 1, "only mappings"),
        ("[" * 40, 1, "nested more than 32"),
        (BOMB, 4, "expands past"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_yaml_names_its_line(text, line, words):
    with pytest.raises(InputError) as caught:
        parse_yaml(text, "f")
    assert (caught.value.line, words in str(caught.value)) == (line, True), caught.value


def test_a_character_written_as_two_escapes_is_whole():
    assert parse_yaml(r'"\ud83d\ude00": "a\ud83d\ude00"', "f").data == {"😀": "a😀"}


@pytest.mark.parametrize("text", [r'b: "\ud83d"', r'b: "\ude00\ud83d"', r'"\udce9": 1'])
def test_half_a_character_is_refused(text):
    with pytest.raises(InputError, match="f:2: holds half of a character"):
        parse_yaml(f"a: 1\n{text}", "f")


def test_the_lines_are_gone_through_once_for_any_number_of_parts():
    class Counting(dict):
        passes = 0

        def items(self):
            self.passes += 1
            return super().items()

    tree = parse_yaml("steps:\n" + "- a: 1\n  b: 2\n" * 50, "f")
    tree.lines = Counting(tree.lines)
    assert [tree.part(("steps", at), None).line(("b",)) for at in range(50)] == list(range(3, 103, 2))
    assert tree.lines.passes == 1


@pytest.mark.parametrize("ending", ["", "\t"])
def test_a_syntax_error_quotes_nothing_of_a_password(ending):
    with pytest.raises(InputError) as refusal:
        parse_yaml(f'password: "ab\\qcd"{ending}\n', "file.yaml", 100)
    assert refusal.value.cause == "is not valid YAML"
