"""Copying a meter into a profile, and the layout files that go with it."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from emcm.client.client import MeterClient
from emcm.client.errors import MeterError
from emcm.client.snapshot import TableSnapshot
from emcm.formats.files import check_writable, read_text, write_file
from emcm.formats.values import quoted
from emcm.formats.yaml_tree import parse_yaml
from emcm.kernel.errors import InputError, suggest
from emcm.models.profile_layers import MAX_PROFILE_BYTES, SHIPPED, shipped_profiles
from emcm.models.profile_writer import clone_text
from emcm.protocols.c1218.packet import DEFAULT_PACKET_SIZE
from emcm.protocols.c1218.services import describe_code
from emcm.protocols.c1219.config import MANUFACTURER_ID, MisfitError
from emcm.protocols.c1219.declarations import LayoutCatalog
from emcm.protocols.c1219.layout_file import load_layouts, standard_catalog
from emcm.protocols.c1219.layouts import Layouts


@dataclass(frozen=True, slots=True)
class LayoutFiles:
    """The user's layout files, and the catalog that they make with the standard's layouts."""

    paths: tuple[Path, ...]
    catalog: LayoutCatalog

    @classmethod
    def load(cls, names: Iterable[str | Path]) -> "LayoutFiles":
        """Load layout files. The name of a shipped profile stands for that profile's layout files."""
        paths = tuple(path for name in names for path in layout_paths(str(name)))
        catalog = standard_catalog()
        for path in paths:
            catalog = load_layouts(path, catalog)
        return cls(paths, catalog)

    def names_from(self, folder: Path) -> list[str]:
        """Return their names as a profile in `folder` would give them."""
        return [
            path.stem if path.parent == SHIPPED else os.path.relpath(path.resolve(), folder.resolve())
            for path in self.paths
        ]


def layout_paths(name: str) -> list[Path]:
    """Return the layout files that a name stands for: a shipped profile's, or the one at that path."""
    if name.lower() in shipped_profiles():
        path = SHIPPED / f"{name.lower()}.yaml"
        own = parse_yaml(read_text(path), str(path)).data.get("layouts", [])
        return [SHIPPED / f"{each}.layout" for each in ([own] if isinstance(own, str) else own)]
    if not os.path.exists(name):
        cause = f"{quoted(name)} is neither a layout file nor a shipped profile"
        raise InputError(cause, suggest(name, shipped_profiles()))
    return [Path(name)]


async def save_clone(
    client: MeterClient,
    path: Path,
    layouts: LayoutFiles,
    skip: Iterable[str] = (),
    on_table: Callable[[int], None] = lambda table: None,
) -> TableSnapshot:
    """Read every table that the meter gives, save them as a profile at `path`, and return them."""
    check_writable(path)
    snapshot = await client.snapshot(skip, on_table)
    _check_identity(snapshot)
    size, packets = client.packets
    text = clone_text(
        snapshot.tables,
        snapshot.refused,
        max_packet_size=max(size, DEFAULT_PACKET_SIZE),
        max_packets=packets,
        layouts=layouts.names_from(path.parent),
    ).encode()
    if len(text) > MAX_PROFILE_BYTES:
        cause = f"the clone would have {len(text):,} bytes, and a profile may have {MAX_PROFILE_BYTES:,}"
        raise MeterError(cause, "skip the largest tables")
    write_file(path, text)
    return snapshot


def _check_identity(snapshot: TableSnapshot) -> None:
    """Refuse a snapshot with no whole ST1: each meter built from a clone needs its own serial there."""
    if (code := snapshot.refused.get(MANUFACTURER_ID)) is not None:
        raise MeterError(
            f"a clone needs ST1, which the meter refused: {describe_code(code)}", "give its password"
        )
    if (data := snapshot.tables.get(MANUFACTURER_ID)) is None:
        raise InputError("a clone needs ST1", "don't skip it")
    if len(data) < Layouts(snapshot.tables).shape(MANUFACTURER_ID).size:
        raise MisfitError("a clone needs a serial number, and ST1 is too short for one", data)
