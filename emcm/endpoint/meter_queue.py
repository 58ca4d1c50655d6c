"""An endpoint's one task. It runs the jobs that need the meter, one after another."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace

from emcm.client.errors import PasswordError
from emcm.client.passwords import PasswordGuard
from emcm.client.settings import ClientSettings
from emcm.endpoint.services import MeterSocket
from emcm.kernel.clock import Clock
from emcm.links.line import Line

Job = Callable[[Line, ClientSettings], Awaitable[None]]


@dataclass(frozen=True, slots=True)
class PasswordLock:
    """Since when, and why, an endpoint sends its meter no more passwords."""

    since_us: int
    cause: str


class MeterQueue:
    __slots__ = (
        "_address",
        "_clock",
        "_held",
        "_jobs",
        "_nap",
        "_socket",
        "password_lock",
        "settings",
        "task",
    )

    def __init__(self, clock: Clock, address: int, socket: MeterSocket) -> None:
        self._clock, self._address, self._socket = clock, address, socket
        self.settings = socket.settings
        if self.settings.password is not None or self.settings.key is not None:
            # Campaigns, retries and metering share this count of passwords. A boot starts it afresh.
            self.settings = replace(self.settings, password_guard=PasswordGuard())
        self.password_lock: PasswordLock | None = None
        self._jobs: list[Job] = []
        self._nap: asyncio.Future[None] | None = None
        self._held = False
        self.task = clock.spawn(self._work())

    @property
    def is_real(self) -> bool:
        return self._socket.is_real

    def submit(self, job: Job) -> None:
        self._jobs.append(job)
        if self._nap is not None:
            self._clock.wake(self._nap)

    def hold(self, held: bool) -> None:
        """No job begins while the meter has no power."""
        self._held = held
        if self._nap is not None and self._jobs:
            self._clock.wake(self._nap)

    def unlock(self) -> bool:
        """Start the count of passwords afresh. Returns whether no more were being sent."""
        guard = self.settings.password_guard
        was_locked = guard.is_locked
        guard.unlock()
        self.password_lock = None
        return was_locked

    def stop(self) -> None:
        self.task.cancel()

    async def _work(self) -> None:
        while True:
            while self._jobs and not self._held:
                await self._jobs.pop(0)(self._socket.connect(self._address), self.settings)
                self._note_password_lock()
            self._nap = asyncio.get_running_loop().create_future()
            await self._nap

    def _note_password_lock(self) -> None:
        if self.password_lock is not None:
            return
        try:
            self.settings.password_guard.check()
        except PasswordError as error:
            self.password_lock = PasswordLock(self._clock.now_us, error.cause)
