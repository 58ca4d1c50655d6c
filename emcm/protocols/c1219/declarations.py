"""What a layout file declares: tables, procedures and types, before any meter gives them sizes."""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from emcm.protocols.c1219.shapes import Bit

RECORD = "RECORD"
# The two fields of a procedure.
PARAMETERS = "PARAMETERS"
RESPONSE = "RESPONSE"


@dataclass(frozen=True, slots=True)
class FieldDeclaration:
    """One field of a layout file, with all that is indented below it."""

    name: str
    # A basic type, RECORD, or a declared type.
    type: "str | FieldDeclaration"
    arguments: tuple[ast.expr, ...] = ()
    dimensions: tuple[ast.expr, ...] = ()
    condition: ast.expr | None = None
    fields: tuple["FieldDeclaration", ...] = ()
    # The members of a bit field, each with its condition.
    bits: tuple[tuple[Bit, ast.expr | None], ...] = ()
    labels: Mapping[int, str] = field(default_factory=dict)
    # What a declared type calls its arguments.
    parameters: tuple[str, ...] = ()
    # With its types written out: how many fields it has, and how deep they go.
    weight: int = 1
    depth: int = 1

    def names(self) -> Iterator[str]:
        """Yield the name of every field and bit inside this one, at any depth."""
        if isinstance(self.type, FieldDeclaration):
            yield from self.type.names()
        yield from (bit.name for bit, _ in self.bits)
        for inner in self.fields:
            yield inner.name
            yield from inner.names()


@dataclass(frozen=True, slots=True, eq=False)
class Declaration:
    """A table, a procedure or a type, as a layout file declares it."""

    title: str
    body: FieldDeclaration
    # The other tables that its sizes and conditions name.
    needs: frozenset[int]
    # A provisional layout applies only to a table that is at hand and has just its size. To everything else,
    # such as a plain read or a program with its own layout, the table is one that has no layout.
    is_provisional: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class LayoutCatalog:
    """All the declarations that apply to a meter: the standard's, and those of any layout files."""

    tables: dict[int, Declaration] = field(default_factory=dict)
    procedures: dict[int, Declaration] = field(default_factory=dict)
    types: dict[str, Declaration] = field(default_factory=dict)
    # The name and the text of each file that was laid over the standard's, so that they can be stored.
    files: list[tuple[str, str]] = field(default_factory=list)

    def is_provisional(self, table: int) -> bool:
        """Return whether the table's layout is one of the standard's provisional ones."""
        return table in self.tables and self.tables[table].is_provisional

    def declare_table(self, table: int, declaration: Declaration) -> None:
        """Add a table's layout, or replace the one that it has.

        Profiles are built in the order of `tables`. A layout that replaces a provisional one may rest on any
        table so far, so it goes last, followed by the provisional ones that rest on it.
        """
        was_provisional = self.is_provisional(table)
        self.tables[table] = declaration
        if not was_provisional:
            return
        resting_on_it = [
            other for other, each in self.tables.items() if each.is_provisional and table in each.needs
        ]
        for moved in (table, *resting_on_it):
            self.tables[moved] = self.tables.pop(moved)

    def copy(self) -> "LayoutCatalog":
        return LayoutCatalog(dict(self.tables), dict(self.procedures), dict(self.types), list(self.files))
