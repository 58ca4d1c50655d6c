"""Which readings a reading type asks for, and which types a meter records."""

from collections.abc import Collection, Iterable, Sequence

from emcm.controller.metering.meter_registry import KnownOrder
from emcm.controller.metering.scaling import INTERVAL, Reading
from emcm.mdms.codes import CimCodes

POWER_QUALITY = "power_quality"
LOAD_PROFILE = "load_profile"


def type_of(codes: CimCodes, reading: Reading) -> str:
    """Return the reading type under which a reading is sent."""
    if reading.kind == INTERVAL:
        return codes.interval_type(reading.quantity, reading.duration_s)
    if reading.source == POWER_QUALITY:
        return codes.metric_type(reading.quantity)
    return codes.register_type(reading.quantity, reading.tier)


def set_number_of(interval: Reading) -> int:
    """Return an interval's load profile set. One that was derived from registers counts as set 1."""
    name, _, number = interval.source.rpartition("_")
    return int(number) if name == LOAD_PROFILE else 1


def of_types(codes: CimCodes, readings: Iterable[Reading], types: Collection[str]) -> list[Reading]:
    """Return the readings that one of these types asks for. A get with no types asks for all."""
    return [each for each in readings if not types or not _types_asking_for(codes, each).isdisjoint(types)]


def types_not_among(codes: CimCodes, readings: Iterable[Reading], types: Sequence[str]) -> list[str]:
    """Return those of the types that ask for none of these readings."""
    missing = list(types)
    for reading in readings:
        if not missing:
            break
        found = _types_asking_for(codes, reading)
        missing = [each for each in missing if each not in found]
    return missing


def _types_asking_for(codes: CimCodes, reading: Reading) -> set[str]:
    """Return a reading's own type, and the wider ones that include it."""
    if reading.kind == INTERVAL:
        return _interval_types(codes, reading.quantity, reading.duration_s, set_number_of(reading))
    types = {type_of(codes, reading)}
    if reading.source == POWER_QUALITY and POWER_QUALITY in codes.reads:
        types.add(codes.reads[POWER_QUALITY].fill())
    return types


def _interval_types(codes: CimCodes, quantity: str, length_s: int | None, set_number: int) -> set[str]:
    """Return the types of a channel: with its interval's length, with any length, and that of its set."""
    types = {codes.interval_type(quantity, length_s), codes.interval_type(quantity, None)}
    if LOAD_PROFILE in codes.reads:
        types.add(codes.reads[LOAD_PROFILE].fill(set_number))
    return types


def recorded_intervals(codes: CimCodes, known: KnownOrder | None, set_number: int) -> set[str]:
    """Return the types of the intervals that a meter records in one load profile set.

    With these, a range that has no readings is told from a type that the meter lacks.
    """
    if known is None:
        return set()
    config, order = known
    if set_number - 1 in config.channels:
        channels = config.channels[set_number - 1]
        length_s = config.interval_s[set_number - 1]
    elif set_number == 1 and not config.channels:
        channels = config.summations
        length_s = order.fastBillingPeriod
    else:
        return set()
    return {each for scale in channels for each in _interval_types(codes, scale.name, length_s, set_number)}


def recorded_totals(codes: CimCodes, known: KnownOrder | None) -> set[str]:
    """Return the types of a meter's registers. Tiers are left out, as their number is unknown."""
    registers = () if known is None else known.config.registers
    return {codes.register_type(scale.name, None) for scale in registers}
