"""Finding a named field that a program would write to the wrong place in an emulated meter.

A fleet checks this before a campaign starts, and a rehearsal before it runs.
"""

from collections.abc import Callable

from emcm.program.named_fields import Mismatch, NamedFields
from emcm.program.plan import Plan
from emcm.program.steps import ReadStep
from emcm.protocols.c1219.config import ByteOrder
from emcm.protocols.c1219.layouts import Layouts

# Takes a table, an offset and a count, of which 0 means all. Returns None if the meter has no such bytes.
TableReader = Callable[[int, int, int], bytes | None]


def find_misfit(
    names: NamedFields, plan: Plan, layouts: Layouts, byte_order: ByteOrder, read_table: TableReader
) -> Mismatch | None:
    """Return the first named field that differs in a meter with these layouts, and how it differs.

    Returns None if they all fit, or if a compatibility read would stop the program before it writes.
    """
    mismatch = names.find_mismatch(layouts)
    if mismatch is None or not _passes_compatibility(plan, byte_order, read_table):
        return None
    return mismatch


def _passes_compatibility(plan: Plan, byte_order: ByteOrder, read_table: TableReader) -> bool:
    """Whether the meter passes every compatibility read that comes before the first write."""
    for step in plan.steps[: plan.first_write]:
        if isinstance(step, ReadStep) and step.compatibility and step.validation is not None:
            data = read_table(step.table, step.offset or 0, step.length)
            if data is None or not step.validation.passes(data, byte_order):
                return False
    return True
