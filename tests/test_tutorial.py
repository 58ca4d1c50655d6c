"""Follow docs/getting-started/tutorial.md as a reader would, and compare each output with the page."""

import re
import shlex
from pathlib import Path

from tests.helpers.quoted_output import assert_is_quoted

TUTORIAL = (Path(__file__).parents[1] / "docs/getting-started/tutorial.md").read_text(encoding="utf-8")

# A fenced block, and the last line before it.
BLOCK = re.compile(r"^([^\n]+)\n\n```(\w+)\n(.*?)^(?=```$)", re.MULTILINE | re.DOTALL)
SAVE_INSTRUCTION = re.compile(r"Save this as `(.+)`:")
CHANGE_INSTRUCTION = re.compile(r"Make this change in `(.+)`:")
# A command, its output, and the exit status if the page shows one.
# The output may go to a file, which `cat` then shows.
COMMAND = re.compile(
    r"\$ fleetctl (?P<arguments>[^>\n]+)(?:> (?P<file>\S+)\n\$ cat (?P=file))?\n"
    r"(?P<output>(?:(?!\$ ).*\n)*)"
    r"(?:\$ echo \$\?\n(?P<status>\d+)\n)?"
)


def change_file(path, diff):
    """Make the change that a diff block shows. Its old lines have to stand in the file exactly once."""
    lines = diff.splitlines(keepends=True)
    old = "".join(line[1:] for line in lines if not line.startswith("+"))
    new = "".join(line[1:] for line in lines if not line.startswith("-"))
    text = path.read_text()
    assert text.count(old) == 1
    path.write_text(text.replace(old, new))


def check_command(fleetctl, folder, transcript):
    """Run a console block's command. Its exit status must be 0 unless the block shows another."""
    command = COMMAND.fullmatch(transcript)
    done = fleetctl(*shlex.split(command["arguments"]), status=int(command["status"] or 0))
    assert_is_quoted(command["output"], done.stderr + done.stdout)
    if command["file"]:
        (folder / command["file"]).write_text(done.stdout)


def test_each_command_prints_what_the_tutorial_shows(fleetctl, tmp_path):
    commands_run = 0
    for instruction, language, text in BLOCK.findall(TUTORIAL):
        if language == "yaml":
            (tmp_path / SAVE_INSTRUCTION.fullmatch(instruction)[1]).write_text(text)
        elif language == "diff":
            change_file(tmp_path / CHANGE_INSTRUCTION.fullmatch(instruction)[1], text)
        elif language == "console":
            check_command(fleetctl, tmp_path, text)
            commands_run += 1
    assert commands_run == TUTORIAL.count("$ fleetctl ") > 0
