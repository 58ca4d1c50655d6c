"""Meter flags and relay states. The controller's copy follows the device's."""

from collections.abc import Iterator, Mapping

from emcm.client.dialects import BY_NAME, STANDARD_FLAGS, UNKNOWN
from emcm.controller.metering.meter_registry import MeterRegistry
from emcm.controller.metering.records import CLEAR, SET
from emcm.protocols.pb import metering_pb2 as pb

_PREFIXES = ("flag_", "relay_")


def on_flags(office: MeterRegistry, address: int, record: pb.MeterRecord, flags: pb.Flags) -> None:
    # They travel on two streams, so one can overtake another.
    if flags.time < record.flagsTime:
        return
    record.flagsTime = flags.time
    now = {f"flag_{name}" for name in flag_names(flags)}
    for number, relay in enumerate(flags.relays):
        now.update(f"relay_{number}_{state}" for state in ("open", "armed") if getattr(relay, state))
    before = {name for name in office.records.conditions(address) if name.startswith(_PREFIXES)}
    for name in sorted(now ^ before):
        office.note(address, flags.time, name, SET if name in now else CLEAR)


def on_relay_unknown(office: MeterRegistry, address: int, record: pb.MeterRecord, answer: pb.Answer) -> None:
    """Mark a relay that a command may have moved. The next flags that arrive clear the mark."""
    if answer.time >= record.flagsTime:
        record.flagsTime = answer.time
        office.note(address, answer.time, f"relay_{answer.values['relay']}_state_unknown", SET)


def flag_names(flags: pb.Flags) -> list[str]:
    return [
        *bit_names(flags.standard, STANDARD_FLAGS, "standard"),
        *bit_names(int.from_bytes(flags.manufacturer, "little"), {}, "manufacturer"),
        *bit_names(flags.extra, BY_NAME.get(flags.meterType, UNKNOWN).flag_names, "extra"),
    ]


def bit_names(bits: int, names: Mapping[int, str], family: str) -> Iterator[str]:
    return (names.get(bit, f"{family}_{bit}") for bit in range(bits.bit_length()) if bits >> bit & 1)
