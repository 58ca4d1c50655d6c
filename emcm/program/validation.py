"""The checks that a compatibility or audit read must pass."""

from dataclasses import dataclass
from typing import NamedTuple

from emcm.formats.values import format_bytes
from emcm.protocols.c1219.config import ByteOrder
from emcm.protocols.pb import program_pb2 as pb

# The most bytes that a read may have, if they are to be compared as a number.
MAX_NUMBER_BYTES = 8


class BadValidationError(Exception):
    """A validation is incomplete or contradicts itself. The arguments are the cause and the fix."""


class BitCheck(NamedTuple):
    """The bits of `mask`, in the first byte that is read, must equal `value`."""

    mask: int
    value: int


@dataclass(frozen=True, slots=True)
class Validation:
    """What a read must find. Each check that is not None has to pass."""

    # Whether each check is turned into its opposite, one by one.
    negated: bool
    # The very bytes.
    exact: bytes | None
    # The bytes as an unsigned number: its value, and its bounds, which are inclusive.
    number: int | None
    lower: int | None
    upper: int | None
    bits: BitCheck | None
    # Whether there is a number or a bound.
    numeric: bool

    @classmethod
    def of(cls, message: pb.Validation) -> "Validation":
        """Decode the validation of an operation. Raises BadValidationError."""
        given = {field.name: value for field, value in message.ListFields() if field.name != "isNot"}
        number = given.get("number")
        lower = given.get("rangeLower")
        upper = given.get("rangeUpper")
        bit_fields = given.keys() & {"hexBitFieldMask", "bitFieldValue"}
        if not given:
            raise BadValidationError("the read has nothing to compare with", "say what it should find")
        if "hexStringCompare" in given:
            # As in the vendor's module, the string decides, and a bit field check beside it is ignored.
            bit_fields = set()
        if len(bit_fields) == 1:
            raise BadValidationError("a bit field check needs both a mask and a value", "give both")
        if lower is not None and upper is not None and lower > upper:
            raise BadValidationError(f"the range {lower} to {upper} is empty", "put the lower bound first")
        return cls(
            negated=message.isNot,
            exact=given.get("hexStringCompare"),
            number=number,
            lower=lower,
            upper=upper,
            bits=BitCheck(message.hexBitFieldMask & 0xFF, message.bitFieldValue) if bit_fields else None,
            numeric=(number, lower, upper) != (None, None, None),
        )

    def passes(self, data: bytes, order: ByteOrder) -> bool:
        """Whether `data`, from a meter with this byte order, passes every check.

        Data that a check can't be applied to fails, negated or not: no byte for the bits, or no number.
        """
        # A check fails when its comparison comes out equal to `negated`.
        negated = self.negated
        if self.exact is not None and (data == self.exact) == negated:
            return False
        if self.bits is not None:
            if not data:
                return False
            bits_match = data[0] & self.bits.mask == self.bits.value
            if bits_match == negated:
                return False
        if not self.numeric:
            return True
        if not 1 <= len(data) <= MAX_NUMBER_BYTES:
            return False
        value = int.from_bytes(data, order)
        if self.number is not None and (value == self.number) == negated:
            return False
        if self.lower is None and self.upper is None:
            return True
        inside = (self.lower is None or value >= self.lower) and (self.upper is None or value <= self.upper)
        return inside != negated

    def __str__(self) -> str:
        checks = []
        if self.exact is not None:
            checks.append(format_bytes(self.exact))
        if self.number is not None:
            checks.append(str(self.number))
        if self.lower is not None and self.upper is not None:
            checks.append(f"{self.lower} to {self.upper}")
        elif self.lower is not None:
            checks.append(f"at least {self.lower}")
        elif self.upper is not None:
            checks.append(f"at most {self.upper}")
        if self.bits is not None:
            checks.append(f"0x{self.bits.value:02x} under mask 0x{self.bits.mask:02x}")
        return " and ".join(f"not {check}" if self.negated else check for check in checks)
