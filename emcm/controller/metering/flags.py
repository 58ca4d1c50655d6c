"""Meter flags and relay states, kept as stateful events that are set and cleared as the meter's are."""

from emcm.client.flags import flag_names
from emcm.controller.metering.meter_registry import MeterRegistry
from emcm.controller.metering.records import CLEAR, SET
from emcm.protocols.pb import metering_pb2 as pb

# The names of the events that a report of flags decides.
_EVENT_PREFIXES = ("flag_", "relay_")


def on_flags(registry: MeterRegistry, address: int, record: pb.MeterRecord, flags: pb.Flags) -> None:
    """Set and clear an endpoint's flag and relay events to match a report, unless a newer one has come."""
    # Flags travel on two streams, so one report can overtake another.
    if flags.time < record.flagsTime:
        return
    record.flagsTime = flags.time
    current = {f"flag_{name}" for name in flag_names(flags)}
    for number, relay in enumerate(flags.relays):
        current.update(f"relay_{number}_{state}" for state in ("open", "armed") if getattr(relay, state))
    before = {name for name in registry.records.conditions(address) if name.startswith(_EVENT_PREFIXES)}
    for name in sorted(current ^ before):
        registry.add_event(address, flags.time, name, SET if name in current else CLEAR)


def on_relay_unknown(
    registry: MeterRegistry, address: int, record: pb.MeterRecord, answer: pb.Answer
) -> None:
    """Mark a relay that a command may have moved. The next flags that arrive clear the mark."""
    if answer.time >= record.flagsTime:
        record.flagsTime = answer.time
        registry.add_event(address, answer.time, f"relay_{answer.values['relay']}_state_unknown", SET)
