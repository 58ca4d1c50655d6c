"""A layout with a register laid over it."""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC
from functools import cache

from emcm.client.settings import ClientSettings
from emcm.controller.inventory.stored import ADDED_GROUP, Inventory, ScatteredIds, read_register
from emcm.fleet.config import EndpointSpec, FleetConfig, RealMeter
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError, suggest
from emcm.kernel.notation import list_endpoints
from emcm.kernel.store import Store
from emcm.models.profile import Profile
from emcm.models.profile_file import load_profile, shipped_profiles

DEFAULT_TYPE = "generic"
# A start that then fails on a damaged state has to leave the file as it found it.
_PUT_IF_CHANGED = (
    "INSERT INTO fleet_facts VALUES (?, ?)"
    " ON CONFLICT (name) DO UPDATE SET json = excluded.json WHERE json != excluded.json"
)


async def amended(store: Store, layout: FleetConfig) -> FleetConfig:
    """The fleet that this fleet file and this state make together."""
    register = await read_register(store)
    if layout.g3 and (taken := [a for a in layout.g3.roster() if register.serial(a)]):
        cause = f"the fleet file gives G3 endpoints the ids of imported devices: {list_endpoints(taken)}"
        raise InputError(cause, "give them another first_id")
    try:
        return overlay(layout, register)
    except InputError as error:
        cause = f"the state's inventory needs a meter type that the fleet file has lost: {error.cause}"
        raise InputError(cause, "put the profile back, or use another --state") from None


def facts(layout: FleetConfig) -> tuple[str, list[tuple[str, str]]]:
    """A statement that stores them, and its rows."""
    batches = layout.inventory.filed or layout.specs
    found = {
        "timezone": str(layout.zone or UTC),
        "metering": layout.metering,
        "endpoints_per_access_point": layout.endpoints_per_access_point,
        "uplink_bps": layout.radio.uplink_bps,
        "downlink_bps": layout.radio.downlink_bps,
        "real_meters": [batch.addresses.start for batch in batches if isinstance(batch.meter, RealMeter)],
    }
    return _PUT_IF_CHANGED, [(name, json.dumps(value)) for name, value in found.items()]


def overlay(layout: FleetConfig, register: Inventory) -> FleetConfig:
    filed, devices = layout.inventory.filed or layout.specs, register.devices
    register = replace(register, filed=filed)
    if not devices:
        return replace(layout, specs=tuple(filed), inventory=register)
    homes = {address: batch for batch in filed for address in batch.addresses}
    kinds: dict[tuple[EndpointSpec | None, str], dict[int, str | None]] = defaultdict(dict)
    for address, home in homes.items():
        if address not in devices:
            kinds[home, ""][address] = None
    for address, device in devices.items():
        if device.serial is not None:
            kinds[homes.get(address), device.meter_type][address] = device.serial or None
    batches = (_batch(layout, filed, *kind, ScatteredIds(addresses)) for kind, addresses in kinds.items())
    return replace(layout, specs=tuple(batches), inventory=register)


def find_profile(name: str, filed: Sequence[EndpointSpec]) -> Profile:
    """One that the fleet file uses, or a shipped one. `I-210+c` is `i210c`."""
    known = {batch.meter.name: batch.meter for batch in filed if isinstance(batch.meter, Profile)}
    model, colon, mode = name.lower().partition(":")
    model = re.sub(r"[-+ ]", "", model)
    if name in known or (model in known and not colon):
        return known.get(name) or known[model]
    if model in shipped_profiles():
        return _shipped(model + colon + mode)
    raise InputError(f"there is no meter type {quoted(name)}", suggest(name, [*shipped_profiles(), *known]))


@cache
def _shipped(name: str) -> Profile:
    return load_profile(name)


def _batch(
    layout: FleetConfig,
    filed: Sequence[EndpointSpec],
    home: EndpointSpec | None,
    meter_type: str,
    addresses: ScatteredIds,
) -> EndpointSpec:
    if home is not None and (not meter_type or isinstance(home.meter, RealMeter)):
        return replace(home, addresses=addresses)
    profile = find_profile(meter_type or DEFAULT_TYPE, filed)
    if home is not None:
        return replace(home, addresses=addresses, meter=profile)
    settings = ClientSettings(echo=False, allow_writes=True, zone=layout.zone or UTC)
    return EndpointSpec(ADDED_GROUP, addresses, profile, settings)
