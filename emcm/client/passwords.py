"""Keeping a meter from locking itself, as meters do after a few wrong passwords."""

from typing import Literal

from emcm.client.errors import PasswordError

# How many sends in a row may go without one being accepted.
MOST_UNACCEPTED = 3

Secret = Literal["password", "key"]


class PasswordGuard:
    """Counts the passwords that one meter has been sent, across all the sessions with it.

    After a refusal, no further password is sent. A meter that is busy or silent may still have counted
    the password as wrong, so at most three go on the line in a row without one being accepted.

    C12.21's key has the same rules and a count of its own: a right key says nothing about the password.
    """

    __slots__ = ("_refusal", "_unaccepted")

    def __init__(self) -> None:
        self._refusal: PasswordError | None = None
        # How often each secret has been sent since it was last accepted.
        self._unaccepted: dict[Secret, int] = {}

    @property
    def is_locked(self) -> bool:
        """Whether no further password may be sent, until `unlock`."""
        return self._refusal is not None or not all(map(self.sends_left, self._unaccepted))

    def check(self) -> None:
        """Raise `PasswordError` if no further password may be sent."""
        if self._refusal is not None:
            raise PasswordError(self._refusal.cause, self._refusal.fix)
        for secret in self._unaccepted:
            if not self.sends_left(secret):
                sent = f"the meter was sent the {secret} {MOST_UNACCEPTED} times"
                raise PasswordError(
                    f"{sent}, and did not accept or refuse it",
                    f"check the {secret} and the line before trying again, as meters lock out",
                    refused=False,
                )

    def sends_left(self, secret: Secret) -> int:
        """Return how many more packets with this secret may go on the line, the link's repeats included."""
        return max(0, MOST_UNACCEPTED - self._unaccepted.get(secret, 0))

    def on_sent(self, secret: Secret, times: int) -> None:
        self._unaccepted[secret] = self._unaccepted.get(secret, 0) + times

    def on_accepted(self, secret: Secret) -> None:
        self._unaccepted.pop(secret, None)

    def on_refused(self, refusal: PasswordError) -> None:
        self._refusal = refusal

    def unlock(self) -> None:
        """Allow passwords again, because the user says that the cause is mended."""
        self._refusal = None
        self._unaccepted.clear()
