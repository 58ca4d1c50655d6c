"""What happened to each endpoint, in order."""

from collections import deque
from collections.abc import Callable, MutableMapping
from hashlib import blake2b
from heapq import merge
from typing import Any

from emcm.kernel.clock import SECOND, Clock
from emcm.kernel.notation import format_endpoint

_KEPT = 2000
_FLEET = -1

_Entry = tuple[int, int, int, str]


class Timeline:
    def __init__(self) -> None:
        self.listeners: list[Callable[[MutableMapping[str, Any]], None]] = []
        self._clock, self.start_us, self._count = Clock(), 0, 0
        self._entries: dict[int, deque[_Entry]] = {}
        self._hash = blake2b(digest_size=16)

    @property
    def digest(self) -> str:
        """Of every event, also those that are no longer kept."""
        return self._hash.hexdigest()

    def start(self, clock: Clock) -> None:
        self._clock, self.start_us = clock, clock.now_us

    def on_event(self, event: MutableMapping[str, Any]) -> None:
        """Takes the fleet's log."""
        details = (f"{key}={value}" for key, value in event.items() if key not in ("event", "endpoint"))
        self.note(event.get("endpoint"), " ".join((event["event"], *details)))
        for listener in self.listeners:
            listener(event)

    def note(self, address: int | None, text: str) -> None:
        self._hash.update(repr((self._clock.now_us, address, text)).encode())
        self.show(_FLEET if address is None else address, text)

    def show(self, address: int, item: object) -> None:
        """Add a line that the digest leaves out."""
        self._count += 1
        entry = self._count, self._clock.now_us - self.start_us, address, str(item)
        self._entries.setdefault(address, deque(maxlen=_KEPT)).append(entry)

    def lines(self, address: int | None = None, last: int | None = None) -> list[str]:
        """One endpoint's events and the fleet's own, or with no `address` everyone's."""
        chosen = (
            self._entries.values()
            if address is None
            else (self._entries.get(a, ()) for a in (_FLEET, address))
        )
        entries = list(merge(*chosen))[-last if last else 0 :]
        return [
            f"{at_us / SECOND:12.3f}  {'fleet' if who == _FLEET else format_endpoint(who):10}  {text}"
            for _, at_us, who, text in entries
        ]
