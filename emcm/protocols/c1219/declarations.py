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


@dataclass(frozen=True, slots=True)
class Declaration:
    """A table, a procedure or a type, as a layout file declares it."""

    title: str
    body: FieldDeclaration
    # The other tables that its sizes and conditions name.
    needs: frozenset[int]


@dataclass(frozen=True, slots=True, eq=False)
class LayoutCatalog:
    """All the declarations that apply to a meter: the standard's, and those of any layout files."""

    tables: dict[int, Declaration] = field(default_factory=dict)
    procedures: dict[int, Declaration] = field(default_factory=dict)
    types: dict[str, Declaration] = field(default_factory=dict)
    # The name and the text of each file that was laid over the standard's, so that they can be stored.
    files: list[tuple[str, str]] = field(default_factory=list)

    def copy(self) -> "LayoutCatalog":
        return LayoutCatalog(dict(self.tables), dict(self.procedures), dict(self.types), list(self.files))
