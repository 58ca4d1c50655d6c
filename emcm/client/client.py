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
from emcm.client.info import MeterInfo, read_info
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
from emcm.protocols.c1219.config import CALENDAR, GENERAL_CONFIG, LayoutError, MisfitError
from emcm.protocols.c1219.declarations import PARAMETERS, RESPONSE, LayoutCatalog
from emcm.protocols.c1219.ids import parse_procedure, parse_table, procedure_name, table_name
from emcm.protocols.c1219.layouts import Layouts
from emcm.protocols.c1219.paths import FieldLocation, split_path
from emcm.protocols.c1219.pending import When, build_event, parse_event
from emcm.protocols.c1219.procedures import ProcedureResult


@dataclass(frozen=True, slots=True)
class ProcedureAnswer:
    """A meter's answer to a procedure. `result` is 0 if it was done, and `data` is the response's bytes."""

    procedure: int
    result: int
    data: bytes
    # The response's layout, if it has one that `data` fills.
    place: FieldLocation | None = None
    # Why a response that has a layout is not decoded.
    problem: str = ""

    @property
    def fields(self) -> Any:
        """The decoded response, which is empty if there is none or it can't be decoded."""
        return self.place.decode(self.data) if self.place else {}

    def as_json(self) -> dict[str, Any]:
        """Return the answer as `--json` prints it."""
        found = {
            "procedure": procedure_name(self.procedure),
            "result": self.result,
            "hex": self.data.hex(),
            "fields": display.plain(self.fields),
        }
        if self.problem:
            found["problem"] = self.problem
        return found


