"""Deciding whether a silent fleet is busy or frozen, so that a command waits only for a busy one."""

from contextlib import suppress
from pathlib import Path

from emcm.kernel.errors import EmcmError, UnreachableError

POLL_S = 0.25
# Counting polls, and not wall time, keeps a command that was itself suspended from blaming the fleet.
_MOST_SILENT_POLLS = 32
# States of a thread, as /proc and `ps` show them.
_RUNNING = "R"
_SUSPENDED = "T"


class NoAnswerError(EmcmError):
    """A fleet is there, but does not answer. It is no UnreachableError, which callers take as "stopped"."""

    exit_status = UnreachableError.exit_status


class Watchdog:
    """Counts the polls in a row at which the fleet on `state` showed no sign of life."""

    def __init__(self, state: Path) -> None:
        self.pid: int | None = None
        self._state = state
        self._silent_polls = 0

    def is_computing(self) -> bool:
        """Whether the process is using a processor, or waiting for one. False where we can't see it."""
        return _RUNNING in self._thread_states()

    def is_suspended(self) -> bool:
        return _SUSPENDED in self._thread_states()

    def has_ended(self) -> bool:
        """Whether the process has gone. False where we can't see it."""
        return bool(self.pid) and Path("/proc/self").exists() and not self._thread_states()

    def poll(self, *, alive: bool) -> None:
        """Count one wait of POLL_S. Raises NoAnswerError after too many with no sign of life."""
        self._silent_polls = 0 if alive else self._silent_polls + 1
        if self._silent_polls < _MOST_SILENT_POLLS:
            return
        cause = f"the fleet on {self._state} does not answer"
        if self.is_suspended():
            fix = f"let it go on with `kill -CONT {self.pid}`"
            raise NoAnswerError(f"{cause}: its process is suspended", fix)
        raise NoAnswerError(cause, "see whether its process is paused, or can't write its log")

    def _thread_states(self) -> set[str]:
        """Return the states of the process's threads, or an empty set if we can't see it."""
        states = set()
        if self.pid:
            with suppress(OSError):
                for thread in Path(f"/proc/{self.pid}/task").iterdir():
                    after_name = (thread / "stat").read_bytes().rpartition(b")")[2]
                    states.add(after_name.strip()[:1].decode())
        return states
