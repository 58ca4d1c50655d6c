"""The README quotes the target of `make demo`, and what the demo prints, as they are."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

from tests.helpers.quoted_output import assert_is_quoted

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")


def first_block(language):
    return re.search(rf"^```{language}\n(.*?)^```$", README, re.MULTILINE | re.DOTALL)[1]


def fleetctl_commands(make_target):
    """Return the arguments of each `fleetctl` command that make would run."""
    make = ["make", "--dry-run", make_target]
    recipe = subprocess.run(make, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    return re.findall(r"/fleetctl (.+)", recipe)


def test_the_readme_quotes_the_whole_target():
    lines = (ROOT / "examples/rate-change.yaml").read_text().splitlines()
    settings = [line for line in lines if line and not line.startswith(("#", "format:"))]
    assert first_block("yaml").splitlines() == settings


def test_the_demo_prints_what_the_readme_quotes_and_leaves_nothing_behind(fleetctl, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    temporary = tmp_path / "temporary"
    temporary.mkdir()
    files_before = set(tmp_path.rglob("*"))

    output = ""
    for arguments in fleetctl_commands("demo"):
        output += fleetctl(*shlex.split(arguments), env={"TMPDIR": str(temporary)}).stdout

    assert_is_quoted(first_block("text"), output)
    assert set(tmp_path.rglob("*")) == files_before


def test_the_lowest_versions_run_the_demo_too():
    assert set(fleetctl_commands("demo")) < set(fleetctl_commands("lowest"))
