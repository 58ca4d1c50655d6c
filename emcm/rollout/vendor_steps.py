"""A target's `before` and `after`: the steps that a vendor wants around the writes.

They are written as in a program. Their field names are resolved against each meter's own tables.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from emcm.formats.yaml_tree import Place, YamlTree
from emcm.kernel.errors import InputError
from emcm.program.plan import plan_request
from emcm.program.source import ProgramSource, check
from emcm.program.source.yaml_form import read_tree
from emcm.program.source.yaml_guard import bytes_deciding
from emcm.program.source.yaml_names import names_a_field, table_of_step
from emcm.program.steps import Step
from emcm.protocols.c1219.dependencies import Byte
from emcm.protocols.c1219.layouts import Layouts
from emcm.protocols.pb import program_pb2 as pb


class CompiledSteps(NamedTuple):
    """Some steps as they are for one kind of meter."""

    operations: tuple[pb.Operation, ...] = ()
    steps: tuple[Step, ...] = ()
    # The bytes that the places of their named fields were worked out from.
    rests_on: frozenset[Byte] = frozenset()


@dataclass(frozen=True, eq=False)
class VendorSteps:
    """One list of steps, as it stands in the target file."""

    tree: YamlTree

    @classmethod
    def read(cls, tree: YamlTree) -> Self:
        """Check each step that can be checked without a meter. Raises InputError."""
        steps = cls(tree)
        plain = [index for index, step in enumerate(tree.data) if not names_a_field(step)]
        if plain:
            steps._compile(plain, None)
        return steps

    def tables(self) -> set[int]:
        """Return the tables that they read or write."""
        tables = set()
        for step in self.tree.data:
            with suppress(InputError):  # `compile` refuses a misspelt one, with its line
                tables.add(table_of_step(step))
        return {table for table in tables if table is not None}

    def compile(self, layouts: Layouts) -> CompiledSteps:
        """Work them out for a meter with these layouts. Raises InputError if they don't fit it."""
        if not self.tree.data:
            return CompiledSteps()
        source = self._compile(list(range(len(self.tree.data))), layouts)
        fields = source.names.fields if source.names else ()
        return CompiledSteps(
            tuple(pb.C1219Req.FromString(source.payload).operations),
            plan_request(source.payload).steps,
            frozenset(bytes_deciding(fields, layouts)),
        )

    def _compile(self, indices: list[int], layouts: Layouts | None) -> ProgramSource:
        """Compile some of the steps as a program of their own, whose errors have the target's lines."""
        tree = self.tree
        new_index: dict[Any, int] = {index: position for position, index in enumerate(indices)}
        lines: dict[Place, int] = {
            ("steps", new_index[place[0]], *place[1:]): line
            for place, line in tree.lines.items()
            if place and place[0] in new_index
        }
        program = YamlTree(tree.name, {"steps": [tree.data[index] for index in indices]}, lines)
        source = read_tree(program, None, layouts)
        check(source)
        return source
