"""What the controller's process and a shard's have in common."""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any

from emcm.fleet.config import FleetConfig
from emcm.fleet.fleet import Fleet
from emcm.fleet.role import Role
from emcm.fleet.state import TIES
from emcm.kernel.clock import SECOND
from emcm.kernel.log import Listener
from emcm.kernel.store import Journal, Store
from emcm.runtime.backhaul.broker import Broker
from emcm.runtime.backhaul.handshake import fingerprint, new_name
from emcm.runtime.backhaul.history import PeerHistory
from emcm.runtime.backhaul.settings import BrokerSettings

HELLO_EVERY_S = 1.0
# How long either end may be silent before the other takes it to be away.
SILENCE_US = 5 * SECOND


class BackhaulNode(Fleet):
    broker: Broker

    def __init__(
        self, store: Store, layout: FleetConfig, log_level: str, listener: Listener | None, role: Role
    ) -> None:
        super().__init__(store, layout, log_level, listener, role)
        self.ties: dict[str, str] = {}
        self._fingerprint, self._session = fingerprint(layout), new_name("session")
        self._journal = Journal(store)
        self._tasks: list[asyncio.Task[None]] = []

    @asynccontextmanager
    async def linked(self, settings: BrokerSettings) -> AsyncIterator[None]:
        """On the backhaul, or trying to get there. Fleet time has to be running."""
        self.ties.update(await self.store.read(TIES.select))
        await self._tie({"identity": self.ties.get("identity") or new_name("state")})
        self.broker = Broker(settings, self.log, self._on_connect)
        self._prepare()
        try:
            await self.broker.open()
            await self._join()
            self._start(self.broker.keep())
            yield
        finally:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            await self.broker.close()

    def status(self) -> dict[str, Any]:
        link = "connected" if self.broker.connected else self.broker.trouble or "not connected"
        found = {"role": self.role.kind, **super().status(), "nats": self.broker.settings.url, "broker": link}
        cause = self._why_not_joined() if self.broker.connected else f"there is no broker: {link}"
        found["joined"] = not cause
        if cause:
            found["not_joined_because"] = cause
        return found

    def _history_with(self, other: str) -> PeerHistory:
        return PeerHistory(self._journal, self.ties, other, self._session)

    async def _is_running(self, session: str) -> bool | None:
        """Whether the process with that session is on the broker. None if it can't be told just now."""
        return await self.broker.probe(f"{session}.ping")

    async def _answer_pings(self) -> None:
        async def answer(_subject: str, _body: bytes) -> bytes:
            return b""

        await self.broker.subscribe(f"{self._session}.ping", answer)

    async def _tie(self, ties: dict[str, str]) -> None:
        """Return once they are on disk."""
        for name, value in ties.items() - self.ties.items():
            self.ties[name] = value
            self._journal.put(TIES, (name, value))
        await self._journal.committed()

    def _start(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.append(self.clock.spawn(work, in_wall_time=True))

    def _prepare(self) -> None:
        """Build what needs the ties and the broker, before the first connection."""
        raise NotImplementedError

    def _why_not_joined(self) -> str:
        """Which other process is missing, given that the broker is there. Empty if none is."""
        raise NotImplementedError

    async def _on_connect(self) -> None:
        raise NotImplementedError

    async def _join(self) -> None:
        raise NotImplementedError
