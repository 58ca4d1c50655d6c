"""The entry point. Scripts and health checks poll `status`, so its plain forms skip building the CLI."""

import io
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

_STATUS_FLAGS = ("--json", "--joined")
_INTERRUPTED_STATUS = 130


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal that lacks a character in a user's name for something gets an escape, not a crash.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if not answer_status(sys.argv[1:]):
            from emcm.cli.main import main as full

            full()
    except KeyboardInterrupt:
        print("error: interrupted by SIGINT", file=sys.stderr)
        sys.exit(_INTERRUPTED_STATUS)


def answer_status(words: list[str]) -> bool:
    """Carry out a plain `status`. False leaves the command line, or the trouble, to the full CLI."""
    state = _state_of_plain_status(words)
    if state is None:
        return False
    from emcm.kernel.errors import EmcmError
    from emcm.runtime.liveness import NoAnswerError
    from emcm.runtime.socket_client import call

    try:
        found = call(Path(state), status={})
        say_status(found, "--json" in words)
    except NoAnswerError as error:
        # The full CLI would wait as long again.
        from emcm.cli.output import note, say_json

        note(f"error: {error}")
        if "--json" in words:
            say_json({"error": str(error), "status": error.exit_status})
        sys.exit(error.exit_status)
    except (EmcmError, OSError):
        return False
    if "--joined" in words:
        exit_unless_joined(found)
    return True


def _state_of_plain_status(words: list[str]) -> str | None:
    """The state that a `status` command line names, or None if the full CLI has to read the line."""
    match words:
        case ["status", *flags] if "--state" in flags[:-1]:
            place = flags.index("--state")
            state = flags[place + 1]
            del flags[place : place + 2]
        case ["status", *flags]:
            state = os.environ.get("EMCM_STATE", ".emcm")
        case _:
            return None
    is_plain_path = state.strip() != "" and not state.startswith("-")
    has_only_known_flags = all(flag in _STATUS_FLAGS for flag in flags)
    return state if is_plain_path and has_only_known_flags else None


def exit_unless_joined(found: Mapping[str, Any]) -> None:
    """End with status 1 if this process has not joined its fleet. A fleet in one process always has."""
    from emcm.cli.output import note

    if not found.get("joined", True):
        note(f"not joined: {found.get('not_joined_because', 'the cause is unknown')}")
        sys.exit(1)


def say_status(found: Mapping[str, Any], as_json: bool) -> None:
    from emcm.cli.output import say_json, say_table

    if as_json:
        say_json(found)
    else:
        say_table((key.replace("_", " "), value) for key, value in found.items() if key != "ready")