class MeterClient:
    """One session with a meter, for `async with`, which logs on and off.

    Tables, fields and procedures are named as text. `catalog` has their layouts, and is the standard's by
    default. `changes` says what the latest write or call did to the meter, and holds its warnings.
    """

    def __init__(self, line: Line, settings: ClientSettings, catalog: LayoutCatalog | None = None) -> None:
        self._session = Session(line, settings)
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

    async def info(self) -> MeterInfo:
        """Read the meter's identity, status and formats, and which tables and procedures it has."""
        return await read_info(self._fields)

    async def values(self, table: str = "ST23") -> RegisterValues:
        """Read the registers of ST23, ST24 or ST25, scaled and named. ST23 comes with the present values."""
        return await read_registers(self._fields, parse_register_table(table))

    async def calendar(self) -> dict[str, Any]:
        """Read the time-of-use calendar, in the form of a target's `calendar`."""
        from emcm.protocols.c1219.calendar import describe_calendar

        # ST54 is read anew, and is not kept among the tables that layouts rest on.
        read = {}
        if CALENDAR in (await self._tables.config()).tables:
            read[CALENDAR] = await table_reading.read_whole_table(self._fields, CALENDAR)
        return await self._fields.resolve(lambda known: describe_calendar(Layouts({**known.tables, **read})))

    async def snapshot(
        self, skip: Iterable[str] = (), on_table: Callable[[int], None] = lambda table: None
    ) -> TableSnapshot:
        """Read every table but those in `skip` and those that may hold a secret, calling `on_table` first."""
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
        """Read a table, a field, or a part by `offset` and `length` or by `index` and `count`.

        With `raw`, a table or a part is not decoded, so that no other table need be read for its layout.
        """
        table, steps = check_part(name, offset, length, index)
        fields = self._fields
        if steps:
            return await table_reading.read_field(fields, (await self._locate(name)).path)
        if raw:
            fields = FieldAccess(self._tables, LayoutCatalog())
        if index is not None:
            return await table_reading.read_elements(fields, table, index, count)
        if self._tables.is_taken_as_is(offset):
            return await table_reading.read_as_is(fields, table, length)
        if offset is None and not length:
            return await table_reading.read_table(fields, table)
        return await table_reading.read_span(fields, table, offset, length)

    async def read_default(self) -> bytes:
        """Read whichever table the meter has as its default."""
        return await self._tables.read_default()

    async def read_pending(self, table: str) -> tuple[When, TableReading]:
        """Read a table's pending copy. Return what it waits for, and the copy."""
        number = parse_table(table)
        event, data = await self._tables.read_pending(number)
        when = await self._fields.resolve(lambda layouts: parse_event(layouts, event)[0])
        return when, await table_reading.decode_table(self._fields, number, data)

    async def write_pending(self, table: str, data: bytes, when: When, *, offset: int | None = None) -> None:
        """Write to a table's pending copy, which takes the table's place at `when`."""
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
        """Read the value of a field, or the fields of a table. Raises MisfitError if it can't be decoded."""
        found = await self.read(name)
        if not found.places:
            cause = f"{table_name(found.table)} can't be decoded: {found.problem or 'it has no known layout'}"
            raise MisfitError(cause, found.data)
        _, steps = split_path(name)
        if not steps:
            return found.fields
        _, value = found.fields.popitem()
        return value

    async def set(self, values: Mapping[str, Any]) -> list[display.FieldRow]:
        """Write fields in order, or none unless all fit. Text is read as a person would type it."""
        with self.changes.command():
            checked = []
            for path, given in values.items():
                place = await self._locate(path)
                value = _checked_value(place, given, is_secret=holds_secrets(split_path(path)[0]))
                # What a read will give, which may differ from `value` by rounding or padding.
                stored = place.decode(place.encode(value), place.offset)
                checked.append((place, value, stored))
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
        """Write bytes at an `offset`, or `count` elements at an `index`. With neither it is a full write."""
        check_part(table, offset, 0, index)
        tables = self._tables
        number = parse_table(table)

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
        """Run a procedure, with its parameters by name or as bytes. Those that are not named are zero."""
        procedure = parse_procedure(name)
        is_declared = procedure in self._fields.layouts.catalog.procedures
        if not isinstance(parameters, bytes):
            if is_declared or parameters:
                parameters = encode_parameters(await self._locate_parameters(procedure), parameters or {})
            else:
                parameters = b""
        self._fields.forget()
        with self.changes.command():
            done = await self.changes.call(procedure, parameters)
        place = None
        problem = ""
        if is_declared and done.response and done.result == ProcedureResult.DONE:
            try:
                place = await self._locate_response(procedure, done.response)
            except EmcmError as error:
                # The procedure has run, even if the line fails while the response's layout is read.
                problem = str(error)
        return ProcedureAnswer(procedure, done.result, done.response, place, problem)

    async def _locate(self, path: str) -> FieldLocation:
        try:
            return (await self._fields.locate(path))[1]
        except LayoutError as error:
            is_declared = split_path(path)[0] in self._fields.layouts.catalog.tables
            raise _layout_failure(error, is_declared) from None

    async def _locate_parameters(self, procedure: int) -> FieldLocation:
        try:
            shape = await self._fields.resolve(lambda layouts: layouts.procedure(procedure, PARAMETERS))
        except LayoutError as error:
            is_declared = procedure in self._fields.layouts.catalog.procedures
            raise _layout_failure(error, is_declared) from None
        return FieldLocation(procedure_name(procedure), shape)

    async def _locate_response(self, procedure: int, data: bytes) -> FieldLocation | None:
        shape = await self._fields.resolve(lambda layouts: layouts.procedure(procedure, RESPONSE, data))
        # ST8 has room for the longest response, and some meters send all of it.
        if len(data) < shape.size:
            raise LayoutError(f"the response has {len(data)} bytes, but its layout has {shape.size}")
        return FieldLocation(procedure_name(procedure), shape) if shape.size else None


def _layout_failure(error: LayoutError, is_declared: bool) -> Exception:
    """Choose the error to raise. Naming a field of what has no layout is the user's mistake."""
    return error if is_declared else InputError(error.cause, error.fix)


def check_part(name: str, offset: int | None, length: int, index: Index | None) -> tuple[int, str]:
    """Check that a part of a table is named in one way. Return the table, and the path within it."""
    table, steps = split_path(name)
    by_field = bool(steps)
    by_offset = offset is not None or bool(length)
    by_index = index is not None
    if sum((by_field, by_offset, by_index)) > 1:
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
    """Encode a procedure's parameters, which `whole` lays out. Those that are not named are zero."""
    data = whole.shape.encode(None)
    for name, value in values.items():
        place = whole.find(name)
        data = place.put(data, _checked_value(place, value, is_secret="PASSWORD" in place.path))
    return data


def _checked_value(place: FieldLocation, given: Any, *, is_secret: bool) -> Any:
    """Return a field's value, reading text as a person types it. No error repeats a secret."""
    try:
        value = place.parse(given) if isinstance(given, str) else given
        place.encode(value)
    except InputError:
        if not is_secret:
            raise
        cause = f"the value for {place.path} does not fit it, and is not shown as it may be a secret"
        raise InputError(cause, f"give its {place.size} bytes, like hex:0A0B") from None
    return value
