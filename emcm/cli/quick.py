"""The entry point. Scripts and health checks poll `status`, so its plain forms skip building the CLI."""

import io
import os
import sys
from pathlib import Path
from typing import Any


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal that lacks a character in a user's name for something gets an escape, not a crash.
        sys.stdout.reconfigure(errors="backslashreplace")
    if not answer_status(sys.argv[1:]):
        from emcm.cli.main import main as full

        full()


def answer_status(words: list[str]) -> bool:
    """False for any other command line, and for any trouble: the full CLI explains those."""
    match words:
        case ["status"] | ["status", "--json"]:
            state = os.environ.get("EMCM_STATE") or ".emcm"
        case ["status", "--state", state] | ["status", "--state", state, "--json"]:
            pass
        case ["status", "--json", "--state", state]:
            pass
        case _:
            return False
    from emcm.fleet.socket_client import call
    from emcm.kernel.errors import EmcmError

    if state.startswith("-"):
        return False
    try:
        say_status(call(Path(state), status={}), "--json" in words)
    except (EmcmError, BrokenPipeError):
        return False
    return True


def say_status(found: dict[str, Any], as_json: bool) -> None:
    from emcm.cli.output import say_json, say_table

    if as_json:
        say_json(found)
    else:
        say_table((key.replace("_", " "), value) for key, value in found.items() if key != "ready")
