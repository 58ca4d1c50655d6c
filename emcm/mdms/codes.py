"""The CIM's dotted codes, as a mapping file gives them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError

K = TypeVar("K")

ANY_FLAG = "flag_other"
# The controls that change a meter.
COMMANDS = ("connect", "disconnect", "arm", "demand_reset", "season", "price_signal")


class CimCode(NamedTuple):
    """A part that is a letter stands for a number."""

    parts: tuple[str, ...]

    @classmethod
    def parse(cls, text: str, letters: str = "") -> "CimCode":
        parts = _split(text.lower())
        if len(parts) < 2 or not all(_is_number(p) or (len(p) == 1 and p.isalpha()) for p in parts):
            raise InputError(
                f"{quoted(text)} is not a code", "write numbers with dots between, like 3.31.0.23"
            )
        for part in parts:
            if not _is_number(part) and (part not in letters or parts.count(part) > 1):
                fix = f"use a number, or '{letters}' once" if letters else "use a number"
                raise InputError(f"'{part}' stands for nothing in this code", fix)
        return cls(parts)

    def fill(self, number: object = 0) -> str:
        return ".".join(str(number) if part.isalpha() else part for part in self.parts)

    def match(self, text: str) -> int | None:
        """The letter's number, or 0 if there is no letter. None if `text` is another code."""
        given, number = _split(text), 0
        if len(given) != len(self.parts) or not all(map(_is_number, given)):
            return None
        for own, part in zip(self.parts, given, strict=True):
            if own.isalpha() and part.isdigit():
                number = int(part)
            elif own != part:
                return None
        return number

    def overlaps(self, other: "CimCode") -> bool:
        pairs = zip(self.parts, other.parts, strict=False)
        return len(self.parts) == len(other.parts) and all(
            a == b or a.isalpha() or b.isalpha() for a, b in pairs
        )


def _is_number(part: str) -> bool:
    """A multiplier can be negative."""
    return re.fullmatch("-?[0-9]{1,9}", part) is not None


def _split(text: str) -> tuple[str, ...]:
    return tuple(str(int(part)) if _is_number(part) else part for part in text.strip().split("."))


def find(entries: Iterable[tuple[K, CimCode]], text: str) -> tuple[K, int] | None:
    """Whose code `text` is, and its number."""
    return next(((key, found) for key, code in entries if (found := code.match(text)) is not None), None)


@dataclass(frozen=True, slots=True)
class CimCodes:
    """Each field is a section of the file."""

    reads: Mapping[str, CimCode]
    controls: Mapping[str, tuple[CimCode, ...]]
    results: Mapping[str, CimCode]
    events: Mapping[str, CimCode]
    errors: Mapping[str, CimCode]
    registers: Mapping[str, CimCode]
    intervals: Mapping[str, CimCode]
    metrics: Mapping[str, CimCode]
    periods: Mapping[int, int]

    def control(self, text: str) -> tuple[str, int] | None:
        """Its name, and its number, which a request may leave out if it is 0."""
        entries = [(name, code) for name, codes in self.controls.items() for code in codes]
        optional = [(name, code) for name, code in entries if name not in ("season", "price_signal")]
        return find(entries, text) or find(optional, f"{text.strip()}.0")

    def register_type(self, quantity: str, tier: int | None) -> str:
        """What has no code goes by its name, so that no reading is lost or taken for another."""
        code = self.registers.get(quantity)
        if code is None or (tier is not None and "t" not in code.parts):
            return quantity if tier is None else f"{quantity}.tier{tier}"
        return code.fill(0 if tier is None else tier + 1)

    def interval_type(self, quantity: str, seconds: int | None) -> str:
        code = self.intervals.get(quantity)
        return f"{quantity}.interval" if code is None else code.fill(self.periods.get(seconds or 0, 0))

    def metric_type(self, quantity: str) -> str:
        return self.metrics[quantity].fill() if quantity in self.metrics else quantity
