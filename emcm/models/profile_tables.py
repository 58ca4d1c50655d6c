"""The tables of a new meter, from its profile's keys, bytes and fields."""

from collections.abc import Iterable
from datetime import time
from typing import Any

from emcm.formats.yaml_tree import Place as YamlPlace
from emcm.formats.yaml_tree import YamlTree, refuse_lost_number
from emcm.kernel.errors import InputError
from emcm.models.profile_form import (
    ACCESS_METHODS,
    INTEGER_FORMATS,
    MAX_TABLE_SIZE,
    MAX_TOTAL_SIZE,
    TableForm,
)
from emcm.models.profile_layers import Layers
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.ids import MANUFACTURER, MAX_NUMBER, table_name
from emcm.protocols.c1219.layouts import Layouts, Values, parse_config
from emcm.protocols.c1219.paths import FieldLocation, root
from emcm.protocols.c1219.shapes import Array, Set

_ALWAYS = (ids.GENERAL_CONFIG, ids.MANUFACTURER_ID, ids.STATUS, ids.PROCEDURE, ids.PROCEDURE_RESPONSE)
_CLOCK = (ids.TIME_IN_USE, ids.CLOCK, ids.TIME_OFFSET)
_NEED_A_CLOCK = range(50, 70)
_SECRETS = (42, 45, 46)
# The keys that make ST0 and ST1, which say nothing once the table's bytes are given.
_MADE_FROM = {
    ids.GENERAL_CONFIG: "byte_order time_format integer_format ni_format1 ni_format2 id_form access "
    "standard_version max_pending procedures",
    ids.MANUFACTURER_ID: "manufacturer model hardware_version hardware_revision "
    "firmware_version firmware_revision",
}
# A standard procedure is offered if the meter has one of the tables that it works on.
_WORKS_ON = {
    **dict.fromkeys((4, 5), (ids.SELF_READS, ids.PROFILE_STATUS, ids.HISTORY_LOG, ids.EVENT_LOG)),
    9: (ids.PREVIOUS_DEMAND_RESET, ids.SELF_READS, ids.CALENDAR),
    10: (ids.CLOCK,),
    **dict.fromkeys((16, 17), (ids.PROFILE_STATUS,)),
    21: (ids.CONTROL_STATUS,),
}
_FOR_PENDING = range(12, 16)


