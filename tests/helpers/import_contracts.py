"""A contract for import-linter, which pyproject.toml names.

import-linter's own `acyclic_siblings` takes a subpackage as one unit, and so can't say whether single files
form a circle.
"""

from graphlib import CycleError, TopologicalSorter

from importlinter import Contract, ContractCheck, output


class NoCircleOfFiles(Contract):
    """No file imports itself by way of others. Imports in functions and for type checking count too."""

    def check(self, graph, verbose):
        imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
        try:
            TopologicalSorter(imports).prepare()
        except CycleError as error:
            return ContractCheck(kept=False, metadata={"circle": error.args[1][::-1]})
        return ContractCheck(kept=True)

    def render_broken_contract(self, check):
        output.print_error(" -> ".join(check.metadata["circle"]))
