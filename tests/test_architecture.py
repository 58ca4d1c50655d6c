"""The rules of docs/internals/architecture.md that a program can check, apart from the import rules."""

import ast
import re
from fnmatch import fnmatch
from pathlib import Path

import grimp

from tests.helpers.import_contracts import NoCircleOfFiles

ROOT = Path(__file__).parents[1]
# `{}` stands for a field of an f-string.
NAMES_A_TABLE = re.compile(r"\b(?:FROM|JOIN|INTO|UPDATE|TABLE|ON) (?:[\w{}]+\.)?(\w+)")
MAKES_A_TABLE = re.compile(r"CREATE TABLE ([\w{}]+)")


def strings_in(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value
        elif isinstance(node, ast.JoinedStr):
            yield "".join(part.value if isinstance(part, ast.Constant) else "{}" for part in node.values)


def tables_by_file(strings, pattern):
    return {path: set(pattern.findall(text)) for path, text in strings.items()}


def find_foreign_sql(sources):
    """Return each file that has SQL on a table which another package makes, with that table."""
    strings = {path: "\n".join(strings_in(source)) for path, source in sources.items()}
    made = tables_by_file(strings, MAKES_A_TABLE)
    owners = {name.replace("{}", "*"): path.parts[0] for path, names in made.items() for name in names}
    assert owners
    return [
        (str(path), table)
        for path, tables in tables_by_file(strings, NAMES_A_TABLE).items()
        for table in sorted(tables)
        for pattern, owner in owners.items()
        if fnmatch(table, pattern) and owner != path.parts[0]
    ]


def test_all_sql_on_a_table_stands_in_the_package_that_makes_it():
    package = ROOT / "emcm"
    sources = {path.relative_to(package): path.read_text() for path in package.rglob("*.py")}
    assert find_foreign_sql(sources) == []


def test_the_check_of_sql_finds_a_query_in_another_package():
    sources = {
        Path("controller/stored.py"): '"CREATE TABLE members (id)"',
        Path("controller/reports.py"): '"SELECT id FROM members"',
        Path("views/top.py"): 'f"SELECT {column} FROM {database}.members"',
        Path("links/store.py"): 'f"CREATE TABLE {side}_epochs (id)"',
        Path("fleet/state.py"): '"DELETE FROM endpoint_epochs"',
    }
    assert find_foreign_sql(sources) == [("views/top.py", "members"), ("fleet/state.py", "endpoint_epochs")]


def test_the_import_contract_finds_a_circle_of_files():
    contract = NoCircleOfFiles("circles", session_options={}, contract_options={})
    graph = grimp.ImportGraph()
    graph.add_import(importer="emcm.a", imported="emcm.b.c")
    graph.add_import(importer="emcm.b.c", imported="emcm.d")
    assert contract.check(graph, verbose=False).kept

    graph.add_import(importer="emcm.d", imported="emcm.a")
    check = contract.check(graph, verbose=False)
    assert not check.kept
    assert set(check.metadata["circle"]) == {"emcm.a", "emcm.b.c", "emcm.d"}


def test_each_folder_of_tests_is_named_after_a_package():
    folders = {path.relative_to(ROOT / "tests").parent for path in (ROOT / "tests").rglob("test_*.py")}
    strays = {str(folder) for folder in folders if not (ROOT / "emcm" / folder).is_dir()}
    assert strays == {"released"}


def test_no_test_file_imports_another():
    imports_a_test = re.compile(r"^\s*(?:from|import) [\w.]*\.test_\w+", re.MULTILINE)
    assert [
        path.name for path in (ROOT / "tests").rglob("*.py") if imports_a_test.search(path.read_text())
    ] == []
