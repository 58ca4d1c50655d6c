"""Holding a program's named fields against the layouts of the emulated meters that it is sent to."""

from collections.abc import Callable, Iterable

from emcm.fleet.config import FleetConfig, RealMeter
from emcm.fleet.meter_lines import new_meter
from emcm.kernel.notation import list_endpoints
from emcm.meter.device import Meter
from emcm.program.misfit import find_misfit
from emcm.program.named_fields import Mismatch, NamedFields, StoredLayouts
from emcm.program.plan import plan_message
from emcm.protocols.c1219.layouts import Layouts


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


def group_by_layouts(
    names: NamedFields, addresses: Iterable[int], meter_of: Callable[[int], Meter | None]
) -> dict[StoredLayouts | None, list[int]]:
    """Group endpoints by the layouts in which their meters have the named fields. None stands for unknown.

    A real meter's are known only if the program has a guard, which stops it unless they are the profile's.
    """
    alike: dict[Layouts | None, list[int]] = {}
    for address in addresses:
        meter = meter_of(address)
        alike.setdefault(None if meter is None else meter.setup.layouts, []).append(address)
    of_real_meter = names.profile_layouts if names.is_guarded else None
    groups: dict[StoredLayouts | None, list[int]] = {}
    for layouts, members in alike.items():
        stored = of_real_meter if layouts is None else names.to_stored(layouts)
        groups.setdefault(stored, []).extend(members)
    return groups


def new_meters(config: FleetConfig) -> Callable[[int], Meter | None]:
    """Return a `meter_of` for a process that holds no meters. It builds each afresh from its profile."""
    specs = config.by_address()

    def meter_of(address: int) -> Meter | None:
        spec = specs[address]
        if isinstance(spec.meter, RealMeter):
            return None
        meter = new_meter(config, spec.meter, address)
        meter.label = spec.serial(address)
        return meter

    return meter_of
