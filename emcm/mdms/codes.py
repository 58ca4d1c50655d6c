"""The dotted codes by which CIM names each type of reading, control and event, like `3.31.6.68.0`.

Utilities differ in the codes that they use, so a mapping file says which stands for what: see `mapping_file`.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError

# The mapping's key for the event of any meter flag that has no code of its own.
OTHER_FLAG = "flag_other"
# The sections of a mapping whose codes are reading types.
READING_SECTIONS = ("reads", "registers", "tiers", "intervals", "metrics")
# The controls that change a meter.
COMMANDS = ("connect", "disconnect", "arm", "demand_reset", "season", "price_signal")
_CONTROLS_THAT_NEED_A_NUMBER = ("season", "price_signal")
# The controls that change nothing, and that a get can ask for too.
_STATUS_REQUESTS = ("ping", "relay_state")
# In a code that is sent, this letter stands for a number that is left out if it is 0.
_OPTIONAL_LETTER = "r"
# The flags that have no name, like `flag_manufacturer_7`, share the key of their family.
_NUMBERED_FLAG = re.compile(r"(?P<family>flag_(standard|manufacturer|extra))_(?P<bit>[0-9]+)")


class CimCode(NamedTuple):
    """A code of a mapping file. One part may be a letter, which stands for a number: `3.31.6.68.x`."""

    parts: tuple[str, ...]

    @classmethod
    def parse(cls, text: str, letters: str = "") -> "CimCode":
        """Read a code in which each of `letters` may stand once. Raises InputError."""
        parts = _split(text.lower())
        if len(parts) < 2 or not all(_is_number(part) or _is_letter(part) for part in parts):
            raise InputError(
                f"{quoted(text)} is not a code", "write numbers with dots between, like 3.31.0.23"
            )
        for part in parts:
            if _is_letter(part) and (part not in letters or parts.count(part) > 1):
                fix = f"use a number, or '{letters[0]}' once" if letters else "use a number"
                raise InputError(f"'{part}' stands for nothing in this code", fix)
        return cls(parts)

    def fill(self, number: object = 0) -> str:
        """Return the code as a message has it, with `number` in place of the letter."""
        parts = self.parts
        if number == 0:
            parts = tuple(part for part in parts if part != _OPTIONAL_LETTER)
        return ".".join(str(number) if part.isalpha() else part for part in parts)

    def match(self, text: str) -> int | None:
        """Return the number that `text` has for the letter, or 0 with no letter. None for another code."""
        given_parts = _split(text)
        if len(given_parts) != len(self.parts) or not all(map(_is_number, given_parts)):
            return None
        number = 0
        for own, given in zip(self.parts, given_parts, strict=True):
            if own.isalpha() and given.isdigit():
                number = int(given)
            elif own != given:
                return None
        return number

    def overlaps(self, other: "CimCode") -> bool:
        """Whether one code in a request could match both."""
        if len(self.parts) != len(other.parts):
            return False
        return all(a == b or a.isalpha() or b.isalpha() for a, b in zip(self.parts, other.parts, strict=True))


def is_code(text: str) -> bool:
    """Whether a text has the form of a code in a request: numbers, with dots between."""
    parts = _split(text)
    return len(parts) > 1 and all(map(_is_number, parts))


def _is_number(part: str) -> bool:
    # The part that is a multiplier can be negative.
    return re.fullmatch("-?[0-9]{1,9}", part) is not None


def _is_letter(part: str) -> bool:
    return len(part) == 1 and part.isalpha()


def _split(text: str) -> tuple[str, ...]:
    """Return a code's parts, without leading zeros."""
    return tuple(str(int(part)) if _is_number(part) else part for part in text.strip().split("."))


class CodeMatch(NamedTuple):
    """What a code in a request stands for."""

    name: str  # the key in the mapping file
    number: int  # in the letter's place


