"""Reading a target file, which says what should be true of some meters.

All that can be checked without a meter is checked here. `fitting.py` then works out what the target means for
each kind of meter. docs/reference/rollouts.md describes the keys.
"""

# pydantic copies a mutable default for each instance.
# ruff: noqa: RUF012

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator

from emcm.client.snapshot import PRIVATE_TABLES
from emcm.formats.files import read_text
from emcm.formats.forms import Form, Name, fill, format_version, typed
from emcm.formats.values import quoted
from emcm.formats.yaml_tree import Place, YamlScalar, YamlTree, parse_yaml
from emcm.kernel.errors import InputError, suggest
from emcm.models.profile_file import load_profile, shipped_profiles
from emcm.program import source as sources
from emcm.program.masking import mask_error
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.calendar import CALENDAR_SCHEMA, ReadableCalendar, read_calendar
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.declarations import LayoutCatalog
from emcm.protocols.c1219.ids import parse_table, table_name
from emcm.protocols.c1219.layout_file import parse_layouts, standard_catalog
from emcm.protocols.c1219.paths import split_path
from emcm.rollout.configuration import READING_TABLES, Configuration
from emcm.rollout.vendor_steps import VendorSteps
from emcm.workbench.clone import layout_paths

FORMAT = 1

# They say which meter it is, so they are never set, and never copied from another.
_IDENTITY_TABLES = (ids.GENERAL_CONFIG, ids.MANUFACTURER_ID)
_YAML_NULLS = ("null", "Null", "NULL", "~")
_AS_LIST = BeforeValidator(lambda given: [given] if isinstance(given, str) else given)


class _LikeForm(Form):
    """The `like` block."""

    profile: Name
    tables: Annotated[list[Annotated[int, typed(parse_table)]], _AS_LIST]


class TargetForm(Form):
    """The top-level keys of a target file."""

    format: Annotated[int, format_version(FORMAT)] = FORMAT
    layouts: Annotated[list[Name], _AS_LIST] = []
    only: dict[str, Any] = {}
    fields: dict[str, Any] = {}
    calendar: Any = None
    like: _LikeForm | None = None
    before: list[Any] = []
    after: list[Any] = []


class FieldSetting(NamedTuple):
    """One entry of `fields` or `only`."""

    table: int
    path: str
    # As it was typed. In `only`, a list gives alternatives. In `fields`, it gives a set or an array.
    value: YamlScalar | list[YamlScalar]
    place: Place  # in the file


@dataclass(frozen=True, eq=False)
class Target:
    """A target file that has been read. It holds all that it needs from other files."""

    tree: YamlTree
    text: str
    catalog: LayoutCatalog
    only: Sequence[FieldSetting]
    fields: Sequence[FieldSetting]
    calendar: ReadableCalendar | None
    # The meter that `like` names, and the tables to take from it.
    model_meter: Configuration | None
    like_tables: Sequence[int]
    before: VendorSteps
    after: VendorSteps

    @contextmanager
    def errors_at(self, place: Place) -> Iterator[None]:
        """Give any error of the block this file's name and the line of `place`, unless it has its own."""
        with _errors_at(self.tree, place):
            yield

    def to_plain(self) -> dict[str, Any]:
        """Return it as a value for JSON, from which `target_from_plain` builds it again with no file."""
        return {
            "name": self.tree.name,
            "text": self.text,
            "layouts": self.catalog.files,
            "like": None if self.model_meter is None else self.model_meter.to_json(),
        }


def load_target(path: Path) -> Target:
    """Read a target file and the files that it names. Raises InputError, with the line."""
    return parse_target(read_text(path), str(path), path.parent)


def parse_target(text: str, name: str, folder: Path = Path()) -> Target:
    """Do as `load_target` does, with a file's text. The files that it names are relative to `folder`."""
    try:
        tree = parse_yaml(text, name)
        if isinstance(tree.data, dict) and "steps" in tree.data:
            raise tree.error(("steps",), "this is a program, and a target is needed", "name a target file")
        form = fill(TargetForm, tree)
        catalog, model_meter = _load_named_files(tree, form, folder)
        return _build(tree, text, form, catalog, model_meter)
    except InputError as error:
        raise mask_error(error, text.encode(errors="replace")) from None


def target_from_plain(plain: Mapping[str, Any]) -> Target:
    tree = parse_yaml(plain["text"], plain["name"])
    model_meter = None if plain["like"] is None else Configuration.from_json(plain["like"])
    return _build(tree, plain["text"], fill(TargetForm, tree), catalog_of(plain["layouts"]), model_meter)


def catalog_of(files: Sequence[Sequence[str]]) -> LayoutCatalog:
    """Build a catalog again from its `files`."""
    catalog = standard_catalog()
    for name, text in files:
        catalog = parse_layouts(text, name, catalog)
    return catalog


def target_schema() -> str:
    """Return the JSON Schema of a target file. Its calendar and its steps come from their own schemas."""
    schema = json.loads(resources.files(__package__).joinpath("target.schema.json").read_text("utf-8"))
    program = json.loads(sources.schema("yaml"))
    calendar = dict(CALENDAR_SCHEMA)
    schema["$defs"] |= program["$defs"] | calendar.pop("$defs", {})
    schema["$defs"]["steps"] = program["properties"]["steps"]
    schema["$defs"]["calendar"] = calendar
    return json.dumps(schema, indent=2)


