"""Named points in a device's code that can be made to fail."""

from collections import Counter
from collections.abc import Callable


class FaultPoints:
    def __init__(self) -> None:
        self._armed: Counter[tuple[int, str]] = Counter()
        # For each device, who is told of each program operation that it completes.
        self.after_operation: dict[int, Callable[[int], None]] = {}
        self.on_fire: Callable[[int, str], None] | None = None

    def arm(self, device: int, point: str) -> None:
        """Make `device` fail once more at `point`."""
        self._armed[device, point] += 1

    def disarm(self) -> None:
        self._armed.clear()

    def fires(self, device: int, point: str) -> bool:
        if not self._armed or (device, point) not in self._armed:
            return False
        self._armed -= Counter([(device, point)])
        if self.on_fire is not None:
            self.on_fire(device, point)
        return True
