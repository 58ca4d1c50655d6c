"""Finding a named field that a program would write to the wrong place in an emulated meter.

A fleet checks this before a campaign starts, and a rehearsal before it runs.
"""

from typing import Protocol

from emcm.models.profile import Profile
from emcm.program.named_fields import Mismatch, NamedFields
from emcm.program.plan import Plan
from emcm.program.steps import ReadStep
from emcm.protocols.c1219.layouts import Layouts


class _MeterSetup(Protocol):
    @property
    def layouts(self) -> Layouts: ...


class EmulatedMeter(Protocol):
    """What the check needs of an `emcm.meter.device.Meter`, which this package may not import."""

    @property
    def profile(self) -> Profile: ...

    @property
    def setup(self) -> _MeterSetup: ...

    def read(self, table: int, now_us: int, offset: int, count: int, /) -> bytes | None: ...


def find_misfit(names: NamedFields, plan: Plan, meter: EmulatedMeter, now_us: int) -> Mismatch | None:
    """Return the first named field that differs in this meter, and how it differs.

    Returns None if they all fit, or if a compatibility read would stop the program before it writes.
    """
    mismatch = names.find_mismatch(meter.setup.layouts)
    if mismatch is None or not _passes_compatibility(plan, meter, now_us):
        return None
    return mismatch


def _passes_compatibility(plan: Plan, meter: EmulatedMeter, now_us: int) -> bool:
    """Whether the meter passes every compatibility read that comes before the first write."""
    for step in plan.steps[: plan.first_write]:
        if isinstance(step, ReadStep) and step.compatibility and step.validation is not None:
            data = meter.read(step.table, now_us, step.offset or 0, step.length)
            if data is None or not step.validation.passes(data, meter.profile.config.order):
                return False
    return True
