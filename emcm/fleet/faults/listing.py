"""The history of faults as users see it, from `fleetctl fault history` and from the Python API."""

from collections.abc import AsyncIterator
from typing import NotRequired, TypedDict

from emcm.controller.insight.scope import QueryScope
from emcm.controller.metering.scaling import local_time
from emcm.fleet.faults.history import StrikeRecord, deleted_until_us, read_strikes
from emcm.fleet.faults.kinds import KINDS
from emcm.fleet.faults.state import UNTIL_HEALED
from emcm.kernel.notation import format_endpoint
from emcm.kernel.store import Store


class StrikeJson(TypedDict):
    """One fault that has struck."""

    # Left out for a fault of the controller or the coordinator, which concerns every endpoint.
    endpoint: NotRequired[str]
    fault: str
    start: str
    # While it is `ongoing`, this is when it is due to end. It is left out if that takes healing.
    end: NotRequired[str]
    ongoing: bool
    size: NotRequired[float]
    unit: NotRequired[str]


async def list_strikes(store: Store, scope: QueryScope) -> AsyncIterator[StrikeJson]:
    """Yield the faults that struck the scope's endpoints and lasted into its time, the oldest first."""
    # In a split fleet, each part records the fault of its own controller. These are the latest, by kind.
    central_starts_us: dict[str, int] = {}
    async for record in read_strikes(store, scope.since_us, scope.until_us):
        is_central = record.kind in KINDS and KINDS[record.kind].is_central
        if not is_central and scope.has(record.endpoint):
            yield {"endpoint": format_endpoint(record.endpoint), **_describe(record, scope)}
        elif is_central and central_starts_us.get(record.kind) != record.start_us:
            central_starts_us[record.kind] = record.start_us
            yield _describe(record, scope)


async def explain_deletions(store: Store, scope: QueryScope) -> str | None:
    """Return a warning if faults of the scope's time may have been deleted."""
    until_us = await deleted_until_us(store)
    if until_us is None or until_us < scope.since_us:
        return None
    until = local_time(until_us, scope.inventory.zone)
    return f"the faults that had ended by {until} are not listed: they were older than `keep_readings`"


def _describe(record: StrikeRecord, scope: QueryScope) -> StrikeJson:
    zone = scope.inventory.zone
    found = StrikeJson(
        fault=record.kind,
        start=local_time(record.start_us, zone),
        ongoing=record.end_us > scope.inventory.now_us,
    )
    if record.end_us < UNTIL_HEALED:
        found["end"] = local_time(record.end_us, zone)
    if record.size is not None and record.unit is not None:
        found["size"] = record.size
        found["unit"] = record.unit
    return found
