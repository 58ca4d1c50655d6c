"""The names of a meter's flags, and the procedures that clear them.

A meter has three families of flags: ST3's standard ones, ST3's manufacturer ones, and the extra ones in its
vendor's tables. Each family has one procedure, which clears all of its flags together.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

from emcm.client.dialects import BY_NAME, STANDARD_FLAGS, UNKNOWN
from emcm.protocols.c1219.config import GENERAL_CONFIG
from emcm.protocols.pb import metering_pb2 as pb

if TYPE_CHECKING:
    from emcm.client.meter_config import MeterConfig

_CLEAR_STANDARD = 7
_CLEAR_MANUFACTURER = 8


class FlagFamily(NamedTuple):
    """Flags that can only be cleared together."""

    # The bit of each flag, by its name.
    bits: Mapping[str, int]
    # None if this meter has no procedure that clears them.
    procedure: int | None

    def mask(self, names: Collection[str]) -> int:
        """Return the bits of those of `names` that are in this family."""
        return sum(1 << bit for name, bit in self.bits.items() if name in names)


def flag_names(flags: pb.Flags) -> list[str]:
    """Return the names of the flags that are set: standard, then manufacturer, then extra."""
    return [
        *bit_names(flags.standard, STANDARD_FLAGS, "standard"),
        *bit_names(int.from_bytes(flags.manufacturer, "little"), {}, "manufacturer"),
        *bit_names(flags.extra, BY_NAME.get(flags.meterType, UNKNOWN).flag_names, "extra"),
    ]


def bit_names(bits: int, names: Mapping[int, str], family: str) -> Iterator[str]:
    """Yield the name of each bit that is set, from the lowest. An unnamed one is like `standard_7`."""
    return (names.get(bit, f"{family}_{bit}") for bit in range(bits.bit_length()) if bits >> bit & 1)


def flag_families(meter: "MeterConfig", present: pb.Flags) -> list[FlagFamily]:
    """Return a meter's three families. A reserved bit is in them only if it is set in `present`."""
    dialect = meter.dialect

    def family(kind: str, names: Mapping[int, str], set_bits: int, procedure: int | None) -> FlagFamily:
        known = set_bits | sum(1 << bit for bit in names)
        numbers = [bit for bit in range(known.bit_length()) if known >> bit & 1]
        bits = dict(zip(bit_names(known, names, kind), numbers, strict=True))
        return FlagFamily(bits, procedure if procedure in meter.config.procedures else None)

    manufacturer_count = 8 * meter.layouts.value(GENERAL_CONFIG, "DIM_MFG_STATUS_USED")
    all_manufacturer_bits = (1 << manufacturer_count) - 1
    return [
        family("standard", STANDARD_FLAGS, present.standard, _CLEAR_STANDARD),
        family("manufacturer", {}, all_manufacturer_bits, _CLEAR_MANUFACTURER),
        family("extra", dialect.flag_names, present.extra, dialect.clear_flags),
    ]


def named_flags(meter: "MeterConfig", families: list[FlagFamily], names: Collection[str]) -> pb.Flags:
    """Return flags in which just these names are set. It is the reverse of `flag_names`."""
    standard, manufacturer, extra = (family.mask(names) for family in families)
    return pb.Flags(
        standard=standard,
        manufacturer=manufacturer.to_bytes((manufacturer.bit_length() + 7) // 8, "little"),
        extra=extra,
        meterType=meter.dialect.name,
    )
