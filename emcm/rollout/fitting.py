"""Working out what a target means for one kind of meter.

Each name is resolved against that meter's own ST0 and dimension tables, so one target serves meters with
different byte orders and sizes. Where the target does not fit, an InputError has its line and the cause.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from emcm.formats.yaml_tree import Place
from emcm.kernel.errors import InputError
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.calendar import encode_calendar
from emcm.protocols.c1219.dependencies import Byte, bytes_deciding_field
from emcm.protocols.c1219.display import FieldRow, rows
from emcm.protocols.c1219.ids import MANUFACTURER, table_name
from emcm.protocols.c1219.paths import AbsentFieldError, FieldLocation, locate, root
from emcm.protocols.c1219.shapes import FILLER, Array, Set
from emcm.rollout.configuration import (
    KIND_OF_METER,
    UTILITY_INFORMATION,
    Configuration,
    own_ranges,
)
from emcm.rollout.edit import Bits, Edit, bits_of
from emcm.rollout.target import FieldSetting, Target


class FittedTarget(NamedTuple):
    """A target as it is for one kind of meter."""

    edit: Edit
    # The bytes that the places and the encodings in `edit` were worked out from.
    rests_on: frozenset[Byte]


class TargetFitter:
    """Fits one target to one configuration."""

    def __init__(self, target: Target, configuration: Configuration) -> None:
        self._target = target
        self._configuration = configuration
        self._layouts = configuration.layouts(target.catalog)
        self._wanted: dict[Byte, Bits] = {}
        self._rests_on: set[Byte] = set()
        # The part of the file that set each byte last.
        self._origins: dict[Byte, Place] = {}

    # Which meters it is for

    def why_left_alone(self) -> str | None:
        """Say which entry of `only` this meter does not meet, if any."""
        for setting in self._target.only:
            with self._target.errors_at(setting.place):
                if setting.table in self._configuration.refused:
                    raise InputError(self._configuration.why_missing(setting.table))
                place = self._locate_if_there(setting)
                if place is None:
                    return f"it has no {setting.path}, which `only` asks for"
                found = place.decode(self._configuration.tables[setting.table])
                choices = setting.value if isinstance(setting.value, list) else [setting.value]
                if not any(_is_value(place, str(choice), found) for choice in choices):
                    return f"{place.path} is {FieldRow(place, found).text}, which `only` does not list"
        return None

    def choosing_masks(self) -> dict[Byte, int]:
        """Return the bits that `only` looks at in this meter, and those that decide where they are."""
        masks: dict[Byte, int] = {}
        for setting in self._target.only:
            place = self._locate_if_there(setting)
            if place is None:
                continue
            own_masks = {(setting.table, at): mask for at, mask in enumerate(place.mask, place.offset)}
            deciding = dict.fromkeys(bytes_deciding_field(self._layouts, setting.table, place), 0xFF)
            for byte, mask in (*own_masks.items(), *deciding.items()):
                masks[byte] = masks.get(byte, 0) | mask
        return masks

    def _locate_if_there(self, setting: FieldSetting) -> FieldLocation | None:
        if setting.table not in self._configuration.tables:
            return None
        try:
            return locate(self._layouts, setting.path)[1]
        except AbsentFieldError:
            return None

    # What it wants

    def fit(self) -> FittedTarget:
        """Return what should be in this meter. `fields` wins over `like`, where both give a field."""
        target = self._target
        for index, table in enumerate(target.like_tables):
            with target.errors_at(("like", "tables", index)):
                self._copy_table(table, ("like", "tables", index))
        if target.calendar is not None:
            with target.errors_at(("calendar",)):
                self._set_calendar()
        for setting in target.fields:
            with target.errors_at(setting.place):
                self._set_field(setting)
        edit = Edit(self._wanted)
        for place in sorted(edit.missing_from(self._configuration)):
            with target.errors_at(self._origins[place]):
                self._check_changeable(place)
        return FittedTarget(edit, frozenset(self._rests_on))

    def _check_changeable(self, place: Byte) -> None:
        table, _ = place
        if table not in self._configuration.formats.writable:
            raise InputError(f"{table_name(table)} can't be written in this meter, says its ST0")
        if place in self._rests_on:
            cause = "it changes the layout of another thing that the target sets"
            raise InputError(cause, "make the two changes in two rollouts")

    def _set_field(self, setting: FieldSetting) -> None:
        self._require_table(setting.table)
        _, whole = locate(self._layouts, setting.path)
        for place, text in _single_values(whole, setting.value):
            if not place.size:
                raise InputError(f"{place.path} has no bytes in this meter")
            self._want(setting.table, place, place.encode(place.parse(text)), setting.place)

    def _set_calendar(self) -> None:
        assert self._target.calendar is not None
        if ids.CALENDAR in self._configuration.refused:
            raise InputError(self._configuration.why_missing(ids.CALENDAR))
        data = encode_calendar(self._target.calendar, self._layouts)
        for part in root(self._layouts, ids.CALENDAR).parts():
            self._want(ids.CALENDAR, part, data[part.offset : part.offset + part.size], ("calendar",))
        # The calendar was checked against the number of tiers.
        if ids.REGISTER_LIMITS in self._configuration.tables:
            _, tiers = locate(self._layouts, "ST21.NBR_TIERS")
            self._rests_on.add((ids.REGISTER_LIMITS, tiers.offset))

    def _copy_table(self, table: int, origin: Place) -> None:
        """Want each field of a table as the meter of `like` has it, but for a meter's own values."""
        model_meter = self._target.model_meter
        assert model_meter is not None
        self._require_table(table)
        if table & MANUFACTURER and table not in self._target.catalog.tables:
            self._copy_bytes(table, model_meter, origin)
            return
        model_data = model_meter.tables[table]
        model_whole = root(model_meter.layouts(self._target.catalog), table, model_data)
        own_data = self._configuration.tables[table]
        own_whole = root(self._layouts, table, own_data)
        theirs = _fields_by_path(model_whole, model_data)
        ours = _fields_by_path(own_whole, own_data)
        if unmatched := [path for path in theirs | ours if path not in theirs or path not in ours]:
            has_it = "this meter has" if unmatched[0] in ours else "this meter lacks"
            raise InputError(f"{has_it} {unmatched[0]}, unlike that profile", "set the fields one by one")
        # The values are written in this meter's own formats, with the bits that have no name.
        data = own_whole.encode(model_whole.decode(model_data))
        for part in own_whole.parts():
            if not self._is_own_value(table, part):
                self._want(table, part, data[part.offset : part.offset + part.size], origin)

    def _copy_bytes(self, table: int, model_meter: Configuration, origin: Place) -> None:
        """Want a table that has no layout as it is. That is sound only in the very same kind of meter."""
        data = model_meter.tables[table]
        is_same_kind = self._configuration.agrees_with(model_meter, KIND_OF_METER)
        if not is_same_kind or len(data) != len(self._configuration.tables[table]):
            cause = f"{table_name(table)} has no layout, and that profile is another kind of meter"
            raise InputError(cause, "name its layout file under 'layouts', or choose meters with 'only'")
        copied = bits_of(table, 0, data)
        self._wanted |= copied
        self._origins |= dict.fromkeys(copied, origin)

    def _is_own_value(self, table: int, place: FieldLocation) -> bool:
        general = self._configuration.tables[ids.GENERAL_CONFIG]
        return table == UTILITY_INFORMATION and any(place.offset in own for own in own_ranges(general))

    def _require_table(self, table: int) -> None:
        if table not in self._configuration.tables:
            raise InputError(self._configuration.why_missing(table))

    def _want(self, table: int, place: FieldLocation, data: bytes, origin: Place) -> None:
        """Add a field's bits to the edit. Two entries of `fields` may not disagree about a bit."""
        if place.offset + place.size > len(self._configuration.tables[table]):
            raise InputError(f"this meter's {table_name(table)} ends before {place.path} does")
        for byte, bits in bits_of(table, place.offset, data, place.mask).items():
            earlier = self._wanted.get(byte)
            if earlier is not None and self._origins[byte][0] == "fields" and bits.contradicts(earlier):
                line = self._target.tree.line(self._origins[byte])
                raise InputError(f"{place.path} is given another value on line {line}", "keep one")
            self._wanted[byte] = bits.laid_over(earlier)
            self._origins[byte] = origin
        self._rests_on |= bytes_deciding_field(self._layouts, table, place)


