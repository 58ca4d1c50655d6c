"""Where the registers lie in a data block, and which source each one measures.

ST23 has one data block for the total and one for each time-of-use tier, and ST24 to ST26 hold copies of it.
Both `fleetctl meter values` (`registers.py`) and an endpoint (`meter_config.py`) find the registers here.
"""

from collections.abc import Iterator
from typing import NamedTuple

from emcm.protocols.c1219.layouts import Values
from emcm.protocols.c1219.shapes import Array, Record, Shape

_CUMULATIVE_KINDS = {"CUM_DEMAND": "cumulative_demand", "CONT_CUM_DEMAND": "continuous_demand"}


class RegisterLocation(NamedTuple):
    """A register's place, from the start of its data block."""

    offset: int
    shape: Shape
    # The offset and shape of the time of a maximum or a minimum, if the meter keeps it.
    time: tuple[int, Shape] | None = None


class BlockRegister(NamedTuple):
    """One register of a data block."""

    # summation, max_demand, min_demand, cumulative_demand, continuous_demand or coincident.
    kind: str
    # The number of its source in ST16, or UNUSED_SOURCE.
    source: int
    # Its path within the block, such as DEMANDS[0].DEMAND[1].
    path: str
    location: RegisterLocation
    # A meter may keep several peaks of one demand, and the values that coincide with each. This counts them.
    occurrence: int = 0


def block_registers(block: Shape, selection: Values) -> Iterator[BlockRegister]:
    """Yield the registers of a data block, given its shape and the fields of ST22."""
    for i, (at, shape) in enumerate(_places(block, "SUMMATIONS", 0)):
        source = selection["SUMMATION_SELECT"][i]
        yield BlockRegister("summation", source, f"SUMMATIONS[{i}]", RegisterLocation(at, shape))

    for i, (at, record) in enumerate(_places(block, "DEMANDS", 0)):
        source = selection["DEMAND_SELECT"][i]
        kind = "max_demand" if i in selection["MIN_OR_MAX_FLAGS"] else "min_demand"
        times = _places(record, "EVENT_TIME", at)
        for j, place in enumerate(_places(record, "DEMAND", at)):
            location = RegisterLocation(*place, times[j] if times else None)
            yield BlockRegister(kind, source, f"DEMANDS[{i}].DEMAND[{j}]", location, j)
        for name, kind in _CUMULATIVE_KINDS.items():
            for place in _places(record, name, at):
                yield BlockRegister(kind, source, f"DEMANDS[{i}].{name}", RegisterLocation(*place))

    for i, (at, record) in enumerate(_places(block, "COINCIDENTS", 0)):
        source = selection["COINCIDENT_SELECT"][i]
        for j, place in enumerate(_places(record, "COINCIDENT_VALUES", at)):
            path = f"COINCIDENTS[{i}].COINCIDENT_VALUES[{j}]"
            yield BlockRegister("coincident", source, path, RegisterLocation(*place), j)


def _places(record: Shape, name: str, at: int) -> list[tuple[int, Shape]]:
    """Return the offset and shape of a member of the record at `at`, or of each item if it is an array.

    A member that this meter leaves out, or that has no bytes, has no places.
    """
    assert isinstance(record, Record)
    member = record.members.get(name)
    if member is None or not member.shape.size:
        return []
    start = at + member.offset
    if not isinstance(member.shape, Array):
        return [(start, member.shape)]
    item = member.shape.item
    return [(start + n * item.size, item) for n in range(member.shape.count)]
