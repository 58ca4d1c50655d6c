"""Layout files: the standard's, and a user's own. docs/reference/tables.md describes the language."""

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from emcm.formats.files import read_text
from emcm.formats.values import parse_int, quoted
from emcm.kernel.errors import InputError, suggest
from emcm.protocols.c1219 import expressions
from emcm.protocols.c1219.basic_types import BASIC_TYPES, REST, UNSIGNED
from emcm.protocols.c1219.config import GENERAL_CONFIG
from emcm.protocols.c1219.declarations import (
    PARAMETERS,
    RECORD,
    RESPONSE,
    Declaration,
    FieldDeclaration,
    LayoutCatalog,
)
from emcm.protocols.c1219.ids import parse_procedure, parse_table, table_name
from emcm.protocols.c1219.shapes import FILLER, Bit

FORMAT = 1
MAX_DEPTH = 24
MAX_FIELDS = 10_000
# Of all tables and procedures that one meter's layout files declare, with their types written out.
MAX_TOTAL_FIELDS = 200_000
MAX_BIT_MEMBERS = 256

_NAME = r"[A-Za-z][A-Za-z0-9_]{0,63}"
_TABLE = re.compile(r"[SM]T[0-9]+")
_LABEL = re.compile(r"([0-9]\w*) *= *(.+)")


@dataclass(slots=True)
class _Line:
    number: int
    indent: int
    text: str
    inner: list["_Line"] = field(default_factory=list)


@cache
def standard_catalog() -> LayoutCatalog:
    catalog = LayoutCatalog()
    for path in sorted((Path(__file__).parent / "standard").glob("*.layout")):
        catalog = load_layouts(path, catalog)
    return catalog


def load_layouts(path: Path, base: LayoutCatalog | None = None) -> LayoutCatalog:
    """`base`, or else the standard's layouts, with those of a file added or put in their place."""
    return parse_layouts(read_text(path), str(path), base)


def parse_layouts(text: str, name: str, base: LayoutCatalog | None = None) -> LayoutCatalog:
    return _Parser(name, (base or standard_catalog()).copy()).parse(text)


