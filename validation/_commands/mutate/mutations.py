"""The small mistakes that can be made in a Python file: one expression or statement each."""

import ast
import copy
import difflib
import hashlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

_OPERATORS: dict[type, type] = {
    **{ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult},
    **{ast.Pow: ast.Mult, ast.FloorDiv: ast.Mult, ast.Mod: ast.FloorDiv},
    **{ast.BitAnd: ast.BitOr, ast.BitOr: ast.BitAnd, ast.And: ast.Or, ast.Or: ast.And},
}
_COMPARISONS: dict[type, tuple[type, ...]] = {
    **{ast.Lt: (ast.GtE, ast.LtE), ast.LtE: (ast.Gt, ast.Lt)},
    **{ast.Gt: (ast.LtE, ast.GtE), ast.GtE: (ast.Lt, ast.Gt)},
    **{ast.Eq: (ast.NotEq,), ast.NotEq: (ast.Eq,), ast.Is: (ast.IsNot,), ast.IsNot: (ast.Is,)},
}
_OPPOSITES = [
    *(("min", "max"), ("minimum", "maximum"), ("argmin", "argmax"), ("any", "all")),
    *(("lower", "upper"), ("on_lower", "on_upper"), ("below", "above"), ("held", "free")),
    *(("steps", "changes"), ("step", "change"), ("before", "after"), ("slope", "end_slope")),
]
_NAMES = dict(_OPPOSITES) | {second: first for first, second in _OPPOSITES}
_DROPPED_CALLS = {"abs", "sqrt"}
_NOT_ARITHMETIC = (ast.Raise, ast.Assert, ast.JoinedStr, ast.Import, ast.ImportFrom)
_NOT_RUN = {"annotation", "returns", "decorator_list", "bases"}


@dataclass(frozen=True)
class Mutant:
    id: str
    """It stays the same while other statements of the file change."""
    file: str
    scope: str
    """The function, or "" for what runs at import."""
    kind: str
    node: Any
    statement_line: int
    replacement: str
    original: str
    """The text of the whole file."""

    @property
    def lines(self) -> set[int]:
        """The mutant is run if one of these is."""
        return {self.statement_line, *range(self.node.lineno, self.node.end_lineno + 1)}

    @property
    def source(self) -> str:
        """The mutated file, in which every other line keeps its number."""
        padding = "\n" * (self.node.end_lineno - self.node.lineno)
        if isinstance(self.node, ast.stmt):
            return self._with(self.replacement + padding)
        return self._with(f"({self.replacement}{padding})")

    @property
    def diff(self) -> str:
        shown = self._with(self.replacement)
        if not _same_program(shown, self.source):
            shown = self.source
        lines = difflib.unified_diff(self.original.split("\n"), shown.split("\n"), n=0)
        return "\n".join(
            f"{line[0]} {line[1:].strip()}" for line in list(lines)[2:] if line[0] != "@"
        )

    def _with(self, text: str) -> str:
        # Columns in a syntax tree count bytes.
        lines, node = self.original.encode().splitlines(keepends=True), self.node
        head = [*lines[: node.lineno - 1], lines[node.lineno - 1][: node.col_offset]]
        tail = [lines[node.end_lineno - 1][node.end_col_offset :], *lines[node.end_lineno :]]
        return b"".join([*head, text.encode(), *tail]).decode()


def mutants_of(file: str, source: str) -> Iterator[Mutant]:
    seen: Counter[str] = Counter()
    lines = source.split("\n")
    for node, scope, statement in _nodes(ast.parse(source), "", "", 0):
        for kind, changed in _changes(node):
            replacement = ast.unparse(changed)
            key = "\n".join([file, scope, lines[node.lineno - 1].strip(), replacement])
            seen[key] += 1
            identity = hashlib.sha256(f"{key}\n{seen[key]}".encode()).hexdigest()[:8]
            yield Mutant(identity, file, scope, kind, node, statement, replacement, source)


def _nodes(parent: ast.AST, owner: str, scope: str, line: int) -> Iterator[tuple[Any, str, int]]:
    """Each node that computes something, with its function and its statement's first line."""
    for field, value in ast.iter_fields(parent):
        inside = scope
        if isinstance(parent, ast.FunctionDef) and field == "body":
            inside = ".".join(filter(None, [scope or owner, parent.name]))
        for node in value if isinstance(value, list) else [value]:
            if field in _NOT_RUN or not isinstance(node, ast.AST):
                continue
            if isinstance(node, _NOT_ARITHMETIC):
                continue
            first = node.lineno if isinstance(node, ast.stmt) else line
            if isinstance(node, ast.stmt | ast.expr):
                yield node, inside, first
            name = node.name if isinstance(node, ast.ClassDef) else owner
            yield from _nodes(node, name, inside, first)


def _changes(node: Any) -> Iterator[tuple[str, ast.AST]]:
    def with_(**fields: Any) -> ast.AST:
        changed = copy.copy(node)
        vars(changed).update(fields)
        return changed

    match node:
        case ast.BinOp(op=op) | ast.BoolOp(op=op) | ast.AugAssign(op=op) if type(op) in _OPERATORS:
            yield "operator", with_(op=_OPERATORS[type(op)]())
        case ast.Compare(ops=ops):
            for place, comparison in enumerate(ops):
                for other in _COMPARISONS.get(type(comparison), ()):
                    yield "comparison", with_(ops=[*ops[:place], other(), *ops[place + 1 :]])
        case ast.UnaryOp(operand=operand):
            yield "dropped term", operand
        case ast.Constant(value=bool(value)):
            yield "constant", ast.Constant(not value)
        case ast.Constant(value=int(value)):
            yield "constant", ast.Constant(value + 1)
        case ast.Constant(value=float(value)):
            yield "constant", ast.Constant(2 * value or 1.0)
        case ast.Name(id=name, ctx=ast.Load()) if name in _NAMES:
            yield "wrong name", with_(id=_NAMES[name])
        case ast.Attribute(attr=name, ctx=ast.Load()) if name in _NAMES:
            yield "wrong name", with_(attr=_NAMES[name])
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name), args=[argument]):
            if name in _DROPPED_CALLS and not node.keywords:
                yield "dropped term", argument
        case ast.Break():
            yield "statement", ast.Pass()
        case ast.Continue():
            yield "statement", ast.Break()
    match node:
        case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div(), left=left):
            yield "dropped term", left
        case ast.AugAssign() | ast.Expr(value=ast.Call()):
            yield "statement", ast.Pass()
        case ast.Assign(targets=[ast.Subscript() | ast.Attribute()]):
            yield "statement", ast.Pass()


def _same_program(first: str, second: str) -> bool:
    try:
        return ast.dump(ast.parse(first)) == ast.dump(ast.parse(second))
    except SyntaxError:
        return False
