"""The checks that a compatibility or audit read must pass."""

from dataclasses import dataclass
from typing import Literal

from emcm.formats.values import format_bytes
from emcm.protocols.pb import program_pb2 as pb

ByteOrder = Literal["little", "big"]


class BadValidationError(Exception):
    """Its arguments are the cause and the fix."""


@dataclass(frozen=True, slots=True)
class Validation:
    negated: bool
    exact: bytes | None
    number: int | None
    lower: int | None
    upper: int | None
    bits: tuple[int, int] | None
    numeric: bool

    @classmethod
    def of(cls, message: pb.Validation) -> "Validation":
        given = {field.name: value for field, value in message.ListFields() if field.name != "isNot"}
        number, lower, upper = (given.get(name) for name in ("number", "rangeLower", "rangeUpper"))
        bits = given.keys() & {"hexBitFieldMask", "bitFieldValue"}
        if not given:
            raise BadValidationError("the read has nothing to compare with", "say what it should find")
        if "hexStringCompare" in given:
            # As in the original, the string decides, and a bit field check beside it is ignored.
            bits = set()
        if len(bits) == 1:
            raise BadValidationError("a bit field check needs both a mask and a value", "give both")
        if lower is not None and upper is not None and lower > upper:
            raise BadValidationError(f"the range {lower} to {upper} is empty", "put the lower bound first")
        return cls(
            message.isNot,
            given.get("hexStringCompare"),
            number,
            lower,
            upper,
            (message.hexBitFieldMask & 0xFF, message.bitFieldValue) if bits else None,
            (number, lower, upper) != (None, None, None),
        )

    def passes(self, data: bytes, order: ByteOrder) -> bool:
        negated = self.negated
        if self.exact is not None and (data == self.exact) == negated:
            return False
        if self.bits is not None and (not data or (data[0] & self.bits[0] == self.bits[1]) == negated):
            return False
        if not self.numeric:
            return True
        if not 1 <= len(data) <= 8:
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
            checks.append(f"0x{self.bits[1]:02x} under mask 0x{self.bits[0]:02x}")
        return " and ".join(f"not {check}" if self.negated else check for check in checks)
