"""Finding room for endpoints among the ids that other endpoints have taken."""

from bisect import bisect_right
from collections.abc import Iterable


class FreeIds:
    """The ids that are not taken yet. Taken ranges that touch are joined, so that a search stays short."""

    def __init__(self, taken: Iterable[range]) -> None:
        """The ranges in `taken` must not overlap."""
        self._starts: list[int] = []
        self._stops: list[int] = []
        for ids in taken:
            self._mark_taken(ids)

    def take(self, count: int, lowest: int) -> range:
        """Take the first `count` free ids in a row, from `lowest` on."""
        first = lowest
        for at in range(bisect_right(self._stops, lowest), len(self._starts)):
            if first + count <= self._starts[at]:
                break
            first = self._stops[at]
        ids = range(first, first + count)
        self._mark_taken(ids)
        return ids

    def _mark_taken(self, ids: range) -> None:
        start = ids.start
        stop = ids.stop
        # The new range replaces those from `low` up to `high`, which are the ones that it touches.
        low = high = bisect_right(self._starts, start)
        if low > 0 and self._stops[low - 1] == start:
            low -= 1
            start = self._starts[low]
        if high < len(self._starts) and self._starts[high] == stop:
            stop = self._stops[high]
            high += 1
        self._starts[low:high] = [start]
        self._stops[low:high] = [stop]
