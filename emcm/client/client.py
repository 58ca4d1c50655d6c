"""A meter in an open session, addressed by the names that people use: ST1, SP9, ST5.IDENTIFICATION."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from types import TracebackType
from typing import Any, Self

from emcm.client import table_reading
from emcm.client.changes import ChangeTracker
from emcm.client.errors import MeterError, RefusedError
from emcm.client.fields import FieldAccess
from emcm.client.info import read_info
from emcm.client.registers import REGISTER_TABLES, RegisterValues, read_registers
from emcm.client.session import Session
from emcm.client.settings import ClientSettings
from emcm.client.snapshot import TableSnapshot, take_snapshot
from emcm.client.table_reading import TableReading
from emcm.client.tables import TableClient
from emcm.kernel.errors import EmcmError, InputError
from emcm.links.line import Line
from emcm.protocols.c1218.indexed import Index
from emcm.protocols.c1218.secrecy import holds_secrets, is_plain_table
from emcm.protocols.c1218.services import MAX_OFFSET
from emcm.protocols.c1219 import display
from emcm.protocols.c1219.config import GENERAL_CONFIG, LayoutError, MisfitError
from emcm.protocols.c1219.declarations import PARAMETERS, RESPONSE, LayoutCatalog
from emcm.protocols.c1219.ids import parse_procedure, parse_table, procedure_name, table_name
from emcm.protocols.c1219.paths import FieldLocation, split_path
from emcm.protocols.c1219.pending import When, build_event, parse_event
from emcm.protocols.c1219.procedures import ProcedureResult


@dataclass(frozen=True, slots=True)
class ProcedureAnswer:
    """A procedure's. `result` is 0 if it was done."""

    procedure: int
    result: int
    data: bytes
    # The response's layout, if it has one that `data` fills.
    place: FieldLocation | None = None
    problem: str = ""

    @property
    def fields(self) -> Any:
        return self.place.decode(self.data) if self.place else {}

    def as_json(self) -> dict[str, Any]:
        found = {"procedure": procedure_name(self.procedure), "result": self.result, "hex": self.data.hex()}
        return (
            found
            | {"fields": display.plain(self.fields)}
            | ({"problem": self.problem} if self.problem else {})
        )


class _Session(Session):
    __slots__ = ()

    @property
    def granted(self) -> tuple[int, int]:
        return self._link.packet_size, self._link.max_packets


