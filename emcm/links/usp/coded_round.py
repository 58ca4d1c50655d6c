"""Choosing what a round of a coded multicast sends: which plain fragments, and how many repair fragments.

Each block of the message is taken in turn, until the round is full:

1. A fragment that every report lacks goes as it is. So the first sending is never coded, nor is anything that
   goes to one receiver.
2. For the other losses, the round has as many repair fragments as the neediest receiver lacks.
3. But if that receiver lacks all that the others lack, as a late one does, those go as they are too. It takes
   no more frames, and a plain fragment is sure to help, while a repair fragment may say nothing new.
"""

from collections.abc import Collection
from functools import reduce
from operator import and_, or_
from typing import NamedTuple

from emcm.protocols.usp.frames import BLOCK_FRAGMENTS
from emcm.protocols.usp.repair import WHOLE_BLOCK


class CodedRound(NamedTuple):
    """What one round sends."""

    plain: int  # bit n is set if fragment n goes as it is. The round has room for the lowest, at least
    repaired_blocks: list[int]  # the block of each repair fragment


def choose_coded_round(reports: Collection[int], window: int) -> CodedRound:
    """Choose a round of up to `window` frames. Each of the `reports` is a set of fragments that one lacks."""
    lacked_by_any = reduce(or_, reports)
    lacked_by_all = reduce(and_, reports)
    plain = 0
    repaired_blocks: list[int] = []
    for block, first in enumerate(range(0, lacked_by_any.bit_length(), BLOCK_FRAGMENTS)):
        in_block = WHOLE_BLOCK << first
        plain |= lacked_by_all & in_block
        room = window - plain.bit_count() - len(repaired_blocks)
        if room <= 0:
            break
        lacked_by_some = lacked_by_any & ~lacked_by_all & in_block
        if not lacked_by_some:
            continue
        most_lacked = max((lacks & lacked_by_some).bit_count() for lacks in reports)
        if most_lacked < lacked_by_some.bit_count():
            repaired_blocks += [block] * min(most_lacked, room)
        else:
            plain |= lacked_by_some
    return CodedRound(plain, repaired_blocks)
