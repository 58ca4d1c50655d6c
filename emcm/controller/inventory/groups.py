"""Importing and removing the groups of a running fleet."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from emcm.controller.inventory.stored import GROUPS, InventoryGroup
from emcm.controller.targets import find_group, id_in, parse_group
from emcm.fleet.fleet import Fleet
from emcm.fleet.imported_devices import busy_endpoints
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint, list_endpoints
from emcm.kernel.store import Journal
from emcm.protocols.pb import operate_pb2 as pb


async def import_group(fleet: Fleet, call: pb.GroupImport) -> dict[str, Any]:
    """The file's endpoints become the group's members, in place of any that it had."""
    name, busy = parse_group(call.name), await busy_endpoints(fleet)
    imported, members = _imported(fleet), set(call.sheet.endpoints)
    before = set(fleet.groups.get(name, ()))
    parent = call.parent if call.HasField("parent") else imported[name].parent if name in imported else ""
    g3 = fleet.config.g3.roster() if fleet.config.g3 else {}
    if any(group == name for group, _ in g3.values()):
        raise InputError(f"{quoted(name)} is a group of G3 endpoints", "import under another name")
    _check_members(call.sheet, members - g3.keys(), "{} is a G3 endpoint, and keeps to its own group")
    _check_members(call.sheet, fleet.specs, "there is no endpoint {}")
    is_own = name in fleet.groups and name not in imported
    if is_own and (members != before or parent):
        raise InputError(f"{quoted(name)} is the fleet's own group", "import under another name")
    if not is_own and id_in(name) in fleet.specs:
        raise InputError(f"{quoted(name)} is an endpoint's id, to --to", "put a letter in the name")
    if parent:
        _check_parent(fleet, name, parent, call.sheet)
    _check_leaving(fleet, name, before - members, busy)
    if not call.dry_run and not is_own:
        group = InventoryGroup(parent, sorted(members))
        Journal(fleet.store).put(GROUPS, group.row(name))
        await _adopt(fleet, {**fleet.config.inventory.groups, name: group})
    moves = {"added": len(members - before), "removed": len(before - members)}
    family = {"parent": parent} if parent else {}
    return {"name": name, "size": len(members), **family, **moves, "dry_run": call.dry_run}


async def remove_group(fleet: Fleet, name: str) -> dict[str, Any]:
    busy = await busy_endpoints(fleet)
    members, imported = find_group(name, fleet.groups), _imported(fleet)
    if name not in imported:
        raise InputError(f"{quoted(name)} is the fleet's own group", "it goes when its endpoints do")
    if children := [child for child, group in imported.items() if group.parent == name]:
        raise InputError(f"{quoted(name)} has the subgroup {quoted(children[0])}", "remove that first")
    _check_leaving(fleet, name, set(members), busy)
    Journal(fleet.store).delete(GROUPS, (name,))
    await _adopt(fleet, {key: each for key, each in fleet.config.inventory.groups.items() if key != name})
    return {"name": name, "removed": len(members)}


def _imported(fleet: Fleet) -> dict[str, InventoryGroup]:
    """Less those whose names the fleet file has taken since."""
    own = replace(fleet.config, inventory=replace(fleet.config.inventory, groups={})).groups()
    return {name: group for name, group in fleet.config.inventory.groups.items() if name not in own}


async def _adopt(fleet: Fleet, groups: Mapping[str, InventoryGroup]) -> None:
    fleet.config = replace(fleet.config, inventory=replace(fleet.config.inventory, groups=groups))
    fleet.groups = fleet.config.groups()
    await fleet.committed()


def _check_members(sheet: pb.Sheet, allowed: Collection[int], cause: str) -> None:
    """The first {} in `cause` stands for the id."""
    strays = [row for row in zip(sheet.lines, sheet.endpoints, strict=True) if row[1] not in allowed]
    if strays:
        (line, address), more = strays[0], f" (and {len(strays) - 1:,} more)" * (len(strays) > 1)
        cause = cause.replace("{}", format_endpoint(address), 1) + more
        raise InputError(cause, "nothing was imported", file=sheet.file, line=line)


def _check_parent(fleet: Fleet, name: str, parent: str, sheet: pb.Sheet) -> None:
    allowed, imported, above = set(find_group(parent, fleet.groups)), _imported(fleet), parent
    while above != name and above in imported:
        above = imported[above].parent
    if above == name:
        raise InputError(f"{quoted(name)} would be a subgroup of itself", "give another --parent")
    _check_members(sheet, allowed, f"{{}} is outside the parent group {quoted(parent)}")


def _check_leaving(fleet: Fleet, name: str, leaving: set[int], busy: Iterable[int]) -> None:
    if held := sorted(leaving.intersection(busy)):
        cause = f"busy endpoints can't leave {quoted(name)}: {list_endpoints(held)}"
        raise InputError(cause, "wait for their campaign, or abort it")
    for child, group in _imported(fleet).items():
        if group.parent == name and (left := sorted(leaving.intersection(group.members))):
            cause = f"the subgroup {quoted(child)} still has {list_endpoints(left)}"
            raise InputError(cause, "take them out of it first")
