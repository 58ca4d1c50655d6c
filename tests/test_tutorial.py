"""Follow docs/getting-started/tutorial.md as a reader would, and compare each output with the page."""

import re
import shlex
from pathlib import Path

TUTORIAL = (Path(__file__).parents[1] / "docs/getting-started/tutorial.md").read_text(encoding="utf-8")

# A fenced block, and the last line of prose before it.
BLOCK = re.compile(r"^([^\n]+)\n\n```(\w+)\n(.*?)^(?=```$)", re.MULTILINE | re.DOTALL)
FILE_INSTRUCTION = re.compile(r"(Save this as|Add this line at the end of) `(.+)`:")
# A command, its output, and the exit status if the page shows one with `echo $?`.
COMMAND = re.compile(r"\$ fleetctl (.+)\n((?:(?!\$ ).*\n)*)(?:\$ echo \$\?\n(\d+)\n)?")


def edit_file(folder, instruction, text):
    """Create or extend the file that the sentence before a YAML block names."""
    action, name = FILE_INSTRUCTION.fullmatch(instruction).groups()
    mode = "w" if action == "Save this as" else "a"
    with (folder / name).open(mode) as file:
        file.write(text)


def check_command(fleetctl, transcript):
    """Run a console block's command. Its exit status must be 0 unless the block shows another."""
    arguments, output, status = COMMAND.fullmatch(transcript).groups()
    done = fleetctl(*shlex.split(arguments), status=int(status or 0))
    assert done.stdout == output
    assert done.stderr == ""


def test_each_command_prints_what_the_tutorial_shows(fleetctl, tmp_path):
    commands_run = 0
    for instruction, language, text in BLOCK.findall(TUTORIAL):
        if language == "yaml":
            edit_file(tmp_path, instruction, text)
        elif language == "console":
            check_command(fleetctl, text)
            commands_run += 1
    assert commands_run == TUTORIAL.count("$ fleetctl ") > 0
