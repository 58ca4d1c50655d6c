"""A meter's tables and procedures by their fields. What a layout rests on is read once, when needed."""

from collections.abc import Callable
from typing import Any, TypeVar

from emcm.client import procedures
from emcm.client.errors import RefusedError
from emcm.client.tables import TableClient
from emcm.kernel.errors import InputError
from emcm.protocols.c1218.indexed import MAX_INDICES
from emcm.protocols.c1219.config import BY_INDEX, BY_OFFSET, GENERAL_CONFIG, LayoutError, MisfitError
from emcm.protocols.c1219.declarations import PARAMETERS, RESPONSE, LayoutCatalog
from emcm.protocols.c1219.ids import procedure_name
from emcm.protocols.c1219.layouts import Layouts, MissingTableError, Values
from emcm.protocols.c1219.paths import FieldLocation, root, split_path
from emcm.protocols.c1219.shapes import Record

T = TypeVar("T")


class FieldAccess:
    __slots__ = ("_known", "layouts", "tables")

    def __init__(self, tables: TableClient, catalog: LayoutCatalog | None = None) -> None:
        self.tables = tables
        self._known: dict[int, bytes] = {}
        self.layouts = Layouts(self._known, catalog)

    def forget(self) -> None:
        """Call this after changing the meter's configuration by other means than these."""
        self._known = {}
        self.layouts = Layouts(self._known, self.layouts.catalog)

    async def resolve(self, work: Callable[[Layouts], T]) -> T:
        """The result of `work`, once the tables that it misses have been read."""
        while True:
            try:
                return work(self.layouts)
            except MissingTableError as missing:
                table = missing.table
            try:
                reading = self.tables.general() if table == GENERAL_CONFIG else self.tables.read(table)
                self._known[table] = await reading
            except RefusedError as refusal:
                raise LayoutError(f"its layout can't be known, as {refusal.cause}", refusal.fix) from None

    async def shape(self, table: int, data: bytes | None = None) -> Record:
        return await self.resolve(lambda layouts: layouts.shape(table, data))

    async def read_bytes(self, table: int) -> bytes:
        """A whole table, less the padding with which some meters answer reads past its end."""
        declared = self.layouts.catalog.tables.get(table)
        if declared is None or not declared.needs:
            return await self.tables.read(table)
        try:
            size = (await self.shape(table)).size
        except LayoutError:
            return await self.tables.read(table)
        # A vendor may append a little, which must be seen. Two messages of one byte over again are padding.
        most = size + 2 * self.tables.session.capacity
        data = await self.tables.read(table, None, most, most)
        return data[:size] if len(data) == most and len(set(data[size:])) == 1 else data

    async def fit(self, table: int, data: bytes) -> Record:
        """Return the shape of a whole table. Raises MisfitError, with the bytes, unless `data` fits it."""
        try:
            await self.shape(table, data)
        except LayoutError as error:
            raise MisfitError.of(table, error, data) from None
        return self.layouts.fit(table, data)

    async def decode(self, table: int, data: bytes) -> Values:
        """Decode a whole table. Raises MisfitError."""
        return (await self.fit(table, data)).decode(data)

    async def read(self, table: int) -> Values:
        return await self.decode(table, await self.read_bytes(table))

    async def locate(self, path: str) -> tuple[int, FieldLocation]:
        table, steps = split_path(path)
        return table, (await self.resolve(lambda layouts: root(layouts, table))).find(steps)

    async def get(self, path: str) -> Any:
        table, place = await self.locate(path)
        return place.decode(await self.read_place(table, place), place.offset)

    async def set(self, path: str, value: Any) -> None:
        """Writes as little as the meter's access method allows."""
        table, place = await self.locate(path)
        tables, data = self.tables, place.encode(value)
        access = (await tables.config()).access
        if place.bit:
            data = place.put(await self.read_place(table, place), value, place.offset)
        if access & BY_OFFSET:
            await tables.write(table, place.offset, data)
        elif access & BY_INDEX and _is_one_element(place):
            await tables.write_index(table, place.index, 1, data)
        else:
            await tables.write(table, None, place.put(await tables.read(table), value))
        if table in self._known:
            self.forget()

    async def call(self, procedure: int, parameters: Values | None = None) -> tuple[int, Values]:
        """The result code, and the response: empty if the meter gave none."""
        shape = await self.resolve(lambda layouts: layouts.procedure(procedure, PARAMETERS))
        try:
            data = shape.encode(parameters)
        except LayoutError as error:
            raise InputError(f"{procedure_name(procedure)}: {error.cause}", error.fix) from None
        done = await procedures.call(self.tables, procedure, data)
        shape = await self.resolve(lambda layouts: layouts.procedure(procedure, RESPONSE))
        if done.result or not done.response or not shape.size:
            return done.result, {}
        # ST8 has room for the longest response, and some meters send all of it.
        if len(done.response) < shape.size:
            raise MisfitError(
                f"the response of {procedure_name(procedure)} lacks some of its {shape.size} bytes",
                done.response,
            )
        return done.result, shape.decode(done.response)

    async def read_place(self, table: int, place: FieldLocation) -> bytes:
        tables = self.tables
        access = (await tables.config()).access
        if not place.size:
            return b""
        if access & BY_OFFSET:
            return await tables.read(table, place.offset, place.size)
        if access & BY_INDEX and _is_one_element(place):
            return (await tables.read_index(table, place.index, 1))[1]
        return (await tables.read(table))[place.offset : place.offset + place.size]


def _is_one_element(place: FieldLocation) -> bool:
    return 0 < len(place.index) <= MAX_INDICES
