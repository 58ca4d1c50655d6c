"""An edit: the bits that a change wants in one kind of meter. Every verdict on a meter is judged by one."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from emcm.protocols.c1219.dependencies import Byte, runs_of
from emcm.rollout.configuration import Configuration

WHOLE_BYTE = 0xFF


class Bits(NamedTuple):
    """Some bits of one byte, and their values. `value` has no bit outside `mask`."""

    mask: int
    value: int

    def are_in(self, byte: int | None) -> bool:
        return byte is not None and byte & self.mask == self.value

    def put_into(self, byte: int) -> int:
        return byte & ~self.mask | self.value

    def contradicts(self, other: "Bits") -> bool:
        return bool((self.value ^ other.value) & self.mask & other.mask)

    def laid_over(self, earlier: "Bits | None") -> "Bits":
        """Return the bits of both, with these winning where they overlap."""
        if earlier is None:
            return self
        return Bits(self.mask | earlier.mask, self.put_into(earlier.value))


def bits_of(table: int, offset: int, data: bytes, masks: bytes | None = None) -> dict[Byte, Bits]:
    """Return `data` by place. `masks` says which bits of each byte count, and by default all do."""
    masks = masks or bytes((WHOLE_BYTE,)) * len(data)
    pairs = enumerate(zip(data, masks, strict=True), offset)
    return {(table, at): Bits(mask, byte & mask) for at, (byte, mask) in pairs if mask}


@dataclass(frozen=True, slots=True)
class Edit:
    """The bits that should be in a meter, whether or not they are there already."""

    wanted: Mapping[Byte, Bits] = field(default_factory=dict)
    # Bytes that are written and given back, but never judged: time stamps, and a vendor's writes.
    unchecked: frozenset[Byte] = frozenset()

    @property
    def masks(self) -> dict[Byte, int]:
        """The bits that it touches, by place."""
        return {place: bits.mask for place, bits in self.wanted.items()} | dict.fromkeys(
            self.unchecked, WHOLE_BYTE
        )

    def lengths(self) -> dict[int, int]:
        """Return how far each table has to be read, to see all that it touches."""
        return {table: end for table, _start, end in runs_of(self.masks)}

    def missing_from(self, configuration: Configuration) -> set[Byte]:
        """Return the places at which a meter does not hold what is wanted."""
        return {place for place, bits in self.wanted.items() if not bits.are_in(configuration.byte(place))}

    def applied_to(self, configuration: Configuration) -> Configuration:
        """Return a configuration as this edit leaves it."""
        values = {place: bits.put_into(configuration.byte(place) or 0) for place, bits in self.wanted.items()}
        return configuration.with_bytes(values)

    def undoing(self, before: Configuration, *, every_run: bool = False) -> "Edit":
        """Return the edit that gives back what `before` had, in each run of bytes that this one changes.

        A program that was cut short can also have changed a run that it would have left as it was.
        """
        masks = self.masks
        changed = self.missing_from(before) | self.unchecked
        old_bits: dict[Byte, Bits] = {}
        for run in self.runs():
            if every_run or not changed.isdisjoint(run):
                old_bits |= held_bits(before, {place: masks[place] for place in run})
        return Edit(old_bits)

    def runs(self) -> Iterator[list[Byte]]:
        """Yield the places that it touches, with neighbours together."""
        for table, start, end in runs_of(self.masks):
            yield [(table, offset) for offset in range(start, end)]

    def to_plain(self) -> dict[str, Any]:
        """Return it as a value for JSON. `from_plain` reads that."""
        wanted = []
        for table, start, end in runs_of(self.wanted):
            masks, values = zip(*(self.wanted[table, offset] for offset in range(start, end)), strict=True)
            wanted.append([table, start, bytes(values).hex(), bytes(masks).hex()])
        return {"wanted": wanted, "unchecked": sorted(self.unchecked)}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        wanted: dict[Byte, Bits] = {}
        for table, start, values, masks in plain["wanted"]:
            wanted |= bits_of(table, start, bytes.fromhex(values), bytes.fromhex(masks))
        return cls(wanted, frozenset((table, offset) for table, offset in plain["unchecked"]))


def held_bits(configuration: Configuration, masks: Mapping[Byte, int]) -> dict[Byte, Bits]:
    """Return what a meter holds under these masks. Places that it lacks are left out."""
    held = {}
    for place, mask in masks.items():
        byte = configuration.byte(place)
        if byte is not None and mask:
            held[place] = Bits(mask, byte & mask)
    return held


def whole_bytes(places: Iterable[Byte]) -> dict[Byte, int]:
    return dict.fromkeys(places, WHOLE_BYTE)
