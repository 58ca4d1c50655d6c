"""Merging a profile file with the files that it extends, and with its chosen mode. Later layers win."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from emcm.formats.files import read_text
from emcm.formats.forms import fill
from emcm.formats.values import quoted
from emcm.formats.yaml_tree import Place, YamlTree, parse_yaml
from emcm.kernel.errors import InputError, suggest
from emcm.models.profile_form import MAX_LAYOUT_FILES, ProfileForm, ProfileKeys, TableForm
from emcm.protocols.c1219.declarations import LayoutCatalog
from emcm.protocols.c1219.ids import parse_table
from emcm.protocols.c1219.layout_file import load_layouts, standard_catalog

SHIPPED = Path(__file__).parent / "profiles"
# A clone holds its load profile as hex.
MAX_PROFILE_BYTES = 8 << 20
_MOST_FILES = 16
_CONTENT = frozenset(("hex", "size", "fill", "live"))


@dataclass(frozen=True, slots=True)
class Layer:
    """The keys of one file or of one mode, and where they stand in the YAML, for errors."""

    form: ProfileKeys
    tree: YamlTree
    place: Place = ()

    def table_place(self, table: int) -> Place:
        holder: Any = self.tree.data
        for key in self.place:
            holder = holder[key]
        return (*self.place, "tables", next(key for key in holder["tables"] if parse_table(key) == table))


class Layers:
    """All the layers of a profile. `settings` is their merged keys."""

    def __init__(self, files: list[Layer], catalog: LayoutCatalog, mode: str | None) -> None:
        forms = [layer.form for layer in files if isinstance(layer.form, ProfileForm)]
        self.catalog = catalog
        files_mode = next((form.mode for form in reversed(forms) if form.mode), None)
        chosen_mode = mode or files_mode
        self.mode = chosen_mode.lower() if chosen_mode else None
        self._layers: list[Layer] = []
        for layer, form in zip(files, forms, strict=True):
            chosen = [name for name in form.modes if name.lower() == self.mode]
            self._layers.append(layer)
            self._layers += [Layer(form.modes[name], layer.tree, ("modes", name)) for name in chosen]
        no_file_has_the_mode = len(self._layers) == len(files)
        if self.mode and no_file_has_the_mode:
            names = [name for form in forms for name in form.modes]
            cause = f"the profile has no mode {quoted(self.mode)}"
            fix = suggest(self.mode, names) if names else "leave the mode out"
            raise InputError(cause, fix) if mode else self.error("mode", cause, fix)
        self.settings = self._merged()

    def fields(self, table: int) -> list[tuple[YamlTree, Place, dict[str, Any]]]:
        """Return each layer's `fields` for a table, since the last layer that gave its content afresh."""
        found: list[tuple[YamlTree, Place, dict[str, Any]]] = []
        for layer in self._layers:
            if (given := layer.form.tables.get(table)) is not None:
                if _starts_afresh(given):
                    found.clear()
                if given.fields:
                    found.append((layer.tree, (*layer.table_place(table), "fields"), given.fields))
        return found

    def error(self, key: str | int, cause: str, fix: str) -> InputError:
        """Make an error that points at the last place to give a key, or a table."""
        for layer in reversed(self._layers):
            if isinstance(key, int) and key in layer.form.tables:
                return layer.tree.error(layer.table_place(key), cause, fix)
            if key in layer.form.model_fields_set:
                return layer.tree.error((*layer.place, key), cause, fix)
        return self._layers[-1].tree.error((), cause, fix)

    def _merged(self) -> ProfileKeys:
        changes: dict[str, Any] = {}
        tables: dict[int, TableForm] = {}
        for layer in self._layers:
            for key in layer.form.model_fields_set & ProfileKeys.model_fields.keys():
                value = getattr(layer.form, key)
                changes[key] = changes.get(key, {}) | value if isinstance(value, dict) else value
            for table, given in layer.form.tables.items():
                tables[table] = _merge_table(tables[table], given) if table in tables else given
                if given.absent:
                    del tables[table]
        return ProfileKeys().model_copy(update=changes | {"tables": tables})


