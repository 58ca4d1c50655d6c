"""An endpoint's one task. It runs the jobs that need the meter, one after another."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace

from emcm.access.passwords import PasswordGuard
from emcm.access.settings import Settings
from emcm.endpoint.site import MeterSocket
from emcm.kernel.clock import Clock
from emcm.links.line import Line

Job = Callable[[Line, Settings], Awaitable[None]]


class MeterQueue:
    __slots__ = ("_address", "_clock", "_held", "_jobs", "_nap", "_socket", "settings", "task")

    def __init__(self, clock: Clock, address: int, socket: MeterSocket) -> None:
        self._clock, self._address, self._socket = clock, address, socket
        self.settings = socket.settings
        if self.settings.password is not None or self.settings.key is not None:
            # Campaigns, retries and metering share this count of passwords. A boot starts it afresh.
            self.settings = replace(self.settings, password_guard=PasswordGuard())
        self._jobs: list[Job] = []
        self._nap: asyncio.Future[None] | None = None
        self._held = False
        self.task = clock.spawn(self._work())

    def submit(self, job: Job) -> None:
        self._jobs.append(job)
        if self._nap is not None:
            self._clock.wake(self._nap)

    def hold(self, held: bool) -> None:
        """No job begins while the meter has no power."""
        self._held = held
        if self._nap is not None and self._jobs:
            self._clock.wake(self._nap)

    def stop(self) -> None:
        self._clock.stop(self.task)

    async def _work(self) -> None:
        while True:
            while self._jobs and not self._held:
                await self._jobs.pop(0)(self._socket.connect(self._address), self.settings)
            self._nap = asyncio.get_running_loop().create_future()
            await self._nap
