"""Laying a state's imported inventory over the fleet file, which gives the fleet that is built."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC

from emcm.client.settings import ClientSettings
from emcm.controller.inventory.stored import ADDED_GROUP, DEFAULT_METER_TYPE, Inventory, read_inventory
from emcm.fleet.config import AppliedInventory, EndpointSpec, FleetConfig, ScatteredIds
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError, suggest
from emcm.kernel.notation import list_endpoints
from emcm.kernel.store import Store
from emcm.models.profile import Profile
from emcm.models.profile_file import load_profile, shipped_profiles


async def with_stored_inventory(store: Store, config: FleetConfig) -> FleetConfig:
    """Return the fleet that this fleet file and this state make together, or raise InputError."""
    inventory = await read_inventory(store)
    if taken := [address for address in config.g3_roster() if inventory.serial(address)]:
        cause = f"the fleet file gives G3 endpoints the ids of imported devices: {list_endpoints(taken)}"
        raise InputError(cause, "give them another first_id")
    try:
        return with_inventory(config, inventory)
    except InputError as error:
        cause = f"the state's inventory needs a meter type that the fleet file has lost: {error.cause}"
        raise InputError(cause, "put the profile back, or use another --state") from None


def with_inventory(config: FleetConfig, inventory: Inventory) -> FleetConfig:
    """Return the fleet file's fleet with this inventory's devices added, changed and removed."""
    specs = config.file_specs
    if inventory.devices:
        file_spec_of = {address: spec for spec in config.file_specs for address in spec.addresses}
        # Endpoints share a spec if they have the same entry in the file, or none, and the same imported type.
        alike: dict[tuple[EndpointSpec | None, str], dict[int, str | None]] = defaultdict(dict)
        for address, file_spec in file_spec_of.items():
            if address not in inventory.devices:
                alike[file_spec, ""][address] = None
        for address, device in inventory.devices.items():
            if device.serial is not None:
                alike[file_spec_of.get(address), device.meter_type][address] = device.serial or None
        specs = tuple(
            _make_spec(config, file_spec, meter_type, ScatteredIds(serials))
            for (file_spec, meter_type), serials in alike.items()
        )
    applied = AppliedInventory(inventory.devices, inventory.groups, config.file_specs)
    return replace(config, specs=specs, inventory=applied)


def find_profile(meter_type: str, file_specs: Sequence[EndpointSpec]) -> Profile:
    """Return the profile of a meter type: one that the fleet file uses, or else a shipped one.

    A type may be written as on the nameplate, so `I-210+c` is `i210c`. Raises InputError if there is none.
    """
    in_file = {spec.meter.name: spec.meter for spec in file_specs if isinstance(spec.meter, Profile)}
    if meter_type in in_file:
        return in_file[meter_type]
    model, colon, mode = meter_type.lower().partition(":")
    model = re.sub(r"[-+ ]", "", model)
    if model in in_file and not colon:
        return in_file[model]
    if model in shipped_profiles():
        return load_profile(model + colon + mode)
    fix = suggest(meter_type, [*shipped_profiles(), *in_file])
    raise InputError(f"there is no meter type {quoted(meter_type)}", fix)


def _make_spec(
    config: FleetConfig, file_spec: EndpointSpec | None, meter_type: str, addresses: ScatteredIds
) -> EndpointSpec:
    """Return the spec for endpoints of one imported type, which keep all else of their entry in the file."""
    if file_spec is None:
        profile = find_profile(meter_type or DEFAULT_METER_TYPE, config.file_specs)
        settings = ClientSettings(echo=False, allow_writes=True, zone=config.zone or UTC)
        return EndpointSpec(ADDED_GROUP, addresses, profile, settings)
    if not meter_type or file_spec.has_real_meter:
        return replace(file_spec, addresses=addresses)
    return replace(file_spec, addresses=addresses, meter=find_profile(meter_type, config.file_specs))
