"""The rules of sending in waves, which campaigns and rollouts share.

They say who is in which wave, how long a wave waits for its silent members, and when too many have failed.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from math import ceil

# Keeps a float's error from tipping a share of the members over a whole number.
_ROUNDING_SLACK = 1e-9


def assign_waves(size: int, shares: Sequence[float]) -> list[int]:
    """Return the wave of each of `size` members, from 1.

    Those that the cumulative `shares` leave over go last. A share that adds no member makes no wave.
    """
    waves: list[int] = []
    wave = 0
    for share in (*shares, 1.0):
        reached = _count_share(size, share)
        if reached > len(waves):
            wave += 1
            waves += [wave] * (reached - len(waves))
    return waves


def assign_mixed_waves(kinds: Sequence[Hashable], shares: Sequence[float]) -> list[int]:
    """Return the wave of each member, from 1, given the kind of each.

    Each wave takes its share of each kind, rounded up, so the first has a member of every kind. A share that
    adds no member makes no wave.
    """
    positions_by_kind: defaultdict[Hashable, list[int]] = defaultdict(list)
    for position, kind in enumerate(kinds):
        positions_by_kind[kind].append(position)
    waves = [0] * len(kinds)
    wave = 0
    for share in (*shares, 1.0):
        if not share:
            continue
        reached = []
        for positions in positions_by_kind.values():
            reached += positions[: max(1, _count_share(len(positions), share))]
        added = [position for position in reached if not waves[position]]
        if added:
            wave += 1
        for position in added:
            waves[position] = wave
    return waves


def _count_share(size: int, share: float) -> int:
    """Return how many members make up this share of `size`, rounded up."""
    return min(size, ceil(size * share - _ROUNDING_SLACK))


def too_many_failed(failed: int, sent: int, halt_on: float | None) -> bool:
    """Return whether more than the share `halt_on` of the members that were sent to have failed."""
    return halt_on is not None and failed > halt_on * sent + _ROUNDING_SLACK


def wave_deadline_us(
    sent_us: int,
    *,
    timeout_us: int | None,
    start_us: int | None,
    expiry_us: int | None,
    waves_left: int,
    answer_us: int,
) -> int | None:
    """Return when the next wave goes though some members are silent, or None if it waits for all of them.

    The wave was sent at `sent_us`, and `waves_left` more are held. `start_us` and `expiry_us` are the
    program's. `answer_us` is how long a healthy wave needs to run and answer.

    No member can have run before the start, so every wait counts from then at the earliest. The user's
    `timeout_us` is taken as it is. Without one, the wave gets at least `answer_us`. It gets no more than that
    if it was sent ahead of the start, as the later waves are late already. Otherwise it gets an equal share
    of the time until the expiry.
    """
    can_run_us = max(sent_us, start_us or 0)
    if timeout_us is not None:
        return can_run_us + timeout_us
    was_sent_ahead = sent_us < can_run_us
    if was_sent_ahead:
        return can_run_us + answer_us
    if expiry_us is None:
        return None
    share_us = (expiry_us - can_run_us) // (waves_left + 1)
    return can_run_us + max(share_us, answer_us)