class _Parser:
    def __init__(self, name: str, catalog: LayoutCatalog) -> None:
        self._name = name
        self._catalog = catalog
        self._seen: dict[tuple[str, int | str], int] = {}
        # For the declaration in hand: its table, the bare names that it may use, and the tables that it did.
        self._table: int | None = None
        self._known: set[str] = set()
        self._needs: set[int] = set()
        self._names_by_table: dict[int, set[str]] = {}
        declared = (*catalog.tables.values(), *catalog.procedures.values())
        self._total_fields = sum(each.body.weight for each in declared)

    def parse(self, text: str) -> LayoutCatalog:
        first, *rest = self._outline(text) or [_Line(1, 0, "")]
        with self._at(first):
            if not (version := re.fullmatch(r"format:? +(\S+)", first.text, re.IGNORECASE)) or first.inner:
                raise InputError("does not start with its format", f"make 'format {FORMAT}' its first line")
            if parse_int(version[1], low=1) > FORMAT:
                raise InputError(f"format {version[1]} is newer than this emcm's {FORMAT}", "upgrade emcm")
            if not rest:
                raise InputError("declares nothing", "add a line like 'table MT1 Title', and its fields")
        for line in rest:
            with self._at(line):
                self._declare(line)
        return self._catalog

    @contextmanager
    def _at(self, line: _Line) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise error.at(self._name, line.number) from None

    def _outline(self, text: str) -> list[_Line]:
        open_lines = [_Line(0, -1, "")]
        for number, source in enumerate(text.split("\n"), 1):
            source = source.partition("#")[0].expandtabs(4)
            if not source.strip():
                continue
            line = _Line(number, len(source) - len(source.lstrip()), " ".join(source.split()))
            while open_lines[-1].indent >= line.indent:
                open_lines.pop()
            siblings = open_lines[-1].inner
            if (siblings and siblings[0].indent != line.indent) or len(open_lines) > MAX_DEPTH:
                cause, fix = "is not indented like the lines beside it", "line it up with them"
                raise InputError(cause, fix, file=self._name, line=number)
            siblings.append(line)
            open_lines.append(line)
        return open_lines[0].inner

    def _declare(self, line: _Line) -> None:
        kind, _, rest = line.text.partition(" ")
        kind, (name, _, title) = kind.lower(), rest.partition(" ")
        self._table, self._known, self._needs = None, set(), set()
        if kind == "type":
            self._declare_type(line, rest)
        elif kind == "table":
            self._table = table = parse_table(name)
            if table == GENERAL_CONFIG and table in self._catalog.tables:
                raise InputError("ST0 can't be declared again, as every layout rests on it", "remove it")
            self._once(line, kind, table)
            if not line.inner:
                raise InputError(f"{table_name(table)} has no fields", "list them below it, indented")
            self._catalog.tables[table] = self._declaration(title, line)
            self._names_by_table.pop(table, None)
        elif kind == "procedure":
            self._once(line, kind, procedure := parse_procedure(name))
            self._catalog.procedures[procedure] = declared = self._declaration(title, line)
            if any(each.name not in (PARAMETERS, RESPONSE) for each in declared.body.fields):
                raise InputError("a procedure has other fields", f"put them in {PARAMETERS} or {RESPONSE}")
        else:
            fix = suggest(kind, ("table", "procedure", "type"))
            raise InputError(f"{quoted(kind)} does not start a declaration", f"indent a field, or {fix}")

    def _once(self, line: _Line, kind: str, key: int | str) -> None:
        if (first := self._seen.setdefault((kind, key), line.number)) != line.number:
            raise InputError(f"this {kind} is declared twice (first on line {first})", "keep one")

    def _declaration(self, title: str, line: _Line) -> Declaration:
        body = _weighed(FieldDeclaration("", RECORD, fields=self._fields(line.inner, top=True)))
        self._total_fields += body.weight
        if self._total_fields > MAX_TOTAL_FIELDS:
            cause = f"the layouts pass the limit of {MAX_TOTAL_FIELDS:,} fields in all"
            raise InputError(cause, "declare fewer tables, or use arrays")
        return Declaration(title, body, frozenset(self._needs))

    def _declare_type(self, line: _Line, text: str) -> None:
        if not (match := re.fullmatch(rf"({_NAME})(?:\(({_NAME}(?:, ?{_NAME})*)\))? (.+)", text)):
            raise InputError("a type needs a name and a definition", "write it like 'type PHASE RECORD'")
        if (name := match[1].upper()) in (*BASIC_TYPES, RECORD, REST):
            raise InputError(f"{name} is a basic type", "choose another name")
        self._once(line, "type", name)
        parameters = tuple(re.findall(_NAME, (match[2] or "").upper()))
        self._known = set(parameters)
        body = replace(self._typed(name, match[3], line.inner), parameters=parameters)
        self._catalog.types[name] = Declaration("", body, frozenset(self._needs))

    def _fields(self, lines: list[_Line], *, top: bool = False) -> tuple[FieldDeclaration, ...]:
        fields: list[FieldDeclaration] = []
        weight = 0
        conditional: dict[str, bool] = {}
        for line in lines:
            with self._at(line):
                for found in self._members(line, conditional):
                    if found.type == REST and (not top or found.dimensions or line is not lines[-1]):
                        raise InputError(f"{REST} is not the table's last field", "use BINARY(size) here")
                    fields.append(found)
                    weight += found.weight
                    if top and self._table is not None:
                        self._known |= {found.name, *found.names()}
            if weight > MAX_FIELDS:
                raise InputError(f"has more than {MAX_FIELDS:,} fields", "simplify it")
        return tuple(fields)

    def _members(self, line: _Line, conditional: dict[str, bool]) -> tuple[FieldDeclaration, ...]:
        if (like := re.fullmatch(r"like ([SM]T[0-9]+)", line.text, re.IGNORECASE)) and not line.inner:
            model = self._declared(parse_table(like[1]))
            self._needs |= model.needs
            return model.body.fields
        name, text, condition = self._split(line, conditional)
        return (replace(self._typed(name, text, line.inner), condition=condition),)

    def _split(self, line: _Line, conditional: dict[str, bool]) -> tuple[str, str, ast.expr | None]:
        """A member's name, its type or bits, and its condition."""
        # An `if` inside brackets belongs to a size.
        match = re.fullmatch(rf"({_NAME}):? (.+?)(?: if (?![^(\[]*[)\]])(.+))?", line.text[:1000])
        if not match:
            raise InputError(
                f"{quoted(line.text)} is not a field", "write a name and a type, like 'COUNT UINT8'"
            )
        name = match[1].upper()
        if name == FILLER or _TABLE.fullmatch(name):
            raise InputError(f"the name {name} is reserved", "choose another")
        if name in conditional and not (conditional[name] and match[3]):
            raise InputError(f"{name} is declared twice", "rename one, or give each an 'if'")
        conditional[name] = bool(match[3])
        return name, match[2], self._checked(expressions.parse_syntax(match[3])) if match[3] else None

    def _typed(self, name: str, text: str, inner: list[_Line]) -> FieldDeclaration:
        node = expressions.parse_syntax(text)
        arguments: tuple[ast.expr, ...] = ()
        dimensions: tuple[ast.expr, ...] = ()
        while isinstance(node, ast.Subscript):
            dimensions, node = (self._checked(node.slice), *dimensions), node.value
        if isinstance(node, ast.Call) and not node.keywords:
            arguments, node = tuple(map(self._checked, node.args)), node.func
        kind = node.id.upper() if isinstance(node, ast.Name) else text
        found = FieldDeclaration(name, self._type(kind, len(arguments)), arguments, dimensions)
        if kind == RECORD:
            if not inner:
                raise InputError(f"{name} has no fields", "list them below it, indented")
            return _weighed(replace(found, fields=self._fields(inner)))
        if inner and kind in UNSIGNED and not _LABEL.fullmatch(inner[0].text):
            return replace(found, bits=self._bits(inner, 8 * UNSIGNED[kind]))
        if inner and kind not in (*UNSIGNED, "SET"):
            raise InputError(
                f"a {kind} has no members", f"make it a {RECORD}, or move the lines below it left"
            )
        return _weighed(replace(found, labels=self._labels(inner)))

    def _type(self, kind: str, given: int) -> str | FieldDeclaration:
        types = self._catalog.types
        if kind not in types and kind not in BASIC_TYPES and kind not in (RECORD, REST):
            known = [*BASIC_TYPES, RECORD, REST, *types]
            raise InputError(f"{quoted(kind)} is not a type", suggest(kind, known))
        wanted = len(types[kind].body.parameters) if kind in types else BASIC_TYPES.get(kind, (0,))[0]
        if given != wanted:
            example = f"{kind}({', '.join('4' * wanted)})" if wanted else f"{kind}, or {kind}[4] for an array"
            raise InputError(f"{kind} takes {wanted} arguments, not {given}", f"write it like {example}")
        if kind not in types:
            return kind
        if types[kind].body.type == REST:
            raise InputError(f"{kind} stands for {REST}", f"write {REST} itself")
        for table in types[kind].needs:
            self._need(table)
        return types[kind].body

    def _bits(self, lines: list[_Line], width: int) -> tuple[tuple[Bit, ast.expr | None], ...]:
        if len(lines) > MAX_BIT_MEMBERS:
            raise InputError(f"has more than {MAX_BIT_MEMBERS} members", "simplify it")
        bits, taken = [], 0
        conditional: dict[str, bool] = {}
        for line in lines:
            with self._at(line):
                name, text, condition = self._split(line, conditional)
                if not (match := re.fullmatch(r"([0-9]+)(?: ?(?:-|\.\.) ?([0-9]+))?", text)):
                    raise InputError(f"{quoted(text)} is not a range of bits", "write it like 3 or 0-2")
                low, high = sorted(parse_int(end, high=width - 1) for end in (match[1], match[2] or match[1]))
                bit = Bit(name, low, high - low + 1, self._labels(line.inner))
                if bit.mask & taken:
                    raise InputError(f"{name} overlaps an earlier member", "move it, or give both an 'if'")
                taken |= 0 if condition else bit.mask
                bits.append((bit, condition))
        return tuple(bits)

    def _labels(self, lines: list[_Line]) -> dict[int, str]:
        labels = {}
        for line in lines:
            with self._at(line):
                if not (match := _LABEL.fullmatch(line.text)) or line.inner:
                    raise InputError(f"{quoted(line.text)} is not a label", "write it like '1 = on'")
                if (value := parse_int(match[1])) in labels:
                    raise InputError(f"{value} has two labels", "keep one")
                labels[value] = match[2]
        return labels

    def _checked(self, node: ast.expr) -> ast.expr:
        for first, *names in expressions.references(node):
            if _TABLE.fullmatch(first):
                known = self._names_in(parse_table(first))
            else:
                known, names = self._known, [first, *names]
            for name in names:
                if name not in known:
                    fix = suggest(name, sorted(known)) if known else "name one like ST21.NBR_TIERS"
                    raise InputError(f"{quoted(name)} is not an earlier field", fix)
        return node

    def _names_in(self, table: int) -> set[str]:
        declared = self._need(table)
        if table not in self._names_by_table:
            self._names_by_table[table] = set(declared.body.names())
        return self._names_by_table[table]

    def _need(self, table: int) -> Declaration:
        if table == self._table:
            raise InputError(f"{table_name(table)} names itself", "write its own fields without the table")
        self._needs.add(table)
        return self._declared(table)

    def _declared(self, table: int) -> Declaration:
        if table not in self._catalog.tables:
            raise InputError(f"{table_name(table)} has no layout yet", "declare it above this line")
        return self._catalog.tables[table]


def _weighed(found: FieldDeclaration) -> FieldDeclaration:
    inner = (found.type,) if isinstance(found.type, FieldDeclaration) else found.fields
    weight = 1 + sum(each.weight for each in inner)
    depth = 1 + len(found.dimensions) + max((each.depth for each in inner), default=0)
    if weight > MAX_FIELDS or depth > MAX_DEPTH:
        raise InputError(f"has more than {MAX_FIELDS:,} fields or {MAX_DEPTH} levels", "simplify it")
    return replace(found, weight=weight, depth=depth)
