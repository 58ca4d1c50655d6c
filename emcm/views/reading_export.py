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

from emcm.controller.inventory.snapshot import survey
from emcm.controller.metering import queries
from emcm.controller.metering.scaling import Reading, local_time
from emcm.controller.times import parse_range
from emcm.formats.files import replacing
from emcm.formats.spreadsheet import to_cell
from emcm.kernel.errors import InputError, StorageError
from emcm.kernel.notation import format_endpoint
from emcm.runtime.state_queries import snapshot

COLUMNS = ("endpoint", "meter_serial", "time", "kind", "quantity", "tier", "value", "unit", "quality")

_text = lru_cache(maxsize=1024)(to_cell)


@dataclass(frozen=True, slots=True)
class ReadingSelection:
    to: str = "all"
    since: str | None = None
    until: str | None = None
    kind: str | None = None
    quantities: Sequence[str] = ()


async def export_readings(
    state: Path, selection: ReadingSelection, form: str, out: TextIO | Path, *, raw: bool = False
) -> int:
    """`form` is csv, jsonl, json or espi. Gives the number written."""
    async with snapshot(state) as store:
        site = await survey(store)
        since_us, until_us = parse_range(selection.since, selection.until, site.zone, site.now_us)
        if since_us > until_us:
            raise InputError("--since is after --until", "swap them")
        found = _narrowed(queries.readings(store, site.resolve(selection.to), since_us, until_us), selection)
        with _opened(out) as stream:
            if form == "espi":
                from emcm.mdms.green_button import write_feed

                return await write_feed(stream, found, site.zone)
            if form == "csv":
                return await _write_csv(stream, found, site.zone, raw)
            return await _write_json(stream, found, site.zone, lines=form == "jsonl")


async def _narrowed(
    found: AsyncIterator[list[Reading]], selection: ReadingSelection
) -> AsyncIterator[list[Reading]]:
    kind, names = selection.kind, selection.quantities
    async for own in found:
        if own := [
            each for each in own if kind in (None, each.kind) and (not names or each.quantity in names)
        ]:
            yield own


@contextmanager
def _opened(out: TextIO | Path) -> Iterator[TextIO]:
    """A file is replaced whole, or not at all."""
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


async def _write_csv(out: TextIO, found: AsyncIterator[list[Reading]], zone: tzinfo, raw: bool) -> int:
    writer, count = csv.writer(out, lineterminator="\n"), 0
    writer.writerow((*COLUMNS, "raw") if raw else COLUMNS)
    async for own in found:
        endpoint, count = format_endpoint(own[0].endpoint), count + len(own)
        for each in own:
            head = endpoint, _text(each.meter_serial), local_time(each.time_us, zone), each.kind
            value = f"{each.value:f}", _text(each.unit), " ".join(each.quality)
            extra = ("" if each.raw is None else f"{Decimal(each.raw):f}",) if raw else ()
            writer.writerow((*head, _text(each.quantity), each.tier, *value, *extra))
    return count


async def _write_json(out: TextIO, found: AsyncIterator[list[Reading]], zone: tzinfo, *, lines: bool) -> int:
    count = 0
    out.write("" if lines else "[")
    async for own in found:
        entries = [json.dumps(each.plain(zone)) for each in own]
        out.write("\n".join(entries) + "\n" if lines else ", " * bool(count) + ", ".join(entries))
        count += len(own)
    out.write("" if lines else "]\n")
    return count
