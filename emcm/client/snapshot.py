"""A copy of every table that a meter will give, but for those that may hold a secret."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field

from emcm.client.errors import RefusedError, TooLargeError
from emcm.client.fields import FieldAccess
from emcm.client.table_reading import read_whole_table
from emcm.protocols.c1218.services import ResponseCode
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.declarations import LayoutCatalog
from emcm.protocols.c1219.layouts import Layouts

# The security decade, and the last procedure's parameters and response, which may be a password.
PRIVATE_TABLES = frozenset((*range(40, 50), ids.PROCEDURE, ids.PROCEDURE_RESPONSE))


@dataclass(frozen=True, slots=True)
class TableSnapshot:
    """The bytes of a meter's tables, by number, and the layouts to decode them with."""

    tables: dict[int, bytes]
    catalog: LayoutCatalog
    # The meter's answer for each table that it lists and would not give.
    refused: dict[int, int] = field(default_factory=dict)
    # Those of `refused` that the meter never refused, but that go on past the limit of a read.
    endless: set[int] = field(default_factory=set)

    def short_tables(self) -> dict[int, int]:
        """Return the layout's size for each table that has fewer bytes, and so may have been cut short."""
        layouts = Layouts(self.tables, self.catalog)
        found = {}
        for table, data in self.tables.items():
            with suppress(LayoutError):
                size = layouts.shape(table, data).size
                if len(data) < size:
                    found[table] = size
        return found


async def take_snapshot(
    fields: FieldAccess, skip: Collection[int] = (), on_table: Callable[[int], None] = lambda table: None
) -> TableSnapshot:
    """Read ST1 and each table that ST0 lists, but for `skip` and `PRIVATE_TABLES`. Nothing is written.

    `on_table` is called before each table is read, ST0 apart.
    """
    listed = (await fields.tables.config()).tables
    snapshot = TableSnapshot({ids.GENERAL_CONFIG: await fields.tables.general()}, fields.layouts.catalog)
    for table in sorted({*listed, ids.MANUFACTURER_ID}.difference(PRIVATE_TABLES, skip, snapshot.tables)):
        on_table(table)
        try:
            snapshot.tables[table] = await read_whole_table(fields, table)
        except RefusedError as refusal:
            if refusal.code == ResponseCode.ISSS:
                # If the meter has dropped the session, this raises, and no table is recorded as refused.
                await fields.tables.read(ids.GENERAL_CONFIG, None, 1)
            snapshot.refused[table] = refusal.code
        except TooLargeError:
            snapshot.refused[table] = ResponseCode.ONP
            snapshot.endless.add(table)
    return snapshot
