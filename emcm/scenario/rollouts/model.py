"""A second, simple account of what a target, a program or a rollback wants of one meter.

It works on the meter's real tables. With `emcm.rollout` it shares only the parsed target file, and what
`emcm.protocols` knows of fields and calendars, so that one mistake in an edit or a verdict can't be in both.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from emcm.kernel.errors import InputError
from emcm.protocols.c1219.calendar import encode_calendar
from emcm.protocols.c1219.config import CALENDAR, GENERAL_CONFIG, LayoutError
from emcm.protocols.c1219.display import rows
from emcm.protocols.c1219.layouts import Layouts, parse_config
from emcm.protocols.c1219.paths import FieldLocation, locate, root
from emcm.protocols.c1219.shapes import FILLER, Set
from emcm.protocols.pb import program_pb2 as pb
from emcm.rollout.request import FileChange
from emcm.rollout.target import FieldSetting, Target
from emcm.rollout.target_change import TargetChange
from emcm.scenario.checkers import model as programs
from emcm.scenario.rollouts.history import NOT_RECORDED, Tables

# A table, and an offset in it.
Place = tuple[int, int]
# Some bits of each of some bytes.
Masks = dict[Place, int]

_WRITES = (pb.C1219_ACTION_WRITE, pb.C1219_READ_MODIFY_BITFIELD_WRITE)
_CHANGES = (*_WRITES, pb.C1219_ACTION_PROCEDURE, pb.C1219_SET_TIME)
_OWN_VALUES = (
    "ST6.SERVICE_POINT_ID",
    "ST6.ELEC_ADDR",
    "ST6.DEVICE_ID",
    "ST6.UTIL_SER_NO",
    "ST6.CUSTOMER_ID",
    "ST6.COORDINATE_",
)


@dataclass
class Wanted:
    """What a change wants of one meter."""

    # The meter's tables with all of the change in them.
    tables: dict[int, bytes]
    is_meant: bool = True
    fits: bool = True
    # The bits that it may write, and those of them that have to be as in `tables` for it to be done.
    writable: Masks = field(default_factory=dict)
    required: Masks = field(default_factory=dict)
    # Writable bytes that are no part of a verdict: time stamps, and what `before` and `after` write.
    unchecked: set[Place] = field(default_factory=set)
    # Those that `before` and `after` write. A rollback runs these steps too.
    vendor_places: set[Place] = field(default_factory=set)

    def is_all_in(self, tables: Tables) -> bool:
        """Whether even the bits that it may write, but need not, are as it would leave them."""
        return differing_places(self.tables, tables, self.writable) <= self.unchecked

    def put(self, table: int, offset: int, data: bytes, masks: bytes) -> None:
        """Want some bits. Raises InputError if the meter has no room for them."""
        content = bytearray(self.tables.get(table, b""))
        if offset + len(data) > len(content):
            raise InputError("the table is too short")
        for at, (byte, mask) in enumerate(zip(data, masks, strict=True), offset):
            content[at] = content[at] & ~mask | byte & mask
            self.writable[table, at] = self.writable.get((table, at), 0) | mask
            self.required[table, at] = self.writable[table, at]
        self.tables[table] = bytes(content)


def differing_places(one: Tables, other: Tables, masks: Masks) -> set[Place]:
    """Return the places at which two meters differ in these bits."""
    return {(table, at) for (table, at), mask in masks.items() if (one[table][at] ^ other[table][at]) & mask}


def wanted_by(change: FileChange, tables: Tables) -> Wanted:
    """Return what a target or a program wants of a meter that has these tables."""
    wanted = Wanted(dict(tables))
    try:
        if isinstance(change, TargetChange):
            _want_target(wanted, change.target, Layouts(tables, change.catalog), tables)
        else:
            _want_program(wanted, pb.C1219Req.FromString(change.source.payload), tables)
    except (InputError, LayoutError):
        wanted.fits = False
        return wanted
    changed_tables = {table for table, _ in differing_places(wanted.tables, tables, wanted.required)}
    wanted.fits = changed_tables <= set(parse_config(tables[GENERAL_CONFIG]).writable)
    return wanted


def wanted_by_rollback(undone: Wanted, old: Tables, written: Masks) -> Wanted:
    """Return what undoing a change wants of a meter, given its old tables and the bits that were written."""
    changed = differing_places(undone.tables, old, undone.required) | undone.unchecked
    required = written | {place: undone.writable[place] for place in changed}
    return Wanted(dict(old), writable=undone.writable, required=required, vendor_places=undone.vendor_places)


def _want_target(wanted: Wanted, target: Target, layouts: Layouts, tables: Tables) -> None:
    wanted.is_meant = all(_meets(setting, layouts, tables) for setting in target.only)
    if not wanted.is_meant:
        return
    for table in target.like_tables:
        _want_copy(wanted, target, table, layouts)
    if target.calendar is not None:
        data = encode_calendar(target.calendar, layouts)
        wanted.put(CALENDAR, 0, data, b"\xff" * len(data))
    for setting in target.fields:
        for place, text in _single_values(locate(layouts, setting.path)[1], setting):
            if not place.size:
                raise InputError("the meter leaves the field out")
            wanted.put(setting.table, place.offset, place.encode(place.parse(text)), place.mask)
    operations = [*target.before.compile(layouts).operations, *target.after.compile(layouts).operations]
    of_vendor = Wanted(dict(tables))
    _want_writes(of_vendor, pb.C1219Req(operations=operations), tables)
    wanted.vendor_places = set(of_vendor.writable)
    wanted.unchecked = wanted.vendor_places - wanted.required.keys()
    wanted.writable |= dict.fromkeys(wanted.unchecked, 0xFF)


def _meets(setting: FieldSetting, layouts: Layouts, tables: Tables) -> bool:
    """Whether a meter meets one entry of `only`."""
    try:
        _, place = locate(layouts, setting.path)
        found = place.decode(tables[setting.table])
    except (InputError, KeyError):
        return False
    choices = setting.value if isinstance(setting.value, list) else [setting.value]
    values = [place.parse(choice) for choice in choices]
    if isinstance(found, str):
        return found.rstrip(" \0") in [value.rstrip(" ") for value in values if isinstance(value, str)]
    return found in values


def _single_values(place: FieldLocation, setting: FieldSetting) -> Iterator[tuple[FieldLocation, str]]:
    if not isinstance(setting.value, list):
        yield place, setting.value
    elif isinstance(place.shape, Set):
        yield place, ",".join(setting.value)
    elif len(list(place.parts())) == len(setting.value):
        yield from zip(place.parts(), setting.value, strict=True)
    else:
        raise InputError("the array has another length")


def _want_copy(wanted: Wanted, target: Target, table: int, layouts: Layouts) -> None:
    """Want a table as the meter of `like` has it, but for a meter's own values."""
    assert target.model_meter is not None
    model_tables = target.model_meter.tables
    data = model_tables[table]
    if table not in target.catalog.tables:
        wanted.put(table, 0, data, b"\xff" * len(data))
        return
    own_data = wanted.tables.get(table, b"")
    their_rows = rows(root(Layouts(model_tables, target.catalog), table, data), data)
    values = {place.path: value for place, value in their_rows if not place.path.endswith(FILLER)}
    our_rows = rows(root(layouts, table, own_data), own_data)
    places = {place.path: place for place, _ in our_rows if not place.path.endswith(FILLER)}
    if places.keys() != values.keys():
        raise InputError("the two meters have other fields")
    for path, place in places.items():
        if not path.startswith(_OWN_VALUES):
            wanted.put(table, place.offset, place.encode(values[path]), place.mask)


