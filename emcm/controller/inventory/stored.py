"""What has been imported into a state. It lies over the fleet file, and outlasts changes to it."""

import json
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

from emcm.kernel.store import Schema, Store, Table

if TYPE_CHECKING:
    from emcm.fleet.config import EndpointSpec

# No column is called `endpoint`, because every job needs the whole of these tables.
SCHEMA = Schema(
    "inventory",
    [
        """
        CREATE TABLE inventory (device INTEGER PRIMARY KEY, serial TEXT, meter_type TEXT NOT NULL);
        CREATE TABLE imported_groups (name TEXT PRIMARY KEY, parent TEXT NOT NULL, members BLOB NOT NULL);
        CREATE TABLE named_configs (name TEXT PRIMARY KEY, content BLOB NOT NULL);
        CREATE TABLE fleet_facts (name TEXT PRIMARY KEY, json TEXT NOT NULL)
        """
    ],
)
DEVICES = Table("inventory", "device", "serial meter_type")
GROUPS = Table("imported_groups", "name", "parent members")
CONFIGS = Table("named_configs", "name", "content")
# What queries need of the fleet file, which they don't read.
FACTS = Table("fleet_facts", "name", "json")

# Of devices that the fleet file does not have.
ADDED_GROUP = "inventory"


class InventoryDevice(NamedTuple):
    serial: str | None  # None: removed, though the fleet file may have it
    meter_type: str = ""  # empty: as the fleet file has it


REMOVED = InventoryDevice(None)


class InventoryGroup(NamedTuple):
    parent: str
    members: Sequence[int]

    def row(self, name: str) -> tuple[str, str, bytes]:
        return name, self.parent, struct.pack(f">{len(self.members)}I", *self.members)


class ScatteredIds:
    """Ids in rising order, which stand in for a range. Each has its meter's serial number, if imported."""

    __slots__ = ("serials", "start")

    def __init__(self, serials: Mapping[int, str | None]) -> None:
        self.serials = dict(sorted(serials.items()))
        self.start = next(iter(self.serials), 0)

    def __contains__(self, address: object) -> bool:
        return address in self.serials

    def __iter__(self) -> Iterator[int]:
        return iter(self.serials)

    def __len__(self) -> int:
        return len(self.serials)


@dataclass(frozen=True, slots=True)
class Inventory:
    devices: Mapping[int, InventoryDevice] = field(default_factory=dict)
    groups: Mapping[str, InventoryGroup] = field(default_factory=dict)
    filed: Sequence["EndpointSpec"] = ()  # the fleet file's own batches, once this has been laid over them

    def serial(self, address: int) -> str | None:
        """None for a meter that has the serial number it was made with."""
        return self.devices.get(address, REMOVED).serial or None

    def with_groups(self, own: dict[str, list[int]]) -> dict[str, list[int]]:
        """`own` hold every endpoint, and win if a name is in both."""
        everyone = set(chain(*own.values())) if self.groups else set()
        return own | {
            name: [address for address in group.members if address in everyone]
            for name, group in sorted(self.groups.items())
            if name not in own
        }


async def read_register(store: Store) -> Inventory:
    return Inventory(
        {address: InventoryDevice(*rest) for address, *rest in await store.read(DEVICES.select)},
        {
            name: InventoryGroup(parent, struct.unpack(f">{len(members) // 4}I", members))
            for name, parent, members in await store.read(GROUPS.select)
        },
    )


async def read_facts(store: Store) -> dict[str, Any]:
    return {name: json.loads(text) for name, text in await store.read(FACTS.select)}


def factory_serial(address: int) -> str:
    return f"{address:016d}"
