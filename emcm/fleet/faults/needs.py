"""What a model of meter needs, to show a fault in its data."""

from collections.abc import Callable

from emcm.fleet.faults.kinds import FaultKind, Need
from emcm.kernel.errors import InputError
from emcm.meter.data_faults import rollover_wh
from emcm.models.profile import Profile
from emcm.models.setup import setup_for
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.ids import MANUFACTURER


class CannotShowError(InputError):
    """None of the meters that a fault was given to could show it."""


def why_not_shown(kind: FaultKind, profile: Profile) -> str | None:
    """Return a sentence that says why meters of this profile can't show the fault, or None if they can."""
    if kind.needs is None or (profile.live and _TESTS[kind.needs](profile)):
        return None
    return f"the fault {kind.name} needs a meter with {kind.needs.value}, and {profile.name} has none"


def _has_live_registers(profile: Profile) -> bool:
    return ids.REGISTERS in profile.live and bool(setup_for(profile).registers.summations)


def _can_roll_over(profile: Profile) -> bool:
    return _has_live_registers(profile) and rollover_wh(setup_for(profile)) is not None


def _has_clock(profile: Profile) -> bool:
    return bool(profile.config.time_format) and ids.CLOCK in profile.config.tables


def _records_sags(profile: Profile) -> bool:
    measurements = [profile.layouts.shape(table) for table in profile.live if table & MANUFACTURER]
    return profile.quality_log is not None or any("SAG_COUNT" in shape.members for shape in measurements)


_TESTS: dict[Need, Callable[[Profile], bool]] = {
    Need.REGISTERS: _has_live_registers,
    Need.ROLLOVER: _can_roll_over,
    Need.CLOCK: _has_clock,
    Need.QUALITY_EVENTS: _records_sags,
}
