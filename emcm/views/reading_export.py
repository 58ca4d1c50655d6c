"""Readings as CSV, JSON and Green Button. They are written an endpoint at a time, so any number fit."""

import csv
import json
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import tzinfo
from decimal import Decimal
from functools import lru_cache
from io import TextIOWrapper
from pathlib import Path
from typing import TextIO

from emcm.controller.inventory.snapshot import read_snapshot
from emcm.controller.metering import queries
from emcm.controller.metering.scaling import Reading, local_time
from emcm.controller.times import parse_range
from emcm.formats.files import replacing
from emcm.formats.spreadsheet import to_cell
from emcm.kernel.errors import InputError, StorageError
from emcm.kernel.notation import format_endpoint
from emcm.runtime.state_queries import snapshot

COLUMNS = ("endpoint", "meter_serial", "time", "kind", "quantity", "tier", "value", "unit", "quality")

_to_cached_cell = lru_cache(maxsize=1024)(to_cell)


@dataclass(frozen=True, slots=True)
class ReadingSelection:
    """Which readings to export, in the words of the command's flags."""

    to: str = "all"
    since: str | None = None
    until: str | None = None
    kind: str | None = None
    quantities: Sequence[str] = ()


async def export_readings(
    state: Path, selection: ReadingSelection, form: str, out: TextIO | Path, *, raw: bool = False
) -> int:
    """Write the selected readings to a stream or a file, and return how many there were.

    `form` is csv, jsonl, json or espi. `raw` adds the meter's own numbers to a CSV.
    """
    async with snapshot(state) as store:
        inventory = await read_snapshot(store)
        since_us, until_us = parse_range(selection.since, selection.until, inventory.zone, inventory.now_us)
        if since_us > until_us:
            raise InputError("--since is after --until", "swap them")
        stored = queries.readings(store, inventory.resolve(selection.to), since_us, until_us)
        batches = _filter_readings(stored, selection)
        with _opened(out) as stream:
            if form == "espi":
                from emcm.mdms.green_button import write_feed

                return await write_feed(stream, batches, inventory.zone)
            if form == "csv":
                return await _write_csv(stream, batches, inventory.zone, raw)
            return await _write_json(stream, batches, inventory.zone, lines=form == "jsonl")


async def _filter_readings(
    batches: AsyncIterator[list[Reading]], selection: ReadingSelection
) -> AsyncIterator[list[Reading]]:
    """Keep the selected kind and quantities of each endpoint's readings, and skip an endpoint with none."""
    kind = selection.kind
    names = selection.quantities
    async for readings in batches:
        kept = [
            reading
            for reading in readings
            if kind in (None, reading.kind) and (not names or reading.quantity in names)
        ]
        if kept:
            yield kept


@contextmanager
def _opened(out: TextIO | Path) -> Iterator[TextIO]:
    """Yield the stream to write to. A file is replaced whole, or not at all."""
    if not isinstance(out, Path):
        yield out
        return
    try:
        with replacing(out) as file:
            stream = TextIOWrapper(file, encoding="utf-8", newline="")
            try:
                yield stream
            finally:
                stream.detach()
    except OSError as error:
        raise StorageError(f"{out} can't be written: {error.strerror}", "choose another place") from None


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
