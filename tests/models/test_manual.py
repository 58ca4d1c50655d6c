"""The examples of the manual's pages on tables and profiles work, and those pages name every key."""

import re
from pathlib import Path

from emcm.models.profile_file import load_profile
from emcm.models.profile_form import ACTIONS, ProfileForm, TableForm

DOCS = Path(__file__).parents[2] / "docs"


def example(page, language):
    return re.search(f"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)[1]


def test_the_examples(tmp_path):
    (tmp_path / "own.layout").write_text(example("reference/tables.md", "layout"))
    more = "  MT9: {fields: {NBR_PHASES: 1, PHASES: [{DECIVOLTS: 2300, KIND: sag}]}}\nlayouts: own.layout\n"
    (tmp_path / "own.yaml").write_text(example("reference/profiles.md", "yaml") + more)
    found = load_profile("own.yaml", tmp_path)
    assert found.tables[0x809] == bytes.fromhex("01 08fc 02") + bytes(5 + 2 * 4)
    assert (found.tables[5].strip(), found.tables[13][:2]) == (b"BENCH 4", b"\0\x1e")


def test_every_key_is_described():
    page = (DOCS / "reference/profiles.md").read_text()
    keys = [*ProfileForm.model_fields, *TableForm.model_fields, *ACTIONS]
    assert [key for key in keys if not re.search(f"`{key}[`:]|^{key}:", page, re.MULTILINE)] == []
