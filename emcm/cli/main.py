"""Runs the command that the command line names, and turns errors into a message and an exit status."""

import os
import sys
from typing import Annotated, Any, NoReturn

import typer

from emcm import __version__
from emcm.cli.commands import TopLevelGroup
from emcm.cli.options import group
from emcm.cli.output import json_has_begun, note, say, say_json
from emcm.kernel.errors import EmcmError, InputError

# Click leaves the lines of a paragraph as they are if it starts with \b.
_HELP = """Run a fleet of virtual smart meters, with their radios and their controller.

\b
To begin:  fleetctl init
           fleetctl run program.yaml
For more:  fleetctl COMMAND --help
"""

app = group(_HELP, TopLevelGroup)


@app.callback(invoke_without_command=True)
def _version(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    if version:
        say(f"fleetctl {__version__}")
        raise typer.Exit


# Typer does not export this class, and takes it from click or from its own copy, depending on its version.
_UsageError: Any = typer.BadParameter.__base__


def main() -> NoReturn:
    """Run the command in `sys.argv`, and exit with its status."""
    json_has_begun.clear()
    try:
        sys.exit(app(prog_name="fleetctl", standalone_mode=False) or 0)
    except _UsageError as error:
        error.show()
        _exit_with(error.format_message(), InputError.exit_status)
    except EmcmError as error:
        _fail(str(error), error.exit_status)
    except MemoryError:
        _fail("there is not enough memory; use a smaller fleet, or allow more", EmcmError.exit_status)
    except typer.Abort:
        _fail("the command's input ended too early", EmcmError.exit_status)
    except BrokenPipeError:
        # The reader has left, as `head` does.
        _discard_output()
        sys.exit(1)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _fail(f"{place}{error.strerror or error}", EmcmError.exit_status)


def _fail(message: str, status: int) -> NoReturn:
    note(f"error: {message}")
    _exit_with(message, status)


def _exit_with(message: str, status: int) -> NoReturn:
    """Exit with an error's status. With `--json`, the error is the output, unless other JSON has begun."""
    try:
        if "--json" in sys.argv and not json_has_begun.is_set():
            say_json({"error": message, "status": status})
        sys.stdout.flush()
    except OSError:
        _discard_output()
    sys.exit(status)


def _discard_output() -> None:
    """Give up on standard output. Python would otherwise complain again while it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
