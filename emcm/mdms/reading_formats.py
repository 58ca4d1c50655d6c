"""Readings as CSV, JSON and Green Button. They are written an endpoint at a time, so any number fit."""

import csv
import json
from collections.abc import AsyncIterator
from datetime import tzinfo
from decimal import Decimal
from functools import lru_cache
from typing import TextIO

from emcm.controller.metering.scaling import Reading, local_time
from emcm.formats.spreadsheet import to_cell
from emcm.kernel.notation import format_endpoint

COLUMNS = ("endpoint", "meter_serial", "time", "kind", "quantity", "tier", "value", "unit", "quality")

_to_cached_cell = lru_cache(maxsize=1024)(to_cell)


async def write_readings(
    out: TextIO,
    batches: AsyncIterator[list[Reading]],
    form: str,
    zone: tzinfo,
    *,
    raw: bool = False,
    currency: int | None = None,
) -> int:
    """Write readings, and return how many were written. Each batch is one endpoint's, by time.

    `form` is csv, jsonl, json or espi. `raw` adds the meter's own numbers to a CSV, and `currency` is ESPI's.
    """
    if form == "espi":
        from emcm.mdms.green_button import write_feed

        return await write_feed(out, batches, zone, currency)
    if form == "csv":
        return await _write_csv(out, batches, zone, raw)
    return await _write_json(out, batches, zone, lines=form == "jsonl")


async def _write_csv(out: TextIO, batches: AsyncIterator[list[Reading]], zone: tzinfo, raw: bool) -> int:
    """Write a heading and a row for each reading, and return the number of readings."""
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow((*COLUMNS, "raw") if raw else COLUMNS)
    count = 0
    async for readings in batches:
        endpoint = format_endpoint(readings[0].endpoint)
        count += len(readings)
        for reading in readings:
            row = [
                endpoint,
                _to_cached_cell(reading.meter_serial),
                local_time(reading.time_us, zone),
                reading.kind,
                _to_cached_cell(reading.quantity),
                reading.tier,
                f"{reading.value:f}",
                _to_cached_cell(reading.unit),
                " ".join(reading.quality),
            ]
            if raw:
                row.append("" if reading.raw is None else f"{Decimal(reading.raw):f}")
            writer.writerow(row)
    return count


async def _write_json(
    out: TextIO, batches: AsyncIterator[list[Reading]], zone: tzinfo, *, lines: bool
) -> int:
    """Write one JSON array, or with `lines`, a JSON line for each reading."""
    count = 0
    if not lines:
        out.write("[")
    async for readings in batches:
        entries = [json.dumps(reading.to_json(zone)) for reading in readings]
        if lines:
            out.write("\n".join(entries) + "\n")
        else:
            separator = ", " if count else ""
            out.write(separator + ", ".join(entries))
        count += len(readings)
    if not lines:
        out.write("]\n")
    return count
