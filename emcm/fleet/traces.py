"""Recent packets on endpoints' serial lines, for `endpoint trace`."""

from collections import deque
from functools import partial
from typing import Any

from emcm.client.trace import TracedLine, TraceRecord
from emcm.fleet.meter_lines import MeterLines

_MOST_ENDPOINTS = 16
_MOST_RECORDS = 5000


class Traces:
    """An endpoint is traced from its next session on, until too many others have been asked for."""

    def __init__(self, cables: MeterLines) -> None:
        self._cables = cables
        self._records: dict[int, deque[tuple[int, TraceRecord]]] = {}
        self._count = 0

    def read(self, address: int, after: int) -> list[dict[str, Any]]:
        records = self._records[address] = self._records.pop(address, deque(maxlen=_MOST_RECORDS))
        self._cables.taps[address] = partial(TracedLine, report=partial(self._note, records))
        if len(self._records) > _MOST_ENDPOINTS:
            oldest = next(iter(self._records))
            del self._records[oldest], self._cables.taps[oldest]
        return [_to_entry(number, record) for number, record in records if number > after]

    def _note(self, records: deque[tuple[int, TraceRecord]], record: TraceRecord) -> None:
        self._count += 1
        records.append((self._count, record))


def _to_entry(number: int, record: TraceRecord) -> dict[str, Any]:
    return {
        "number": number,
        "time_us": record.time_us,
        "direction": record.direction,
        "hex": record.hex,
        "meaning": record.meaning,
    }
