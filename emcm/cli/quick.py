"""The entry point of `fleetctl`.

`--version` and the plain forms of `status`, which scripts and health checks poll, are answered here without
importing Typer. Every other command line goes to `main.py`.
"""

import atexit
import gc
import io
import os
import sys
from pathlib import Path

from emcm import __version__

_STATUS_FLAGS = ("--json", "--joined")
# With Python's own 700, the garbage collector runs hundreds of times during the imports, and finds little.
_NEW_OBJECTS_BETWEEN_COLLECTIONS = 20_000
_INTERRUPTED_STATUS = 130


def main() -> None:
    _shorten_start_and_exit()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal that lacks a character in a user's name for something gets an escape, not a crash.
        sys.stdout.reconfigure(errors="backslashreplace")
    words = sys.argv[1:]
    try:
        is_answered = answer_version(words) or answer_status(words)
        if not is_answered:
            from emcm.cli.main import main as run_full_cli

            run_full_cli()
    except KeyboardInterrupt:
        print("error: interrupted by SIGINT", file=sys.stderr)
        sys.exit(_INTERRUPTED_STATUS)


def _shorten_start_and_exit() -> None:
    """Tune this process. The Python API does none of this, since its process is the user's."""
    # Pydantic would search every installed package for plugins.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    gc.set_threshold(_NEW_OBJECTS_BETWEEN_COLLECTIONS)
    # Python collects several times on its way out, and skips the objects that are frozen.
    atexit.register(gc.freeze)


def answer_version(words: list[str]) -> bool:
    """Carry out `--version`. Returns False if the full CLI has to read the line or report the error."""
    if words != ["--version"]:
        return False
    try:
        print(f"fleetctl {__version__}", flush=True)
    except OSError:
        return False
    return True


def answer_status(words: list[str]) -> bool:
    """Carry out a plain `status`. Returns False if the full CLI has to read the line or report the error."""
    state = _state_of_plain_status(words)
    if state is None:
        return False
    from emcm.cli.output import exit_unless_joined, note, say_json, say_status
    from emcm.kernel.errors import EmcmError
    from emcm.runtime.liveness import NoAnswerError
    from emcm.runtime.socket_client import call

    try:
        status = call(Path(state), status={})
        say_status(status, "--json" in words)
    except NoAnswerError as error:
        # The full CLI would wait as long again.
        note(f"error: {error}")
        if "--json" in words:
            say_json({"error": str(error), "status": error.exit_status})
        sys.exit(error.exit_status)
    except (EmcmError, OSError):
        return False
    if "--joined" in words:
        exit_unless_joined(status)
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
