"""Data orders that are kept under a name."""

from collections import Counter
from typing import Any

from emcm.controller.inventory.snapshot import survey
from emcm.controller.inventory.stored import CONFIGS
from emcm.controller.metering import queries
from emcm.fleet.fleet import Fleet
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError, suggest
from emcm.kernel.store import Journal, Store
from emcm.protocols.pb import operate_pb2 as pb
from emcm.protocols.pb.metering_pb2 import DataOrder
from emcm.runtime.metering_commands import apply_order, hub_of


async def read_configs(store: Store) -> dict[str, DataOrder]:
    rows = await store.read(f"{CONFIGS.select} ORDER BY name")
    return {name: DataOrder.FromString(content) for name, content in rows}


async def find_config(store: Store, name: str) -> DataOrder:
    if name not in (configs := await read_configs(store)):
        fix = suggest(name, configs) if configs else "add one with `fleetctl config import`"
        raise InputError(f"there is no configuration {quoted(name)}", fix)
    return configs[name]


async def list_configs(store: Store) -> list[dict[str, Any]]:
    roster, records = (await survey(store)).roster, await queries.meters(store)
    users = Counter(record.chosen.name for address, record in records.items() if address in roster)
    return [{"name": name, "endpoints": users[name]} for name in await read_configs(store)]


async def import_config(fleet: Fleet, call: pb.Config) -> dict[str, Any]:
    """Endpoints that have an earlier one of this name keep it, until it is assigned again."""
    name = DataOrder.FromString(call.order).name
    replaced = name in await read_configs(fleet.store)
    if not call.dry_run:
        Journal(fleet.store).put(CONFIGS, (name, call.order))
        await fleet.committed()
    return {"name": name, "replaced": replaced, "dry_run": call.dry_run}


async def remove_config(fleet: Fleet, name: str) -> dict[str, Any]:
    await find_config(fleet.store, name)
    Journal(fleet.store).delete(CONFIGS, (name,))
    await fleet.committed()
    return {"name": name}


async def assign_config(fleet: Fleet, call: pb.Assignment) -> dict[str, Any]:
    order = await find_config(fleet.store, call.name)
    addresses = fleet.resolve(call.to)
    if call.to.strip().lower() == "all":
        addresses = [address for address in addresses if address in fleet.specs]
    await apply_order(fleet, addresses, order)
    hub = hub_of(fleet)
    # An id stands for an order and one kind of meter. An endpoint that has not booted has none yet.
    ids = {record.orderId for record in map(hub.registry.record, addresses) if record.HasField("orderId")}
    return {"name": call.name, "endpoints": len(addresses), "order_ids": sorted(ids)}
