"""The names of events and quantities that a scenario may expect to find none of.

A misspelt name is never found, so without this `count: 0` would pass whatever had happened.
"""

import re

from emcm.client.dialects import BY_NAME, STANDARD_FLAGS
from emcm.controller.metering.service import MeteringService
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError, suggest
from emcm.protocols.quantities import METRICS, QUALITY_EVENTS

_FLAGS = [*STANDARD_FLAGS.values(), *(name for each in BY_NAME.values() for name in each.flag_names.values())]
EVENTS = (
    *"""
    bad_message boot clock_set configuration_changed crash demand_reset device_changed firmware flags_clear
    meter_comm_error meter_programming_error momentary_outage not_married power_fail power_restored
    price_signal quality_counts relay season setting table_write time_sync_error unknown_order
    """.split(),  # noqa: SIM905
    *QUALITY_EVENTS.values(),
    *(f"flag_{name}" for name in _FLAGS),
)
_NUMBERED_EVENT = re.compile(
    r"relay_\d+_(open|armed|state_unknown)|flag_(standard|manufacturer|extra)_\d+|quality_event_\d+"
)


def check_event_name(name: str) -> None:
    """Refuse the name of an event that no endpoint can report."""
    if name not in EVENTS and not _NUMBERED_EVENT.fullmatch(name):
        raise InputError(f"there is no event {quoted(name)}", suggest(name, EVENTS))


def check_quantity_name(name: str, metering: MeteringService) -> None:
    """Refuse a quantity that none of the meters known to the controller measures."""
    known = {metric.name + phase for metric in METRICS for phase in metric.phases}
    # Every meter has this one, even before the controller has heard of any.
    known.add("energy_delivered")
    for config in metering.registry.configs.values():
        for scales in (config.registers, *config.channels.values()):
            known.update(scale.name for scale in scales)
    if name not in known:
        raise InputError(f"no meter has reported a quantity {quoted(name)}", suggest(name, sorted(known)))
