"""Answering a get from the controller's own readings, with no meter involved.

A history can be far larger than memory, and a response's Reply comes before its readings. So each meter's
history is gone through twice, a page at a time: first until every type has been seen, and then to send it.
"""

from collections.abc import AsyncGenerator, AsyncIterator, Mapping, Sequence
from contextlib import aclosing
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from emcm.controller.metering.latest import latest_readings
from emcm.controller.metering.scaling import INTERVAL, Reading
from emcm.kernel.clock import SECOND
from emcm.mdms.backend import Backend
from emcm.mdms.cim import reading_types
from emcm.mdms.cim.get_request import Get
from emcm.mdms.cim.messages import ReadingsOfMeter
from emcm.mdms.codes import CimCodes

# About 600 kB of XML.
_READINGS_PER_PART = 2000


class Availability(NamedTuple):
    """What the store can say to a get, about one meter."""

    has_answer: bool  # it may be that the range has no readings
    missing_types: Sequence[str]


class StoredGet:
    """Finds the stored readings that one get asks for.

    Each endpoint comes with the serial number by which the get names it, or with "". With a serial
    number, the readings of a meter that the endpoint had earlier are left out.
    """

    def __init__(self, backend: Backend, codes: CimCodes, get: Get) -> None:
        self._backend = backend
        self._codes = codes
        self._get = get
        self._types = get.reading_types

    async def check(self, address: int, serial: str) -> Availability:
        """Find out whether a meter has an answer, and which of the types it lacks."""
        recorded = self._recorded_types(address)
        missing = [each for each in self._types if each not in recorded]
        has_answer = len(missing) < len(self._types) if self._types else bool(recorded)
        if has_answer and not missing:
            return Availability(has_answer, missing)
        async with aclosing(self._parts(address, serial)) as parts:
            async for part in parts:
                has_answer = True
                missing = reading_types.types_not_among(self._codes, part, missing)
                if not missing:
                    break
        return Availability(has_answer, missing)

    async def answer(self, serials: Mapping[int, str]) -> AsyncIterator[ReadingsOfMeter]:
        """Yield the readings of each endpoint in parts. One with none in the range gets one empty part."""
        for address, serial in serials.items():
            is_empty = True
            async for part in self._parts(address, serial):
                is_empty = False
                for own_serial, of_meter in groupby(part, attrgetter("meter_serial")):
                    yield ReadingsOfMeter(address, own_serial, list(of_meter))
            if is_empty:
                yield ReadingsOfMeter(address, self._backend.device(address).serial, [])

    async def _parts(self, address: int, serial: str) -> AsyncGenerator[list[Reading]]:
        """Yield a meter's readings by time, in lists that are neither empty nor too long for one message."""
        async for page in self._pages(address):
            own = [each for each in page if not serial or each.meter_serial.strip() == serial]
            wanted = reading_types.of_types(self._codes, filter(self._is_in_scope, own), self._types)
            for at in range(0, len(wanted), _READINGS_PER_PART):
                yield wanted[at : at + _READINGS_PER_PART]

    def _pages(self, address: int) -> AsyncIterator[list[Reading]]:
        """Return the readings in the get's range, or if it has none, the newest of each register."""
        if self._get.time_range is None:
            pages = latest_readings(self._backend.store, [address])
        else:
            start_s, end_s = self._get.time_range
            pages = self._backend.stored_readings([address], start_s * SECOND, end_s * SECOND)
        return pages

    def _is_in_scope(self, reading: Reading) -> bool:
        """Whether a get can mean this reading, before its types narrow the choice."""
        time_range = self._get.time_range
        if reading.kind == INTERVAL:
            # An interval that ends at the start lies before the range.
            is_in_range = time_range is not None and reading.time_us > time_range.start_s * SECOND
            return is_in_range and reading_types.set_number_of(reading) == self._get.set_number
        if self._types:
            return True
        # With no types, a get means what it does at the meter: the intervals of a range, or else billing.
        return time_range is None and reading.source != reading_types.POWER_QUALITY

    def _recorded_types(self, address: int) -> set[str]:
        """Return the types that the meter is known to have, so that a range without them is just empty."""
        if self._get.time_range is None:
            return set()
        known = self._backend.data_order(address)
        recorded = reading_types.recorded_intervals(self._codes, known, self._get.set_number)
        if self._get.registers:
            recorded |= reading_types.recorded_totals(self._codes, known)
        return recorded
