"""The stored readings that a user asks for."""

from collections.abc import AsyncIterator, Iterable, Sequence
from dataclasses import dataclass

from emcm.controller.inventory.snapshot import InventorySnapshot
from emcm.controller.metering import queries
from emcm.controller.metering.scaling import Reading
from emcm.controller.times import parse_range
from emcm.kernel.errors import InputError
from emcm.kernel.store import Store


@dataclass(frozen=True, slots=True)
class ReadingSelection:
    """Which readings to give, in the words of the flags of `fleetctl readings export`."""

    to: str = "all"
    since: str | None = None
    until: str | None = None
    kind: str | None = None
    quantities: Sequence[str] = ()

    def read(self, store: Store, inventory: InventorySnapshot) -> AsyncIterator[list[Reading]]:
        """Return the selected readings, a list for each endpoint that has any. Raises InputError."""
        since_us, until_us = parse_range(self.since, self.until, inventory.zone, inventory.now_us)
        if since_us > until_us:
            raise InputError("--since is after --until", "swap them")
        return self.filter(queries.readings(store, inventory.resolve(self.to), since_us, until_us))

    async def filter(self, batches: AsyncIterator[list[Reading]]) -> AsyncIterator[list[Reading]]:
        """Keep the selected kind and quantities of each endpoint's readings, and skip one with none."""
        kind = self.kind
        names = self.quantities
        async for readings in batches:
            kept = [
                reading
                for reading in readings
                if kind in (None, reading.kind) and (not names or reading.quantity in names)
            ]
            if kept:
                yield kept


def parse_quantities(lists: Iterable[str]) -> list[str]:
    """Return the names of quantities in some texts, each of which may list several with commas."""
    return [name.strip().lower() for each in lists for name in each.split(",")]
