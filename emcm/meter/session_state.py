"""What an emulated meter knows of one session."""

from emcm.models.profile import TableGuard
from emcm.protocols.c1218.services import ResponseCode

_USUAL = TableGuard()


class SessionState:
    __slots__ = ("done", "level", "snapshots", "user_id")

    def __init__(self, level: int = 0, user_id: int = 0) -> None:
        self.level = level
        self.user_id = user_id
        # The procedures that have succeeded, and the tables that they froze for reading.
        self.done: frozenset[int] = frozenset()
        self.snapshots: dict[int, bytes] | None = None

    def refusal(self, guard: TableGuard | None, *, writing: bool) -> ResponseCode | None:
        guard = guard or _USUAL
        if writing:
            level, after = guard.write_level, guard.write_after
        else:
            level, after = guard.read_level, guard.read_after
        if self.level < level:
            return ResponseCode.ISC
        return guard.refusal or (None if after is None or after in self.done else ResponseCode.IAR)
