"""Repeatable random numbers. A draw is a pure function of a key and a count, so no generator has state.

Each device derives its own key for each purpose. What one device draws then never depends on how many draws
the others have made, or in which order.
"""

from hashlib import blake2b

_MASK = (1 << 64) - 1
_SCALE = 1 / (1 << 53)


def derive(*parts: int | str) -> int:
    """Return a 64-bit key for a seed, a device, a purpose and so on. It is equal on every machine."""
    return int.from_bytes(blake2b(repr(parts).encode(), digest_size=8).digest())


def draw(key: int, count: int) -> float:
    """Return number `count` of `key`'s sequence, in [0, 1). This is the SplitMix64 mixing function."""
    x = (key + count * 0x9E3779B97F4A7C15) & _MASK
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & _MASK
    x = (x ^ x >> 27) * 0x94D049BB133111EB & _MASK
    return ((x ^ x >> 31) >> 11) * _SCALE
