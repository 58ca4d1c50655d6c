"""Every command is listed and explained, and takes the flags that scripts count on."""

import re
from pathlib import Path

from typer.main import get_command

from emcm.cli.main import app
from tests.helpers.commands import COMMANDS

ROOT = Path(__file__).parents[2]


def flags(command):
    return {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}


def test_the_help_lists_every_command_in_whole_sentences(fleetctl):
    shown = fleetctl("--help").stdout
    assert sorted(re.findall(r"^  ([a-z][\w-]*)  ", shown, re.MULTILINE)) == sorted(get_command(app).commands)
    assert "..." not in shown.partition("\n")[2]


def test_everything_is_explained():
    assert [name for name, command in COMMANDS.items() if not command.help] == []
    parameters = [(name, each) for name, command in COMMANDS.items() for each in command.params]
    assert [(name, each.name) for name, each in parameters if not (each.help or each.hidden)] == []


def test_the_common_flags():
    # These two print as they go, until they are stopped.
    assert {name for name, each in COMMANDS.items() if "--json" not in flags(each)} == {
        "mdms receive",
        "g3 host",
    }
    assert [
        name for name, each in COMMANDS.items() if "--state" in flags(each) and "-f" not in flags(each)
    ] == []


def test_the_manual_names_only_commands_and_flags_that_exist():
    seen = 0
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        text = page.read_text()
        for line in re.findall(r"fleetctl ([a-z][^`#>|&\n]*)", text):
            name = max(
                (each for each in COMMANDS if f"{line} ".startswith(f"{each} ")), key=len, default=None
            )
            assert name or line.strip() in get_command(app).commands, (page.name, line)
            given = set(re.findall(r" (--?[a-z][\w-]*)", line))
            assert given <= (flags(COMMANDS[name]) if name else set()), (page.name, line)
            seen += 1
    assert seen > 50