def _load_named_files(
    tree: YamlTree, form: TargetForm, folder: Path
) -> tuple[LayoutCatalog, Configuration | None]:
    """Return the layouts that apply, and the meter that `like` names. That meter brings its own layouts."""
    files = []
    model_meter = None
    if form.like is not None:
        with _errors_at(tree, ("like", "profile")):
            profile = load_profile(form.like.profile, folder)
        model_meter = Configuration.of_profile(profile)
        files += profile.layouts.catalog.files
    for index, name in enumerate(form.layouts):
        named = name if name.lower() in shipped_profiles() else str(folder / name)
        with _errors_at(tree, ("layouts", index)):
            files += [(str(path), read_text(path)) for path in layout_paths(named)]
    return catalog_of(files), model_meter


def _build(
    tree: YamlTree, text: str, form: TargetForm, catalog: LayoutCatalog, model_meter: Configuration | None
) -> Target:
    """Check each part of a target, and that the parts agree."""
    calendar = None
    if form.calendar is not None:
        calendar = read_calendar(tree.part(("calendar",), form.calendar))
    target = Target(
        tree,
        text,
        catalog,
        only=[_read_setting(tree, "only", path, value, catalog) for path, value in form.only.items()],
        fields=[_read_setting(tree, "fields", path, value, catalog) for path, value in form.fields.items()],
        calendar=calendar,
        model_meter=model_meter,
        like_tables=form.like.tables if form.like else (),
        before=VendorSteps.read(tree.part(("before",), form.before)),
        after=VendorSteps.read(tree.part(("after",), form.after)),
    )
    for setting in target.fields:
        with target.errors_at(setting.place):
            _check_settable(target, setting.table)
    for index, table in enumerate(target.like_tables):
        with target.errors_at(("like", "tables", index)):
            _check_copyable(target, table)
    sets_something = target.fields or target.like_tables or calendar is not None
    for key, steps in (("before", form.before), ("after", form.after)):
        if steps and not sets_something:
            cause = f"'{key}' runs only around writes, and this target sets nothing"
            raise tree.error((key,), cause, "add fields or a calendar, or write a program")
    return target


def _read_setting(tree: YamlTree, key: str, path: str, value: Any, catalog: LayoutCatalog) -> FieldSetting:
    place = key, path
    with _errors_at(tree, place):
        table = _check_path(path, catalog)
        values = value if isinstance(value, list) else [value]
        if value is None or None in values or (key == "only" and not values):
            raise InputError(f"{quoted(path)} has no value", 'give it one, or "" for blank text')
        if not all(isinstance(each, str) for each in values):
            raise InputError(
                f"{quoted(path)} needs a single value", "give each field a line with its whole path"
            )
        for each in values:
            if each.source in _YAML_NULLS:
                raise InputError(
                    f"{quoted(each)} is YAML's word for no value", 'put it in quotes, or give "" for blank'
                )
            if each.cut_short:
                raise InputError(f"a '#' ends {quoted(each)} and starts a comment", "put the text in quotes")
            if "\n" in each.source.strip():
                raise InputError(f"the value of {quoted(path)} has several lines", "keep it on one")
    return FieldSetting(table, path, value, place)


def _check_path(path: str, catalog: LayoutCatalog) -> int:
    """Refuse a path that no meter could have, and return its table."""
    table, steps = split_path(path)
    name = table_name(table)
    if table in PRIVATE_TABLES:
        raise InputError(f"{name} may hold a secret, so it is never read", "change it with a program")
    _check_is_no_reading(table)
    if table not in catalog.tables:
        raise InputError(
            f"{name} has no known layout", "name its layout file, or its profile, under 'layouts'"
        )
    if not steps.strip():
        raise InputError(f"{name} is a whole table", "name one of its fields, like ST6.TARIFF_ID")
    known = set(catalog.tables[table].body.names())
    for field in re.sub(r"\[ *[0-9]+ *\]", "", steps).upper().strip().split(".")[1:]:
        if field not in known:
            raise InputError(f"{name} has no field {quoted(field)}", suggest(field, sorted(known)))
    return table


def _check_is_no_reading(table: int) -> None:
    if table in READING_TABLES:
        cause = f"a meter changes {table_name(table)} by itself, so it is no configuration"
        raise InputError(cause, "use a program for it")


def _check_settable(target: Target, table: int) -> None:
    name = table_name(table)
    _check_is_no_reading(table)
    if table in _IDENTITY_TABLES:
        raise InputError(f"{name} says which meter it is, and can't be set", "to choose meters, use 'only'")
    if table == ids.CALENDAR and target.calendar is not None:
        raise InputError("'calendar' already gives all of ST54", "keep one of the two")


def _check_copyable(target: Target, table: int) -> None:
    assert target.model_meter is not None
    _check_settable(target, table)
    if table == ids.DEVICE_ID:
        raise InputError("ST5 is each meter's own id, and must not be copied to others", "remove it")
    if table not in target.model_meter.tables:
        raise InputError(f"that profile has no {table_name(table)} to copy", "remove it, or name another")


@contextmanager
def _errors_at(tree: YamlTree, place: Place) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise error.at(tree.name, tree.line(place)) from None
    except LayoutError as error:
        raise tree.error(place, error.cause, "") from None
