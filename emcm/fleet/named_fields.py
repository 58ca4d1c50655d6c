"""Refusing a program whose named fields have other places in the emulated meters that it is sent to."""

from collections.abc import Callable, Iterable
from datetime import UTC

from emcm.fleet.config import FleetConfig, RealMeter
from emcm.kernel.notation import list_endpoints
from emcm.meter.device import Meter
from emcm.program.misfit import find_misfit
from emcm.program.named_fields import Mismatch, NamedFields
from emcm.program.plan import plan_message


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
    plan = plan_message(message)
    misfits: dict[Mismatch, list[int]] = {}
    for address in addresses:
        meter = meter_of(address)
        if meter is not None and (mismatch := find_misfit(names, plan, meter, now_us)):
            misfits.setdefault(mismatch, []).append(address)
    if misfits:
        (field, difference), misfitting = next(iter(misfits.items()))
        raise names.refusal(field, difference, f"the meter of {list_endpoints(misfitting)}")


def new_meters(config: FleetConfig) -> Callable[[int], Meter | None]:
    """Return a `meter_of` for a process that holds no meters. It builds each afresh from its profile."""
    specs = config.by_address()

    def new_meter(address: int) -> Meter | None:
        spec = specs[address]
        if isinstance(spec.meter, RealMeter):
            return None
        meter = Meter(spec.meter, address, config.zone or UTC, seed=config.seed)
        meter.label = spec.serial(address)
        return meter

    return new_meter
