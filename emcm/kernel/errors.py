"""The errors that users see. Each knows its exit status."""

from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from traceback import extract_tb


class EmcmError(Exception):
    """Something that was tried has failed.

    `cause` says what went wrong, and `fix` what the user can do about it. `exit_status` is what `fleetctl`
    ends with.
    """

    exit_status = 1

    def __init__(self, cause: str, fix: str = "") -> None:
        super().__init__(cause)
        self.cause = cause
        self.fix = fix

    def __str__(self) -> str:
        return f"{self.cause}; {self.fix}" if self.fix else self.cause


class InputError(EmcmError, ValueError):
    """Bad input, found before anything was changed. `file` and `line` say where it stands."""

    exit_status = 2

    def __init__(self, cause: str, fix: str = "", *, file: str = "", line: int | None = None) -> None:
        super().__init__(cause, fix)
        self.file = file
        self.line = line

    def __reduce__(self) -> tuple[object, ...]:
        """Keep the file and the line when this is pickled, on the way back from a worker process."""
        return type(self), (self.cause, self.fix), self.__dict__

    def at(self, file: str, line: int | None = None) -> "InputError":
        """Return this error with a file and a line, unless it already names a file."""
        return self if self.file else InputError(self.cause, self.fix, file=file, line=line)

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}" if self.line else self.file
        return f"{place}: {super().__str__()}" if place else super().__str__()


class UnreachableError(EmcmError):
    """No fleet is running, or a port can't be opened."""

    exit_status = 3


class StorageError(EmcmError):
    """The state can't be read or written."""


def suggest(wrong: str, choices: Iterable[str]) -> str:
    """Return the fix for a name that is not one of `choices`: the nearest of them, or else a list."""
    by_folded = {choice.lower(): choice for choice in choices}
    if near := get_close_matches(wrong.lower(), by_folded, n=1):
        return f"did you mean '{by_folded[near[0]]}'?"
    return "use one of: " + ", ".join(list(by_folded.values())[:20])


def where_raised(error: Exception) -> str:
    """Return the file and the line at which an unforeseen error was raised, like `runner.py:42`."""
    frame = extract_tb(error.__traceback__)[-1]
    return f"{Path(frame.filename).name}:{frame.lineno}"
