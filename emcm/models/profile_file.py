"""Loading a profile, shipped or a user's own, and refusing one that no meter could follow."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from emcm.formats.values import storable
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError, suggest
from emcm.models.profile import ElectricService, Profile, RelayConfig, TableGuard
from emcm.models.profile_form import MAX_TABLE_SIZE, REFUSALS, TableForm
from emcm.models.profile_layers import Layers, read_layers, shipped_profiles
from emcm.models.profile_tables import TableBuilder
from emcm.models.quantities import MEASUREMENTS
from emcm.models.setup import setup_for
from emcm.protocols.c1218.services import ResponseCode
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.declarations import LayoutCatalog
from emcm.protocols.c1219.ids import MANUFACTURER, procedure_name, table_name
from emcm.protocols.c1219.layouts import Layouts
from emcm.protocols.c1219.lists import list_shape
from emcm.protocols.c1219.paths import locate

__all__ = ["build_profile", "load_profile", "shipped_profiles", "split_mode"]

# What a client may read before it has given the password.
_OPEN_TABLES = (ids.GENERAL_CONFIG, ids.MANUFACTURER_ID)
_PROGRAMMING = frozenset((*range(10, 17), 20, 21, 22, 27, 50, 51, ids.CALENDAR, 60, 61, 62, 70, 71, 110, 111))
_DISPLAY_SIZES = frozenset((30, 31))
_CAN_LIVE = (ids.REGISTERS, ids.PRESENT_VALUES, ids.CLOCK_STATE, ids.PROFILE_STATUS, *ids.PROFILE_DATA)
_LARGEST_ZONE_MINUTES = 14 * 60


def load_profile(name: str, folder: Path = Path(), mode: str | None = None) -> Profile:
    """Load a shipped profile by its name, or a file by its path from `folder`.

    `kv2c:demand` chooses a mode of a shipped one. Raises InputError, with the file and line, for a bad
    profile.
    """
    name, named_mode = split_mode(name)
    if name in shipped_profiles():
        return _load_shipped(name, mode or named_mode)
    # A user's file is read each time, as it may have changed, and so may any that it names.
    return build_profile(storable(name), read_layers(name, folder, mode))


@lru_cache(maxsize=32)
def _load_shipped(name: str, mode: str | None) -> Profile:
    """Build a shipped profile once, for all the fleets of this process. Nothing may change a `Profile`."""
    return build_profile(name, read_layers(name, Path(), mode))


def split_mode(name: str) -> tuple[str, str | None]:
    """Split a name like `kv2c:demand` into a shipped profile and its mode. A file's path stays whole."""
    base, _, mode = name.lower().partition(":")
    if base in shipped_profiles():
        return base, mode or None
    return name, None


def build_profile(name: str, layers: Layers) -> Profile:
    """Make the profile that the layers describe. Raises InputError if no meter could follow it."""
    profile = _build(name, layers)
    _check(profile, layers)
    return _with_configuration_error(profile)


def _with_configuration_error(profile: Profile) -> Profile:
    """Set ST3's flag in a meter that starts with a senseless calendar. A clone keeps its own ST3."""
    has_flag = profile.live and ids.STATUS in profile.tables
    if not has_flag or ids.CALENDAR not in setup_for(profile).problems:
        return profile
    flag = locate(profile.layouts, "ST3.CONFIGURATION_ERROR_FLAG")[1]
    tables = {**profile.tables, ids.STATUS: flag.put(profile.tables[ids.STATUS], 1)}
    return replace(profile, tables=tables, layouts=Layouts(tables, profile.layouts.catalog))


def _build(name: str, layers: Layers) -> Profile:
    """Make the profile that the merged files describe."""
    given = layers.settings
    built = TableBuilder(layers)
    forms = built.forms
    config = built.layouts.config
    guards = {table: _guard(table, form) for table, form in forms.items()}
    # A clone's ST0 says what is writable, unless a table's own key does.
    writable = {
        table
        for table, form in forms.items()
        if (form.writable if "writable" in form.model_fields_set else table in config.writable)
    }
    zone_minutes = given.zone_offset_minutes
    if zone_minutes is None:
        zone_minutes = _own_zone(built.layouts)
    programming = _programming_tables(layers.catalog)
    return Profile(
        name=name,
        mode=layers.mode,
        config=config,
        layouts=built.layouts,
        tables=built.tables,
        live=frozenset(table for table, form in forms.items() if form.live),
        writable=frozenset(writable | forms.keys() & {ids.PROCEDURE}),
        programming=programming,
        setup_tables=programming | _DISPLAY_SIZES,
        guards={table: guard for table, guard in guards.items() if guard != TableGuard()},
        default_table=given.default_table,
        actions=given.actions,
        service=ElectricService(
            given.load,
            given.daily_kwh,
            given.solar_share,
            given.phases,
            given.volts,
            given.hertz,
            given.history // SECOND,
            given.disturbance_every // SECOND,
        ),
        relays=RelayConfig(
            given.relays,
            given.closed_level,
            given.arm_timeout // SECOND,
            given.relay_flags,
            given.point_flags,
        ),
        flag_tables=tuple(given.flag_tables),
        price_tier=given.price_tier,
        quality_log=given.quality_log,
        quality_switch=given.quality_switch,
        zone_offset_minutes=zone_minutes,
        max_packet_size=given.max_packet_size,
        max_packets=given.max_packets,
        cuts_full_reads=given.oversized_read == "cut",
    )


