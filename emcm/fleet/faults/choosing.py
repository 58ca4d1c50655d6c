"""Which of the endpoints that a fault names can take it. The fleet file alone decides that.

So a scenario is refused before it starts, and every process of a fleet refuses the same faults.
"""

from collections.abc import Container, Sequence

from emcm.fleet.config import FleetConfig
from emcm.fleet.faults.form import Fault
from emcm.fleet.faults.kinds import G3_ONLY, G3_SHARED, FaultKind
from emcm.fleet.faults.needs import CannotShowError, why_not_shown
from emcm.kernel.errors import InputError
from emcm.models.profile import Profile


def choose_endpoints(
    fault: Fault, config: FleetConfig, named: Sequence[int], on_g3: Container[int]
) -> list[int]:
    """Return those of the `named` endpoints that take the fault. Raises InputError if none does."""
    kind = fault.fault
    if kind.on_radio is None and kind.on_g3 is None:
        raise NotImplementedError(f"the fault {kind.name} has no effect in the injector")
    radio_takes_it = kind.on_radio is not None
    # G3 endpoints count none of the events that `after` waits for.
    g3_takes_it = kind.on_g3 is not None and fault.after is None
    taking = [address for address in named if (g3_takes_it if address in on_g3 else radio_takes_it)]
    if not taking:
        raise _network_error(fault)
    return _keep_able_meters(kind, config, _keep_fitting_protocols(kind, config, taking))


def _keep_fitting_protocols(kind: FaultKind, config: FleetConfig, addresses: list[int]) -> list[int]:
    unfit_specs = [spec for spec in config.specs if spec.settings.protocol not in kind.protocols]
    unfit = {address for spec in unfit_specs for address in spec.addresses}
    fitting = [address for address in addresses if address not in unfit]
    if not fitting:
        raise kind.protocol_error()
    return fitting


def _keep_able_meters(kind: FaultKind, config: FleetConfig, addresses: list[int]) -> list[int]:
    """Keep the endpoints whose model of meter can show the fault. Real meters are left to the injector."""
    reasons: dict[int, str] = {}
    for spec in config.specs:
        if isinstance(spec.meter, Profile) and (reason := why_not_shown(kind, spec.meter)):
            reasons.update(dict.fromkeys(spec.addresses, reason))
    able = [address for address in addresses if address not in reasons]
    if not able:
        raise CannotShowError(reasons[addresses[0]], "give it to a meter of another profile")
    return able


def _network_error(fault: Fault) -> InputError:
    """Return the error for a fault that the network of none of its endpoints has."""
    kind = fault.fault
    if kind.on_radio is None and fault.after is None:
        return InputError(f"the fault {kind.name} is for G3 endpoints", "name one with --to")
    what = f"fault {kind.name}" if kind.on_g3 is None else "'after'"
    return InputError(f"a G3 endpoint takes no {what}", f"its faults are {', '.join(G3_SHARED + G3_ONLY)}")
