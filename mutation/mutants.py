"""Listing the mutants of a source file, and putting one into the running process.

A mutant changes one expression or statement, in a function or in a module's constant. The wording of
messages is not mutated.
"""

import ast
import copy
import inspect
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType, ModuleType

_OTHER_COMPARISONS = {
    ast.Eq: [ast.NotEq],
    ast.NotEq: [ast.Eq],
    ast.Lt: [ast.LtE, ast.GtE],
    ast.LtE: [ast.Lt, ast.Gt],
    ast.Gt: [ast.GtE, ast.LtE],
    ast.GtE: [ast.Gt, ast.Lt],
    ast.Is: [ast.IsNot],
    ast.IsNot: [ast.Is],
    ast.In: [ast.NotIn],
    ast.NotIn: [ast.In],
}
_OTHER_OPERATOR = {
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.FloorDiv,
    ast.FloorDiv: ast.Mult,
    ast.Div: ast.Mult,
    ast.Mod: ast.FloorDiv,
    ast.BitAnd: ast.BitOr,
    ast.BitOr: ast.BitAnd,
    ast.LShift: ast.RShift,
    ast.RShift: ast.LShift,
}
_OTHER_BUILTIN = {"min": "max", "max": "min", "any": "all", "all": "any"}
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
_ASSIGNMENTS = (ast.Assign, ast.AnnAssign)


@dataclass(frozen=True)
class Mutant:
    # It holds no line number, so that it stays the same while other lines are edited.
    name: str
    # Like "Session.request". Empty for a module's constant.
    function: str
    # A test that runs none of these lines can't catch it.
    lines: range
    original: ast.AST
    replacement: ast.AST


def list_mutants(tree: ast.Module) -> list[Mutant]:
    mutants = []
    times_seen: Counter[str] = Counter()
    for function, statements in _scopes(tree):
        for node, statement in _nodes(statements):
            for replacement in _replacements(node):
                place = function or "module"
                name = f"{place}: {_text(statement)} => {_text(_replaced(statement, node, replacement))}"
                times_seen[name] += 1
                if times_seen[name] > 1:
                    name += f" ({times_seen[name]})"
                lines = range(statement.lineno, statement.end_lineno + 1)
                mutants.append(Mutant(name, function, lines, node, replacement))
    return mutants


def apply_mutant(mutant: Mutant, tree: ast.Module, module: ModuleType) -> None:
    """Change the imported `module` in place, so that all who have imported from it get the mutant."""
    mutated = ast.fix_missing_locations(_replaced(tree, mutant.original, mutant.replacement))
    if not mutant.function:
        _assign_constants(mutated, module)
        return
    code = compile(mutated, module.__file__, "exec")
    holder = module
    for name in mutant.function.split("."):
        holder = vars(holder)[name]
        code = next(each for each in code.co_consts if isinstance(each, CodeType) and each.co_name == name)
    function = holder.fget if isinstance(holder, property) else inspect.unwrap(holder)
    function.__code__ = code


def _assign_constants(mutated: ast.Module, module: ModuleType) -> None:
    before = dict(vars(module))
    assignments = [statement for statement in mutated.body if isinstance(statement, _ASSIGNMENTS)]
    exec(compile(ast.Module(assignments, []), module.__file__, "exec"), vars(module))
    product = [each for name, each in sys.modules.items() if name.startswith("emcm.")]
    for name, old in before.items():
        for importer in product:
            if name.isupper() and vars(importer).get(name) is old:
                setattr(importer, name, getattr(module, name))


def _scopes(tree: ast.Module) -> Iterator[tuple[str, list[ast.stmt]]]:
    """Each function's name and body, and the module's constants under an empty name."""
    yield "", [statement for statement in tree.body if _is_constant(statement)]
    for statement in tree.body:
        if isinstance(statement, _FUNCTIONS):
            yield statement.name, statement.body
        if isinstance(statement, ast.ClassDef):
            for member in statement.body:
                if isinstance(member, _FUNCTIONS):
                    yield f"{statement.name}.{member.name}", member.body


def _is_constant(statement: ast.stmt) -> bool:
    """Whether it assigns to a name in capitals, and so is no type alias."""
    if not isinstance(statement, _ASSIGNMENTS):
        return False
    target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
    return ast.unparse(target).isupper()


def _nodes(nodes: list, statement: ast.stmt | None = None) -> Iterator[tuple[ast.AST, ast.stmt]]:
    """Each node with the statement that holds it. Annotations and assertions are left out."""
    for node in nodes:
        if isinstance(node, ast.Assert | ast.arguments | ast.JoinedStr):
            continue
        holder = node if isinstance(node, ast.stmt) else statement
        yield node, holder
        annotation = getattr(node, "annotation", None) or getattr(node, "returns", None)
        children = [child for child in ast.iter_child_nodes(node) if child is not annotation]
        yield from _nodes(children, holder)


def _replacements(node: ast.AST) -> Iterator[ast.AST]:
    match node:
        case ast.Compare(ops=comparisons):
            for index, comparison in enumerate(comparisons):
                for other in _OTHER_COMPARISONS[type(comparison)]:
                    yield _with(node, ops=[*comparisons[:index], other(), *comparisons[index + 1 :]])
        case ast.BoolOp(values=operands):
            for index in range(len(operands)):
                rest = operands[:index] + operands[index + 1 :]
                yield _with(node, values=rest) if len(rest) > 1 else rest[0]
        case ast.UnaryOp(op=ast.Not() | ast.Invert() | ast.USub(), operand=operand):
            yield operand
        case ast.BinOp(op=operator) | ast.AugAssign(op=operator) if type(operator) in _OTHER_OPERATOR:
            yield _with(node, op=_OTHER_OPERATOR[type(operator)]())
        case ast.Constant(value=bool(value)):
            yield ast.Constant(not value)
        case ast.Constant(value=int(value)):
            yield ast.Constant(value + 1)
        case ast.Name(id=name) if name in _OTHER_BUILTIN:
            yield _with(node, id=_OTHER_BUILTIN[name])
        case ast.If() | ast.IfExp():
            yield _with(node, test=ast.Constant(True))
            yield _with(node, test=ast.Constant(False))
        case ast.Expr(value=ast.Call(func=ast.Attribute(value=ast.Call(func=ast.Name(id="super") as name)))):
            # The name stays: without it the method has another closure, and its code does not fit.
            yield ast.Expr(name)
        case ast.Expr(value=ast.Call() | ast.Await()) | ast.Raise() | ast.Break() | ast.Continue():
            yield ast.Pass()
        case ast.Return(value=None) | ast.Assign(targets=[ast.Attribute() | ast.Subscript()]):
            yield ast.Pass()


def _with(node: ast.AST, **changes: object) -> ast.AST:
    changed = copy.copy(node)
    vars(changed).update(changes)
    return changed


def _replaced(root: ast.AST, original: ast.AST, replacement: ast.AST) -> ast.AST:
    """A copy of `root`, with `replacement` in the place of `original`."""
    located = ast.copy_location(copy.deepcopy(replacement), original)
    return copy.deepcopy(root, {id(original): located})


def _text(statement: ast.AST) -> str:
    """The statement on one line, without its body."""
    return ast.unparse(statement).splitlines()[0].removesuffix(":")
