"""What an unset variable, a foreign encoding or a slip does to a command line, for every command."""

import json
import os
from contextlib import redirect_stdout

import pytest
from typer.core import TyperOption

from emcm.cli.arguments import MAY_BE_BLANK
from emcm.cli.main import main
from emcm.kernel.errors import InputError
from tests.helpers.commands import COMMANDS

LATIN_1 = os.fsdecode(b"caf\xe9")
FLEET = "endpoints: [{group: north, count: 2, meter: {profile: own.profile}}]"


def parse(name, *args):
    """Parses a command line, without running the command."""
    return COMMANDS[name].make_context(name, list(args)).params


def flags_with_values(command):
    options = [each for each in command.params if isinstance(each, TyperOption) and not each.is_flag]
    return [flag for option in options for flag in option.opts]


def test_no_flag_of_any_command_takes_an_empty_value():
    tried = 0
    for name, command in COMMANDS.items():
        for flag in set(flags_with_values(command)) - MAY_BE_BLANK:
            joined = [[f"{flag}="]] if flag.startswith("--") else []
            for args in ([flag, ""], [flag, " \t"], *joined):
                with pytest.raises(InputError, match="is empty"):
                    parse(name, *args)
            tried += 1
    assert tried > 500


def test_no_argument_of_any_command_is_empty():
    tried = 0
    for name, command in COMMANDS.items():
        arguments = [each for each in command.params if not isinstance(each, TyperOption)]
        for place in range(len(arguments)):
            with pytest.raises(InputError, match="is empty"):
                parse(name, *("" if at == place else "1" for at in range(len(arguments))))
            tried += 1
    assert tried > 40


def test_no_flag_takes_the_next_flag_for_its_value():
    for name, command in COMMANDS.items():
        for flag in flags_with_values(command):
            with pytest.raises(InputError, match="has no value before --help"):
                parse(name, flag, "--help")


def test_values_that_only_look_doubtful_are_taken():
    assert parse("relay disconnect")["to"] == "all"
    assert parse("relay disconnect", "--to=--json")["to"] == "--json"
    assert parse("relay disconnect", "--to", "a", "--to", "a")["to"] == "a"
    assert parse("run", "p.yaml", "--seed", "1", "--seed", "2")["seed"] == 2
    assert parse("group import", "g", "g.csv", "--parent", "")["parent"] == ""
    assert parse("meter write", "ST5", "--port", "p", "--text", "  ")["text"] == "  "


def test_a_second_choice_of_endpoints_does_not_silently_replace_the_first():
    with pytest.raises(InputError, match=r"--to is given more than once.*commas"):
        parse("relay connect", "--to", "north", "--to", "south")


def test_an_empty_variable_is_unset_and_a_blank_one_is_refused(monkeypatch):
    monkeypatch.setenv("EMCM_STATE", "")
    assert str(parse("down")["state"]) == ".emcm"
    monkeypatch.setenv("EMCM_STATE", " ")
    with pytest.raises(InputError, match="--state is empty"):
        parse("down")


def test_only_the_name_of_a_file_may_be_in_another_encoding():
    assert str(parse("inventory import", LATIN_1)["file"]) == LATIN_1
    assert list(parse("meter diff", LATIN_1, "kv2c")["profiles"]) == [LATIN_1, "kv2c"]
    for name, args in ("ping", ["--to", LATIN_1]), ("group remove", [LATIN_1]):
        with pytest.raises(InputError, match="is not UTF-8"):
            parse(name, *args)


def test_a_path_that_cannot_be_looked_up_is_refused():
    with pytest.raises(InputError, match="--state is no usable path"):
        parse("up", "--state", "s" * 300)


def test_an_empty_choice_of_endpoints_opens_no_relay(fleetctl, live):
    live("metering: true\nendpoints: [{group: north, count: 2, meter: {profile: i210c}}]", "--speed", "10")
    for to in ("", ",", "north,", "north,,north"):
        assert "empty" in fleetctl("relay", "disconnect", "--to", to, status=2).stderr
    fleetctl("clock", "advance", "20m")
    before = fleetctl("relay", "state", "--json").stdout
    fleetctl("relay", "disconnect")
    assert fleetctl("relay", "state", "--json").stdout.count('"open"') == 2
    assert '"open"' not in before


@pytest.mark.parametrize(
    "args", [["ping", "--to"], ["ping", "--bogus"], ["run"], ["bogus"], ["campaign", "status", "x"]], ids=str
)
def test_a_usage_error_is_one_json_value(fleetctl, args):
    done = fleetctl(*args, "--json", status=2)
    assert json.loads(done.stdout)["status"] == 2
    assert json.loads(done.stdout)["error"] in done.stderr


@pytest.mark.parametrize("output", ["program.yaml", "fleet.yaml", "own.profile", "link", "state/fleet.db"])
def test_an_output_replaces_neither_an_input_nor_the_state(fleetctl, tmp_path, output):
    (tmp_path / "program.yaml").write_text("steps: [read: ST1]")
    (tmp_path / "fleet.yaml").write_text(FLEET)
    (tmp_path / "own.profile").write_text("extends: generic")
    (tmp_path / "link").symlink_to("program.yaml")
    (tmp_path / "state").mkdir()
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    done = fleetctl("run", "program.yaml", "--state", "state", "--responses", output, status=2)
    assert "write to another file" in done.stderr
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_results_do_not_replace_a_scenario_that_was_taken_for_their_file(tmp_path):
    (tmp_path / "a.yaml").touch()
    with pytest.raises(InputError, match="would replace the YAML file"):
        parse("scenario run", "--junit", str(tmp_path / "a.yaml"), "b.yaml")


def test_a_full_disk_under_standard_output_is_explained(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["fleetctl", "--version"])
    with open("/dev/full", "w") as full, redirect_stdout(full), pytest.raises(SystemExit) as ended:
        main()
    assert (ended.value.code, capsys.readouterr().err) == (1, "error: No space left on device\n")
