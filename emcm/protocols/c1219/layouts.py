"""The layouts of one meter's tables and procedures, worked out from the tables that configure it."""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

from emcm.protocols.c1219.config import GENERAL_CONFIG, LayoutError, MisfitError, TableFormats
from emcm.protocols.c1219.declarations import RECORD, FieldDeclaration, LayoutCatalog
from emcm.protocols.c1219.ids import MANUFACTURER, PENDING, procedure_name, table_name
from emcm.protocols.c1219.layout_file import standard_catalog
from emcm.protocols.c1219.resolver import Resolver, find_value
from emcm.protocols.c1219.shapes import Record, Shape
from emcm.protocols.c1219.shared_shapes import resolve_table

# A decoded table or record, by the standard's field names.
Values = dict[str, Any]

_NOTHING = Record(0, {}, frozenset())


class MissingTableError(LayoutError):
    """A layout rests on `table`, which is not at hand."""

    def __init__(self, table: int) -> None:
        super().__init__(f"the layout depends on {table_name(table)}, which is missing")
        self.table = table


class Layouts:
    """Decodes and encodes one meter's tables, given the bytes of those that their layouts rest on.

    `tables` may gain tables later, but one that it has must not change, as the results are kept.
    A method that needs one that is not there raises MissingTableError.
    """

    __slots__ = ("_fitted", "_shapes", "_values", "catalog", "tables")

    def __init__(self, tables: Mapping[int, bytes], catalog: LayoutCatalog | None = None) -> None:
        self.tables = tables
        self.catalog = catalog or standard_catalog()
        self._shapes: dict[int, Record] = {}
        self._fitted: dict[int, tuple[Record, bytes]] = {}
        self._values: dict[int, Values] = {}

    @property
    def config(self) -> TableFormats:
        """The formats that the meter's ST0 sets."""
        return parse_config(self._bytes(GENERAL_CONFIG))

    def shape(self, table: int, own: bytes | Values | None = None) -> Record:
        """Return a table's shape. A few tables, such as ST0 and ST8, are sized by their `own` content.

        A provisional layout is refused unless the table's bytes, `own` or in `tables`, have just its size.
        """
        table &= ~PENDING
        if (shape := self._shapes.get(table)) is None:
            if table not in self.catalog.tables:
                raise LayoutError(f"{table_name(table)} has no known layout", "declare it in a layout file")
            config = TableFormats() if table == GENERAL_CONFIG else self.config
            resolved = resolve_table(
                self.catalog.tables[table],
                config,
                self.shape_and_bytes,
                lambda: self._bytes(table) if own is None else own,
            )
            shape = resolved.shape
            if self.catalog.is_provisional(table):
                _check_exact_size(table, shape, self._bytes(table) if own is None else own)
            elif not resolved.used_own:
                self._shapes[table] = shape
        return shape

    def fit(self, table: int, data: bytes) -> Record:
        """Return the shape of a whole table. Raises MisfitError unless `data` has just that size."""
        try:
            shape = self.shape(table, data)
        except LayoutError as error:
            raise MisfitError.of(table, error, data) from None
        if shape.size != len(data):
            raise MisfitError(_describe_sizes(table, shape, data), data)
        return shape

    def decode(self, table: int, data: bytes) -> Values:
        """Decode a whole table. Raises MisfitError."""
        return self.fit(table, data).decode(data)

    def encode(self, table: int, values: Values) -> bytes:
        """Encode a whole table, with blanks for the fields that are not given. Raises LayoutError."""
        try:
            return self.shape(table, values).encode(values)
        except LayoutError as error:
            raise LayoutError(f"{table_name(table)}: {error.cause}", error.fix) from None

    def values(self, table: int) -> Values:
        """Decode one of `tables`, once, ignoring any bytes that a vendor appends."""
        if (values := self._values.get(table)) is None:
            shape, data = self.shape_and_bytes(table)
            values = self._values[table] = shape.decode(data)
        return values

    def shape_and_bytes(self, table: int) -> tuple[Record, bytes]:
        """Return the shape and bytes of one of `tables`, or of the table that stands in for it."""
        if table not in self._fitted:
            source = table - 1 if self.is_stood_in_for(table) else table
            data = self._bytes(source)
            try:
                shape = self.shape(source, data)
            except RecursionError:
                # A file can close a circle by declaring a standard table again.
                raise LayoutError("the layouts depend on each other", "break the circle") from None
            if len(data) < shape.size:
                cause = f"{table_name(source)} has {len(data)} bytes, but its layout has {shape.size}"
                raise MisfitError(cause, data)
            self._fitted[table] = shape, data
        return self._fitted[table]

    def value(self, table: int, name: str) -> Any:
        """Return a field of one of `tables`, at any depth of records and bit fields, or None if absent."""
        return find_value(self.values(table), name)

    def procedure(self, procedure: int, part: str, data: bytes = b"") -> Shape:
        """Return the shape of a procedure's PARAMETERS or RESPONSE, which its `data` may size."""
        if procedure not in self.catalog.procedures:
            raise LayoutError(
                f"{procedure_name(procedure)} has no known layout", "declare it in a layout file"
            )
        body = self.catalog.procedures[procedure].body
        alone = FieldDeclaration("", RECORD, fields=tuple(each for each in body.fields if each.name == part))
        member = Resolver(self.config, self.shape_and_bytes, lambda: data).table(alone).members.get(part)
        return member.shape if member else _NOTHING

    def named_type(self, name: str) -> Shape:
        """Return the shape of a declared type that takes no arguments."""
        body = FieldDeclaration("", RECORD, fields=(self.catalog.types[name].body,))
        return Resolver(self.config, self.shape_and_bytes, bytes).table(body).members[name].shape

    def is_stood_in_for(self, table: int) -> bool:
        """Return whether the meter lacks this table, and the one before it serves in its place.

        In each decade, table x0 has the meter's limits and x1 has those in use. A meter may have only x0.
        """
        is_limits_in_use = table % 10 == 1 and 10 < table < MANUFACTURER
        if table in self.tables or not is_limits_in_use:
            return False
        return table not in self.config.tables and table - 1 in self.config.tables

    def _bytes(self, table: int) -> bytes:
        if table not in self.tables:
            raise MissingTableError(table)
        return self.tables[table]


