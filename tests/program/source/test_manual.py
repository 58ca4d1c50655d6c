"""The examples and tables of docs/reference/programs.md."""

import re
from pathlib import Path

import pytest

from emcm.program.describe import describe_request
from emcm.program.source import advise
from emcm.program.source.yaml_form import Program
from emcm.program.source.yaml_steps import VERBS
from emcm.protocols.pb import program_pb2 as pb

MANUAL = (Path(__file__).parents[3] / "docs/reference/programs.md").read_text(encoding="utf-8")
BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```", MANUAL, re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("index", range(len(BLOCKS)))
def test_an_example_is_clean_or_restates_the_one_before(source_of, index):
    language, text = BLOCKS[index]
    if language == "yaml":
        assert advise(source_of(language, text)) == []
    elif language == "text":
        assert describe_request(source_of(*BLOCKS[index - 1]).payload) == text.rstrip()
    else:
        assert source_of(language, text).payload == source_of(*BLOCKS[index - 1]).payload


def test_refused_text_is_refused_and_its_fix_works(source_of, refusal_of):
    rows = re.findall(r'^\| `(.*?)` \|.*\| `(".*")` \|$', MANUAL, re.MULTILINE)
    assert len(rows) == 4
    for refused, fixed in rows:
        assert refusal_of("yaml", f"steps:\n- write: ST5\n  text: {refused}").line == 3
        assert source_of("yaml", f"steps:\n- write: ST5\n  text: {fixed}").payload


def test_every_setting_verb_and_code_is_explained():
    names = [*Program.model_fields, *VERBS, *pb.ResultCode.keys()[1:], *pb.ErrorCode.keys()[1:]]
    assert [name for name in names if not re.search(f"`{name}[`:]", MANUAL)] == []
