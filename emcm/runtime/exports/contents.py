"""Which readings go in each of an export's files. Between them, the files hold every reading once.

`ExportProgress.late_received_us` is the dividing line. A period's file leaves out the late readings that
arrived after it, and the next file of late readings holds just those.
"""

from collections.abc import AsyncIterator, Collection

from emcm.controller import targets
from emcm.controller.inventory.snapshot import read_snapshot
from emcm.controller.metering import export_progress, queries
from emcm.controller.metering.export_progress import ExportProgress
from emcm.controller.metering.scaling import Reading
from emcm.kernel.clock import DAY
from emcm.kernel.store import Store
from emcm.protocols.quantities import NO_VALUE

# Their readings are scaled in one go, during which the fleet waits.
_ENDPOINTS_PER_READ = 10


async def period_readings(store: Store, to: str, progress: ExportProgress) -> AsyncIterator[list[Reading]]:
    """Yield each endpoint's readings of the closed period."""
    since_us = progress.unwritten_us
    until_us = progress.closed_us
    days = await queries.stored_days(store, since_us // DAY, until_us // DAY)
    addresses = await _selected(store, to, await queries.endpoints_with_readings(store, days))
    for at in range(0, len(addresses), _ENDPOINTS_PER_READ):
        some = addresses[at : at + _ENDPOINTS_PER_READ]
        late = await export_progress.late_keys(store, some, progress.late_received_us)
        async for readings in queries.readings(store, some, since_us, until_us, without=late):
            yield readings


async def late_readings(store: Store, to: str, progress: ExportProgress) -> AsyncIterator[list[Reading]]:
    """Yield each endpoint's readings that are from before the closed period, and came too late for a file."""
    spans = await export_progress.late_spans(store, progress)
    for address in await _selected(store, to, spans):
        late = await export_progress.late_keys(store, [address], progress.late_received_us)
        # Two schedules may read a register in the same second, and then it counts as one reading. So a
        # late row is compared with what the other rows gave.
        exported = {
            _identity(each)
            async for readings in queries.readings(store, [address], *spans[address], without=late)
            for each in readings
        }
        async for readings in queries.readings(store, [address], *spans[address]):
            yield [each for each in readings if _identity(each) not in exported]


def _identity(reading: Reading) -> tuple[object, ...]:
    """Return what two readings share if they are one. A value counts as new after a row that had none."""
    has_value = NO_VALUE not in reading.quality
    return reading.time_us, reading.kind, reading.quantity, reading.tier, reading.duration_s, has_value


async def _selected(store: Store, to: str, addresses: Collection[int]) -> list[int]:
    """Return those of `addresses` that `to` names. `all` also takes endpoints that have left the fleet."""
    if to.lower() == targets.ALL:
        return sorted(addresses)
    inventory = await read_snapshot(store)
    return [address for address in inventory.resolve(to) if address in addresses]
