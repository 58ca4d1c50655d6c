"""What happened to each endpoint, in order."""

from collections import defaultdict, deque
from collections.abc import Callable, MutableMapping
from hashlib import blake2b
from heapq import merge
from typing import Any

from emcm.kernel.clock import SECOND, Clock
from emcm.kernel.notation import format_endpoint

_LINES_KEPT_FOR_EACH = 2000
_FLEET = -1

# Its place in the order, its time since the start, its endpoint, and its text.
_Entry = tuple[int, int, int, str]


class Timeline:
    """Records a scenario's events by endpoint, and hashes them into a digest.

    Two runs with equal digests did the same things at the same times.
    """

    def __init__(self) -> None:
        self.listeners: list[Callable[[MutableMapping[str, Any]], None]] = []
        self._clock = Clock()
        self.start_us = 0
        self._count = 0
        self._entries: defaultdict[int, deque[_Entry]] = defaultdict(
            lambda: deque(maxlen=_LINES_KEPT_FOR_EACH)
        )
        self._hash = blake2b(digest_size=16)

    @property
    def digest(self) -> str:
        """The hash of every event, also of those that are no longer kept."""
        return self._hash.hexdigest()

    def start(self, clock: Clock) -> None:
        self._clock = clock
        self.start_us = clock.now_us

    def on_event(self, event: MutableMapping[str, Any]) -> None:
        """Record one event of the fleet's log, and pass it to the listeners."""
        details = [f"{key}={value}" for key, value in event.items() if key not in ("event", "endpoint")]
        self.note(event.get("endpoint"), " ".join((event["event"], *details)))
        for listener in self.listeners:
            listener(event)

    def note(self, address: int | None, text: str) -> None:
        """Record a line for an endpoint, or with None for the fleet, and add it to the digest."""
        self._hash.update(repr((self._clock.now_us, address, text)).encode())
        self.show(_FLEET if address is None else address, text)

    def show(self, address: int, item: object) -> None:
        """Add a line that the digest leaves out."""
        self._count += 1
        entry = self._count, self._clock.now_us - self.start_us, address, str(item)
        self._entries[address].append(entry)

    def lines(self, address: int | None = None, last: int | None = None) -> list[str]:
        """Return one endpoint's events with the fleet's own, or with no `address` everyone's."""
        if address is None:
            chosen = list(self._entries.values())
        else:
            chosen = [self._entries[who] for who in (_FLEET, address) if who in self._entries]
        entries = list(merge(*chosen))
        if last:
            entries = entries[-last:]
        return [
            f"{at_us / SECOND:12.3f}  {'fleet' if who == _FLEET else format_endpoint(who):10}  {text}"
            for _, at_us, who, text in entries
        ]
