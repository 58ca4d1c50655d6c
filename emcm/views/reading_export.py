"""What `readings export` and `readings latest` give, from the state of a running or a stopped fleet."""

import sys
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import tzinfo
from io import TextIOWrapper
from pathlib import Path
from typing import TextIO

from emcm.controller.insight.reading_selection import ReadingSelection
from emcm.controller.inventory.snapshot import read_snapshot
from emcm.controller.metering.latest import latest_readings
from emcm.controller.metering.scaling import Reading, local_time
from emcm.formats.files import replacing
from emcm.formats.values import format_duration
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import StorageError
from emcm.kernel.notation import format_endpoint
from emcm.mdms.reading_formats import write_readings
from emcm.runtime.state_queries import snapshot

# Is given a title, and the rows of a table.
ShowTable = Callable[[str, list[Sequence[str]]], None]

_LATEST_HEADINGS = ("quantity", "kind", "tier", "value", "unit", "time", "quality")


async def export_readings(
    state: Path,
    selection: ReadingSelection,
    form: str,
    out: TextIO | Path,
    *,
    raw: bool = False,
    currency: int | None = None,
) -> int:
    """Write the selected readings to a stream or a file, as `write_readings` does. Returns their number."""
    async with snapshot(state) as store:
        inventory = await read_snapshot(store)
        batches = selection.read(store, inventory)
        with _opened(out) as stream:
            return await write_readings(stream, batches, form, inventory.zone, raw=raw, currency=currency)


async def show_latest(state: Path, selection: ReadingSelection, show_table: ShowTable | None) -> list[int]:
    """Show each meter's newest values, and return the selected endpoints that have none.

    Without `show_table`, they go to standard output as one JSON array.
    """
    async with snapshot(state) as store:
        inventory = await read_snapshot(store)
        addresses = inventory.resolve(selection.to)
        without_values = set(addresses)

        async def batches() -> AsyncIterator[list[Reading]]:
            async for readings in selection.filter(latest_readings(store, addresses)):
                without_values.remove(readings[0].endpoint)
                yield readings

        if show_table is None:
            await write_readings(sys.stdout, batches(), "json", inventory.zone)
        else:
            async for readings in batches():
                title = f"{format_endpoint(readings[0].endpoint)}, meter {readings[0].meter_serial}"
                show_table(
                    title, [_LATEST_HEADINGS, *(_latest_row(each, inventory.zone) for each in readings)]
                )
    return sorted(without_values)


def _latest_row(reading: Reading, zone: tzinfo) -> Sequence[str]:
    kind = reading.kind
    if reading.duration_s:
        kind += f" of {format_duration(reading.duration_s * SECOND)}"
    tier = "" if reading.tier is None else str(reading.tier)
    time = local_time(reading.time_us, zone)
    return reading.quantity, kind, tier, f"{reading.value:f}", reading.unit, time, " ".join(reading.quality)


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
