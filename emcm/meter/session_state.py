"""What an emulated meter knows of one session."""

from emcm.models.profile import TableGuard
from emcm.protocols.c1218.services import ResponseCode

_DEFAULT_GUARD = TableGuard()


class SessionState:
    """Who is logged on, and what they have been allowed so far."""

    __slots__ = ("level", "procedures_run", "snapshots", "user_id")

    def __init__(self, level: int = 0, user_id: int = 0) -> None:
        # The access level that the password gave.
        self.level = level
        self.user_id = user_id
        # The procedures that have succeeded, and the tables that they froze for reading.
        self.procedures_run: frozenset[int] = frozenset()
        self.snapshots: dict[int, bytes] | None = None

    def refusal(self, guard: TableGuard | None, *, writing: bool) -> ResponseCode | None:
        """Return the code that refuses this session a table with this guard, or None if it is allowed."""
        guard = guard or _DEFAULT_GUARD
        if writing:
            needed_level = guard.write_level
            needed_procedure = guard.write_after
        else:
            needed_level = guard.read_level
            needed_procedure = guard.read_after
        if self.level < needed_level:
            return ResponseCode.ISC
        if guard.refusal:
            return guard.refusal
        if needed_procedure is not None and needed_procedure not in self.procedures_run:
            return ResponseCode.IAR
        return None
