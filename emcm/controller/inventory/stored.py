"""The inventory's tables: imported devices, groups and configurations, and facts about the fleet file."""

import json
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple, TypedDict, cast

from emcm.kernel.database import Change
from emcm.kernel.store import Journal, Schema, Store, Table
from emcm.protocols.pb.metering_pb2 import DataOrder

# No column is called `endpoint`, as a split fleet divides such tables, and each part needs all of these.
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
_DEVICES = Table("inventory", "device", "serial meter_type")
_GROUPS = Table("imported_groups", "name", "parent members")
_FACTS = Table("fleet_facts", "name", "json")
_CONFIGS = Table("named_configs", "name", "content")

# A start that then fails on a damaged state has to leave the file as it found it.
_PUT_FACT_IF_CHANGED = (
    "INSERT INTO fleet_facts VALUES (?, ?)"
    " ON CONFLICT (name) DO UPDATE SET json = excluded.json WHERE json != excluded.json"
)

# The group and the default meter type of devices that the fleet file does not have.
ADDED_GROUP = "inventory"
DEFAULT_METER_TYPE = "generic"

_ID_SIZE = 4


class InventoryDevice(NamedTuple):
    """What a marriage file has said of one endpoint."""

    serial: str | None  # None: removed, though the fleet file may have it. Empty: the meter's own.
    meter_type: str = ""  # empty: as the fleet file has it


REMOVED = InventoryDevice(None)


class InventoryGroup(NamedTuple):
    parent: str  # empty if it has none
    members: Sequence[int]


class FleetFacts(TypedDict, total=False):
    """What queries need of the fleet file, which they don't read. The keys are stored."""

    timezone: str
    metering: bool
    endpoints_per_access_point: int
    uplink_bps: int | None
    downlink_bps: int | None
    real_meters: list[int]


@dataclass(frozen=True, slots=True)
class Inventory:
    """The devices and groups that have been imported into a state."""

    devices: Mapping[int, InventoryDevice] = field(default_factory=dict)
    groups: Mapping[str, InventoryGroup] = field(default_factory=dict)

    def serial(self, address: int) -> str | None:
        """Return the imported serial number, or None for a meter that has the one it was made with."""
        return self.devices.get(address, REMOVED).serial or None

    def with_groups(self, own_groups: dict[str, list[int]]) -> dict[str, list[int]]:
        """Return the fleet's own groups and the imported ones together.

        The own groups hold every endpoint between them, and win if a name is in both.
        """
        everyone = set(chain(*own_groups.values())) if self.groups else set()
        return own_groups | {
            name: [address for address in group.members if address in everyone]
            for name, group in sorted(self.groups.items())
            if name not in own_groups
        }


def factory_serial(address: int) -> str:
    """Return the serial number that an endpoint's emulated meter is made with."""
    return f"{address:016d}"


async def read_inventory(store: Store) -> Inventory:
    devices = {
        address: InventoryDevice(serial, meter_type)
        for address, serial, meter_type in await store.read(_DEVICES.select)
    }
    groups = {
        name: InventoryGroup(parent, struct.unpack(f">{len(members) // _ID_SIZE}I", members))
        for name, parent, members in await store.read(_GROUPS.select)
    }
    return Inventory(devices, groups)


def save_device(journal: Journal, address: int, device: InventoryDevice) -> None:
    journal.put(_DEVICES, (address, *device))


def save_group(journal: Journal, name: str, group: InventoryGroup) -> None:
    journal.put(_GROUPS, (name, group.parent, struct.pack(f">{len(group.members)}I", *group.members)))


def delete_group(journal: Journal, name: str) -> None:
    journal.delete(_GROUPS, (name,))


async def read_configs(store: Store) -> dict[str, DataOrder]:
    """Return the named configurations, in the order of their names."""
    rows = await store.read(f"{_CONFIGS.select} ORDER BY name")
    return {name: DataOrder.FromString(content) for name, content in rows}


def save_config(journal: Journal, name: str, encoded_order: bytes) -> None:
    journal.put(_CONFIGS, (name, encoded_order))


def delete_config(journal: Journal, name: str) -> None:
    journal.delete(_CONFIGS, (name,))


async def read_facts(store: Store) -> FleetFacts:
    return cast(FleetFacts, {name: json.loads(text) for name, text in await store.read(_FACTS.select)})


def update_facts(facts: FleetFacts) -> Change:
    """Return the statement, for `Store.prepare`, that stores those facts which have changed."""
    return _PUT_FACT_IF_CHANGED, [(name, json.dumps(value)) for name, value in facts.items()]
