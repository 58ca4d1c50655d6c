"""Keeping a meter from locking itself, as meters do after a few wrong passwords."""

from emcm.access.errors import PasswordError

MOST_UNACCEPTED = 3


class PasswordGuard:
    """Counts the passwords that one meter has been sent, across all the sessions with it.

    After a refusal, no further password is sent. A meter that is busy or silent may still have counted
    the password as wrong, so at most three go out in a row without one being accepted.
    """

    __slots__ = ("_refusal", "_unaccepted")

    def __init__(self) -> None:
        self._refusal: PasswordError | None = None
        self._unaccepted = 0

    @property
    def is_locked(self) -> bool:
        """Whether no further password may be sent, until `unlock`."""
        return self._refusal is not None or self._unaccepted >= MOST_UNACCEPTED

    def check(self) -> None:
        """Raise `PasswordError` if no further password may be sent."""
        if self._refusal is not None:
            raise PasswordError(self._refusal.cause, self._refusal.fix)
        if self._unaccepted >= MOST_UNACCEPTED:
            raise PasswordError(
                f"the meter was sent the password {MOST_UNACCEPTED} times, and did not accept or refuse it",
                "check the password and the line before trying again, as meters lock out",
                refused=False,
            )

    def before_sending(self) -> None:
        """Count a password that is about to be sent. Raises `PasswordError` if it must not be."""
        self.check()
        self._unaccepted += 1

    def on_accepted(self) -> None:
        self._unaccepted = 0

    def on_refused(self, refusal: PasswordError) -> None:
        self._refusal = refusal

    def unlock(self) -> None:
        """Allow passwords again, because the user says that the cause is mended."""
        self._refusal = None
        self._unaccepted = 0
