"""Refusing a program whose named fields have other places in the emulated meters that it is sent to."""

from collections.abc import Callable, Iterable
from datetime import UTC

from emcm.fleet.config import FleetConfig, RealMeter
from emcm.kernel.notation import list_endpoints
from emcm.meter.device import Meter
from emcm.program.named_fields import NamedField, NamedFields
from emcm.program.plan import Plan, plan_request
from emcm.program.steps import ReadStep
from emcm.protocols import ota


def check_named_fields(
    names: NamedFields,
    message: bytes,
    addresses: Iterable[int],
    meter_of: Callable[[int], Meter | None],
    now_us: int,
) -> None:
    """Raise `InputError` if the program would go past its compatibility reads on a meter that it misfits.

    `meter_of` gives None for a real meter, whose layout we can't know.
    """
    plan = plan_request(message[ota.HEADER_SIZE :])
    misfits: dict[tuple[NamedField, str], list[int]] = {}
    for address in addresses:
        meter = meter_of(address)
        if meter is not None and (mismatch := find_misfit(names, plan, meter, now_us)):
            misfits.setdefault(mismatch, []).append(address)
    if misfits:
        (field, difference), misfitting = next(iter(misfits.items()))
        raise names.refusal(field, difference, f"the meter of {list_endpoints(misfitting)}")


def find_misfit(names: NamedFields, plan: Plan, meter: Meter, now_us: int) -> tuple[NamedField, str] | None:
    """The first field that differs in the meter, and how, unless a compatibility read stops the program."""
    mismatch = names.find_mismatch(meter.setup.layouts)
    if mismatch is None or not _passes_compatibility(plan, meter, now_us):
        return None
    return mismatch


def new_meters(layout: FleetConfig) -> Callable[[int], Meter | None]:
    """A `meter_of` for where the meters are not at hand. It gives each as its profile has it."""
    batches = layout.by_address()

    def new_meter(address: int) -> Meter | None:
        batch = batches[address]
        if isinstance(batch.meter, RealMeter):
            return None
        meter = Meter(batch.meter, address, layout.zone or UTC, seed=layout.seed)
        meter.label = batch.serial(address)
        return meter

    return new_meter


def _passes_compatibility(plan: Plan, meter: Meter, now_us: int) -> bool:
    """Whether the meter passes every compatibility read that comes before the first write."""
    for step in plan.steps[: plan.first_write]:
        if isinstance(step, ReadStep) and step.compatibility and step.validation is not None:
            data = meter.read(step.table, now_us, step.offset or 0, step.length)
            if data is None or not step.validation.passes(data, meter.profile.config.order):
                return False
    return True
