"""The key `size` of a fault that spoils data. What it measures depends on the kind."""

import re
from dataclasses import dataclass

from emcm.formats.values import parse_duration, quoted
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError

KWH = "kWh"
PERCENT = "%"
SECONDS_PER_HOUR = "s/h"

_NUMBER = r"([0-9]{1,12}(?:\.[0-9]{1,6})?)"
_KWH_PER_UNIT = {"wh": 0.001, "kwh": 1}
_HOURS_PER_UNIT = {"h": 1, "d": 24}


@dataclass(frozen=True, slots=True)
class SizeRule:
    """The sizes that one kind of fault takes. All three are written as users write them."""

    unit: str
    usual: str
    least: str
    most: str

    def parse(self, text: str) -> float:
        """Return a size as a number of `unit`. Raises InputError."""
        size = self._read(text)
        if not self._read(self.least) <= size <= self._read(self.most):
            raise InputError(f"the size {quoted(text)} is out of range", f"use {self.least} to {self.most}")
        return size

    def _read(self, text: str) -> float:
        clean = text.replace(" ", "").lower()
        if self.unit == KWH and (match := re.fullmatch(f"{_NUMBER}(k?wh)", clean)):
            return round(float(match[1]) * _KWH_PER_UNIT[match[2]], 3)
        if self.unit == PERCENT and (match := re.fullmatch(f"{_NUMBER}%", clean)):
            return float(match[1])
        if self.unit == SECONDS_PER_HOUR and (match := re.fullmatch(r"([+-]?)([^/]+)/([hd])", clean)):
            size = round(parse_duration(match[2]) / SECOND / _HOURS_PER_UNIT[match[3]], 6)
            return -size if match[1] == "-" else size
        raise InputError(f"{quoted(text)} is not a size of this fault", f"write it like {self.usual}")