class MeterClient:
    """Logs on as it is entered, and off as it is left."""

    def __init__(self, line: Line, settings: ClientSettings, catalog: LayoutCatalog | None = None) -> None:
        self._session = _Session(line, settings)
        self._tables = TableClient(self._session)
        self._fields = FieldAccess(self._tables, catalog)
        self.changes = ChangeTracker(self._tables)

    async def __aenter__(self) -> Self:
        await self._session.__aenter__()
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        await self._session.__aexit__(kind, error, traceback)

    @property
    def packets(self) -> tuple[int, int]:
        """The size of packet that the meter granted, and how many make a message."""
        return self._session.granted

    async def info(self) -> dict[str, Any]:
        return await read_info(self._fields)

    async def values(self, table: str = "ST23") -> RegisterValues:
        return await read_registers(self._fields, parse_register_table(table))

    async def snapshot(
        self, skip: Iterable[str] = (), on_table: Callable[[int], None] = lambda table: None
    ) -> TableSnapshot:
        return await take_snapshot(self._fields, set(map(parse_table, skip)), on_table)

    async def read(
        self,
        name: str,
        *,
        offset: int | None = None,
        length: int = 0,
        index: Index | None = None,
        count: int = 1,
        raw: bool = False,
    ) -> TableReading:
        """A table, a part of one, or a field. `raw` reads nothing beyond it, and so decodes nothing."""
        table, steps = check_part(name, offset, length, index)
        fields = self._fields
        if steps:
            return await table_reading.read_field(fields, (await self._locate(name)).path)
        if raw:
            fields = FieldAccess(self._tables, LayoutCatalog())
        if index is not None:
            return await table_reading.read_elements(fields, table, index, count)
        if offset is None and not length:
            return await table_reading.read_table(fields, table)
        return await table_reading.read_span(fields, table, offset, length)

    async def read_default(self) -> bytes:
        return await self._tables.read_default()

    async def read_pending(self, table: str) -> tuple[When, TableReading]:
        """What a table's pending copy waits for, and the copy."""
        number = parse_table(table)
        event, data = await self._tables.read_pending(number)
        when = await self._fields.resolve(lambda layouts: parse_event(layouts, event)[0])
        return when, await table_reading.of_table(self._fields, number, data)

    async def write_pending(self, table: str, data: bytes, when: When, *, offset: int | None = None) -> None:
        check_part(table, offset, 0, None)
        # A meter that knows no pending tables might take the event for the table's first bytes.
        if not await self._fields.resolve(lambda layouts: layouts.value(GENERAL_CONFIG, "NBR_PENDING")):
            raise MeterError("the meter's ST0 says that it holds no pending tables")
        event = await self._fields.resolve(lambda layouts: build_event(layouts, when))
        number = parse_table(table)
        send = partial(self._tables.write_pending, number, event, offset, data)

        async def is_held() -> bool:
            held_event, held = await self._tables.read_pending(number)
            return held_event == event and held[offset or 0 :].startswith(data)

        with self.changes.command():
            await self.changes.write(f"the pending copy of {table_name(number)}", send, is_held)

    async def get(self, name: str) -> Any:
        """The value of a field, or the fields of a table."""
        found = await self.read(name)
        if not found.places:
            cause = f"{table_name(found.table)} can't be decoded: {found.problem or 'it has no known layout'}"
            raise MisfitError(cause, found.data)
        return found.fields.popitem()[1] if split_path(name)[1] else found.fields

    async def set(self, values: Mapping[str, Any]) -> list[display.FieldRow]:
        """Write fields in order, or none unless all fit. Text is read as a person would type it."""
        with self.changes.command():
            checked = []
            for path, given in values.items():
                place = await self._locate(path)
                value = _checked_value(place, given, is_secret=holds_secrets(split_path(path)[0]))
                checked.append((place, value, place.decode(place.encode(value), place.offset)))
            for table in dict.fromkeys(split_path(path)[0] for path in values):
                await self._check_layout(table)
            for place, value, stored in checked:
                send = partial(self._fields.set, place.path, value)
                await self.changes.write(place.path, send, partial(self._holds_value, place.path, stored))
        return [display.FieldRow(place, stored) for place, _, stored in checked]

    async def _holds_value(self, path: str, value: Any) -> bool:
        self._fields.forget()
        return bool(await self._fields.get(path) == value)

    async def _check_layout(self, table: int) -> None:
        """Refuse to write by name to a table that is smaller than its layout, which must be another's."""
        if not is_plain_table(table):
            return
        try:
            data = await self._fields.read_bytes(table)
        except RefusedError:
            return
        size = (await self._fields.shape(table, data)).size
        misfit = f"{table_name(table)} has {len(data):,} bytes, but its layout has {size:,}"
        if len(data) < size:
            cause = f"{misfit}, so the places of its fields are not known"
            raise InputError(cause, "use this meter's own layout, or write bytes at an offset")
        if len(data) > size:
            # A vendor may append to a table, and a user may describe only its start.
            self.changes.warnings.append(f"{misfit}; check that the layout is this meter's")

    async def write(
        self,
        table: str,
        data: bytes,
        *,
        offset: int | None = None,
        index: Index | None = None,
        count: int = 1,
    ) -> None:
        """With no offset or index it is a full write."""
        check_part(table, offset, 0, index)
        tables, number = self._tables, parse_table(table)

        async def send() -> None:
            if index is None:
                await tables.write(number, offset, data)
            else:
                await tables.write_index(number, index, count, data)

        async def is_held() -> bool:
            if index is None:
                return await tables.read(number, offset, len(data)) == data
            return (await tables.read_index(number, index, count))[1] == data

        self._fields.forget()
        with self.changes.command():
            # Reading ST7 back does not show that a procedure ran, and a meter may blank its secrets.
            await self.changes.write(table_name(number), send, is_held if is_plain_table(number) else None)

    async def call(self, name: str, parameters: Mapping[str, Any] | bytes | None = None) -> ProcedureAnswer:
        """Parameters that are not named are zero."""
        procedure = parse_procedure(name)
        is_declared = procedure in self._fields.layouts.catalog.procedures
        if not isinstance(parameters, bytes):
            if is_declared or parameters:
                parameters = encode_parameters(await self._parameters(procedure), parameters or {})
            else:
                parameters = b""
        self._fields.forget()
        with self.changes.command():
            done = await self.changes.call(procedure, parameters)
        place, problem = None, ""
        if is_declared and done.response and done.result == ProcedureResult.DONE:
            try:
                place = await self._response(procedure, done.response)
            except EmcmError as error:
                # The procedure has run, even if the line fails while the response's layout is read.
                problem = str(error)
        return ProcedureAnswer(procedure, done.result, done.response, place, problem)

    async def _locate(self, path: str) -> FieldLocation:
        try:
            return (await self._fields.locate(path))[1]
        except LayoutError as error:
            raise self._blamed(error, split_path(path)[0] in self._fields.layouts.catalog.tables) from None

    async def _parameters(self, procedure: int) -> FieldLocation:
        try:
            shape = await self._fields.resolve(lambda layouts: layouts.procedure(procedure, PARAMETERS))
        except LayoutError as error:
            raise self._blamed(error, procedure in self._fields.layouts.catalog.procedures) from None
        return FieldLocation(procedure_name(procedure), shape)

    async def _response(self, procedure: int, data: bytes) -> FieldLocation | None:
        shape = await self._fields.resolve(lambda layouts: layouts.procedure(procedure, RESPONSE, data))
        # ST8 has room for the longest response, and some meters send all of it.
        if len(data) < shape.size:
            raise LayoutError(f"the response has {len(data)} bytes, but its layout has {shape.size}")
        return FieldLocation(procedure_name(procedure), shape) if shape.size else None

    @staticmethod
    def _blamed(error: LayoutError, is_declared: bool) -> Exception:
        """Naming a field of what has no layout is the user's mistake, and not the meter's."""
        return error if is_declared else InputError(error.cause, error.fix)