def find_code(entries: Iterable[tuple[str, CimCode]], text: str) -> CodeMatch | None:
    """Return the first of the named codes that `text` matches, or None."""
    for name, code in entries:
        if (number := code.match(text)) is not None:
            return CodeMatch(name, number)
    return None


class ReadingType(NamedTuple):
    """What a reading type in a request stands for."""

    section: str  # one of READING_SECTIONS
    name: str  # the key in that section: a quantity, or a whole read such as `load_profile`
    number: int  # the tier, the period or the load profile set
    code: str  # as the head end writes it


@dataclass(frozen=True, slots=True)
class CimCodes:
    """The codes of one mapping. Each field is a section of the file, which mappings/default.yaml explains."""

    reads: Mapping[str, CimCode]
    controls: Mapping[str, tuple[CimCode, ...]]
    results: Mapping[str, CimCode]
    events: Mapping[str, CimCode]
    errors: Mapping[str, CimCode]
    registers: Mapping[str, CimCode]
    tiers: Mapping[str, CimCode]
    intervals: Mapping[str, CimCode]
    metrics: Mapping[str, CimCode]
    periods: Mapping[int, int]  # an interval's length in seconds, and its number in a code
    bare_control: str  # the control that is meant by arm's code with no relay, if relay_state has it too

    def control(self, text: str) -> CodeMatch | None:
        """Return what the code of an EndDeviceControl asks for, or None."""
        found = self._find_control(text, self.controls)
        if found is not None and found.name == "relay_state" and self.bare_control == "arm":
            return self._find_control(text, ["arm"]) or found
        return found

    def status_request(self, text: str) -> CodeMatch | None:
        """Return the ping or the read of a relay's state that a code in a get asks for, or None."""
        return self._find_control(text, _STATUS_REQUESTS)

    def _find_control(self, text: str, names: Iterable[str]) -> CodeMatch | None:
        """Return which of these controls a code names. A relay's number may be left out if it is 0."""
        entries = [(name, code) for name in names for code in self.controls.get(name, ())]
        may_omit_zero = [(name, code) for name, code in entries if name not in _CONTROLS_THAT_NEED_A_NUMBER]
        return find_code(entries, text) or find_code(may_omit_zero, f"{text.strip()}.0")

    def reading_type(self, text: str) -> ReadingType | None:
        """Return what a reading type in a get stands for, or None."""
        for section in READING_SECTIONS:
            codes = getattr(self, section)
            if found := find_code(codes.items(), text):
                return ReadingType(section, found.name, found.number, codes[found.name].fill(found.number))
        return None

    def flag_key(self, event_name: str) -> CodeMatch:
        """Return the key in `events` for a flag: its own, or else its family's, or else OTHER_FLAG."""
        candidates = [CodeMatch(event_name, 0)]
        if numbered := _NUMBERED_FLAG.fullmatch(event_name):
            candidates.append(CodeMatch(numbered["family"], int(numbered["bit"])))
        for candidate in candidates:
            if candidate.name in self.events or f"{candidate.name}_clear" in self.events:
                return candidate
        return CodeMatch(OTHER_FLAG, 0)

    # A reading with no code goes by its quantity's name, so that none is lost or taken for another.

    def register_type(self, quantity: str, tier: int | None) -> str:
        """Return the reading type of a register. In a code, 0 is the total and 1 the first tier."""
        code = self.registers.get(quantity)
        if tier is None:
            return quantity if code is None else code.fill(0)
        code = self.tiers.get(quantity, code)
        if code is None or "t" not in code.parts:
            return f"{quantity}.tier{tier}"
        return code.fill(tier + 1)

    def interval_type(self, quantity: str, seconds: int | None) -> str:
        """Return the reading type of a load profile interval of that length."""
        code = self.intervals.get(quantity)
        return f"{quantity}.interval" if code is None else code.fill(self.periods.get(seconds or 0, 0))

    def metric_type(self, quantity: str) -> str:
        """Return the reading type of a power quality metric."""
        return self.metrics[quantity].fill() if quantity in self.metrics else quantity