def shipped_profiles() -> list[str]:
    return list(_shipped_names())


@cache
def _shipped_names() -> tuple[str, ...]:
    return tuple(sorted(path.stem for path in SHIPPED.glob("*.yaml")))


def read_layers(name: str, folder: Path, mode: str | None) -> Layers:
    files, catalog = _read(name, folder, ())
    return Layers(files, catalog, mode)


def read_layers_under(top: Layer, base: str, folder: Path, mode: str | None) -> Layers:
    """Return the layers of `base` under `top`, as if `top` were a file in `folder` that extends it."""
    assert isinstance(top.form, ProfileForm)
    files, catalog = _read(base, folder, ())
    return Layers([*files, top], _with_layouts(catalog, top.form, top.tree, folder), mode)


def _merge_table(old: TableForm, new: TableForm) -> TableForm:
    """Lay one layer's keys for a table over those of the layers below it."""
    dropped: frozenset[str] = frozenset()
    if _starts_afresh(new):
        dropped = _CONTENT
    elif new.fields:
        dropped = frozenset({"live"})
    kept = old.model_fields_set - dropped - new.model_fields_set
    return new.model_copy(update={key: getattr(old, key) for key in kept})


def _starts_afresh(given: TableForm) -> bool:
    return bool(given.hex or given.size or given.live or given.absent)


def _read(name: str, folder: Path, extending: tuple[Path, ...]) -> tuple[list[Layer], LayoutCatalog]:
    """Return the layers of a profile, its bases first, and their layouts. `extending` finds loops."""
    if name.lower() in shipped_profiles():
        return _read_shipped(name.lower())
    path = folder / name
    if not os.path.isfile(path):
        cause = f"{quoted(name)} is neither a shipped profile nor a file"
        raise InputError(cause, suggest(name, shipped_profiles()))
    if path.resolve() in extending or len(extending) >= _MOST_FILES:
        raise InputError(f"{quoted(name)} extends itself, or too many others", "break the chain")
    return _read_file(path, extending)


@cache
def _read_shipped(name: str) -> tuple[list[Layer], LayoutCatalog]:
    return _read_file(SHIPPED / f"{name}.yaml", ())


def _read_file(path: Path, extending: tuple[Path, ...]) -> tuple[list[Layer], LayoutCatalog]:
    """Read one profile file, with the file that it extends and its layout files."""
    tree = parse_yaml(read_text(path, MAX_PROFILE_BYTES), str(path))
    form = fill(ProfileForm, tree)
    files: list[Layer] = []
    catalog = standard_catalog()
    if form.extends is not None:
        try:
            files, catalog = _read(form.extends, path.parent, (*extending, path.resolve()))
        except InputError as error:
            raise error.at(tree.name, tree.line(("extends",))) from None
    return [*files, Layer(form, tree)], _with_layouts(catalog, form, tree, path.parent)


def _with_layouts(catalog: LayoutCatalog, form: ProfileForm, tree: YamlTree, folder: Path) -> LayoutCatalog:
    """Return `catalog` with the layout files that a profile names, which are relative to `folder`."""
    if len(form.layouts) > MAX_LAYOUT_FILES:
        raise tree.error(
            ("layouts",), f"names more than {MAX_LAYOUT_FILES} layout files", "join some of them"
        )
    for number, name in enumerate(form.layouts):
        if not (found := _layout_path(name, folder)):
            cause = f"the layout file {quoted(name)} does not exist"
            raise tree.error(("layouts", number), cause, "give its path from this file's folder")
        catalog = load_layouts(found, catalog)
    return catalog


def _layout_path(name: str, folder: Path) -> Path | None:
    return next((path for path in (folder / name, SHIPPED / f"{name}.layout") if os.path.isfile(path)), None)