def _check_exact_size(table: int, shape: Record, own: bytes | Values) -> None:
    """Raise LayoutError if a table's bytes have another size than its shape. The error does not show them."""
    if isinstance(own, bytes) and len(own) != shape.size:
        fix = "declare this meter's own layout in a layout file, or use offsets and bytes"
        raise LayoutError(_describe_sizes(table, shape, own), fix)


def _describe_sizes(table: int, shape: Record, data: bytes) -> str:
    return f"{table_name(table)} has {len(data):,} bytes, but its layout has {shape.size:,}"


@lru_cache(maxsize=64)
def parse_config(table: bytes) -> TableFormats:
    """Return the formats that the bytes of an ST0 set. Raises MisfitError."""
    try:
        get = partial(find_value, Layouts({GENERAL_CONFIG: table}).values(GENERAL_CONFIG))
    except LayoutError as error:
        raise MisfitError.of(GENERAL_CONFIG, error, table) from None

    def ids(standard: str, manufacturer: str) -> frozenset[int]:
        return frozenset((*get(standard), *(MANUFACTURER | number for number in get(manufacturer))))

    return TableFormats(
        order="big" if get("DATA_ORDER") else "little",
        time_format=get("TM_FORMAT"),
        integer_format=get("INT_FORMAT"),
        char_format=get("CHAR_FORMAT"),
        number_formats=(get("NI_FORMAT1"), get("NI_FORMAT2")),
        access=get("DATA_ACCESS_METHOD"),
        tables=ids("STD_TBLS_USED", "MFG_TBLS_USED"),
        writable=ids("STD_TBLS_WRITE", "MFG_TBLS_WRITE"),
        procedures=ids("STD_PROC_USED", "MFG_PROC_USED"),
    )
