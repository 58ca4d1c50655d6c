"""Adding, changing and removing the devices of a running fleet."""

import gc
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from emcm.controller.inventory.marriages import MarriageChanges, MarriagePlanner
from emcm.controller.inventory.stored import DEVICES, GROUPS, InventoryDevice, InventoryGroup, factory_serial
from emcm.endpoint.stored import ENDED
from emcm.fleet import state as states
from emcm.fleet.config import RealMeter
from emcm.fleet.fleet import Fleet
from emcm.fleet.inventory_overlay import overlay
from emcm.kernel.errors import InputError
from emcm.kernel.store import Journal
from emcm.protocols.pb import operate_pb2 as pb

# So many new endpoints are kept from the collector, as those of a large fleet file are.
_MANY = 10_000


async def import_marriages(fleet: Fleet, file: pb.Marriages) -> dict[str, Any]:
    """All of it or nothing: there is no await between the checks and the writes, which share a commit."""
    if fleet.role.on_backhaul:
        raise InputError("a fleet on --nats takes its devices from the fleet file alone", "add them there")
    busy = await busy_endpoints(fleet)
    # Little of what is built here is garbage, so collecting meanwhile would only cost time.
    collecting = gc.isenabled()
    gc.disable()
    try:
        changes = MarriagePlanner(fleet.config, busy, partial(_reported_serial, fleet)).plan(file)
        if not file.dry_run and changes.devices:
            _apply(fleet, changes)
        await fleet.committed()
        if not file.dry_run and len(changes.added) >= _MANY:
            gc.freeze()
    finally:
        if collecting:
            gc.enable()
    return {**changes.counts(), "dry_run": file.dry_run}


def _reported_serial(fleet: Fleet, address: int) -> str:
    hub = fleet.controller.metering
    return "" if hub is None else hub.registry.record(address).marriedTo


async def busy_endpoints(fleet: Fleet) -> set[int]:
    """The store knows of those that have no power, and memory of what is not committed yet."""
    busy = await states.busy(fleet.store)
    for campaign in fleet.campaigns.known.values():
        busy.update(address for address in campaign.members if fleet.controller.busy_with(address))
    for address, endpoint in fleet.radio.endpoints.items():
        if (request := endpoint.programs.request) is not None and request.phase != ENDED:
            busy.add(address)
    return busy


def _apply(fleet: Fleet, changes: MarriageChanges) -> None:
    register, journal, devices = fleet.config.inventory, Journal(fleet.store), changes.devices
    groups = dict(register.groups)
    for name, group in register.groups.items():
        # An added device joins no group for having had its id once.
        kept = [a for a in group.members if a not in changes.removed and a not in changes.added]
        if len(kept) < len(group.members):
            groups[name] = InventoryGroup(group.parent, kept)
            journal.put(GROUPS, groups[name].row(name))
    layout = overlay(fleet.config, replace(register, devices={**register.devices, **devices}, groups=groups))
    fresh = changes.added | changes.changed
    fleet.config, fleet.groups = layout, layout.groups()
    for address in changes.changed | changes.removed:
        fleet.radio.remove_endpoint(address)
        fleet.radio.meter_lines.discard(address)
    cells = len(fleet.radio.cells)
    fleet.radio.add_endpoints(layout, sorted(fresh), fleet.controller_host.receive)
    for cell in fleet.radio.cells[cells:]:
        cell.access_point.down.watchers.append(fleet.controller_host.count_downlink)
        cell.access_point.up.watchers.append(fleet.controller_host.count_uplink)
    for address, device in devices.items():
        journal.put(DEVICES, (address, *device))
    for address in fresh:
        batch = fleet.specs[address]
        journal.put(states.ROSTER, (address, batch.group, batch.meter_name))
    _marry(fleet, fresh)


def _marry(fleet: Fleet, devices: Mapping[int, InventoryDevice]) -> None:
    """An endpoint that the controller has never heard is married to the meter that it first reports."""
    if (hub := fleet.controller.metering) is None:
        return
    for address, device in devices.items():
        if isinstance(fleet.specs[address].meter, RealMeter):
            hub.boot.marry(address, device.serial or None)
        elif hub.registry.record(address).HasField("marriedTo"):
            hub.boot.marry(address, device.serial or factory_serial(address))