def _want_program(wanted: Wanted, request: pb.C1219Req, tables: Tables) -> None:
    wanted.is_meant = _passes_first_checks(request.operations, tables)
    if wanted.is_meant:
        _want_writes(wanted, request, tables)


def _want_writes(wanted: Wanted, request: pb.C1219Req, tables: Tables) -> None:
    """Want what a program's writes leave behind."""
    written = {programs.table_of(each) for each in request.operations if each.action in _WRITES}
    if written - NOT_RECORDED - tables.keys():
        raise InputError("the meter lacks the table")
    # The bits that the program sets are those that come out the same from all zeros and from all ones.
    from_zeros = programs.predict(request, lambda table: _filled(tables, table, 0x00))
    from_ones = programs.predict(request, lambda table: _filled(tables, table, 0xFF))
    for table, predicted in from_zeros.items():
        if len(predicted) != len(tables[table]):
            raise InputError("the table is too short")
        for at, (low, high) in enumerate(zip(predicted, from_ones[table], strict=True)):
            if low is None or high is None:
                wanted.unchecked.add((table, at))
                wanted.writable[table, at] = 0xFF
            elif mask := ~(low ^ high) & 0xFF:
                wanted.put(table, at, bytes((low,)), bytes((mask,)))


def _passes_first_checks(operations: Iterable[pb.Operation], tables: Tables) -> bool:
    """Whether a meter passes the compatibility reads that come before a program's first change."""
    order = parse_config(tables[GENERAL_CONFIG]).order
    for operation in operations:
        if operation.action in _CHANGES:
            break
        data = tables.get(programs.table_of(operation))
        is_checkable = programs.is_compatibility(operation) and data is not None
        if is_checkable and not programs.passes(operation, data or b"", order):
            return False
    return True


def _filled(tables: Tables, table: int, byte: int) -> bytes | None:
    return bytes((byte,)) * len(tables[table]) if table in tables else None
