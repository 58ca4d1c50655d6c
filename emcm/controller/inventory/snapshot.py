"""The fleet as its state tells of it, for queries. They work whether or not it is running."""

from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

from emcm.controller import targets
from emcm.controller.inventory.stored import REMOVED, Inventory, factory_serial, read_facts, read_register
from emcm.controller.metering import queries
from emcm.fleet.g3.config import KIND as G3
from emcm.formats.values import parse_zone
from emcm.kernel.notation import format_endpoint
from emcm.kernel.store import Store

DEVICE_COLUMNS = ("endpoint", "meter_serial", "meter_type")


@dataclass(frozen=True, slots=True)
class InventorySnapshot:
    roster: dict[int, tuple[str, str]]  # each endpoint's own group and its meter, in id order
    groups: dict[str, list[int]]
    register: Inventory
    facts: dict[str, Any]
    now_us: int

    @property
    def zone(self) -> tzinfo:
        return parse_zone(self.facts.get("timezone", "UTC"))

    def resolve(self, to: str) -> list[int]:
        return targets.resolve(to, self.groups)

    def list_groups(self) -> list[dict[str, Any]]:
        own = {group for group, _ in self.roster.values()}
        found = []
        for name, members in self.groups.items():
            parent = "" if name in own else self.register.groups[name].parent
            about = {"name": name, "size": len(members), "imported": name not in own}
            found.append(about | ({"parent": parent} if parent else {}))
        return found


async def survey(store: Store) -> InventorySnapshot:
    register = await read_register(store)
    # A removed endpoint stays on the roster until the next start, which deletes its state.
    roster = {
        address: (group, meter)
        for address, group, meter in await store.read("SELECT endpoint, name, meter FROM roster ORDER BY 1")
        if register.devices.get(address) != REMOVED
    }
    own: dict[str, list[int]] = {}
    for address, (group, _) in roster.items():
        own.setdefault(group, []).append(address)
    [(now_us,)] = await store.read("SELECT coalesce(max(now_us), 0) FROM fleet_time")
    return InventorySnapshot(roster, register.with_groups(own), register, await read_facts(store), now_us)


async def list_devices(store: Store, to: str) -> list[dict[str, str]]:
    """The ANSI ones. A real meter has no type, and no serial number until it is imported or reported."""
    site = await survey(store)
    real = set(site.facts.get("real_meters", ()))
    records = await queries.meters(store) if real else {}
    found = []
    for address in site.resolve(to):
        (group, meter), serial = site.roster[address], site.register.serial(address)
        if meter == G3:
            continue
        if address in real:
            meter, serial = "", serial or (records[address].marriedTo if address in records else "")
        row = format_endpoint(address), factory_serial(address) if serial is None else serial, meter
        found.append(dict(zip(DEVICE_COLUMNS, row, strict=True), group=group))
    return found