def _single_values(place: FieldLocation, value: Any) -> Iterator[tuple[FieldLocation, str]]:
    """Yield each place that a setting gives a value, with its text. A list gives a set, or a whole array."""
    if not isinstance(value, list):
        yield place, str(value)
    elif isinstance(place.shape, Set):
        yield place, ",".join(value)
    elif not isinstance(place.shape, Array):
        raise InputError(f"{place.path} needs a single value", "give it one")
    elif len(value) != place.shape.count:
        raise InputError(
            f"{place.path} has {place.shape.count} elements in this meter, and {len(value)} are given"
        )
    else:
        yield from zip(place.parts(), map(str, value), strict=True)


def _is_value(place: FieldLocation, text: str, found: Any) -> bool:
    """Whether a field holds the value that was typed. Meters pad text with spaces, or with NULs."""
    wanted = place.parse(text)
    if isinstance(wanted, str) and isinstance(found, str) and wanted.rstrip(" ") == found.rstrip(" \0"):
        return True
    try:
        return place.encode(wanted) == place.encode(found)
    except InputError:
        return False  # a field that is too small for the value does not hold it


def _fields_by_path(whole: FieldLocation, data: bytes) -> dict[str, FieldRow]:
    return {row.place.path: row for row in rows(whole, data) if not row.place.path.endswith(f".{FILLER}")}