def _programming_tables(catalog: LayoutCatalog) -> frozenset[int]:
    needs = [each.needs for each in catalog.tables.values() if not each.is_provisional]
    return _PROGRAMMING.union(*needs) - {ids.GENERAL_CONFIG}


def _guard(table: int, form: TableForm) -> TableGuard:
    is_open = table in _OPEN_TABLES and "read_level" not in form.model_fields_set
    refusal = None
    if form.refuse:
        refusal = ResponseCode(REFUSALS[form.refuse])
    elif form.disabled:
        refusal = ResponseCode.IAR
    return TableGuard(
        0 if is_open else form.read_level, form.write_level, form.read_after, form.write_after, refusal
    )


def _own_zone(layouts: Layouts) -> int | None:
    """Return the meter's own minutes east of UTC, if ST53 gives a possible number."""
    with suppress(LayoutError):
        minutes = layouts.value(ids.TIME_OFFSET, "STD_TIME_ZONE_OFFSET")
        if minutes is not None and abs(minutes) <= _LARGEST_ZONE_MINUTES:
            return int(minutes)
    return None


def _check(profile: Profile, layers: Layers) -> None:
    """Refuse a profile whose keys name tables, procedures or fields that it lacks."""
    for table, guard in profile.guards.items():
        for procedure in (guard.read_after, guard.write_after):
            if procedure is not None and procedure not in profile.config.procedures:
                cause = f"{table_name(table)} waits for {procedure_name(procedure)}, which the meter lacks"
                raise layers.error(table, cause, f"add '{procedure_name(procedure)}: accept' to actions")
    for table in sorted(profile.live):
        try:
            _check_live(profile, table)
        except LayoutError as error:
            fix = error.fix or "correct the tables that it rests on"
            raise layers.error(table, f"{table_name(table)} can't be live: {error.cause}", fix) from None
    for key in ("default_table", "quality_log"):
        if (table := getattr(profile, key)) is not None and table not in profile.config.tables:
            raise layers.error(key, f"the meter has no {table_name(table)}", "add it to tables")
    for table in profile.flag_tables:
        if table not in profile.tables or table in profile.programming:
            raise layers.error(
                "flag_tables", f"{table_name(table)} is not a table of flags here", "remove it"
            )
    if profile.quality_log is not None and list_shape(profile.layouts, profile.quality_log) is None:
        raise layers.error(
            "quality_log", "that table is not laid out as a log", "give it ST74's header, then an array"
        )
    if profile.relays.count and ids.CONTROL_STATUS not in profile.tables:
        raise layers.error("relays", "relays need ST111 and ST112", "add them to tables")
    paths = {
        "relay_flags": profile.relays.flags.values(),
        "point_flags": profile.relays.point_flags.values(),
        "quality_switch": filter(None, [profile.quality_switch]),
    }
    for key, named in paths.items():
        for path in named:
            _check_flag(profile, layers, key, path)


def _check_live(profile: Profile, table: int) -> None:
    """Raise LayoutError if the emulator can't work this table out."""
    if table in profile.writable:
        raise LayoutError("it is writable", "choose one")
    if table < MANUFACTURER and table not in _CAN_LIVE:
        raise LayoutError(
            "the emulator does not work it out", "use one of " + ", ".join(map(table_name, _CAN_LIVE))
        )
    if problem := setup_for(profile).problems.get(table):
        raise problem
    shape = profile.layouts.shape(table)
    if shape.size > MAX_TABLE_SIZE:
        raise LayoutError(f"it would have {shape.size:,} bytes", f"keep to {MAX_TABLE_SIZE:,}")
    for name in shape.members if table >= MANUFACTURER else ():
        if name not in MEASUREMENTS:
            raise LayoutError(f"{name} is not a measurement", suggest(name, MEASUREMENTS))


def _check_flag(profile: Profile, layers: Layers, key: str, path: str) -> None:
    try:
        table, place = locate(profile.layouts, path)
        place.put(profile.tables.get(table, b""), 1)
    except (InputError, LayoutError) as error:
        raise layers.error(key, error.cause, error.fix or "name a flag of a table that is not live") from None
