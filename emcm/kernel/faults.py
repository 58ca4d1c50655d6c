"""Named points in a device's code that can be made to fail."""

from collections import Counter


class FaultPoints:
    def __init__(self) -> None:
        self._armed: Counter[tuple[int, str]] = Counter()

    def arm(self, device: int, point: str) -> None:
        """Make `device` fail once more at `point`."""
        self._armed[device, point] += 1

    def fires(self, device: int, point: str) -> bool:
        if not self._armed or (device, point) not in self._armed:
            return False
        self._armed -= Counter([(device, point)])
        return True