def check_part(name: str, offset: int | None, length: int, index: Index | None) -> tuple[int, str]:
    """The table, and the path within it."""
    table, steps = split_path(name)
    if bool(steps) + (offset is not None or bool(length)) + (index is not None) > 1:
        raise InputError(
            "a part of a table is named in two ways", "give one of a field, an offset and an index"
        )
    if not 0 <= (offset or 0) <= MAX_OFFSET or length < 0:
        raise InputError("the offset or the length is out of range", f"use 0 to {MAX_OFFSET:,}")
    return table, steps


def parse_register_table(name: str) -> int:
    if (table := parse_table(name)) not in REGISTER_TABLES:
        choices = ", ".join(map(table_name, REGISTER_TABLES))
        raise InputError(f"{table_name(table)} is not a table of registers", f"use one of {choices}")
    return table


def encode_parameters(whole: FieldLocation, values: Mapping[str, Any]) -> bytes:
    data = whole.shape.encode(None)
    for name, value in values.items():
        place = whole.find(name)
        data = place.put(data, _checked_value(place, value, is_secret="PASSWORD" in place.path))
    return data


def _checked_value(place: FieldLocation, given: Any, *, is_secret: bool) -> Any:
    """The value for a field, with text read as a person types it. No error repeats a secret."""
    try:
        value = place.parse(given) if isinstance(given, str) else given
        place.encode(value)
    except InputError:
        if not is_secret:
            raise
        cause = f"the value for {place.path} does not fit it, and is not shown as it may be a secret"
        raise InputError(cause, f"give its {place.size} bytes, like hex:0A0B") from None
    return value
