"""Writing an export's file as a hidden *draft* in its folder, and then renaming it, so it appears whole.

Each call on the file system runs in a thread, so a slow folder does not hold up the fleet. Any of them may
raise OSError.
"""

import asyncio
import errno
import io
import os
from collections.abc import AsyncIterator
from contextlib import suppress
from datetime import tzinfo
from pathlib import Path

from emcm.controller.metering.scaling import Reading
from emcm.fleet.export_form import ScheduledExport
from emcm.mdms.reading_formats import write_readings

_SUFFIX = ".part"


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}{_SUFFIX}")


def _final_path(draft: Path) -> Path:
    return draft.with_name(draft.name.removeprefix(".").removesuffix(_SUFFIX))


async def write_draft(
    draft: Path, batches: AsyncIterator[list[Reading]], export: ScheduledExport, zone: tzinfo
) -> int:
    """Write readings to a draft, and return their number. After a failure, no draft is left."""
    text = io.StringIO()

    def move_text_to_file() -> None:
        file.write(text.getvalue().encode())
        text.seek(0)
        text.truncate()

    async def batches_between_writes() -> AsyncIterator[list[Reading]]:
        async for readings in batches:
            yield readings
            await asyncio.to_thread(move_text_to_file)

    file = await asyncio.to_thread(_create, draft)
    try:
        with file:
            count = await write_readings(
                text, batches_between_writes(), export.form, zone, raw=export.raw, currency=export.currency
            )
            await asyncio.to_thread(move_text_to_file)
            await asyncio.to_thread(_sync, file)
    except BaseException:
        await discard(draft)
        raise
    return count


async def publish(draft: Path) -> None:
    """Give a draft its final name."""

    def rename() -> None:
        _check_name_is_free(draft)
        draft.rename(_final_path(draft))

    await asyncio.to_thread(rename)


async def was_published(draft: Path) -> bool:
    """Whether a draft that was whole has been renamed. Without its folder that is unknown: an OSError."""
    return draft.name not in await asyncio.to_thread(os.listdir, draft.parent)


async def discard(draft: Path) -> None:
    with suppress(OSError):
        await asyncio.to_thread(draft.unlink)


def _create(draft: Path) -> io.BufferedWriter:
    draft.parent.mkdir(parents=True, exist_ok=True)
    _check_name_is_free(draft)
    draft.unlink(missing_ok=True)
    return draft.open("xb")


def _check_name_is_free(draft: Path) -> None:
    """Refuse to replace a file that this state did not write. Its consumer may not have taken it yet."""
    path = _final_path(draft)
    if os.path.lexists(path):
        raise FileExistsError(errno.EEXIST, f"{path.name} is there already, and is not from this state")


def _sync(file: io.BufferedWriter) -> None:
    file.flush()
    os.fsync(file.fileno())
