"""Saving a backup: a program that puts back the bytes which another is about to overwrite.

It covers writes and set bits. It can't undo a procedure, the setting of the time, or a write to one of
`PRIVATE_TABLES`.
"""

import os
from pathlib import Path

from emcm.client.errors import MeterError, RefusedError
from emcm.client.session import Session
from emcm.client.settings import ClientSettings
from emcm.client.snapshot import PRIVATE_TABLES
from emcm.client.tables import TableClient
from emcm.formats.files import check_writable
from emcm.kernel.errors import InputError
from emcm.links.line import Line
from emcm.program import source as sources
from emcm.program.history import MODEL_END, SERIAL_START
from emcm.program.plan import Plan
from emcm.program.source import yaml_steps as verbs
from emcm.program.steps import SetBitsStep, Step, WriteStep, changing_steps
from emcm.protocols.c1219.config import BY_OFFSET, MANUFACTURER_ID
from emcm.protocols.pb import program_pb2 as pb


def steps_not_backed_up(plan: Plan) -> list[tuple[int, Step]]:
    """Return the steps that change the meter in a way that no backup undoes, each with its index."""
    return [(index, step) for index, step in changing_steps(plan.steps) if not _is_backed_up(step)]


def check_backup_path(path: Path) -> None:
    """Raise InputError unless `path` has a program's extension, is writable, and is new or empty."""
    sources.ProgramForm.of(path)
    check_writable(path)
    # A second run would otherwise replace the original bytes with those of the first.
    if os.path.isfile(path) and os.path.getsize(path):
        raise InputError("exists, and may be the only backup", "name a new file", file=str(path))


async def save_backup(plan: Plan, line: Line, settings: ClientSettings, path: Path) -> None:
    """Read what `plan` would overwrite, and save a program that restores it on this same meter only."""
    # Undone last to first, and a place that is written twice only once.
    steps = dict.fromkeys(step for step in reversed(plan.steps) if _is_backed_up(step))
    try:
        async with Session(line, settings) as session:
            tables = TableClient(session)
            checks = await _same_meter_checks(tables)
            restoring = [
                await _restoring_step(tables, step)
                for step in steps
                if isinstance(step, WriteStep | SetBitsStep)
            ]
    except RefusedError as refusal:
        raise MeterError(
            f"no backup can be made, so nothing was written: {refusal.cause}", refusal.fix
        ) from None
    unique = dict.fromkeys(verb for verb in restoring if verb is not None)
    request = pb.C1219Req(operations=[verb.operation() for verb in (*checks, *unique)])
    backup = sources.ProgramSource.of(str(path), request.SerializeToString())
    sources.check(backup)
    sources.save(backup, path)


def _is_backed_up(step: Step) -> bool:
    return isinstance(step, WriteStep | SetBitsStep) and step.table not in PRIVATE_TABLES


async def _same_meter_checks(tables: TableClient) -> list[verbs.Verb]:
    """Return compatibility reads of this meter's ST1, without its versions if it takes offsets."""
    identity = await tables.read(MANUFACTURER_ID)
    parts: dict[int | None, bytes] = {None: identity}
    if (await tables.config()).access & BY_OFFSET:
        parts = {0: identity[:MODEL_END], SERIAL_START: identity[SERIAL_START:]}
    return [
        verbs.Require.model_construct(table=MANUFACTURER_ID, offset=offset, hex=data)
        for offset, data in parts.items()
        if data
    ]


async def _restoring_step(tables: TableClient, step: WriteStep | SetBitsStep) -> verbs.Verb | None:
    """Return the step that restores what `step` would change, or None if the meter has no bytes there."""
    length = len(step.data) if isinstance(step, WriteStep) else 1
    old = await tables.read(step.table, step.offset, length)
    if not old:
        return None
    if isinstance(step, WriteStep):
        return verbs.Write.model_construct(write=step.table, offset=step.offset, hex=old)
    return verbs.SetBits.model_construct(
        set_bits=step.table, offset=step.offset, mask=step.mask, value=old[0] & step.mask
    )
