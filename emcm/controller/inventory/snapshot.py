"""A fleet's endpoints and groups as its state has them, for queries. The fleet need not be running."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, NotRequired, TypedDict

from emcm.controller import targets
from emcm.controller.inventory.roster import G3_METER, RosterEntry, read_roster
from emcm.controller.inventory.stored import (
    REMOVED,
    Inventory,
    factory_serial,
    read_facts,
    read_inventory,
)
from emcm.controller.metering import queries
from emcm.formats.values import parse_zone
from emcm.kernel.notation import format_endpoint
from emcm.kernel.store import Store

# The columns of an exported marriage file.
DEVICE_COLUMNS = ("endpoint", "meter_serial", "meter_type")


class GroupSummary(TypedDict):
    name: str
    size: int
    imported: bool
    parent: NotRequired[str]


@dataclass(frozen=True, slots=True)
class InventorySnapshot:
    """Which endpoints and groups a fleet had at `now_us`, the last time that it stored."""

    roster: dict[int, RosterEntry]  # in id order
    groups: dict[str, list[int]]  # the fleet's own, and the imported ones
    inventory: Inventory
    facts: Mapping[str, Any]  # with the keys of `FleetFacts`
    now_us: int

    @property
    def zone(self) -> tzinfo:
        return parse_zone(self.facts.get("timezone", "UTC"))

    def resolve(self, to: str) -> list[int]:
        """Return the endpoints that a `--to` list names."""
        return targets.resolve(to, self.groups)

    def list_groups(self) -> list[GroupSummary]:
        own_groups = {entry.group for entry in self.roster.values()}
        summaries = []
        for name, members in self.groups.items():
            summary = GroupSummary(name=name, size=len(members), imported=name not in own_groups)
            if summary["imported"] and self.inventory.groups[name].parent:
                summary["parent"] = self.inventory.groups[name].parent
            summaries.append(summary)
        return summaries


async def read_snapshot(store: Store) -> InventorySnapshot:
    """Read a state's roster and inventory."""
    inventory = await read_inventory(store)
    # A removed endpoint stays on the stored roster until the next start, which deletes its state.
    roster = await read_roster(store)
    for address, device in inventory.devices.items():
        if device == REMOVED:
            roster.pop(address, None)
    own_groups: dict[str, list[int]] = {}
    for address, entry in roster.items():
        own_groups.setdefault(entry.group, []).append(address)
    groups = inventory.with_groups(own_groups)
    return InventorySnapshot(roster, groups, inventory, await read_facts(store), store.stored_time_us or 0)


async def list_devices(store: Store, to: str) -> list[dict[str, str]]:
    """Return the rows of `describe_devices` for the endpoints that `to` names."""
    snapshot = await read_snapshot(store)
    return await describe_devices(store, snapshot, snapshot.resolve(to))


async def describe_devices(
    store: Store, snapshot: InventorySnapshot, addresses: Iterable[int]
) -> list[dict[str, str]]:
    """Return a row of DEVICE_COLUMNS and `group` for each of these endpoints that is an ANSI one.

    A real meter has no type, and no serial number until one is imported or reported.
    """
    real_meters = set(snapshot.facts.get("real_meters", ()))
    records = await queries.meters(store) if real_meters else {}
    rows = []
    for address in addresses:
        group, meter_type = snapshot.roster[address]
        if meter_type == G3_METER:
            continue
        serial = snapshot.inventory.serial(address)
        if address in real_meters:
            meter_type = ""
            if serial is None:
                serial = records[address].marriedTo if address in records else ""
        elif serial is None:
            serial = factory_serial(address)
        cells = format_endpoint(address), serial, meter_type
        rows.append(dict(zip(DEVICE_COLUMNS, cells, strict=True), group=group))
    return rows
