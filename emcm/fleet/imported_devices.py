"""Plugging a marriage file's devices into a running fleet, and unplugging those that it removes.

The rules of what may be imported are in `emcm.controller.inventory.marriages`.
"""

import gc
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import TypedDict

from emcm.controller.inventory import roster
from emcm.controller.inventory.marriages import FleetDevices, MarriageChanges, MarriagePlanner
from emcm.controller.inventory.stored import (
    InventoryDevice,
    InventoryGroup,
    factory_serial,
    save_device,
    save_group,
)
from emcm.fleet.config import EndpointSpec, RealMeter
from emcm.fleet.file import MOST_ENDPOINTS
from emcm.fleet.fleet import RunningFleet
from emcm.fleet.garbage import collector_paused
from emcm.fleet.inventory_overlay import find_profile, with_inventory
from emcm.kernel.errors import InputError
from emcm.kernel.store import Journal
from emcm.meter.live_tables import takes_serial
from emcm.models.profile import Profile
from emcm.protocols.pb import operate_pb2 as pb

# So many new endpoints are kept from the garbage collector, as those of a large fleet file are.
_LARGE_IMPORT = 10_000


class MarriagesImported(TypedDict):
    added: int
    changed: int
    removed: int
    unchanged: int
    dry_run: bool


async def import_marriages(fleet: RunningFleet, file: pb.Marriages) -> MarriagesImported:
    """Import all of a marriage file, or raise InputError and import nothing.

    There is no await between the checks and the writes, which therefore share a commit.
    """
    if fleet.role.on_backhaul:
        raise InputError("a fleet on --nats takes its devices from the fleet file alone", "add them there")
    busy = await fleet.busy_endpoints()
    with collector_paused():
        changes = MarriagePlanner(_devices_of(fleet, busy)).plan(file)
        if not file.dry_run and changes.devices:
            _apply(fleet, changes)
        await fleet.committed()
        if not file.dry_run and len(changes.added) >= _LARGE_IMPORT:
            gc.freeze()
    return {
        "added": len(changes.added),
        "changed": len(changes.changed),
        "removed": len(changes.removed),
        "unchanged": changes.unchanged,
        "dry_run": file.dry_run,
    }


def _devices_of(fleet: RunningFleet, busy: set[int]) -> FleetDevices:
    config = fleet.config
    return FleetDevices(
        inventory=config.inventory,
        present=_profiles_by_address(config.specs),
        in_fleet_file=_profiles_by_address(config.inventory.file_specs),
        g3=config.g3_roster(),
        busy=busy,
        most_endpoints=MOST_ENDPOINTS,
        find_profile=cache(partial(find_profile, file_specs=config.inventory.file_specs)),
        takes_serial=takes_serial,
        reported_serial=partial(_reported_serial, fleet),
    )


def _profiles_by_address(specs: Iterable[EndpointSpec]) -> dict[int, Profile | None]:
    """Return each endpoint's profile in id order, with None for a real meter."""
    profiles: dict[int, Profile | None] = {}
    for spec in specs:
        profile = None if isinstance(spec.meter, RealMeter) else spec.meter
        profiles.update(dict.fromkeys(spec.addresses, profile))
    return {address: profiles[address] for address in sorted(profiles)}


def _reported_serial(fleet: RunningFleet, address: int) -> str:
    metering = fleet.controller.metering
    return "" if metering is None else metering.registry.record(address).marriedTo


def _apply(fleet: RunningFleet, changes: MarriageChanges) -> None:
    """Make the changes in the running fleet and in its state. A changed device is unplugged first."""
    journal = Journal(fleet.store)
    devices = changes.devices
    plugged_in = changes.added | changes.changed
    inventory = replace(
        fleet.inventory,
        devices={**fleet.inventory.devices, **devices},
        groups=_prune_groups(journal, fleet.inventory.groups, changes),
    )
    fleet.reconfigure(with_inventory(fleet.config, inventory))

    for address in changes.changed | changes.removed:
        fleet.radio.remove_endpoint(address)
    fleet.radio.add_endpoints(fleet.config, sorted(plugged_in))

    for address, device in devices.items():
        save_device(journal, address, device)
    for address in plugged_in:
        roster.save_entry(journal, address, fleet.specs[address].roster_entry())
    _marry(fleet, plugged_in)


def _prune_groups(
    journal: Journal, groups: Mapping[str, InventoryGroup], changes: MarriageChanges
) -> dict[str, InventoryGroup]:
    """Take the removed devices out of the imported groups. Stores those that change, and returns them all."""
    # An added device joins no group for having had its id once.
    leaving = changes.removed.keys() | changes.added.keys()
    pruned = dict(groups)
    for name, group in groups.items():
        kept = [address for address in group.members if address not in leaving]
        if len(kept) < len(group.members):
            pruned[name] = InventoryGroup(group.parent, kept)
            save_group(journal, name, pruned[name])
    return pruned


def _marry(fleet: RunningFleet, devices: Mapping[int, InventoryDevice]) -> None:
    """Give the controller the new marriages.

    It needs none for a new endpoint with an emulated meter, as it takes the first meter that is reported.
    """
    metering = fleet.controller.metering
    if metering is None:
        return
    for address, device in devices.items():
        is_in_fleet_file = fleet.config.file_spec_of(address) is not None
        if fleet.specs[address].has_real_meter:
            metering.boot.marry(address, device.serial or None)
        elif is_in_fleet_file or metering.registry.record(address).HasField("marriedTo"):
            metering.boot.marry(address, device.serial or factory_serial(address))
