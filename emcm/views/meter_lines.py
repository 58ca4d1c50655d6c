"""One line on each meter of a rollout or a campaign, for the lists in `top` and the HTML report."""

from collections.abc import Iterable, Mapping
from datetime import tzinfo
from typing import NamedTuple

from emcm.controller.insight.campaigns import failure_causes, member_outcomes
from emcm.controller.insight.scope import QueryScope
from emcm.controller.inventory.snapshot import list_devices
from emcm.controller.targets import ALL
from emcm.formats.values import parse_endpoint
from emcm.kernel.store import Store
from emcm.rollout.configuration import format_serial
from emcm.rollout.stored import MeterRecord
from emcm.views.text import format_local_time


class MeterLine(NamedTuple):
    """Which meter it is, and what has come of some work on it. What is not known is empty."""

    address: int
    serial: str
    group: str
    verdict: str = ""  # a rollout's verdict, or a campaign's outcome
    reason: str = ""
    time_us: int | None = None  # of the read that the verdict rests on, or of the outcome
    is_serial_read: bool = False  # False if the serial number is only what the inventory says

    def format_time(self, zone: tzinfo) -> str:
        return "" if self.time_us is None else format_local_time(self.time_us, zone)


async def inventory_lines(store: Store, scope: QueryScope) -> dict[int, MeterLine]:
    """Return a line with no verdict for each endpoint in a scope, by address."""
    serials = await _inventory_serials(store)
    return {
        address: MeterLine(address, serials.get(address, ""), entry.group)
        for address, entry in scope.inventory.roster.items()
        if scope.has(address)
    }


async def rollout_lines(store: Store, meters: Iterable[MeterRecord]) -> list[MeterLine]:
    """Return a line for each of these meters. One that was never read has the inventory's serial number."""
    meters = list(meters)
    serials = {} if all(meter.serial for meter in meters) else await _inventory_serials(store)
    return [_rollout_line(meter, serials) for meter in meters]


async def campaign_lines(store: Store, scope: QueryScope, id_: int) -> list[MeterLine]:
    """Return a line for each of a campaign's members in a scope."""
    known = await inventory_lines(store, scope)
    reasons: dict[int, str] = {}
    for cause in await failure_causes(store, scope, id_):
        reasons |= dict.fromkeys(cause.addresses, str(cause.failure))
    lines = []
    for address, _, state, outcome, ended_us in await member_outcomes(store, id_):
        if scope.has(address):
            line = known.get(address) or MeterLine(address, "", "")  # it has left the fleet
            reason = reasons.get(address, "") if outcome else state
            lines.append(line._replace(verdict=outcome or "pending", reason=reason, time_us=ended_us))
    return lines


def _rollout_line(meter: MeterRecord, serials: Mapping[int, str]) -> MeterLine:
    serial = format_serial(meter.serial) if meter.serial else serials.get(meter.address, "")
    return MeterLine(
        meter.address, serial, meter.group, meter.verdict, meter.reason, meter.read_us, bool(meter.serial)
    )


async def _inventory_serials(store: Store) -> dict[int, str]:
    return {parse_endpoint(row["endpoint"]): row["meter_serial"] for row in await list_devices(store, ALL)}
