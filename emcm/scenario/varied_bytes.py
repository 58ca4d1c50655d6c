"""Varied bytes for scenarios, which are written `hex: varied 3000` or `hex: varied 100 from 2900`.

They are a stretch of one fixed sequence that has no pattern. So a byte that is lost, repeated or moved
shows, and a scenario can name the same stretch again to check it.
"""

from hashlib import shake_128
from typing import Any

from emcm.formats.values import parse_int, quoted
from emcm.formats.yaml_tree import Place, YamlTree
from emcm.kernel.errors import InputError

_SEQUENCE = shake_128(b"emcm varied bytes").digest(1 << 16)
_MOST_IN_A_FILE = 4 << 20


class VariedBytes:
    """Writes out the varied bytes of one file, up to a limit on all of them together."""

    def __init__(self, tree: YamlTree) -> None:
        self._tree = tree
        self._total = 0

    def expand(self, data: Any, place: Place) -> Any:
        """Return a copy of `data`, which is at `place` in the file, with plain hex for each `hex: varied`."""
        if isinstance(data, list):
            return [self.expand(item, (*place, index)) for index, item in enumerate(data)]
        if isinstance(data, dict):
            return {key: self.expand(value, (*place, key)) for key, value in data.items()}
        if place[-1] != "hex" or not isinstance(data, str) or not data.startswith("varied"):
            return data
        try:
            stretch = _parse_stretch(data)
        except InputError as error:
            raise self._tree.error(place, error.cause, error.fix) from None
        self._total += len(stretch)
        if self._total > _MOST_IN_A_FILE:
            cause = f"the file passes the limit of {_MOST_IN_A_FILE:,} varied bytes"
            raise self._tree.error(place, cause, "split it into several scenarios")
        return stretch.hex()


def _parse_stretch(text: str) -> bytes:
    match text.split():
        case ["varied", size_text]:
            start = 0
        case ["varied", size_text, "from", start_text]:
            start = parse_int(start_text, high=len(_SEQUENCE) - 1)
        case _:
            fix = "write it like 'varied 3000', or 'varied 100 from 2900'"
            raise InputError(f"{quoted(text)} is not a stretch of varied bytes", fix)
    size = parse_int(size_text, low=1, high=len(_SEQUENCE) - start)
    return _SEQUENCE[start : start + size]
