"""Filling a form from YAML, and the error for each kind of mistake."""

from typing import Annotated

import pytest

from emcm.formats.forms import Byte, Form, Hex, Text, fill, format_version, imported_when_given, one_of
from emcm.formats.yaml_tree import parse_yaml
from emcm.kernel.errors import InputError


class Part(Form):
    size: Byte
    data: Hex = b""


class Whole(Form):
    format: Annotated[int, format_version(1)] = 1
    name: Text = ""
    colour: Annotated[str, one_of("red", "green")] = "red"
    parts: list[Part] | None = None


def whole(text):
    return fill(Whole, parse_yaml(text, "f"))


def test_scalars_are_read_by_the_expected_type():
    assert whole("name: 010\ncolour: GREEN\nparts: [{size: 010, data: 0010}]") == Whole(
        name="010", colour="green", parts=[Part(size=10, data=b"\0\x10")]
    )


@pytest.mark.parametrize(
    ("text", "start"),
    [
        ("# nothing", "f:1: is empty"),
        ("- a", "f:1: the file should hold keys"),
        ("name: a\ncolor: red", "f:2: unknown key 'color'; did you mean 'colour'?"),
        ("name:", "f:1: 'name' has no value"),
        ("name: [a]", "f:1: name: should be a single value"),
        ("format: 2", "f:1: format: format 2 is newer"),
        ("parts: 1", "f:1: parts should be a list"),
        ("parts:\n- 1", "f:2: an item of parts should hold keys"),
        ("parts:\n- data: 00", "f:2: 'size' is missing"),
        ("parts:\n- size: 256\ncolour: blue", "f:2: size: '256' is out of range"),
    ],
)
def test_the_earliest_mistake_is_explained(text, start):
    with pytest.raises(InputError) as caught:
        whole(text)
    assert str(caught.value).startswith(start)


def test_a_form_that_is_imported_when_given_reports_its_own_lines():
    class Outer(Form):
        absent: imported_when_given("no_such_module:Form") | None = None
        lines: list[imported_when_given("emcm.fleet.g3.form:G3Form")]

    assert fill(Outer, parse_yaml("lines: [{hops: 3}]", "f.yaml")).lines[0].hops == 3
    with pytest.raises(InputError, match=r"f.yaml:3: unknown key 'hop'; .*hops"):
        fill(Outer, parse_yaml("lines:\n- {hops: 3}\n- {hop: 3}", "f.yaml"))