class TableBuilder:
    """Builds the bytes of each table of a profile. The result is in `tables`, with their `layouts`.

    ST0 comes first, as every layout depends on it. A table is its given bytes, or else a blank one, with its
    `fields` set.
    """

    def __init__(self, layers: Layers) -> None:
        self._layers = layers
        self._settings = settings = layers.settings
        self.forms = dict(settings.tables)
        self.tables: dict[int, bytes] = {}
        self.layouts = Layouts(self.tables, layers.catalog)
        self._total_size = 0
        self._check_keys()
        if not self._given_bytes(ids.GENERAL_CONFIG):
            self.forms = dict.fromkeys((*_ALWAYS, *_CLOCK), TableForm()) | self.forms
            if not settings.time_format:
                self.forms = {table: form for table, form in self.forms.items() if table not in _NEED_A_CLOCK}
        self._build(ids.GENERAL_CONFIG)
        listed = self.layouts.config.tables
        self.forms = {
            table: TableForm()
            for table in (ids.PROCEDURE, ids.PROCEDURE_RESPONSE, ids.CLOCK)
            if table in listed
        } | self.forms
        # A layout rests only on tables that were declared before it, or on the x0 that stands in for one.
        for table in dict.fromkeys((*range(10, 120, 10), *layers.catalog.tables, *self.forms)):
            if table in self.forms and table not in self.tables and not self._is_unstored(table):
                self._build(table)

    def _given_bytes(self, table: int) -> bytes:
        return self.forms[table].content() if table in self.forms else b""

    def _is_unstored(self, table: int) -> bool:
        """Say whether a table has no bytes to build: it is live, the clock, or refused and empty."""
        form = self.forms[table]
        if form.disabled or form.refuse:
            return not form.content() and not self._layers.fields(table)
        return form.live or table == ids.CLOCK

    def _check_keys(self) -> None:
        """Refuse keys that would have no effect, and content for the secret tables or the clock."""
        layers = self._layers
        for table, keys in _MADE_FROM.items():
            for key in keys.split() if self._given_bytes(table) else ():
                if key in self._settings.model_fields_set:
                    cause = f"'{key}' has no effect, as {table_name(table)} is given as bytes"
                    raise layers.error(key, cause, f"remove it, and change {table_name(table)}'s fields")
        for table in _SECRETS:
            if table in self.forms and (self.forms[table].hex or layers.fields(table)):
                raise layers.error(table, f"{table_name(table)} holds secrets", "give it only a size")
        if self._given_bytes(ids.CLOCK) or layers.fields(ids.CLOCK):
            raise layers.error(ids.CLOCK, "ST52 is the running clock", "remove its content")

    def _build(self, table: int) -> None:
        """Build one table, and add it to `tables`."""
        try:
            form = self.forms[table]
            is_empty = "hex" in form.model_fields_set and not form.hex and not form.size
            data = form.content() or (b"" if is_empty else self._blank(table))
            for tree, place, fields in self._layers.fields(table):
                for key, value in fields.items():
                    data = self._set_field(data, root(self.layouts, table, data), {key: value}, tree, place)
                    # The field may have been one that sizes the table.
                    data = data.ljust(self._size(table, data), b"\0")
            if table == ids.GENERAL_CONFIG:
                parse_config(data)
        except LayoutError as error:
            raise self._layers.error(
                table, error.cause, error.fix or "correct it, or give its bytes as hex"
            ) from None
        self._total_size += len(data)
        if self._total_size > MAX_TOTAL_SIZE:
            cause = f"with {table_name(table)}, the tables pass the limit of {MAX_TOTAL_SIZE:,} bytes in all"
            raise self._layers.error(table, cause, "use fewer or smaller tables")
        self.tables[table] = data

    def _size(self, table: int, own: bytes | Values) -> int:
        if (size := self.layouts.shape(table, own).size) > MAX_TABLE_SIZE:
            raise LayoutError(f"{table_name(table)} would have {size:,} bytes", f"keep to {MAX_TABLE_SIZE:,}")
        return size

    def _blank(self, table: int) -> bytes:
        if table not in self.layouts.catalog.tables:
            raise LayoutError(
                f"{table_name(table)} has no bytes and no layout",
                "give it a size or hex, or name its layout file",
            )
        values = self._first_values(table)
        self._size(table, values)  # refuses a huge table before it is made
        return self.layouts.encode(table, values)

    def _first_values(self, table: int) -> Values:
        """Return the fields that a blank table takes from the keys of the profile."""
        given = self._settings
        zone = self._settings.zone_offset_minutes
        match table:
            case ids.GENERAL_CONFIG:
                return self._general_config()
            case ids.MANUFACTURER_ID:
                return {
                    "MANUFACTURER": given.manufacturer,
                    "ED_MODEL": given.model,
                    "HW_VERSION_NUMBER": given.hardware_version,
                    "HW_REVISION_NUMBER": given.hardware_revision,
                    "FW_VERSION_NUMBER": given.firmware_version,
                    "FW_REVISION_NUMBER": given.firmware_revision,
                }
            case ids.STATUS:
                return {"ED_MODE": {"METERING_FLAG": 1}}
            case ids.TIME_IN_USE:
                return {
                    "TIME_FUNC_FLAG2": {"CAP_DST_AUTO_FLAG" if zone is None else "CAP_TM_ZN_OFFSET_FLAG": 1}
                }
            case ids.TIME_OFFSET:
                return {"DST_TIME_EFF": time(2), "DST_TIME_AMT": 60, "STD_TIME_ZONE_OFFSET": zone}
        return {}

    def _general_config(self) -> Values:
        """Return ST0's fields, from the keys of the profile and the tables that it has."""
        given = self._settings
        status = self._given_bytes(ids.STATUS)
        if status and not 4 <= len(status) <= 4 + 255:
            raise self._layers.error(ids.STATUS, "ST3 has the wrong size", "give it 4 to 259 bytes")
        writable = [ids.PROCEDURE, *(table for table, form in self.forms.items() if form.writable)]
        sets = {
            **_st0_sets("TBLS_USED", self.forms),
            **_st0_sets("PROC_USED", [*self._standard_procedures(), *given.actions]),
        }
        return {
            "FORMAT_CONTROL_1": {"DATA_ORDER": given.byte_order == "big", "CHAR_FORMAT": 1},
            "FORMAT_CONTROL_2": {
                "TM_FORMAT": given.time_format,
                "DATA_ACCESS_METHOD": ACCESS_METHODS.index(given.access),
                "ID_FORM": given.id_form == "bcd",
                "INT_FORMAT": INTEGER_FORMATS.index(given.integer_format),
            },
            "FORMAT_CONTROL_3": {"NI_FORMAT1": given.ni_format1, "NI_FORMAT2": given.ni_format2},
            "DEVICE_CLASS": given.manufacturer.encode().ljust(4),
            "NAMEPLATE_TYPE": 2,
            "MAX_PROC_PARM_LENGTH": 32,
            "MAX_RESP_DATA_LEN": 32,
            "STD_VERSION_NO": given.standard_version,
            "DIM_MFG_STATUS_USED": len(status) - 4 if status else 2,
            "NBR_PENDING": given.max_pending,
            **{f"DIM_{name}": max(members, default=0) // 8 + 1 for name, members in sets.items()},
            **sets,
            **_st0_sets("TBLS_WRITE", writable),
        }

    def _standard_procedures(self) -> list[int]:
        if self._settings.procedures is not None:
            return self._settings.procedures
        return [
            procedure
            for procedure in self.layouts.catalog.procedures
            if procedure < MANUFACTURER
            and not self.forms.keys().isdisjoint(_WORKS_ON.get(procedure, _ALWAYS))
            and (procedure not in _FOR_PENDING or self._settings.max_pending)
        ]

    def _set_field(
        self, data: bytes, place: FieldLocation, value: Any, tree: YamlTree, at: YamlPlace
    ) -> bytes:
        """Return `data` with a field set to a value from the YAML, which may be a mapping or a list."""
        try:
            if isinstance(value, dict):
                for key, inner in value.items():
                    data = self._set_field(data, _find(place, key, tree, (*at, key)), inner, tree, (*at, key))
            elif isinstance(value, list) and isinstance(place.shape, Array):
                for number, inner in enumerate(value):
                    data = self._set_field(
                        data, _find(place, f"[{number}]", tree, (*at, number)), inner, tree, (*at, number)
                    )
            elif isinstance(value, list) and isinstance(place.shape, Set):
                data = place.put(data, place.parse(",".join(map(str, value))))
            elif isinstance(value, str):
                parsed = place.parse(str(value))
                if isinstance(parsed, str):
                    refuse_lost_number(value)
                data = place.put(data, parsed)
            else:
                raise InputError(f"{place.path} needs a single value", "give it one")
        except InputError as error:
            raise error.at(tree.name, tree.line(at)) from None
        return data


def _find(place: FieldLocation, steps: str, tree: YamlTree, at: YamlPlace) -> FieldLocation:
    try:
        return place.find(steps)
    except InputError as error:
        raise error.at(tree.name, tree.line(at)) from None


def _st0_sets(name: str, members: Iterable[int]) -> dict[str, list[int]]:
    """Split ids into ST0's pair of sets: the standard's and the manufacturer's."""
    members = sorted(members)
    return {
        f"STD_{name}": [each for each in members if each < MANUFACTURER],
        f"MFG_{name}": [each & MAX_NUMBER for each in members if each >= MANUFACTURER],
    }
