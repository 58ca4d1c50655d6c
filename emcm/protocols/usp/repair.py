"""Making and decoding repair fragments. One of them can mend a different loss at each member of a group.

A message is cut into *blocks* of 128 fragments. A *repair fragment* is the XOR of a subset of one block's
fragments, and carries the seed from which that subset follows. To a receiver it is one linear equation over
GF(2), whose unknowns are the fragments that did not come.

The receiver brings these equations into echelon form as they come. One that says nothing new is dropped. Any
other is left with a highest unknown that is the highest of no other equation, and the repair fragment *stands
in* for that fragment. The receiver reports it as held. So a report means the same with and without coding:
send the fragments that it lacks, and the message is whole.

Only the subsets are worked on until then. The bytes are decoded once, when the whole message is there.
"""

from collections.abc import Iterator, Mapping
from functools import reduce
from hashlib import sha256
from itertools import compress
from operator import xor

from emcm.protocols.usp.frames import BLOCK_FRAGMENTS, FRAGMENT_SIZE, REPAIR_LABEL, count_fragments, cut

WHOLE_BLOCK = (1 << BLOCK_FRAGMENTS) - 1

_DIGITS_TO_FLAGS = bytes.maketrans(b"01", b"\0\1")


def subset_for(seed: int, block: int, total: int) -> int:
    """Return which of a block's fragments a repair fragment is the XOR of. Bit 0 is the block's first.

    `total` is the number of fragments in the message. The subset is never empty. This function is part of the
    wire format and of the stored state, so it must never change.
    """
    size = min(BLOCK_FRAGMENTS, total - block * BLOCK_FRAGMENTS)
    subsets = (1 << size) - 1
    return int.from_bytes(sha256(seed.to_bytes(8)).digest()) % subsets + 1


def make_repair(message: bytes, block: int, seed: int) -> bytes:
    """Return a repair fragment for one block of `message`: its label, and then the XOR."""
    total = count_fragments(len(message))
    first = block * BLOCK_FRAGMENTS
    combined = 0
    for index in _indices_in(subset_for(seed, block, total)):
        combined ^= _to_number(cut(message, first + index))
    last_size = len(cut(message, total - 1))
    return REPAIR_LABEL.pack(block, seed, last_size) + _to_fragment(combined)


def label_of(repair: bytes) -> bytes:
    """Return the first bytes of a repair fragment, which tell it from the message's others."""
    return repair[: REPAIR_LABEL.size]


class RepairDecoder:
    """The repair fragments that one receiver holds of one message, and what they stand in for."""

    __slots__ = ("_subsets", "_total", "labels", "repairs", "stands_in_for")

    def __init__(self, total: int) -> None:
        self._total = total
        self.repairs: list[bytes] = []  # those that said something new
        self.labels = b""  # theirs, joined
        self.stands_in_for = 0  # bit n is set if one of them stands in for fragment n
        # The equations in echelon form, without their bytes, by the fragment that each stands in for.
        self._subsets: dict[int, int] = {}

    def add(self, repair: bytes, held: int) -> bool:
        """Keep a repair fragment if it says something new, and return whether it does.

        `held` is the set of fragments that have come, or that are stood in for.
        """
        block, seed, _ = REPAIR_LABEL.unpack_from(repair)
        first = block * BLOCK_FRAGMENTS
        unknown = (~held | self.stands_in_for) >> first & WHOLE_BLOCK
        subset = subset_for(seed, block, self._total) & unknown
        while subset:
            highest = first + subset.bit_length() - 1
            if highest not in self._subsets:
                self._subsets[highest] = subset
                self.stands_in_for |= 1 << highest
                self.repairs.append(repair)
                self.labels += label_of(repair)
                return True
            subset = (subset ^ self._subsets[highest]) & unknown
        return False

    def recover(self, parts: Mapping[int, bytes]) -> dict[int, bytes]:
        """Return the fragments that are stood in for, by index. `parts` has to have all the others."""
        by_block: dict[int, list[bytes]] = {}
        for repair in self.repairs:
            block, _, last_size = REPAIR_LABEL.unpack_from(repair)
            by_block.setdefault(block, []).append(repair)
        recovered: dict[int, bytes] = {}
        for block, repairs in by_block.items():
            recovered.update(self._recover_block(block, repairs, parts))
        last = self._total - 1
        if last in recovered:
            recovered[last] = recovered[last][:last_size]
        return recovered

    def _recover_block(
        self, block: int, repairs: list[bytes], parts: Mapping[int, bytes]
    ) -> Iterator[tuple[int, bytes]]:
        """Solve one block by Gaussian elimination, and yield each missing fragment with its index."""
        first = block * BLOCK_FRAGMENTS
        unknown = self.stands_in_for >> first & WHOLE_BLOCK

        # Each equation is a subset and the XOR of its fragments. They are kept by their highest unknown.
        equations: dict[int, tuple[int, int]] = {}
        for repair in repairs:
            _, seed, _ = REPAIR_LABEL.unpack_from(repair)
            subset = subset_for(seed, block, self._total)
            combined = _to_number(repair[REPAIR_LABEL.size :])
            while (highest := (subset & unknown).bit_length() - 1) in equations:
                other_subset, other_combined = equations[highest]
                subset ^= other_subset
                combined ^= other_combined
            equations[highest] = subset, combined

        # From the lowest up, each equation has one unknown left, which counts as 0 until it is solved.
        fragments = [_to_number(parts.get(index, b"")) for index in range(first, first + BLOCK_FRAGMENTS)]
        for index in sorted(equations):
            subset, combined = equations[index]
            fragments[index] = reduce(xor, compress(fragments, _flags_of(subset)), combined)
            yield first + index, _to_fragment(fragments[index])


def _indices_in(subset: int) -> Iterator[int]:
    return compress(range(BLOCK_FRAGMENTS), _flags_of(subset))


def _flags_of(subset: int) -> bytes:
    """Return a byte of 0 or 1 for each bit of a subset, lowest first."""
    return f"{subset:b}"[::-1].encode().translate(_DIGITS_TO_FLAGS)


def _to_number(fragment: bytes) -> int:
    """Read a fragment as a number. It is little-endian, so that a short one is padded with zeros."""
    return int.from_bytes(fragment, "little")


def _to_fragment(number: int) -> bytes:
    return number.to_bytes(FRAGMENT_SIZE, "little")
