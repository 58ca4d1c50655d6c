"""Named points in a device's code that can be made to fail."""

from collections import Counter
from collections.abc import Callable


class FaultPoints:
    """Which devices are to fail at which named points, such as a write to their storage.

    The fault injector arms a point. The device's code asks `fires` as it passes that point.
    """

    def __init__(self) -> None:
        self._armed: Counter[tuple[int, str]] = Counter()
        # For each device, a function to call with the index of each program operation that it completes.
        self.after_operation: dict[int, Callable[[int], None]] = {}
        self.on_fire: Callable[[int, str], None] | None = None

    def arm(self, device: int, point: str) -> None:
        """Make `device` fail once more at `point`."""
        self._armed[device, point] += 1

    def disarm(self) -> None:
        """Withdraw every failure that has not happened yet."""
        self._armed.clear()

    def fires(self, device: int, point: str) -> bool:
        """Say whether `device` is to fail at `point` now, and count that failure as done."""
        if not self._armed or (device, point) not in self._armed:
            return False
        self._armed -= Counter([(device, point)])
        if self.on_fire is not None:
            self.on_fire(device, point)
        return True
