"""The exercises as a Jupyter notebook: the text of notebook.md, with stubs or with solutions."""

import ast
import inspect
import re
from collections.abc import Callable, Iterator
from importlib import resources
from typing import Any

from validation._output.errors import require
from validation.exercises import _EXERCISES

_CELL = re.compile(r"^```python\n(.*?)\n```$|^<!-- exercise (\w+) -->$", re.MULTILINE | re.DOTALL)
"""A code cell, or the place of an exercise's two. Whatever lies between is Markdown."""
_GIVEN_UNTIL = {"project": "    def solve("}
"""A stub keeps the lines of its solution that come before this one."""


def build(*, solved: bool) -> str:
    """The text of the .ipynb file."""
    nbformat = require("nbformat", "exercises")
    kinds = {"markdown": nbformat.v4.new_markdown_cell, "code": nbformat.v4.new_code_cell}
    cells = [
        kinds[kind](source, id=f"cell-{number}")
        for number, (kind, source) in enumerate(_cells(solved))
    ]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.writes(nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel}))


def _cells(solved: bool) -> Iterator[tuple[str, str]]:
    text = resources.files(__package__).joinpath("notebook.md").read_text(encoding="utf-8")
    pieces = [*_CELL.split(text), None, None]
    for prose, code, name in zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True):
        if prose and prose.strip():
            yield "markdown", prose.strip()
        if code:
            yield "code", code
        if name:
            yield "code", _definition(name, _EXERCISES[name].solution, solved)
            yield "code", f'marked = mark("{name}", {name})\nmarked'


def _definition(name: str, function: Callable[..., Any], solved: bool) -> str:
    """A function's source without its annotations, and with only the first line of its docstring.
    The names of the textbook's private functions lose their underscore."""
    source = inspect.getsource(function)
    tree: Any = ast.parse(source).body[0]
    for argument in [*tree.args.args, *tree.args.kwonlyargs]:
        argument.annotation = None
    body = "".join(source.splitlines(keepends=True)[tree.body[0].end_lineno :])
    body = re.sub(r": _Array\b| -> _Array\b", "", body)
    body = re.sub(rf"\b_({'|'.join(_EXERCISES)})\(", r"\1(", body)
    if not solved:
        given = body[: body.index(_GIVEN_UNTIL[name])] if name in _GIVEN_UNTIL else ""
        body = f"{given}    raise NotImplementedError"
    summary = (inspect.getdoc(function) or "").splitlines()[0]
    return f'def {name}({ast.unparse(tree.args)}):\n    """{summary}"""\n{body}'.rstrip()
